"""Costs found with an independent tube and SQP from several starts, and optima known in closed form."""

import dataclasses

import numpy as np
import pytest

import casccd as cc
from casccd.models import full_car, mass_chain, suspension, suspension_as_printed


def assert_solved(problem, solution):
    certificate = cc.verify(problem, solution.design)
    assert solution.status == "solved"
    assert certificate.verdict == "safe"
    assert certificate.cost == pytest.approx(solution.cost, rel=1e-12)
    assert all(room.margin >= 0 for room in certificate.margins)
    assert problem.invariance != "return" or certificate.returns_at == certificate.horizon


@pytest.mark.parametrize(
    ("make", "best"),
    [
        (suspension.problem, 55402.290),
        (suspension_as_printed.problem, 152108.91),
        (mass_chain.problem, 22.629498),
        (lambda: mass_chain.problem(8), 31.674629),
        (full_car.problem, 201.2695),
    ],
    ids=["suspension", "as printed", "4 masses", "8 masses", "full car"],
)
def test_reaches_the_best_known_cost(make, best):
    problem = make()
    solution = cc.solve(problem)
    assert_solved(problem, solution)
    assert solution.cost == pytest.approx(best, rel=1e-4)


def test_the_baseline_reaches_it_too():
    problem = suspension.problem()
    solution = cc.solve(problem, method="slsqp")
    assert_solved(problem, solution)
    assert solution.cost == pytest.approx(55402.290, rel=1e-4)


@pytest.mark.parametrize(
    ("knobs", "floor", "share"),
    [
        ({"between_samples": True}, 55505.4, 5e-3),
        ({"mass_spread": 35.0}, 59055.9, 2e-2),
        ({"invariance": "tail"}, 54483.4, 2e-3),
    ],
)
def test_variants_come_close_to_their_floors(knobs, floor, share):
    problem = suspension.problem(**knobs)
    solution = cc.solve(problem)
    assert_solved(problem, solution)
    assert floor <= solution.cost <= floor * (1 + share)


def scalar(p, **changes):
    """x⁺ = 2 x + u + v. With u = K x and |x| ≤ r at the start, it returns in one step if |2 + K| r + |v| ≤ r."""
    parts = {
        "plant": cc.LinearPlant(2, 1, 1, discrete=True),
        "controller": cc.StateFeedback(p.design("K", -100, 100)),
        "horizon": 1,
        "operating_region": cc.Box(-1, 1),
        "disturbance_set": cc.Box(-0.2, 0.2),
        "input_set": cc.Box(-1.5, 1.5),
    }
    return cc.Problem(parameters=p, **parts | changes)


@pytest.mark.parametrize("method", ["ipopt", "slsqp"])
def test_finds_the_largest_region(method):
    """|K| r ≤ 1.5 and (2 + K) r + 0.2 ≤ r give r = 1.3."""
    p = cc.Parameters()
    r = p.design("r", 0.05, 10)
    problem = scalar(p, operating_region=cc.Box(-r, r), cost=cc.TubeCost(design=-r, running=0, terminal=0))
    solution = cc.solve(problem, method=method)
    assert_solved(problem, solution)
    assert solution.design["r"] == pytest.approx(1.3, rel=1e-4)


def test_finds_the_largest_disturbance():
    p = cc.Parameters()
    size = p.design("size", 0, 10)
    solution = cc.solve(scalar(p, disturbance_set=cc.Box(-size, size), cost=cc.TubeCost(-size, running=0, terminal=0)))
    assert solution.design["size"] == pytest.approx(0.5, rel=1e-4)


@pytest.mark.parametrize("method", ["ipopt", "slsqp"])
def test_a_constraint_is_met_and_priced(method):
    """The cost is 1 + |2 + K| + 0.2, so each unit that K may fall saves 1."""
    p = cc.Parameters()
    K = p.design("gain", -100, 100)
    problem = scalar(p, controller=cc.StateFeedback(K), cost=cc.TubeCost(), constraints={"gentle": K >= -1.4})
    solution = cc.solve(problem, method=method)
    assert_solved(problem, solution)
    assert solution.cost == pytest.approx(1.8, rel=1e-4)
    assert [(price.name, price.kind, round(price.saving, 2)) for price in solution.prices] == [
        ("gentle", "constraint", 1)
    ]


