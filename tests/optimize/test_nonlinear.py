import casadi as ca
import numpy as np
import pytest

import casccd as cc
from casccd.models import cooling_loop
from casccd.optimize.incumbent import Search
from casccd.optimize.monitor import Monitor
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.optimize.strategies.enclosure import search_enclosure
from casccd.problem import loop_of
from tests.support.nonlinear import pendulum, scalar


def test_the_cooling_loop_is_certified_far_below_the_first_order_cost():
    """Zonotopes certify nothing under 367, and the worst trajectories cost 259.5 at best."""
    solution = cc.solve(cooling_loop.problem())
    assert solution.status == "solved" and 259 < solution.certificate.reached_cost < solution.cost <= 300


def growth(limit):
    """x⁺ = x² + v from [0, reach]. The largest region that returns has reach² + 0.16 = reach, so reach = 0.8."""
    p = cc.Parameters()
    reach = p.design("reach", 0.3, 2)
    cost = cc.TubeCost(design=-reach, terminal=0, running=0)
    settings = {"disturbance_set": cc.Box(0.1, 0.16), "safe_set": cc.Box(-1, limit), "invariance": "return"}
    return scalar(lambda x, v: x**2 + v, 0, reach, parameters=p, cost=cost, **settings)


@pytest.mark.parametrize(("method", "reach"), [("ipopt", 0.8), ("slsqp", 0.4**0.5)])
def test_the_largest_region_is_found(method, reach):
    """The baseline's zonotope of x² dips to −reach²/4, which v ≥ 0.1 must make up for."""
    solution = cc.solve(growth(limit=5), method=method)
    assert solution.status == "solved" and solution.design["reach"] == pytest.approx(reach, abs=2e-3)


def test_limits_that_cannot_be_met_are_named():
    solution = cc.solve(growth(limit=0.2))
    assert solution.status == "infeasible" and "'x' needs" in solution.message


def test_the_enclosure_search_recovers_from_a_start_at_which_it_overflows():
    problem = pendulum(designed=True, discrete=True, horizon=20)
    search = Search(ScaledLoop(loop_of(problem)), Monitor())
    with np.errstate(all="ignore"):
        search_enclosure(search, np.array([2.0, 2.5]))
    assert search.best.met
    assert search.best.certificate.cost < cc.verify(problem, {"K": [-1, -1.5]}).cost


def test_a_continuous_uncertain_plant_gets_a_nonlinear_law():
    p = cc.Parameters()
    gain, decay = p.design("gain", 0, 8), p.uncertain("decay", 0.1, 0.3)
    problem = cc.Problem(
        parameters=p,
        plant=cc.NonlinearPlant(lambda x, u, v: x**2 - decay * x + u + v, states=1, inputs=1, disturbances=1),
        controller=cc.NonlinearFeedback(lambda y: -2 * ca.tanh(gain * y)),
        dt=0.1,
        horizon=4,
        operating_region=cc.Box(-1, 1),
        disturbance_set=cc.Box(-0.1, 0.1),
        cost=cc.TubeCost(design=gain, terminal=0, running=0),
    )
    # x = 1 must not rise: 2 tanh(gain) ≥ 1 − 0.1 + 0.1.
    solution = cc.solve(problem)
    assert solution.status == "solved" and np.arctanh(0.5) <= solution.design["gain"] < 1.01 * np.arctanh(0.5)


def test_a_linear_plant_written_as_a_function_gives_the_linear_result():
    def solved(written):
        p = cc.Parameters()
        spring, K = p.design("spring", 0.5, 4), p.design("K", -9, 9, shape=(1, 2))
        plants = {
            "matrices": cc.LinearPlant([[0, 1], [-spring, -0.2]], [0, 1], [0, 1]),
            "function": cc.NonlinearPlant(
                lambda x, u, v: [x[1], u + v - spring * x[0] - 0.2 * x[1]], states=2, inputs=1, disturbances=1
            ),
        }
        return cc.solve(
            cc.Problem(
                parameters=p, plant=plants[written], controller=cc.StateFeedback(K), dt=0.2, horizon=15,
                operating_region=cc.Box.symmetric([1, 1]), disturbance_set=cc.Box(-0.1, 0.1), between_samples=True,
                safe_set={"x1": (-1.2, 1.2)}, input_set=cc.Box(-2, 2), cost=cc.TubeCost(design=spring, control=0.1),
            )
        )  # fmt: skip

    linear, nonlinear = solved("matrices"), solved("function")
    assert nonlinear.status == linear.status == "solved"
    assert nonlinear.cost == pytest.approx(linear.cost, rel=1e-6)
