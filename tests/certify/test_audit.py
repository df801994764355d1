"""A checker that goes wrong is caught by real runs before it can say "safe"."""

import dataclasses

import numpy as np
import pytest

import casccd as cc
from casccd.certify.checkers import checker_for
from casccd.certify.conclusion import certify
from casccd.problem import loop_of
from tests.support import nonlinear, switching
from tests.support.small import scalar

PUSH = cc.Box(-1, 1)


def uncertain(**settings):
    p = cc.Parameters()
    return scalar(p.uncertain("a", 0.4, 0.5), parameters=p, **settings)


# Each is x⁺ = x/2 + v, or within it, from |x| ≤ 1. At step 3, x reaches 1.875.
KINDS = {
    "linear": scalar,
    "uncertain": uncertain,
    "nonlinear": lambda **settings: nonlinear.scalar(lambda x, v: x / 2 + v + 1e-12 * x**2, -1, 1, **settings),
    "piecewise": lambda **settings: scalar(controller=cc.Saturated(cc.StateFeedback(0), -1, 1), **settings),
}


def with_fault(problem, fault):
    """The certificate of a checker whose evidence the fault has changed."""
    checker = checker_for(loop_of(problem))
    examine = checker.examine
    checker.examine = lambda instance: fault(examine(instance))
    return certify(checker, np.zeros(0))


def changed_findings(**changes):
    def fault(evidence):
        findings = evidence.findings
        fields = {name: change(getattr(findings, name)) for name, change in changes.items()}
        return dataclasses.replace(evidence, findings=dataclasses.replace(findings, **fields))

    return fault


LOW_BOUNDS = changed_findings(peaks=lambda peaks: 0.9 * peaks, later=lambda later: 0.9 * later)


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_past_a_bound_is_our_bug(kind):
    problem = KINDS[kind](horizon=3, invariance="none", disturbance_set=PUSH, safe_set=cc.Box(-2, 2))
    assert cc.verify(problem).verdict == "safe"
    certificate = with_fault(problem, LOW_BOUNDS)
    assert (certificate.verdict, certificate.proof) == ("unknown", None)
    assert "bug in casccd" in certificate.reason


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_past_a_limit_is_unsafe_whatever_the_bounds_say(kind):
    problem = KINDS[kind](horizon=3, invariance="none", disturbance_set=PUSH, safe_set=cc.Box(-1.8, 1.8))
    certificate = with_fault(problem, LOW_BOUNDS)
    assert certificate.verdict == "unsafe"
    assert abs(cc.simulate(problem, None, certificate.counterexample).violation.value) == pytest.approx(1.875)


def test_a_run_past_the_bounds_of_the_cost_is_our_bug():
    def fault(evidence):
        return dataclasses.replace(evidence, cost_table=0.9 * evidence.cost_table)

    assert "bug in casccd" in with_fault(scalar(cost=cc.TubeCost()), fault).reason


def test_a_return_that_runs_do_not_make_is_our_bug():
    problem = scalar(disturbance_set=PUSH, safe_set=cc.Box(-3, 3))
    fault = changed_findings(proof=lambda _: "return", returns=lambda _: frozenset({3}))
    assert "outside R(0) at step 3" in with_fault(problem, fault).reason


def test_a_proof_for_all_time_is_tried_past_the_steps_that_it_looked_at():
    """x⁺ = x + 1 keeps its limit for the horizon of 3, and breaks it at step 5."""
    problem = switching.scalar([(-np.inf, np.inf, 1.0, 1.0)], (0, 0), horizon=3, safe_set=cc.Box(-1, 4.5))
    within_horizon = checker_for(loop_of(problem))
    evidence = within_horizon.examine(within_horizon.instance(np.zeros(0)))
    forever = dataclasses.replace(problem, invariance="tail")
    faces = np.array([3.0, 0.0, 3.0, 0.0])
    claim = dataclasses.replace(
        evidence.findings, proof="tail", peaks=faces, later=faces, first=faces, steps=np.zeros(4, dtype=int)
    )
    certificate = with_fault(
        forever, lambda true: dataclasses.replace(true, findings=claim, runs=evidence.runs, unrounded=None)
    )
    assert certificate.verdict == "unsafe" and certificate.counterexample.violation.step >= 5
