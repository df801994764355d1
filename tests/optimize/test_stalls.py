"""Flat places, kinks and unweighted modes, on which a search by slopes would stop short."""

import casadi as ca
import pytest

import casccd as cc


def leaky(leak_of, **declared):
    """|x| ≤ 1 is kept exactly when the leak is at least 0.5."""
    p = cc.Parameters()
    opening = p.design("opening", 0, 5, **declared)
    return cc.Problem(
        parameters=p,
        plant=cc.LinearPlant([[-leak_of(opening)]], E=[1]),
        dt=0.2,
        horizon=10,
        operating_region=cc.Box(-1, 1),
        disturbance_set=cc.Box(-0.5, 0.5),
        cost=cc.TubeCost(design=opening, running=0, terminal=0),
    )


@pytest.mark.parametrize("declared", [{}, {"guess": 4.0}], ids=["middle", "guess"])
def test_a_step_into_a_dead_band_does_not_lose_a_safe_start(declared):
    solution = cc.solve(leaky(lambda opening: 0.1 + ca.fmax(opening - 2, 0), **declared))
    assert solution.status == "solved"
    assert solution.cost == pytest.approx(2.4, rel=1e-4)


def test_a_start_on_the_flat_part_of_a_table_is_left():
    table = ca.interpolant("leak", "linear", [[0, 4, 5]], [0.1, 0.1, 0.9])
    assert cc.solve(leaky(table)).cost == pytest.approx(4.5, rel=1e-4)


@pytest.mark.parametrize(
    ("cost_of", "best"),
    [
        (lambda a, b: ca.fabs(a - 1) + 3 * ca.fabs(a + b) + 0.1 * b, -0.1),
        (lambda a, b: ca.fmax(ca.fmax(a - b, b + a), 2 - a), 1.0),
        (lambda a, b: ca.fabs(b) - ca.fmin(a, 3 - 2 * a), -1.0),
    ],
)
def test_an_optimum_on_a_kink_of_the_design_cost_is_reached(cost_of, best):
    p = cc.Parameters()
    a, b = p.design("a", -4, 9), p.design("b", -3, 7)
    problem = cc.Problem(
        parameters=p,
        plant=cc.LinearPlant(0.5, discrete=True),
        horizon=2,
        operating_region=cc.Box(-1, 1),
        cost=cc.TubeCost(design=cost_of(a, b), running=0, terminal=0),
    )
    assert cc.solve(problem).cost == pytest.approx(best, abs=1e-3)


def test_an_lqr_whose_weights_miss_an_unstable_mode_is_tuned():
    p = cc.Parameters()
    problem = cc.Problem(
        parameters=p,
        plant=cc.LinearPlant([[p.design("growth", 1.5, 2), 0], [0, -2]], B=[1, 1], E=[0, 1]),
        controller=cc.LQR([0, 1], p.design("r", 0.01, 100)),
        dt=0.1,
        horizon=20,
        operating_region=cc.Box.symmetric([0.1, 0.1]),
        disturbance_set=cc.Box(-0.1, 0.1),
        safe_set=cc.Box.symmetric([2, 2]),
        cost=cc.TubeCost(control=1),
        invariance="tail",
    )
    grid = [cc.verify(problem, {"growth": growth, "r": r}) for growth in (1.5, 2) for r in (0.01, 1, 100)]
    assert cc.solve(problem).cost <= 1.0001 * min(each.cost for each in grid if each.verdict == "safe")
