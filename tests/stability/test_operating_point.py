"""A margin is claimed only where the loop does rest, and only if it has one matrix there."""

import casadi as ca
import numpy as np
import pytest

import casccd as cc
from tests.stability.test_figures import integrator, integrator_phase

PLANE = cc.Box.symmetric([1, 1])


def verified(**changes):
    """With u = −x / 2 the integrator has 61.9°."""
    return cc.verify(integrator(0.5, horizon=1, requirements=[cc.StabilityMargin(phase=45)], **changes))


def linear(A, B, **others):
    return cc.LinearPlant(A, B, discrete=True, **others)


def either_side(left, right):
    return cc.PiecewiseAffinePlant([(cc.Box(-np.inf, 0), left), (cc.Box(0, np.inf), right)])


def test_a_state_that_only_picks_the_mode_comes_to_rest_too():
    """The second state settles at 10, where the input is 3.8 times as strong as in R(0)."""
    cold, warm = (linear([[1, 0], [0, 0.9]], [strength, 0], offset=[0, 1]) for strength in (1, 3.8))
    below, above = cc.Box([-np.inf, -np.inf], [np.inf, 5]), cc.Box([-np.inf, 5], [np.inf, np.inf])
    plant = cc.PiecewiseAffinePlant([(below, cold), (above, warm)])
    certificate = verified(plant=plant, controller=cc.StateFeedback([[-0.5, 0]]), operating_region=PLANE)
    assert certificate.verdict == "unknown"
    assert certificate.stability.phase == pytest.approx(integrator_phase(1.9))


def test_a_jump_between_modes_leaves_no_margins():
    certificate = verified(plant=either_side(linear(1, 1), linear(1, 1, offset=[-0.3])))
    assert certificate.verdict == "unknown"
    assert "on a kink or a jump" in certificate.reason


def test_a_mode_with_a_line_of_equilibria_counts_where_it_meets_the_operating_point():
    certificate = verified(plant=either_side(linear(1, 1), linear(1.5, 1)), operating_region=cc.Box(-1, 0))
    assert "the loop is not stable" in certificate.reason


@pytest.mark.parametrize("inside", [lambda y: y[0] * y[1] < 0, lambda y: ca.fabs(y[0] + y[1]) < 1e-3 * y[0]])
def test_a_gain_that_switches_in_one_sector_leaves_no_margins(inside):
    law = cc.NonlinearFeedback(lambda y: -ca.if_else(inside(y), 1.9, 0.5) * y[0])
    certificate = verified(plant=linear([[1, 0], [0, 0.9]], [1, 0]), controller=law, operating_region=PLANE)
    assert certificate.verdict == "unknown"
    assert "on a kink or a jump" in certificate.reason


@pytest.mark.parametrize("term", [lambda y: y * ca.fabs(y), lambda y: 1e6 * (y - ca.fmin(ca.fmax(y, -2), 2))])
def test_a_rough_term_with_one_slope_at_rest_keeps_its_margins(term):
    certificate = verified(controller=cc.NonlinearFeedback(lambda y: -0.5 * y - 0.1 * term(y)))
    assert certificate.verdict == "safe"
    assert certificate.stability.phase == pytest.approx(integrator_phase(0.5))


def test_a_double_root_is_not_taken_for_a_stable_equilibrium():
    """x⁺ = x − 0.3 x² runs away from every x below zero."""
    certificate = verified(controller=cc.NonlinearFeedback(lambda y: -0.3 * y**2), operating_region=cc.Box(0.5, 1))
    assert certificate.verdict == "unknown"
    assert "singular at the operating point" in certificate.reason


def test_an_equilibrium_that_the_loop_does_not_go_to_proves_no_margin():
    """From 1.8 Newton's method leaps to 2π, which has 61.9°. The loop goes to zero, which has 2.9°."""
    law = cc.NonlinearFeedback(lambda y: -0.5 * ca.sin(y) * (1 + 2.8 * ca.exp(-9 * y**2)))
    certificate = verified(controller=law, operating_region=cc.Box(1.79, 1.81))
    assert certificate.verdict == "unknown"
    assert "comes to rest at another equilibrium" in certificate.reason
    near = verified(controller=law, operating_region=cc.Box(0, 0.1))
    assert near.stability.phase == pytest.approx(integrator_phase(1.9))
