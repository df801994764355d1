"""No verdict is given inside the rounding error. The true values here are from exact fractions."""

from fractions import Fraction
from itertools import product

import casadi as ca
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


def sheared(shear, limit, *, discrete, kind="plain", invariance="none"):
    """A = a I + shear N with N² = 0, from |x| ≤ 1. It is stable, and far from normal."""
    parameters = cc.Parameters()
    A = (0.9 if discrete else -1 / 16) * np.eye(2) + shear * np.array([[1, -1], [1, -1]])
    E = [parameters.uncertain("e", 0, 1), 0] if kind == "uncertain" else None
    clipped = kind == "clipped"
    return cc.Problem(
        parameters=parameters,
        plant=cc.LinearPlant(A, B=np.zeros(2) if clipped else None, E=E, discrete=discrete),
        controller=cc.Saturated(cc.StateFeedback(np.zeros(2)), -1, 1) if clipped else None,
        dt=1,
        horizon=30,
        operating_region=cc.Box.symmetric([1, 1]),
        safe_set={"x1": (None, limit)},
        invariance=invariance,
    )


def sheared_peak(shear, *, discrete):
    if not discrete:
        return max(np.exp(-step / 16) * (1 + 2 * shear * step) for step in range(31))
    A = np.vectorize(Fraction)(sheared(shear, 9, discrete=True).plant.A)
    return float(max(np.abs(np.linalg.matrix_power(A, step)[0]).sum() for step in range(31)))


@pytest.mark.parametrize(
    ("discrete", "shear", "kind"),
    [
        *product([True], [1e3, 3e3], ["plain", "clipped", "uncertain"]),
        *product([False], [3e3, 1e4], ["plain", "clipped"]),
        (False, 3e3, "uncertain"),
    ],
)
def test_a_loop_far_from_normal_gets_no_wrong_verdict(discrete, shear, kind):
    true = sheared_peak(shear, discrete=discrete)
    computed = cc.verify(sheared(shear, 100 * true, discrete=discrete)).margins[0].value
    limit = (true + computed) / 2
    wrong = "safe" if true > limit else "unsafe"
    assert cc.verify(sheared(shear, limit, discrete=discrete, kind=kind)).verdict != wrong


@pytest.mark.parametrize(("discrete", "shear"), [(True, 1e3), (False, 1e2)])
def test_a_loop_far_from_normal_is_decided_outside_its_rounding(discrete, shear):
    true = sheared_peak(shear, discrete=discrete)
    verdicts = [cc.verify(sheared(shear, true * share, discrete=discrete)).verdict for share in (0.99, 1.01)]
    assert verdicts == ["unsafe", "safe"]


def test_a_run_that_rounding_takes_past_its_bound_is_not_called_a_bug():
    certificate = cc.verify(sheared(3e5, 2324573.719, discrete=True, invariance="tail"))
    assert certificate.verdict != "unsafe" and "bug" not in certificate.reason


def nearly_half(x):
    """Within 1e-7 of 1/2 up to x = 1e-3. In doubles it is 0 at 1e-8, and 0.92 at 1.1e-8."""
    return (1 - ca.cos(x)) / x**2


@pytest.mark.parametrize(("start", "limit"), [(cc.Box(1e-8, 1e-8), 0.1), (cc.Box(1.1e-8, 1e-3), 0.6)])
def test_cancellation_inside_a_formula_gets_no_verdict(start, limit):
    plant = cc.NonlinearPlant(lambda x, u, v: nearly_half(x), states=["x"], discrete=True)
    problem = scalar(plant=plant, operating_region=start, safe_set={"x": (None, limit)}, horizon=1, invariance="none")
    assert cc.verify(problem).verdict == "unknown"


@pytest.mark.parametrize("discrete", [True, False])
def test_cancellation_inside_a_coefficient_gives_no_counterexample(discrete):
    parameters = cc.Parameters()
    plant = cc.LinearPlant([[0]], offset=[nearly_half(parameters.uncertain("t", 1.1e-8, 1e-3))], discrete=discrete)
    sets = {"operating_region": cc.Box(0, 0), "safe_set": cc.Box(-1, 0.6)}
    problem = cc.Problem(parameters=parameters, plant=plant, dt=1, horizon=1, invariance="none", **sets)
    assert cc.verify(problem).verdict != "unsafe"


