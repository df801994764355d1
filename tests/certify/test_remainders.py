"""Proofs for all time by a linear loop with remainders, held against runs and against values known by hand."""

import dataclasses

import casadi as ca
import numpy as np
import pytest

import casccd as cc
from casccd.certify.remainders.proof import Remainders
from casccd.certify.remainders.starts import LaterStart, ZonotopeHull, simplified
from casccd.loop.instance import Instances
from casccd.problem import loop_of


def envelope_of(problem, start=None):
    loop = loop_of(problem)
    with np.errstate(all="ignore"):
        return Remainders(loop).envelope(Instances(loop)(np.zeros(0)), start)


def tank(controller=None, parameters=None, area=1.0, **changes):
    """A level that drains as its root, about 1, under a slow PI loop."""
    plant = cc.NonlinearPlant(
        lambda x, u, v: (u[0] + v[0] - ca.sqrt(x[0])) / area, states=["level"], inputs=["flow"], disturbances=1
    )
    arguments = {
        "parameters": parameters or cc.Parameters(),
        "plant": plant,
        "controller": controller or cc.PID(1.0, 0.05, 0, measures="level", setpoint=1, u_ref=1),
        "dt": 0.2,
        "horizon": 10,
        "operating_region": cc.Box(0.8, 1.2),
        "disturbance_set": cc.Box.symmetric(0.1),
        "safe_set": {"level": (0.7, 1.3)},
        "invariance": "tail",
    }
    return cc.Problem(**arguments | changes)


def late_levels(problem, **given):
    """Under a leak that is held for long and then reversed, which is the worst for an integrator."""
    leaks = np.repeat([[-0.1], [0.1], [-0.1]], 250, axis=0)
    return cc.simulate(problem, {}, [0.8], leaks, **given).states[100:, 0]


def test_a_slow_integrator_on_a_nonlinear_plant_is_proved_and_the_bound_is_close():
    problem = tank()
    assert cc.verify(problem).proof == "tail"
    upper, negated = envelope_of(problem).onward(100)[:2]
    levels = late_levels(problem)
    assert -negated <= levels.min() < -negated + 0.03
    assert upper - 0.03 < levels.max() <= upper


def test_a_limit_that_only_a_wound_up_integrator_breaks_is_not_called_safe():
    problem = tank(operating_region=cc.Box(1.0, 1.0))
    highest = late_levels(problem).max()
    assert cc.reach(problem).bounds("level")[1].max() < highest - 0.03
    assert cc.verify(dataclasses.replace(problem, safe_set={"level": (0.7, highest - 0.005)})).verdict != "safe"


@pytest.mark.parametrize("between_samples", [False, True])
def test_a_clip_that_acts_combines_with_a_nonlinear_plant(between_samples):
    pid = cc.PID(1.5, 0.05, 0, measures="level", setpoint=1, u_ref=1)
    problem = tank(
        cc.Saturated(pid, 0.75, 1.25, anti_windup=0.1), input_set=cc.Box(0.75, 1.25), between_samples=between_samples
    )
    assert cc.simulate(problem, {}, [0.8]).inputs[0, 0] == 1.25
    assert cc.verify(problem).verdict == "safe"


def test_a_clip_combines_with_an_uncertain_plant_far_from_zero():
    p = cc.Parameters()
    mass = p.uncertain("mass", 1, 1.5)
    problem = cc.Problem(
        parameters=p,
        plant=cc.LinearPlant([[-0.1 / mass]], B=[1 / mass], E=[1 / mass], states=["speed"]),
        controller=cc.Saturated(cc.PID(1, 0.1, 0, measures="speed", setpoint=100, u_ref=10), 8, 12),
        dt=0.2,
        horizon=10,
        operating_region=cc.Box(99, 101),
        disturbance_set=cc.Box.symmetric(0.5),
        safe_set={"speed": (98.8, 101.2)},
        invariance="tail",
    )
    assert cc.verify(problem).verdict == "safe"
    weak = cc.Saturated(problem.controller.controller, 9.8, 10.2)
    assert cc.verify(dataclasses.replace(problem, controller=weak)).verdict == "unsafe"


