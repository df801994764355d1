import dataclasses
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import casccd as cc
from casccd.models import mass_chain, suspension, suspension_as_printed
from casccd.optimize.starts.processes import local_processes
from casccd.problem import loop_of
from random_problems import random_problem
from tests.support.graphs import ROUND_OR_CUT, ZONOTOPIC, oscillator


@pytest.mark.parametrize(("seed", "states"), [(1000, 2), (1001, 3), (1002, 3), (1003, 4), (1004, 5), (1005, 6)])
def test_random_problems_are_certified_at_the_baselines_cost_or_less(seed, states):
    problem, witness, _ = random_problem(seed, states=states)
    known = cc.verify(problem, witness)
    assert (known.verdict, known.returns_at) == ("safe", problem.horizon)
    ours, theirs = cc.solve(problem), cc.solve(problem, method="slsqp")
    assert ours.status == "solved"
    assert ours.cost <= min(known.cost, theirs.cost if theirs.status == "solved" else np.inf) * (1 + 1e-4)


@pytest.mark.parametrize("seed", [1001, 1003, 1004])
def test_units_do_not_change_the_design(seed):
    """States, inputs, parameters and the cost are rescaled by up to 1e±6. The witness shows by how much."""
    plain, odd = (random_problem(seed, decades, states=4) for decades in (0, 6))
    first, second = cc.solve(plain.problem), cc.solve(odd.problem)
    for name, value in first.design.items():
        assert second.design[name] * plain.witness[name] / odd.witness[name] == pytest.approx(value, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("name", ZONOTOPIC | ROUND_OR_CUT)
def test_every_kind_of_set_and_controller_solves(name):
    problem = dataclasses.replace(oscillator(**(ZONOTOPIC | ROUND_OR_CUT)[name]), invariance="none")
    solution = cc.solve(problem)
    nearby = np.random.default_rng(0).normal(size=(6, loop_of(problem).design.size)) * 0.02
    variables = loop_of(problem).design
    designs = np.clip(variables.pack(solution.design) + nearby, variables.lower, variables.upper)
    others = [cc.verify(problem, variables.unpack(design)) for design in designs]
    assert solution.status == "solved"
    assert solution.cost <= min(other.cost for other in others if other.verdict == "safe") * (1 + 1e-5)


def test_a_wild_start_is_recovered_from():
    solution = cc.solve(suspension.problem(), start={"ks": 1e4, "cs": 1e3, "K": [1e6, 1e6, 1e6, 1e6]})
    assert solution.cost == pytest.approx(55402.290, rel=1e-4)


def test_several_starts_report_their_optima_and_repeat_exactly():
    problem = suspension_as_printed.problem()
    here = cc.solve(problem, starts=4, seed=2)
    with ThreadPoolExecutor(2) as threads, local_processes(2) as processes:
        elsewhere = [cc.solve(problem, starts=4, seed=2, executor=executor) for executor in (threads, processes)]
    assert sum(optimum.starts for optimum in here.optima) == 4
    assert here.cost == here.optima[0].cost == pytest.approx(152108.91, rel=1e-4)
    for other in elsewhere:
        assert [optimum.cost for optimum in other.optima] == [optimum.cost for optimum in here.optima]
        assert np.array_equal(other.design["K"], here.design["K"])


def test_two_wells_are_two_optima():
    p = cc.Parameters()
    a = p.design("a", -2, 2.2)
    problem = cc.Problem(
        parameters=p, plant=cc.LinearPlant(0.5, discrete=True), horizon=1, operating_region=cc.Box(-1, 1),
        cost=cc.TubeCost(design=(a**2 - 1) ** 2 + 0.1 * a),
    )  # fmt: skip
    optima = cc.solve(problem, starts=12).optima
    roots = np.sort(np.roots([4, 0, -4, 0.1]))[[0, 2]]
    assert [optimum.design["a"] for optimum in optima] == pytest.approx(roots, abs=1e-3)


@pytest.mark.parametrize(("knob", "step"), [("stroke", 1e-5), ("force", 2.0)])
def test_prices_match_solving_again(knob, step):
    limits = {"stroke": 0.05, "force": 4000.0}
    price = next(
        price for price in cc.solve(suspension.problem()).prices if (price.name, price.kind) == (knob, "limit")
    )
    tighter, looser = (cc.solve(suspension.problem(**{knob: limits[knob] + move})).cost for move in (-step, step))
    assert price.side == "both"
    assert price.saving == pytest.approx((tighter - looser) / (2 * step), rel=0.02)


def test_an_impossible_limit_is_named_with_its_shortfall():
    solution = cc.solve(suspension.problem(stroke=0.027))
    stroke = next(room for room in solution.certificate.margins if room.name == "stroke")
    assert solution.status == "infeasible"
    assert solution.certificate.verdict == "unsafe"
    assert f"'stroke' needs {stroke.value:.5g} m" in solution.message
    assert "not a proof" in solution.message


def test_each_relaxation_offered_is_the_true_one():
    """x⁺ = 2 x + u from |x| ≤ 1: |u| ≤ 0.5 leaves x at 1.5, and |x| ≤ 1.2 needs |u| = 0.8."""
    p = cc.Parameters()
    problem = cc.Problem(
        parameters=p, plant=cc.LinearPlant(2, 1, discrete=True, units={"u1": "N"}), horizon=1, invariance="none",
        controller=cc.StateFeedback(p.design("K", -9, 9)), operating_region=cc.Box(-1, 1),
        safe_set=cc.Box(-1.2, 1.2), input_set=cc.Box(-0.5, 0.5),
    )  # fmt: skip
    message = cc.solve(problem).message
    assert "Relaxing 'x1' alone would do if it were 1.5" in message
    assert "Relaxing 'u1' alone would do if it were 0.8" in message


@pytest.mark.parametrize("method", ["ipopt", "slsqp"])
def test_ctrl_c_returns_the_best_certified_design_so_far(method):
    def interrupt(step):
        if step.iteration >= 15 and step.violation < 0:
            os.kill(os.getpid(), signal.SIGINT)

    problem = mass_chain.problem()
    solution = cc.solve(problem, method=method, progress=interrupt)
    assert solution.status == "stopped"
    assert cc.verify(problem, solution.design).verdict == solution.certificate.verdict == "safe"
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_no_time_at_all_keeps_a_good_start():
    problem = suspension.problem()
    good = cc.solve(problem)
    solution = cc.solve(problem, start=good.design, time_limit=0)
    assert (solution.status, solution.cost, solution.stats["iterations"]) == ("stopped", good.cost, 0)


def test_an_error_in_a_progress_callback_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        cc.solve(suspension.problem(), progress=lambda step: 1 / 0)


def test_solving_prints_nothing(capfd):
    cc.solve(suspension.problem())
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"method": "ipotp"}, "'ipopt'"),
        ({"starts": 0}, "starts"),
        ({"time_limit": -1}, "time_limit"),
        ({"start": {"ks": 5e4}}, "'cs'"),
    ],
)
def test_bad_arguments_are_named(arguments, named):
    with pytest.raises(cc.ModelError, match=named):
        cc.solve(suspension.problem(), **arguments)