@pytest.mark.parametrize(
    ("plant", "start", "inflow", "limits", "horizon"),
    [
        (cc.LinearPlant([[-1]], E=[1]), cc.Box(0, 2), cc.Box(0, 1), cc.Box(0, 3), 10),
        (
            cc.LinearPlant([[-1, 0], [1, -0.5]], E=[1, 0]),
            cc.Box([0, 0], [2, 5]),
            cc.Box(0, 1),
            cc.Box([0, 0], [3, 8]),
            50,
        ),
        (cc.LinearPlant([[0.75]], E=[0.25], discrete=True), cc.Box(-1, 1), cc.Box(-1, 1), cc.Box(-1, 1), 40),
    ],
    ids=["tank", "two tanks", "dyadic"],
)
def test_a_limit_that_only_an_exact_run_touches_is_proved(plant, start, inflow, limits, horizon):
    sets = {"operating_region": start, "disturbance_set": inflow, "safe_set": limits}
    assert cc.verify(cc.Problem(plant=plant, dt=0.1, horizon=horizon, **sets)).verdict == "safe"


def test_an_overflow_that_no_limit_feels_adds_no_doubt():
    plant = cc.LinearPlant([[2, 0], [0, 0.5]], discrete=True)
    problem = cc.Problem(plant=plant, operating_region=cc.Box.symmetric([1, 1]), safe_set={"x2": (-2, 2)}, horizon=700)
    assert cc.verify(problem).verdict == "safe"


def stairs(rise, guard, start, steps):
    """x⁺ = x + rise up to the guard, and x + 10 past it, which breaks the limit."""
    low, high = (cc.LinearPlant([[1]], offset=[offset], discrete=True) for offset in (rise, 10))
    plant = cc.PiecewiseAffinePlant([(cc.Box(guard, np.inf), high), (cc.Box(-np.inf, guard), low)])
    sets = {"operating_region": cc.Box(start, start), "safe_set": cc.Box(-5, 5)}
    return cc.Problem(plant=plant, horizon=steps, invariance="none", **sets)


def test_a_jump_that_only_rounding_reaches_is_no_counterexample():
    guard = 1.7000000000000002
    assert 17 * Fraction(0.1) < Fraction(guard)
    assert cc.verify(stairs(0.1, guard, 0, 18)).verdict != "unsafe"


@pytest.mark.parametrize("problem", [stairs(0.1, 1.7, 1.7, 1), stairs(0.25, 1, 0, 5), stairs(0.1, 1.65, 0, 18)])
def test_a_jump_from_the_start_or_after_exact_steps_or_well_past_the_guard_is_one(problem):
    assert cc.verify(problem).verdict == "unsafe"


@pytest.mark.parametrize(
    ("rate", "delay", "exact"),
    [(1e7, 0.5, 0.3629711591536232), (1e9, 0.25, 0.4898466188533642), (1e12, 0.25, 0.489846619067191)],
)
def test_the_error_of_sampling_counts_for_an_input_that_arrives_within_the_step(rate, delay, exact):
    """A stiff motor at rest gets a unit step. `exact` is its speed at the next sample, from ball arithmetic."""
    A = [[-0.3, 1, 0], [-0.7 * rate, -1.1 * rate, 0], [0, 0, 0]]

    def limited(most):
        return cc.Problem(
            plant=cc.LinearPlant(A, [0, rate, 0], states=["speed", "current", "demand"]),
            controller=cc.StateFeedback([[0, 0, 1]]),
            dt=1,
            horizon=1,
            operating_region=cc.Box([0, 0, 1], [0, 0, 1]),
            safe_set={"speed": (None, most)},
            input_delay=delay,
            invariance="none",
        )

    assert cc.verify(limited(exact - 1e-13)).verdict != "safe"
    assert cc.verify(limited(exact + 1e-13)).verdict != "unsafe"
    assert cc.verify(limited(exact - 1e-3)).verdict == "unsafe"
    assert cc.verify(limited(exact + 1e-3)).verdict == "safe"
