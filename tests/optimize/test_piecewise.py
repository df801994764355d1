"""Co-design of loops that switch."""

import numpy as np
import pytest

import casccd as cc
from casccd.models import point_mass_mpc, suspension_saturated


def test_the_saturated_suspension_beats_the_one_that_may_not_saturate():
    solution = cc.solve(suspension_saturated.problem())
    assert solution.status == "solved" and solution.cost <= 51200


def test_the_mpc_and_its_mass_are_designed_together():
    solution = cc.solve(point_mass_mpc.problem())
    assert solution.status == "solved" and solution.cost == pytest.approx(21.1361, rel=1e-3)


@pytest.mark.parametrize("method", ["ipopt", "slsqp"])
def test_an_actuator_is_sized(method):
    # x⁺ = 1.2 x + u + v stays within ±1 exactly when the actuator can give 0.2 + 0.1.
    p = cc.Parameters()
    size = p.design("size", 0.05, 2.0)
    problem = cc.Problem(
        parameters=p,
        plant=cc.LinearPlant([[1.2]], [1], [1], discrete=True),
        controller=cc.Saturated(cc.StateFeedback([-1.2]), -size, size),
        horizon=3,
        operating_region=cc.Box(-1, 1),
        disturbance_set=cc.Box(-0.1, 0.1),
        input_set=cc.Box(-size, size),
        cost=cc.TubeCost(design=size, terminal=0, running=0),
    )
    solution = cc.solve(problem, method=method)
    assert solution.status == "solved"
    assert 0.3 <= solution.design["size"] < 0.3005


def test_an_operating_region_grows_until_the_actuator_cannot_hold_it():
    p = cc.Parameters()
    radius = p.design("radius", 0.2, 5.0)
    problem = cc.Problem(
        parameters=p,
        plant=cc.LinearPlant([[1.2]], [1], [1], discrete=True),
        controller=cc.Saturated(cc.StateFeedback([-1.2]), -0.5, 0.5),
        horizon=2,
        operating_region=cc.Zonotope([0], [[radius / 2, radius / 2]]),
        disturbance_set=cc.Box(-0.1, 0.1),
        cost=cc.TubeCost(design=-radius, terminal=0, running=0),
    )
    assert 1.998 < cc.solve(problem).design["radius"] <= 2


def test_a_mode_is_designed():
    # Past 0.5 a brake takes `brake` of the state away. The start x = 1 returns when 1.3 − brake + 0.1 ≤ 1.
    p = cc.Parameters()
    brake = p.design("brake", 0.0, 1.0)
    modes = [
        (cc.Box(-np.inf, 0.5), cc.LinearPlant([[0.8]], E=[1], discrete=True)),
        (cc.Box(0.5, np.inf), cc.LinearPlant([[1.3 - brake]], E=[1], discrete=True)),
    ]
    problem = cc.Problem(
        parameters=p,
        plant=cc.PiecewiseAffinePlant(modes),
        horizon=2,
        operating_region=cc.Box(-1, 1),
        disturbance_set=cc.Box(-0.1, 0.1),
        cost=cc.TubeCost(design=brake, terminal=0, running=0),
    )
    assert 0.4 <= cc.solve(problem).design["brake"] < 0.4005


def test_an_actuator_that_is_too_weak_is_infeasible():
    p = cc.Parameters()
    problem = cc.Problem(
        parameters=p,
        plant=cc.LinearPlant([[1.2]], [1], [1], discrete=True),
        controller=cc.Saturated(cc.StateFeedback([p.design("gain", -3, 0)]), -0.1, 0.1),
        horizon=3,
        operating_region=cc.Box(-1, 1),
        disturbance_set=cc.Box(-0.1, 0.1),
        safe_set=cc.Box(-1.1, 1.1),
    )
    solution = cc.solve(problem)
    assert (solution.status, solution.certificate.verdict) == ("infeasible", "unsafe")
