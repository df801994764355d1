"""The two designs in the table of Bird, Siefert, Pangborn and Jain (arXiv 2310.11658), and the best one known."""

import numpy as np
import pytest

import casccd as cc
from casccd.models import suspension, suspension_as_printed
from tests.support.small import margin_of

SET_BASED = {"ks": 72064, "cs": 3888, "K": [-7922.6, 0, -50481, -3386.5]}
SIMULTANEOUS = {"ks": 23600, "cs": 1030, "K": [3121.2, 918.32, -5928.3, -1870.1]}
BEST = {"ks": 1e5, "cs": 3259.325, "K": [0, 0, -37407.85, -4086.40]}


@pytest.mark.parametrize(
    ("design", "cost", "stroke", "force", "widths"),
    [
        (SET_BASED, 55941.888, 0.0500003, 3999.965, [0.02125, 0.40291, 0.025, 0.61099]),
        (SIMULTANEOUS, 43796.917, 0.0845312, 2317.5525, [0.01214, 0.54469, 0.06722, 0.65955]),
    ],
)
def test_the_table_is_reproduced(design, cost, stroke, force, widths):
    certificate = cc.verify(suspension.problem(invariance="none"), design)
    assert certificate.cost == pytest.approx(cost, abs=1e-3)
    assert margin_of(certificate, "stroke").value == pytest.approx(stroke, abs=1e-7)
    assert margin_of(certificate, "force").value == pytest.approx(force, abs=1e-3)
    assert cc.reach(suspension.problem(), design).support(np.eye(4))[20] == pytest.approx(widths, abs=1e-5)


def test_the_simultaneous_design_has_an_admissible_counterexample():
    problem = suspension.problem()
    certificate = cc.verify(problem, SIMULTANEOUS)
    run = certificate.counterexample
    assert certificate.verdict == "unsafe"
    assert (np.abs(run.states[0]) <= [0.025, 0.75, 0.025, 0.75]).all()
    assert (np.abs(run.disturbances) <= 0.2).all()
    replayed = cc.simulate(problem, SIMULTANEOUS, run.states[0], run.disturbances)
    assert np.abs(replayed.states[:, 2]).max() == pytest.approx(0.0845312, abs=1e-7)


def test_the_set_based_design_as_printed_is_over_by_a_third_of_a_micron():
    certificate = cc.verify(suspension.problem(), SET_BASED)
    violation = certificate.counterexample.violation
    assert (certificate.verdict, violation.name, violation.unit) == ("unsafe", "stroke", "m")
    assert violation.margin == pytest.approx(-3e-7, abs=5e-8)
    assert f"by {-violation.margin:.3g} m" in certificate.reason


def test_with_the_printed_region_the_design_needs_17141_newtons():
    certificate = cc.verify(suspension_as_printed.problem(), SET_BASED)
    assert margin_of(certificate, "force").value == pytest.approx(17141, abs=1)


@pytest.mark.parametrize(("design", "peak"), [(BEST, 0.050121), (SET_BASED, 0.050023)])
def test_designs_for_the_samples_break_the_stroke_limit_between_them(design, peak):
    certificate = cc.verify(suspension.problem(stroke=0.05001, between_samples=True), design)
    violation = certificate.counterexample.violation
    assert cc.verify(suspension.problem(stroke=0.05001), design).verdict == "safe"
    assert abs(violation.value) == pytest.approx(peak, abs=2e-6)
    assert 0.01 * violation.step < violation.time < 0.01 * (violation.step + 1)


def test_the_best_design_breaks_the_stroke_limit_with_a_heavier_body():
    run = cc.verify(suspension.problem(mass_spread=35, invariance="none"), BEST).counterexample
    assert run.parameters == {"body_mass": pytest.approx(360)}
    assert abs(run.violation.value) == pytest.approx(0.051206, abs=1e-6)
