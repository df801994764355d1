"""No verdict is given inside the rounding error. The true values here are from exact fractions."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.signal import butter, cheby1

import casccd as cc
from tests.support.small import scalar

STEPS = 150
FILTERS = {"Butterworth 8": butter(8, 0.02), "Butterworth 6": butter(6, 0.01), "Chebyshev 8": cheby1(8, 1, 0.04)}


def companion(name, limit, **changes):
    """y(k + 1) = gain v(k) − a₁ y(k) − … − aₙ y(k − n + 1), with a static gain of 1."""
    a = FILTERS[name][1][1:]
    A = np.vstack([-a, np.eye(len(a))[:-1]])
    plant = cc.LinearPlant(A, E=np.eye(len(a))[0] * (1 + a.sum()), discrete=True)
    sets = {"operating_region": cc.Box.symmetric(np.zeros(len(a))), "disturbance_set": cc.Box(-1, 1)}
    settings = {"horizon": STEPS, "invariance": "none", "safe_set": {"x1": (None, limit)}}
    return cc.Problem(**({"plant": plant} | sets | settings | changes))


def exact_peak(name):
    a = FILTERS[name][1][1:]
    recent, total = [Fraction(1 + a.sum()), *[Fraction(0)] * (len(a) - 1)], Fraction(0)
    for _ in range(STEPS):
        total += abs(recent[0])
        recent = [-sum(Fraction(entry) * y for entry, y in zip(a, recent, strict=True)), *recent[:-1]]
    return float(total)


@pytest.mark.parametrize("name", FILTERS)
def test_a_limit_between_the_computed_bound_and_the_true_one_gets_no_verdict(name):
    true, computed = exact_peak(name), cc.verify(companion(name, 9)).margins[0].value
    error = abs(computed - true)
    assert error > 1e-10
    for limit in (min(true, computed) - error / 2, (true + computed) / 2, max(true, computed) + error / 2):
        certificate = cc.verify(companion(name, limit))
        assert certificate.verdict == "unknown" and "ounding" in certificate.reason
    assert [cc.verify(companion(name, true * share)).verdict for share in (0.9, 1.1)] == ["unsafe", "safe"]


def test_a_clipped_loop_is_no_safer_from_rounding():
    name = "Butterworth 8"
    plain = companion(name, 9)
    plant = cc.LinearPlant(plain.plant.A, B=np.zeros(8), E=plain.plant.E, discrete=True)
    controller = cc.Saturated(cc.StateFeedback(np.zeros(8)), -1, 1)
    computed = cc.verify(companion(name, 9, plant=plant, controller=controller)).margins[0].value
    assert "ounding" in cc.verify(companion(name, computed + 1e-9, plant=plant, controller=controller)).reason


def test_ball_arithmetic_decides_what_rounding_leaves_open():
    pytest.importorskip("flint")
    name = "Butterworth 8"
    problem = companion(name, exact_peak(name) + 1e-12)
    assert (cc.verify(problem).verdict, cc.verify(problem, rigorous=True).verdict) == ("unknown", "safe")


@pytest.mark.parametrize(
    "problem",
    [
        scalar(1.0, operating_region=cc.Box(0.1, 0.3), safe_set=cc.Box(0.1, 0.3)),
        scalar(0.0, discrete=False, operating_region=cc.Box(0.1, 0.3), safe_set=cc.Box(0.1, 0.3)),
        scalar(0.0, operating_region=cc.Box(0, 0), disturbance_set=cc.Box(-0.3, 0.3), safe_set=cc.Box(-0.3, 0.3)),
        scalar(-0.7, discrete=False, controller=cc.StateFeedback(-0.4), input_set=cc.Box(-0.4, 0.4)),
        scalar(-0.7, discrete=False, safe_set=cc.Box(-1, 1), between_samples=True),
    ],
)
def test_a_limit_that_is_met_with_no_arithmetic_to_round_is_proved(problem):
    assert cc.verify(problem).verdict == "safe"


def test_a_return_within_rounding_gives_way_to_the_tail():
    """In doubles, 0.9 + 0.1 is just over 1, and is computed as 1."""
    assert Fraction(0.9) + Fraction(0.1) > 1 == 0.9 + 0.1
    certificate = cc.verify(scalar(0.9, disturbance_set=cc.Box(-0.1, 0.1), safe_set=cc.Box(-2, 2), horizon=1))
    assert (certificate.verdict, certificate.proof) == ("safe", "tail")
