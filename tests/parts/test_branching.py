"""The search finds the best combinations, and does not visit them all."""

import itertools
import signal

import casadi as ca
import numpy as np
import pytest
from casccd.models.suspension import quarter_car

import casccd as cc
from tests.support.parts import driven, problem

STEPS = np.linspace(-0.2, 0.7, 10)


def costs(solution):
    return [solution.cost, *(other.cost for other in solution.runners_up)]


def stepped(values=STEPS, **changes):
    """The least b that returns is 0.6."""
    p = cc.Parameters()
    b = p.choice("b", values + 0.01)
    return driven(p, b, b, **changes)


def test_the_suspension_takes_the_best_spring_and_damper():
    p = cc.Parameters()
    ks = p.choice("ks", [22e3, 33e3, 47e3, 56e3, 68e3, 82e3], unit="N/m")
    cs = p.choice("cs", [1200, 1800, 2700, 3300, 4700, 6800], unit="N s/m")
    car = quarter_car(p, ks, cs, p.design("K", -1e6, 1e6, shape=(1, 4)), 0.05, 4000.0)
    solution = cc.solve(car)
    assert solution.status == "solved"
    assert (solution.design["ks"], solution.design["cs"]) == (82000, 4700)
    assert solution.cost == pytest.approx(56082.585, rel=1e-6)
    assert solution.stats["relaxed_cost"] < solution.cost
    assert solution.stats["searches"] < solution.stats["combinations"] / 2
    assert {price.name for price in solution.prices} == {"stroke", "force"}
    assert len(solution.runners_up) == 3
    for other in solution.runners_up:
        certificate = cc.verify(car, other.design)
        assert (certificate.verdict, certificate.cost) == ("safe", other.cost)
    rounded = cc.round_design(car, solution.design)
    assert (rounded["ks"], rounded["cs"]) == (82000, 4700)


def test_two_catalogues_of_fifty_agree_with_enumeration():
    generator = np.random.default_rng(0)
    sizes = np.geomspace(0.001, 1000, 50)
    motors, gears = (
        {f"no. {i}": {"size": size, "price": size * generator.uniform(1, 1.5)} for i, size in enumerate(sizes)}
        for _ in range(2)
    )
    p = cc.Parameters()
    motor, gear = p.part("motor", motors), p.part("gear", gears)
    solution = cc.solve(driven(p, motor["size"] + gear["size"] / 1000, motor["price"] + gear["price"]))
    pairs = itertools.product(motors.values(), gears.values())
    every = sorted(m["price"] + g["price"] for m, g in pairs if 0.6 <= m["size"] + g["size"] / 1000 <= 4.2)
    assert costs(solution) == pytest.approx(every[:4])
    assert solution.stats["combinations"] == 2500
    assert solution.stats["searches"] < 50


def test_parts_that_do_not_matter_are_not_all_visited():
    p = cc.Parameters()
    b = p.choice("b", np.linspace(1, 2, 50))
    p.part("paint", {f"colour {i}": {"gloss": i} for i in range(50)})
    solution = cc.solve(driven(p, b, 1.0))
    assert costs(solution) == [1, 1, 1, 1]
    assert solution.stats["searches"] < 50


def test_only_certified_combinations_are_runners_up():
    solution = cc.solve(problem())
    assert solution.design == {"motor": "bargain", "gain": -0.5}
    assert [(other.design["motor"], other.cost, other.changed) for other in solution.runners_up] == [
        ("small", 4, ("motor",)),
        ("large", 6, ("motor",)),
    ]
    assert "motor = small" in str(solution)


def test_a_start_at_the_optimum_keeps_the_prices_of_the_limits():
    """Each search of one combination starts at a relaxation's optimum. Here the cost is b, and 1.3 − b/2 ≤ 1."""
    p = cc.Parameters()
    b = p.design("b", 0.1, 5)
    solution = cc.solve(driven(p, b, b), {"b": 0.6 + 1e-9})
    assert solution.design["b"] == 0.6 + 1e-9
    assert [price.saving for price in solution.prices] == pytest.approx([2], rel=1e-3)


def test_a_price_may_equal_the_budget():
    p = cc.Parameters()
    b = p.choice("b", np.arange(1, 13) / 4)
    model = driven(p, b, -b, p.design("K", -1, 0), constraints={"budget": 4 * b <= 6, "least": b >= 1.5})
    solution = cc.solve(model)
    assert (solution.status, solution.design["b"]) == ("solved", 1.5)
    assert [room.margin for room in solution.certificate.margins if room.name == "budget"] == [0]