def test_a_clipped_nonlinear_law_is_proved():
    law = cc.NonlinearFeedback(lambda y: 1 - 2 * ca.tanh(y[0] - 1), measures=["level"])
    assert cc.verify(tank(cc.Saturated(law, 0.7, 1.3))).verdict == "safe"


def cubic(limit, **changes):
    return cc.Problem(
        plant=cc.NonlinearPlant(lambda x, u, v: v[0] - x[0] ** 3, states=["x"], disturbances=1),
        dt=0.5,
        horizon=10,
        operating_region=cc.Box(-1, 1),
        disturbance_set=cc.Box(-1, 1),
        safe_set={"x": (-limit, limit)},
        **changes,
    )


@pytest.mark.parametrize("invariance", ["none", "tail"])
def test_width_that_disturbances_make_is_bounded(invariance):
    """ẋ = v − x³ keeps [−1, 1], and v = 1 holds x at 1."""
    certificate = cc.verify(cubic(2, invariance=invariance))
    assert certificate.verdict == "safe"
    assert 1 <= certificate.margins[0].value < 2


def test_ranges_are_watched_between_samples():
    """A whole turn in each step hides x from the samples, while x² charges y all along."""
    turn = 2 * np.pi
    problem = cc.Problem(
        plant=cc.NonlinearPlant(lambda x, u, v: [turn * x[1], -turn * x[0], x[0] ** 2], states=["x", "w", "y"]),
        dt=1,
        horizon=2,
        operating_region=cc.Box([0, 1, 0], [0, 1, 0]),
        safe_set={"y": (None, 5)},
        invariance="none",
    )
    assert envelope_of(problem).until(2)[2, 0] >= 1.0


def test_the_state_at_the_sample_does_not_cancel_the_one_that_moves():
    """Under u = x, x − u is zero at each sample. It is t in between, so y gains 0.8² / 2 in a step."""
    plant = cc.NonlinearPlant(lambda x, u, v: [1, ca.fmax(x[0] - u[0] - 0.2, 0)], states=["x", "y"], inputs=1)
    problem = cc.Problem(
        plant=plant,
        controller=cc.StateFeedback([[1, 0]]),
        dt=1,
        horizon=2,
        operating_region=cc.Box([0, 0], [0, 0]),
        safe_set={"y": (None, 5)},
        invariance="none",
    )
    assert envelope_of(problem).until(2)[2, 0] >= 0.64


def test_a_limit_between_samples_sees_the_state_move_away_from_the_input():
    problem = cc.Problem(
        plant=cc.LinearPlant([[0]], B=[0], offset=[1], C=[[1]], D=[[-1]], outputs=["lag"]),
        controller=cc.NonlinearFeedback(lambda y: y[0], measures=["x1"]),
        dt=1,
        horizon=2,
        operating_region=cc.Box(0, 0),
        safe_set={"lag": (None, 0.5)},
        invariance="none",
        between_samples=True,
    )
    assert envelope_of(problem).until(1)[1, 0] >= 1


@pytest.mark.parametrize("limit", [lambda q: ca.fmax(q, 0.5), lambda q: ca.if_else(q > 1, 2, 0.5)])
def test_a_clip_at_an_uncertain_limit_is_not_taken_at_one_value(limit):
    """With q = 2, x rests at 2. A maximum or a comparison would drop a NaN that stood for q."""
    p = cc.Parameters()
    top = limit(p.uncertain("q", 0, 2))
    problem = cc.Problem(
        parameters=p,
        plant=cc.NonlinearPlant(lambda x, u, v: ca.fmin(0.5 * x[0] + 1.5, top), states=["x"], discrete=True),
        horizon=2,
        operating_region=cc.Box(0, 0),
        safe_set={"x": (None, 5)},
        invariance="tail",
    )
    envelope = envelope_of(problem)
    assert envelope is None or envelope.onward(5)[0] >= 2


