"""The rigorous proof agrees with the ordinary one, except where rounding decides."""

import math
import sys
from fractions import Fraction

import casadi as ca
import numpy as np
import pytest

import casccd as cc
from casccd.models import suspension
from tests.support.rig import SIGNALS, Features, Rig
from tests.support.small import margin_of, scalar

flint = pytest.importorskip("flint", reason="python-flint, of the extra 'rigorous', is not installed")
TINY = 2.0**-60


def verdicts(problem, design=None):
    return cc.verify(problem, design).verdict, cc.verify(problem, design, rigorous=True).verdict


@pytest.mark.parametrize(
    ("features", "seed"),
    [
        (Features(), 0),
        (Features(discrete=True, invariance="none"), 1),
        (Features("lqr", odd_units=True), 2),
        (Features("pid", delay=1, invariance="none"), 3),
        (Features("dynamic", sized_by_design=True, invariance="none"), 4),
        (Features("output", invariance="tail"), 5),
    ],
)
def test_the_bounds_are_those_of_the_independent_adversary(features, seed):
    rig = Rig(features, seed)
    certificate = cc.verify(*rig.problem(dict.fromkeys(SIGNALS, (-1e9, 1e9))), rigorous=True)
    lowest, highest = rig.extremes(150)
    assert (certificate.verdict, certificate.rigorous) == ("safe", True)
    for margin in certificate.margins:
        reached = (highest if margin.side == "upper" else -lowest)[:, 0, SIGNALS.index(margin.name)]
        value = margin.value if margin.side == "upper" else -margin.value
        if margin.step is not None:
            assert value == pytest.approx(reached[margin.step], rel=1e-8)
        assert value >= np.nanmax(reached[: 12 if certificate.proof == "horizon" else None]) - 1e-8 * abs(value)


def test_the_suspension_is_proved_and_the_paper_s_design_is_refuted():
    problem, precision = suspension.problem(), flint.ctx.prec
    ours = cc.verify(problem, {"ks": 99990, "cs": 3260, "K": [0, 0, -37410, -4086]}, rigorous=True)
    printed = cc.verify(problem, {"ks": 72064, "cs": 3888, "K": [-7922.6, 0, -50481, -3386.5]}, rigorous=True)
    assert (ours.verdict, ours.proof, ours.returns_at, ours.rigorous) == ("safe", "return", 20, True)
    assert (printed.verdict, printed.counterexample.violation.name, printed.rigorous) == ("unsafe", "stroke", True)
    assert flint.ctx.prec == precision


def test_a_bound_is_the_exact_fraction_rounded_up():
    problem = scalar(0.7, disturbance_set=cc.Box(-0.1, 0.9), safe_set={"x": (None, 9)}, horizon=30, invariance="none")
    a = Fraction(0.7)
    exact = a**30 + Fraction(0.9) * (1 - a**30) / (1 - a)
    value = margin_of(cc.verify(problem, rigorous=True), "x").value
    assert Fraction(math.nextafter(value, 0)) < exact <= Fraction(value)


def test_the_exponential_is_enclosed():
    """math.e is just below e."""

    def problem(limit):
        return scalar(1.0, discrete=False, horizon=1, safe_set={"x": (None, limit)}, invariance="none")

    assert cc.verify(problem(math.e), rigorous=True).verdict != "safe"
    assert cc.verify(problem(math.nextafter(math.e, 3)), rigorous=True).verdict == "safe"


def test_a_limit_met_with_no_room_is_still_proved():
    assert verdicts(scalar(disturbance_set=cc.Box(-0.5, 0.5), safe_set=cc.Box(-1, 1))) == ("safe", "safe")


def lost_to_rounding():
    p = cc.Parameters()
    k, safe = p.design("k", 0, 1), {"parameters": p, "safe_set": cc.Box(-1, 1)}
    plane = cc.LinearPlant(np.eye(2), offset=[TINY, 0], discrete=True)
    return {
        "a drift": scalar(1.0, disturbance_set=cc.Box(0, TINY), **safe),
        "an ellipsoid": scalar(1.0, disturbance_set=cc.Ellipsoid(0, TINY**2), **safe),
        "an entry of A": scalar(1 + k, **safe),
        "a function in A": scalar(ca.exp(k), **safe),
        "the exponential": scalar(k, discrete=False, **safe),
        "a gain": scalar(1.0, controller=cc.StateFeedback(TINY), **safe),
        "a limit": scalar(parameters=p, safe_set=cc.Box(-1, 1 - k)),
        "a constraint": scalar(parameters=p, constraints={"c": 1 + k <= 1}),
        "the start": scalar(operating_region=cc.Zonotope(TINY, 1), **safe),
        "a vertex": scalar(parameters=p, operating_region=cc.Polytope([3, -1], [1, 0]), safe_set=cc.Box(0, 1 / 3)),
        "a return to a zonotope": scalar(
            parameters=p,
            plant=plane,
            operating_region=cc.Zonotope([0, 0], [[1, 0.3], [0.7, -1]]),
            safe_set=cc.Box(-2, [2, 2]),
        ),
    }