@pytest.mark.parametrize("method", ["ipopt", "slsqp"])
def test_a_problem_with_nothing_to_watch_is_its_design_cost(method):
    p = cc.Parameters()
    cost = cc.TubeCost((p.design("a", 0, 5) - 2) ** 2, running=0, terminal=0)
    solution = cc.solve(scalar(p, input_set=None, invariance="none", cost=cost), method=method)
    assert solution.status == "solved"
    assert solution.design["a"] == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("spread", [0.0, 0.1])
def test_a_limit_is_sized_for_a_tube_that_the_design_does_not_move(spread):
    """x⁺ = a x + v from |x| ≤ 0.1 tends to 0.2 / (1 − a)."""
    p = cc.Parameters()
    room, a = p.design("room", 0.1, 5), p.uncertain("a", 0.5 - spread, 0.5 + spread) if spread else 0.5
    problem = cc.Problem(
        parameters=p,
        plant=cc.LinearPlant(a, E=1, discrete=True),
        horizon=10,
        operating_region=cc.Box(-0.1, 0.1),
        disturbance_set=cc.Box(-0.2, 0.2),
        safe_set=cc.Box(-room, room),
        cost=cc.TubeCost(room, running=0, terminal=0),
        invariance="tail",
    )
    assert cc.solve(problem).design["room"] == pytest.approx(0.2 / (0.5 - spread), rel=1e-3)


def test_a_proof_by_the_tail_keeps_a_slow_loop_stable():
    """Effort alone is costed, so the cheapest design is on the edge of instability, where no finite run objects."""
    plant = cc.LinearPlant(1.0005, 1, discrete=True)
    problem = scalar(
        cc.Parameters(), plant=plant, horizon=5, disturbance_set=None, safe_set=cc.Box(-50, 50), invariance="tail",
        cost=cc.TubeCost(running=0, terminal=0, control=1),
    )  # fmt: skip
    solution = cc.solve(problem)
    assert_solved(problem, solution)
    assert -2e-3 < solution.design["K"] < -5e-4


def test_auto_finds_the_first_horizon_that_admits_a_design():
    """A double integrator with little force cannot come back in five steps."""
    p = cc.Parameters()
    problem = scalar(
        p, plant=cc.LinearPlant([[0, 1], [0, 0]], [0, 1]), dt=0.2, horizon="auto", disturbance_set=None,
        controller=cc.StateFeedback(p.design("G", -9, 9, shape=(1, 2))), operating_region=cc.Box.symmetric([1, 1]),
        cost=cc.TubeCost(),
    )  # fmt: skip
    solution = cc.solve(problem)
    assert_solved(problem, solution)
    assert solution.certificate.horizon > 5
    assert cc.solve(dataclasses.replace(problem, horizon=solution.certificate.horizon // 2)).status == "infeasible"


def test_fixed_entries_stay_fixed():
    p = cc.Parameters()
    K = p.design("K", [[0, 0, -1e6, -3000]], [[0, 0, 1e6, -3000]])
    plant = cc.LinearPlant(
        [[0, 1, 0, 0], [-3577, -50, 1538, 50], [0, -1, 0, 1], [0, 10, -308, -10]],
        [0, -1 / 65, 0, 1 / 325],
        [-1, 0, 0, 0],
    )
    problem = dataclasses.replace(
        suspension.problem(),
        parameters=p,
        plant=plant,
        controller=cc.StateFeedback(K),
        safe_set=None,
        horizon=40,
        cost=cc.TubeCost(),
    )
    solution = cc.solve(problem)
    assert_solved(problem, solution)
    gains = np.linspace(-7e4, 7e4, 57)
    tried = [cc.verify(problem, {"K": [0, 0, gain, -3000]}) for gain in gains]
    assert solution.design["K"][0, [0, 1, 3]].tolist() == [0, 0, -3000]
    assert solution.cost <= min(c.cost for c in tried if c.verdict == "safe" and c.returns_at == 40) * (1 + 1e-5)