def test_a_gap_in_the_catalogue_is_infeasible_with_a_diagnosis():
    solution = cc.solve(stepped(np.append(STEPS[:7], [4.5, 5])))
    assert solution.status == "infeasible"
    assert solution.design["b"] == pytest.approx(0.41)
    assert "'x' needs 1.095" in solution.message
    assert not solution.runners_up


def test_a_row_at_which_the_model_is_undefined_is_passed_over():
    p = cc.Parameters()
    mass = p.choice("mass", np.arange(10) / 2)
    assert costs(cc.solve(driven(p, 1 / mass, mass))) == [0.5, 1, 1.5]


@pytest.mark.parametrize("options", [{"method": "slsqp"}, {"starts": 2}, {"start": {"b": STEPS[-1] + 0.01}}], ids=str)
def test_the_options_of_solve_apply(options):
    assert costs(cc.solve(stepped(), **options)) == pytest.approx([0.61, 0.71])


def test_a_guess_picks_the_valley():
    """From the middle, the cost falls towards 4."""
    p = cc.Parameters()
    b = p.choice("b", np.arange(8, 41) / 10, guess=1.0)
    solution = cc.solve(driven(p, b, 5 - (b - 2.3) ** 2))
    assert solution.stats["relaxed_cost"] == pytest.approx(5 - (0.8 - 2.3) ** 2, rel=1e-3)


def test_a_combination_that_fails_is_searched_again_from_the_best_design():
    """b must be 0.6, which t = 1 gives. With a bump, a search from the guess climbs that instead, and falls short."""
    p = cc.Parameters()
    t, bump = p.design("t", -1, 1, guess=-0.5), p.choice("bump", [0, 0.3])
    b = 0.35 * (1 + t) + bump * ca.exp(-((5 * (t + 0.6)) ** 2))
    solution = cc.solve(driven(p, b, 1 + bump + b))
    assert costs(solution) == pytest.approx([1.6, 1.9], rel=1e-4)
    assert solution.stats["searches"] == 3


def test_the_horizon_may_be_left_to_the_search():
    solution = cc.solve(stepped(horizon="auto"))
    assert (solution.certificate.horizon, solution.design["b"]) == (5, pytest.approx(0.61))


def test_no_time_still_gives_a_design_from_the_catalogue():
    model = stepped()
    solution = cc.solve(model, time_limit=0)
    assert solution.status == "stopped"
    assert cc.verify(model, solution.design).verdict == solution.certificate.verdict


def test_ctrl_c_keeps_the_best_combination_so_far():
    def interrupt(progress):
        if progress.iteration == 3:
            signal.raise_signal(signal.SIGINT)

    start = {"b": STEPS[-1] + 0.01}
    solution = cc.solve(stepped(), start, progress=interrupt)
    assert solution.status == "stopped"
    assert solution.message.startswith("Interrupted. This is the best certified design so far")
    assert solution.cost <= start["b"]


def uncertain(p, b):
    return {"plant": cc.LinearPlant(p.uncertain("a", 1.1, 1.2), b, 1, discrete=True)}


def nonlinear(p, b):
    def f(x, u, v):
        return 1.2 * x + 0.001 * ca.sin(x) + b * u + v

    return {"plant": cc.NonlinearPlant(f, states=["x"], inputs=["u"], disturbances=["v"], discrete=True)}


def clipped(p, b):
    return {"controller": cc.Saturated(cc.StateFeedback(-0.8), -0.5, 0.5)}


def piecewise(p, b):
    modes = [(cc.Box(-9, 0), 1.1), (cc.Box(0, 9), 1.2)]
    return {"plant": cc.PiecewiseAffinePlant([(where, cc.LinearPlant(a, b, 1, discrete=True)) for where, a in modes])}


def predictive(p, b):
    return {"controller": cc.MPC(Q=1, R=0.01, horizon=1, lower=-0.5, upper=0.5)}


@pytest.mark.parametrize("kind", [uncertain, nonlinear, clipped, piecewise, predictive])
def test_every_kind_of_loop_takes_a_part(kind):
    """In each, x = 1 goes to 1.3 − b/2 at the worst."""
    p = cc.Parameters()
    motor = p.part("motor", {f"M{i}": {"b": 0.05 + i / 14, "price": i} for i in range(9)})
    model = driven(p, motor["b"], motor["price"], **kind(p, motor["b"]))
    solution = cc.solve(model)
    assert (solution.status, solution.design) == ("solved", {"motor": "M8"})
    assert cc.verify(model, {"motor": "M7"}).verdict == "unsafe"
