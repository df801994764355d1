"""Verdicts on loops whose answer is known in closed form, and on those built to draw a false "safe"."""

import casadi as ca
import numpy as np
import pytest

import casccd as cc
from tests.support.small import margin_of, scalar

PUSH = cc.Box(-1, 1)


def system(A, region, *, discrete=True, **changes):
    return scalar(discrete=discrete, plant=cc.LinearPlant(A, discrete=discrete), operating_region=region, **changes)


def turn(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def test_a_limit_is_met_exactly_or_not_at_all():
    def verdict(limit):
        return cc.verify(scalar(disturbance_set=PUSH, safe_set={"x": (-9, limit)}, invariance="none")).verdict

    assert verdict(1.875) == "safe"
    assert verdict(np.nextafter(1.875, 0)) == "unsafe"


def test_a_late_return_is_found_and_dated():
    A = 0.99 * turn(0.05)
    first = next(k for k in range(3, 200) if np.abs(np.linalg.matrix_power(A, k)).sum(axis=1).max() <= 1)
    certificate = cc.verify(system(A, cc.Box.symmetric([1, 1]), safe_set=cc.Box.symmetric([2, 2])))
    assert first > 20
    assert (certificate.verdict, certificate.proof, certificate.returns_at) == ("safe", "return", first)
    assert min(margin.margin for margin in certificate.return_margins) < 0


@pytest.mark.parametrize("invariance", ["return", "tail"])
def test_a_limit_broken_long_after_the_horizon_is_found(invariance):
    problem = scalar(1.0, disturbance_set=cc.Box(0, 2.0**-10), safe_set={"x": (-5, 5)}, invariance=invariance)
    certificate = cc.verify(problem)
    assert certificate.verdict == "unsafe"
    assert certificate.counterexample.violation.step > 4096


def test_a_drift_too_slow_to_see_is_unknown():
    for problem in (
        scalar(1 + 1e-9, safe_set=cc.Box(-2, 2)),
        scalar(1.0, disturbance_set=cc.Box(0, 1e-9), safe_set=cc.Box(-2, 2)),
    ):
        certificate = cc.verify(problem)
        assert (certificate.verdict, certificate.proof, certificate.counterexample) == ("unknown", None, None)


def test_the_horizon_alone_says_so():
    certificate = cc.verify(scalar(2.0, safe_set=cc.Box(-8, 8), invariance="none"))
    assert (certificate.verdict, certificate.proof, certificate.covers) == ("safe", "horizon", "samples")
    assert "horizon only" in certificate.reason


def test_an_output_is_checked_at_the_last_step_of_the_horizon():
    problem = scalar(2.0, outputs={"C": 1}, safe_set={"y1": (-5, 5)}, invariance="none")
    assert cc.verify(problem).counterexample.violation.step == 3


def test_the_first_input_counts():
    problem = scalar(controller=cc.StateFeedback(-0.5), input_set=cc.Box(-0.4, 0.4))
    assert cc.verify(problem).counterexample.violation.step == 0


def test_the_rate_that_joins_two_horizons_counts():
    problem = scalar(horizon=1, controller=cc.StateFeedback(-1.25), input_rate_set=cc.Box(-2, 2))
    assert abs(cc.verify(problem).counterexample.violation.value) == 1.25 * 1.75


def test_a_return_proves_nothing_while_the_controller_remembers():
    winding_up = cc.DynamicFeedback(A=2, B=1e-6, C=1)
    certificate = cc.verify(scalar(controller=winding_up, safe_set=cc.Box(-2, 2)))
    assert (certificate.returns_at, certificate.verdict) == (3, "unsafe")


def test_a_return_proves_nothing_while_an_input_is_on_its_way():
    problem = scalar(controller=cc.StateFeedback(5), input_delay=6, safe_set=cc.Box(-2, 2))
    assert cc.verify(problem).verdict == "unsafe"


@pytest.mark.parametrize(
    "region",
    [
        cc.Zonotope([0, 0], [[1, 0.1], [1, -0.1]]),
        cc.Zonotope([0, 0], [[1], [1]]),
        cc.Polytope([[1, -1], [-1, 1], [1, 0], [-1, 0], [0, 1]], [0.1, 0.1, 1, 1, 1]),
    ],
)
def test_a_return_to_the_bounding_box_of_the_region_is_no_return(region):
    """The first step mirrors the region within its bounding box. From there the loop grows."""
    mirror = np.array([[1, 1], [1, -1]])
    A = mirror @ np.array([[0, 5], [0.5, 0]]) @ mirror / 2
    assert cc.verify(system(A, region, horizon=1, safe_set=cc.Box.symmetric([9, 9]))).verdict == "unsafe"


def test_the_tail_bound_is_the_limit_of_the_series():
    def certificate(limit):
        return cc.verify(scalar(0.9, disturbance_set=PUSH, safe_set={"x": (-limit, limit)}, invariance="tail"))

    assert (certificate(10.001).proof, certificate(10.001).returns_at) == ("tail", None)
    assert 10 <= margin_of(certificate(10.001), "x").value < 10.0001
    assert certificate(10 - 1e-9).verdict == "unsafe"


def test_a_state_that_drifts_matters_only_if_a_limit_can_feel_it():
    def verdict(coupling):
        problem = system([[0.5, coupling], [1, 1.001]], cc.Box([1, 1], [2, 2]), safe_set={"x1": (-3, 3)})
        return cc.verify(problem).verdict

    assert verdict(0.0) == "safe"
    assert verdict(1e-30) == "unknown"


def test_an_oscillation_that_the_samples_cannot_see():
    def certificate(limit, between):
        A, start = 2 * np.pi * np.array([[0, 1], [-1, 0]]), cc.Box([0, 0], [0, 1])
        limits = {"x1": (-limit, limit)}
        return cc.verify(system(A, start, discrete=False, safe_set=limits, invariance="none", between_samples=between))

    assert certificate(0.01, False).verdict == "safe"
    assert certificate(1 + 1e-5, True).verdict == "safe"
    assert certificate(1 - 1e-5, True).counterexample.violation.time % 0.5 == pytest.approx(0.25, abs=1e-3)


def test_between_samples_the_disturbance_need_not_be_held():
    """A push that changes sign with the swing adds 4/ω in a period. One held for the period adds nothing."""
    plant = cc.LinearPlant(2 * np.pi * np.array([[0, 1], [-1, 0]]), E=[0, 1])
    parts = {"plant": plant, "operating_region": cc.Box.symmetric([0, 0]), "disturbance_set": PUSH}
    held, free = (
        cc.reach(scalar(discrete=False, between_samples=flag, **parts)).support([1, 0]) for flag in (False, True)
    )
    assert held == pytest.approx(0, abs=1e-12)
    assert (free >= 2 / np.pi * np.arange(4)).all()
    assert free == pytest.approx(2 / np.pi * np.arange(4), rel=1e-3)


def test_an_uncertain_parameter_whose_worst_value_is_inside_its_range():
    """The ends and the middle of the range all look harmless: the gain peaks narrowly at 0.37."""

    def certificate(limit):
        p = cc.Parameters()
        theta = p.uncertain("theta", -1, 1)
        plant = cc.LinearPlant(0.5, E=1 / (1 + 2500 * (theta - 0.37) ** 2), discrete=True)
        return cc.verify(scalar(parameters=p, plant=plant, disturbance_set=PUSH, safe_set=cc.Box(-limit, limit)))

    assert certificate(2.05).verdict == "safe"
    assert certificate(1.99).counterexample.parameters["theta"] == pytest.approx(0.37, abs=2e-3)


@pytest.mark.parametrize("invariance", ["return", "tail", "none"])
@pytest.mark.parametrize(
    "changes",
    [
        {"a": 1e200},
        {"a": -1e200, "operating_region": cc.Box(1, 1)},
        {"a": 1e5, "discrete": False},
        {"a": 1e5, "discrete": False, "between_samples": True},
        {"a": 1e300, "discrete": False, "dt": 1e300},
        {"a": 1e308, "controller": cc.StateFeedback(1e308)},
        {"disturbance_set": cc.Ellipsoid(1e308, 1e308)},
    ],
)
def test_overflow_is_never_safe(changes, invariance):
    assert cc.verify(scalar(safe_set={"x": (None, 1e300)}, invariance=invariance, **changes)).verdict != "safe"


@pytest.mark.parametrize(
    "part",
    [
        lambda value: {"a": value},
        lambda value: {"controller": cc.StateFeedback(value)},
        lambda value: {"controller": cc.LQR(value, 1)},
        lambda value: {"operating_region": cc.Box(-value, value)},
        lambda value: {"disturbance_set": cc.Box(-value, value)},
        lambda value: {"input_set": {"u": (None, value)}},
        lambda value: {"constraints": {"c": value <= 1}},
    ],
)
def test_nan_at_one_design_is_unknown(part):
    p = cc.Parameters()
    problem = scalar(parameters=p, safe_set=cc.Box(-2, 2), **part(ca.sqrt(p.design("k", -1, 1))))
    assert cc.verify(problem, {"k": 0.01}).verdict == "safe"
    assert cc.verify(problem, {"k": -0.01}).verdict == "unknown"


def test_a_region_that_the_design_makes_too_large_or_empty():
    p = cc.Parameters()
    radius = p.design("radius", -1, 3)
    problem = scalar(parameters=p, operating_region=cc.Box.symmetric(radius), safe_set=cc.Box(-2, 2))
    assert [cc.verify(problem, {"radius": value}).verdict for value in (2, 2.001, -0.5)] == [
        "safe",
        "unsafe",
        "unknown",
    ]


def test_a_broken_constraint_is_not_safe():
    p = cc.Parameters()
    problem = scalar(parameters=p, constraints={"mass": p.design("k", 0, 2) <= 1})
    assert cc.verify(problem, {"k": 1}).verdict == "safe"
    assert "'mass' is 1.5" in cc.verify(problem, {"k": 1.5}).reason


def test_an_automatic_horizon_is_the_first_at_which_the_tube_is_back():
    certificate = cc.verify(system(0.99 * turn(0.05), cc.Box.symmetric([1, 1]), horizon="auto"))
    assert (certificate.horizon, certificate.returns_at) == (40, 40)
