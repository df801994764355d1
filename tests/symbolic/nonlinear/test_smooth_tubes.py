import casadi as ca
import numpy as np
import pytest

import casccd as cc
from casccd.certify.cost import total_cost
from casccd.loop.watched import cost_table_of
from casccd.models import cooling_loop
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.problem import loop_of
from casccd.runs.cases import WorstCase
from casccd.runs.nonlinear import first_adversary
from casccd.runs.runge_kutta import enough_substeps, runge_kutta
from casccd.runs.runner import Runner
from casccd.symbolic.nonlinear.plan import Plan
from casccd.symbolic.nonlinear.trajectories import Sweeps, Trajectories
from casccd.symbolic.nonlinear.zonotopes import zonotope_tube
from tests.support.nonlinear import COOLING_FIRST_ORDER, FUNCTIONS, cube_points, pendulum, scalar


def adversary_of(setting, plan, design):
    runner = Runner(setting.checker.formulas, setting.checker.instance(design), accurate=False)
    return first_adversary(runner, plan.steps, plan.parts)[0]


def one_by_one(cases, loop):
    return list(map(WorstCase, cases.parameters, cases.z0[:, : loop.x.shape[0]], cases.w))


def planned(problem, design):
    setting = ScaledLoop(loop_of(problem))
    return setting, Plan(loop_of(problem), setting.scales, problem.horizon, design)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_graph_encloses_each_operation_less_any_slope(name):
    """The rows bound g(a, b) − slope·(a, b). For every slope, that shows that the zonotope holds the graph of g."""
    p, generator = cc.Parameters(), np.random.default_rng(0)
    centre, radius, slope = (
        p.design(key, *ends, shape=2) for key, ends in (("c", (-9, 9)), ("r", (0, 9)), ("l", (-9, 9)))
    )
    problem = cc.Problem(
        parameters=p,
        plant=cc.NonlinearPlant(
            lambda x, u, v: [FUNCTIONS[name](ca, x[0], x[1]) - ca.dot(slope, x), 0], states=2, discrete=True
        ),
        operating_region=cc.Box(centre - radius, centre + radius),
        safe_set={"x1": (-1e9, 1e9)},
        horizon=1,
        invariance="none",
    )
    start = np.array([2, 1, 0.5, 0.5, 0, 0])
    tube = zonotope_tube(planned(problem, start)[1], start)
    for _ in range(100):
        r = 10 ** generator.uniform(-2, 0.3, 2)
        c = np.array([r[0] * generator.uniform(1.1, 4), generator.uniform(-4, 4)])
        tangent = (
            np.array([FUNCTIONS[name](np, *(c + step)) - FUNCTIONS[name](np, *c) for step in 1e-6 * np.eye(2)]) / 1e-6
        )
        tilt = tangent * generator.uniform(0.7, 1.3, 2)
        points = c + r * cube_points(generator, 400, 2)
        values = FUNCTIONS[name](np, *points.T) - points @ tilt
        upper, negated = tube.values(np.concatenate([c, r, tilt]), 1e-22)[1][tube.rows.step == 1]
        assert -negated - 1e-9 <= values.min() and values.max() <= upper + 1e-9


def test_the_graph_gives_the_known_first_order_cost():
    problem = cooling_loop.problem()
    design = loop_of(problem).design.pack(COOLING_FIRST_ORDER)
    cost, _ = zonotope_tube(planned(problem, design)[1], design).values(design, 1e-7)
    assert cost + 2 * design[0] + 0.1 * design[1] == pytest.approx(367.84, abs=0.2)


@pytest.mark.parametrize(
    "changes", [{"discrete": True, "uncertain": True, "input_delay": 1}, {"between_samples": True, "horizon": 4}]
)
def test_the_graph_holds_the_worst_runs_which_give_the_cost_of_their_hull(changes):
    problem, design = pendulum(designed=True, **changes), np.array([-1.0, -1.5])
    (setting, plan), loop = planned(problem, design), loop_of(problem)
    sweeps, adversary = Sweeps(plan), adversary_of(setting, plan, design)
    steps, rows = np.indices(adversary.at_samples.shape).reshape(2, -1)
    for _ in range(2):
        adversary.climb(adversary.highest_instants(steps, rows), rows)
    cases = one_by_one(adversary.runs, loop)
    enclosure = zonotope_tube(plan, design)
    assert enclosure is not None
    runs = Trajectories(sweeps, [sweeps.scenario(case, design) for case in cases])
    cost, rows = runs.values(design, 0.0)
    assert (rows.reshape(len(cases), -1) <= enclosure.values(design, 1e-9)[1] + 1e-9).all()
    assert cost == pytest.approx(
        total_cost(loop.cost, np.zeros(1), cost_table_of(loop, adversary.at_samples)), rel=0.02
    )


def test_the_derivatives_of_the_runs_match_differences():
    p = cc.Parameters()
    gain, reach, push = p.design("gain", 0, 2), p.design("reach", 0.1, 2), p.design("push", 0.01, 1)
    problem = scalar(
        lambda x, v: ca.sin(gain * x) + gain * v * x + 0.2, -reach, 2 * reach, parameters=p, horizon=5,
        disturbance_set=cc.Box(-push, push), safe_set=cc.Box(-9, 9),
        cost=cc.TubeCost(Q=[[gain], [1]], x_ref=[0.1, push]),
    )  # fmt: skip
    design, bias, generator = np.array([0.8, 0.5, 0.2]), 0.1, np.random.default_rng(0)
    setting, plan = planned(problem, design)
    cases = one_by_one(adversary_of(setting, plan, design).scattered(6), plan.loop)
    sweeps = Sweeps(plan)
    tube = Trajectories(sweeps, [sweeps.scenario(case, design) for case in cases])
    every, weights = np.arange(len(tube.rows)), np.append(0.7, generator.uniform(size=len(tube.rows)))

    def differences(function):
        return np.column_stack([function(design + step) - function(design - step) for step in 1e-6 * np.eye(3)]) / 2e-6

    slopes = differences(lambda at: np.append(*tube.values(at, bias)))
    np.testing.assert_allclose(np.vstack(tube.slopes(design, bias, every)), slopes, atol=1e-6)
    y, epsilon = tube.kinks(design, bias)
    size = np.hypot(y, epsilon)
    hessian = tube.hessian(design, bias, weights[0], weights[1:], y / size, epsilon**2 / size**3)
    np.testing.assert_allclose(
        hessian, differences(lambda at: weights @ np.vstack(tube.slopes(at, bias, every))), rtol=1e-5
    )


def test_the_plain_step_follows_a_closed_form():
    loop = loop_of(scalar(lambda x, v: -(x**2), 1, 1, discrete=False, dt=1.0))
    assert float(runge_kutta(loop, 1.0, enough_substeps(loop))(1, [], [], [])) == pytest.approx(0.5, abs=1e-4)
    assert float(runge_kutta(loop, 0.5, 50)(1, [], [], [])) == pytest.approx(2 / 3, abs=1e-9)
