"""Rounding noise, far limits and empty rows exclude no run of a loop with clips or modes."""

import numpy as np
import pytest

import casccd as cc
from casccd.certify.piecewise.hull import Hull
from casccd.milp.program import Program
from tests.support.switching import GAIN, PUSH, START, A, B, cart, scalar


def test_a_flat_hull_meets_a_guard_that_it_misses_by_rounding():
    hull = Hull(np.array([0.1 + 0.2, 0.3]), np.zeros(2), np.zeros((0, 2)), np.zeros(0))
    assert hull.meets(np.array([[1.0, -1.0]]), np.zeros(1))
    assert not hull.meets(np.array([[1.0, -1.0]]), np.array([-1e-9]))


def test_a_row_that_cancels_to_noise_cuts_nothing_off():
    program = Program()
    program.variables(1)
    program.require_within(np.array([[1.0, -1.0]]), np.array([[0, 0.1 + 0.2], [0, 0.3]]), np.zeros(1))
    assert program.relaxed(np.array([0.0, 1.0])) >= 1


def test_a_state_that_is_on_a_boundary_but_for_rounding_takes_both_modes():
    problem = scalar([(-np.inf, 0.3, 0, -1), (0.3, np.inf, 0, 1)], (0.1 + 0.2, 0.1 + 0.2), horizon=1)
    lower, upper = cc.reach(problem).bounds("x1")
    assert lower[1] <= -1 and upper[1] >= 1


@pytest.mark.parametrize("far", [1e12, 1e20, 1e300])
def test_far_faces_of_modes_act_like_none(far):
    problem = scalar([(-far, 0.5, 0.5, 0), (0.5, far, 0, 2)], (0, 1), horizon=1)
    np.testing.assert_allclose(np.array(cc.reach(problem).bounds("x1"))[:, 1], [0, 2], atol=1e-5)
    with pytest.raises(cc.ModelError, match="leave a gap"):
        cc.reach(scalar([(-far, 0.4, 0.5, 0), (0.6, far, 0, 2)], (0, 1))).bounds("x1")


def test_a_row_of_zeros_hides_no_gap():
    plant = cc.PiecewiseAffinePlant([(cc.Polytope([[0], [1]], [0, 0.5]), cc.LinearPlant([[0.5]], discrete=True))])
    with pytest.raises(cc.ModelError, match="leave a gap"):
        cc.verify(cc.Problem(plant=plant, horizon=2, operating_region=cc.Box(0, 1)))


def test_a_clip_with_equal_limits_is_a_constant():
    problem = cart(cc.Saturated(cc.StateFeedback(GAIN), 0.3, 0.3), horizon=1)
    exact = np.abs(A) @ START + B * (0.3 + PUSH)
    np.testing.assert_allclose(cc.reach(problem).support(np.eye(2))[1], exact, rtol=1e-12)


@pytest.mark.parametrize("far", [1e20, 1e300])
def test_a_far_limit_of_a_clip_acts_like_none(far):
    ours, theirs = (cart(cc.Saturated(cc.StateFeedback(GAIN), 0, upper)) for upper in (far, np.inf))
    np.testing.assert_allclose(cc.reach(ours).support(np.eye(2)), cc.reach(theirs).support(np.eye(2)), atol=1e-5)
