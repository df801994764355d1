import numpy as np
import pytest

import casccd as cc
from casccd.models import suspension
from casccd.optimize import rounding
from tests.support.small import scalar

NEAR_BEST = {"ks": 99999.75257, "cs": 3259.367607, "K": [0.08729798, 0.002782595, -37407.9023, -4086.38576]}


def gain_between(low, high, bounds=(-1, 1), controller=cc.StateFeedback):
    """Safe exactly when low ≤ −K ≤ high: the loop must not grow, and the first input is K."""
    p = cc.Parameters()
    K = p.design("K", *bounds)
    return scalar(1 + low, parameters=p, controller=controller(K), input_set=cc.Box(-high, high))


@pytest.mark.parametrize(
    ("low", "high", "given", "rounded"),
    [(0.25, 0.35, -0.2501, -0.3), (0.1231, 0.1249, -0.12311, -0.124), (0.2, 0.2496, -0.24959, -0.24)],
)
def test_the_shortest_number_in_the_safe_range_is_found_even_if_not_the_nearest(low, high, given, rounded):
    assert cc.round_design(gain_between(low + 1e-9, high), {"K": given}) == {"K": rounded}


def test_an_optimum_on_its_limits_gets_four_digits_and_loses_its_idle_gains():
    problem = suspension.problem()
    design = cc.round_design(problem, NEAR_BEST)
    certificate, entries = cc.verify(problem, design), [design["ks"], design["cs"], *design["K"][0]]
    assert (certificate.verdict, certificate.returns_at) == ("safe", 20)
    assert entries == [float(f"{entry:.4g}") for entry in entries]
    assert entries[2:4] == [0, 0]


def test_rounding_keeps_to_the_bounds_the_constraints_and_the_cost():
    p = cc.Parameters()
    a, b, c = p.design("a", 0.123, 0.127), p.design("b", 0, 1), p.design("c", 1 / 3, 1 / 3)
    problem = scalar(
        parameters=p, constraints={"floor": b >= 0.5101 + 0 * a * c}, cost=cc.TubeCost(b, terminal=0, running=0)
    )
    design = cc.round_design(problem, {"a": 0.12345, "b": 0.51011, "c": 1 / 3})
    assert design == {"a": 0.123, "b": 0.511, "c": 1 / 3}


def test_an_unsafe_design_has_no_rounding():
    assert cc.round_design(gain_between(0.2, 0.3), {"K": -0.9}) is None


def test_a_dear_checker_is_called_twice_at_most(monkeypatch):
    calls, certify = [], rounding.certify
    monkeypatch.setattr(rounding, "certify", lambda *arguments: calls.append(1) or certify(*arguments))
    problem = gain_between(0.123449, 0.12346, controller=lambda K: cc.NonlinearFeedback(lambda y: K * y))
    assert cc.round_design(problem, {"K": -0.123456789}) == {"K": -0.1234568}
    assert len(calls) == 2


def test_a_problem_without_variables_rounds_to_the_empty_design():
    assert cc.round_design(scalar(horizon="auto"), None) == {}
    assert cc.round_design(scalar(2.0, safe_set=cc.Box(-np.inf, 3)), None) is None