def test_without_limits_the_cost_still_covers_every_signal_between_samples():
    """A held v does nothing over a whole turn. One that follows the motion adds 4 / 2π in each step."""
    turn = 2 * np.pi
    problem = cc.Problem(
        plant=cc.LinearPlant([[0, turn], [-turn, 0]], B=[0, 0], E=[0, 1], states=["x", "w"]),
        controller=cc.Saturated(cc.StateFeedback([[0.1, 0]]), -1, 1),
        dt=1,
        horizon=1,
        operating_region=cc.Box([0, 0], [0, 0]),
        disturbance_set=cc.Box(-1, 1),
        cost=cc.TubeCost(on="x"),
        invariance="none",
        between_samples=True,
    )
    assert envelope_of(problem).cost_table[1, 0] >= 4 / turn


def test_a_later_start_may_hold_a_constant_state_beside_a_memory():
    plant = cc.NonlinearPlant(lambda x, u, v: [u[0] + x[1] - ca.sqrt(x[0]), 0], states=["level", "feed"], inputs=1)
    problem = tank(plant=plant, operating_region=cc.Box([0.9, -0.05], [1.1, 0.05]), disturbance_set=None)
    start = np.zeros((loop_of(problem).z.shape[0], 3))
    start[0, 0] = 1.0
    start[[0, 1], [1, 2]] = 0.1, 0.05
    assert 1.1 <= envelope_of(problem, LaterStart.of([start], np.zeros(0), step=0)).onward(0)[0] < 1.3


def test_a_loop_that_escapes_has_no_envelope():
    problem = dataclasses.replace(
        cubic(50, invariance="tail"),
        plant=cc.NonlinearPlant(lambda x, u, v: 0.3 * v[0] - x[0] + x[0] ** 2, states=["x"], disturbances=1),
        operating_region=cc.Box(-0.1, 0.1),
    )
    assert envelope_of(problem) is None


def test_a_clip_that_never_acts_has_the_linear_cost():
    pid = cc.PID(1.0, 0.05, 0, measures="level")
    linear = tank(
        pid,
        plant=cc.LinearPlant([[-0.5]], B=[1], E=[1], states=["level"]),
        operating_region=cc.Box.symmetric(0.2),
        safe_set={"level": (-0.3, 0.3)},
        cost=cc.TubeCost(),
    )
    clipped = cc.verify(dataclasses.replace(linear, controller=cc.Saturated(pid, -0.3, 0.3)))
    assert clipped.verdict == "safe"
    assert clipped.cost == pytest.approx(cc.verify(linear).cost, rel=1e-12)


def test_a_hull_holds_each_zonotope_with_its_generators_reduced():
    random = np.random.default_rng(0)
    zonotopes = random.normal(size=(3, 2, 200)) * [[1.0], [1e-6]]
    directions = random.normal(size=(50, 2)) * [1.0, 1e6]
    exact = np.max([directions @ z[:, 0] + np.abs(directions @ z[:, 1:]).sum(axis=1) for z in zonotopes], axis=0)
    support = ZonotopeHull([simplified(zonotope) for zonotope in zonotopes])._support(directions)
    assert (exact <= support).all() and (support < 1.5 * exact).all()


def test_a_later_start_gives_a_narrower_envelope():
    problem = tank(operating_region=cc.Box(0.3, 1.7), safe_set={"level": (0.1, 2)})
    order = loop_of(problem).z.shape[0]
    settled = np.zeros((order, 2))
    settled[0] = 1.0, 0.05
    assert (
        envelope_of(problem, LaterStart.of([settled], np.zeros(0), step=0)).onward(50)[0]
        < envelope_of(problem).onward(50)[0]
    )


def test_the_search_keeps_the_integrator_that_the_proof_needs():
    p = cc.Parameters()
    pid = cc.PID(p.design("kp", 0, 10), p.design("ki", 0, 5), 0, measures="level", setpoint=1, u_ref=1)
    top = p.design("pump", 1, 3)
    problem = tank(cc.Saturated(pid, 0, top), p, cost=cc.TubeCost(design=5 * top, x_ref=1))
    solution = cc.solve(problem)
    assert solution.status == "solved"
    assert solution.cost < cc.verify(problem, {"kp": 1, "ki": 0.05, "pump": 1.5}).cost