@pytest.mark.parametrize(("where", "problem"), lost_to_rounding().items())
def test_an_excess_that_floating_point_loses_is_not_safe(where, problem, monkeypatch):
    monkeypatch.setattr("casccd.certify.rigorous.checker.EXTRA_STEPS", 20)
    # The estimate of rounding sees what a run loses. Only balls see what the formulas of limits and sets do.
    estimated = where not in ("the exponential", "a limit", "a constraint", "the start", "a vertex")
    assert verdicts(problem, {"k": TINY}) == ("unknown" if estimated else "safe", "unknown")


def test_an_excess_that_floating_point_invents_is_not_unsafe():
    plant = cc.LinearPlant(1, E=[1, 1], discrete=True)
    push = cc.Box([0.75 * 2.0**-52, 0], [0.75 * 2.0**-52, 0])
    problem = scalar(
        plant=plant, disturbance_set=push, horizon=4, invariance="none", safe_set=cc.Box(-2, 1 + 3 * 2.0**-52)
    )
    assert cc.simulate(problem, None, [1], np.tile(push.upper, (4, 1))).violation is not None
    assert cc.verify(problem, rigorous=True).verdict == "safe"


@pytest.mark.parametrize(
    "region",
    [
        cc.Zonotope([0.1, 0], [[1, 0.3, 0.2], [0.7, -1, 0.1]]),
        cc.Zonotope([0, 0], [[1, 2], [0.5, 1]]),
        cc.Polytope([[1, 1], [-1, 0.3], [0.2, -1]], [1, 1, 1]),
    ],
)
def test_a_return_to_each_kind_of_region_is_proved(region):
    problem = scalar(plant=cc.LinearPlant(np.eye(2) / 2, discrete=True), operating_region=region)
    assert cc.verify(problem, rigorous=True).proof == "return"


def test_a_long_run_of_a_turning_loop_does_not_blow_up_the_radii():
    A = 0.999 * np.array([[0.6, -0.8], [0.8, 0.6]])
    parts = {"operating_region": cc.Box.symmetric([1, 1]), "safe_set": cc.Box.symmetric([1.42, 1.42])}
    problem = scalar(plant=cc.LinearPlant(A, discrete=True), horizon=1000, invariance="none", **parts)
    assert verdicts(problem) == ("safe", "safe")


def uncovered():
    p, q = cc.Parameters(), cc.Parameters()
    k, wide = p.design("k", 0, 1), cc.LinearPlant(np.eye(600) / 2, discrete=True)
    return {
        "between_samples": scalar(-1, discrete=False, parameters=p, between_samples=True),
        "uncertain parameters": scalar(q.uncertain("m", 0, 0.5) * q.design("k", 0, 1), parameters=q),
        "nonlinear": scalar(parameters=p, controller=cc.NonlinearFeedback(lambda y: -0.1 * ca.sin(y))),
        "piecewise affine": scalar(parameters=p, controller=cc.Saturated(cc.StateFeedback(k), -1, 1)),
        "'floor'": scalar(ca.floor(k), parameters=p),
        "if_else": scalar(ca.if_else(k > 0.2, k, 0), parameters=p),
        "Zonotope whose generators": scalar(parameters=p, operating_region=cc.Zonotope(0, k)),
        "600 states": scalar(parameters=p, plant=wide, operating_region=cc.Box.symmetric(np.ones(600))),
    }


def test_what_is_not_covered_is_refused_by_name():
    for name, problem in uncovered().items():
        with pytest.raises(cc.ModelError, match=f"does not cover .*{name}"):
            cc.verify(problem, {"k": 0.5}, rigorous=True)


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "flint", None)
    with pytest.raises(cc.CasccdError, match=r"pip install .*\[rigorous\]"):
        cc.verify(scalar(), rigorous=True)
