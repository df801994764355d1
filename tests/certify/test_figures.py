"""No figure or sentence of a certificate claims more than was shown."""

import itertools

import casadi as ca
import numpy as np
import pytest

import casccd as cc
from casccd.certify.cost import cost_bound
from casccd.loop.cost import CostRows
from casccd.runs.motions import AdaptiveMotion
from tests.support import nonlinear
from tests.support.small import scalar


def size(lower, upper):
    return (np.linalg.norm(upper - lower) + np.linalg.norm(upper + lower)) / 2


@pytest.mark.parametrize("rows", [1, 2, 5, 7])
def test_the_cost_bound_is_the_largest_size_of_any_box_in_between(rows):
    """It is exact up to five rows, where every box with each side fully in or out is tried."""
    random = np.random.default_rng(rows)
    cost = CostRows(np.zeros(1), np.eye(rows), np.zeros(rows), rows, terminal=1.0, running=0.0, control=0.0)
    for _ in range(5):
        lowest, low, high, highest = np.sort(random.normal(size=(4, rows)) * random.uniform(0.1, 9, rows), axis=0)
        ends = [itertools.product(*pairs) for pairs in zip(zip(lowest, low), zip(high, highest))]  # noqa: B905
        largest = max(size(*np.array(box).T) for box in itertools.product(*ends))
        outer, inner = np.append(highest, -lowest)[None], np.append(high, -low)[None]
        bound = cost_bound(cost, np.zeros(1), outer=outer, inner=inner)["terminal"]
        assert largest - 1e-12 <= bound <= (largest + 1e-12 if rows <= 5 else 1.1 * largest)


def test_an_enclosure_whose_centre_is_off_still_bounds_the_cost():
    """x2(1) fills [1, 7]. An enclosure that reaches below 1 has a centre nearer to zero, and so a smaller size."""
    p = cc.Parameters()
    offset = 1 + sum(p.uncertain(f"t{i}", -1, 1) ** 2 for i in range(6))
    plant = cc.LinearPlant(A=[[1, 0], [0, 0]], offset=[0, offset], discrete=True)
    settings = {"horizon": 1, "invariance": "none", "cost": cc.TubeCost(running=0)}
    problem = cc.Problem(parameters=p, plant=plant, operating_region=cc.Box.symmetric([20, 0]), **settings)
    assert np.hypot(20, 3) + 4 - 1e-9 <= cc.verify(problem).cost <= np.hypot(20, 3) + 4.01


def test_an_uncertain_loop_without_a_proof_still_has_bounds_for_the_whole_box():
    """The gain peaks at 1 in a narrow place that samples miss, and the loop drifts, so no single value has a proof."""
    p = cc.Parameters()
    gain = 1e-6 * ca.exp(-((200 * (p.uncertain("t", 0, 1) - 0.3137)) ** 2)) + 1e-9
    plant = cc.LinearPlant(1, offset=gain, discrete=True)
    settings = {"cost": cc.TubeCost(running=0), "safe_set": cc.Box(-1, 1)}
    certificate = cc.verify(scalar(parameters=p, plant=plant, operating_region=cc.Box(0, 0), **settings))
    assert certificate.verdict == "unknown" and "single values" in certificate.reason
    assert certificate.cost >= 3e-6


@pytest.mark.parametrize("between", [False, True])
@pytest.mark.parametrize(("limit", "verdict"), [(7.99, "unsafe"), (8.01, "safe")])
def test_an_output_with_feedthrough_counts_at_the_last_sample_and_no_later(between, limit, verdict):
    """ẋ = u = x(k) doubles x in each step, and y = u."""
    problem = scalar(
        0.0, discrete=False, outputs={"C": 0, "D": 1}, controller=cc.StateFeedback(1), invariance="none",
        safe_set={"y1": (-limit, limit), "x": (-8.5, 8.5)}, between_samples=between,
    )  # fmt: skip
    certificate = cc.verify(problem)
    assert certificate.verdict == verdict
    assert (certificate.margins[0].value, certificate.margins[0].step) == (pytest.approx(8), 3)
    if verdict == "unsafe":  # The run that shows y(3) goes on to x(4) = 16, which is no part of the claim.
        assert (certificate.counterexample.violation.name, certificate.counterexample.violation.step) == ("y1", 3)


def test_the_last_output_of_a_nonlinear_loop_counts_between_samples():
    plant = cc.NonlinearPlant(lambda x, u, v: u + 1e-9 * x**2, states=1, inputs=1, C=0, D=1)
    settings = {"invariance": "none", "between_samples": True, "safe_set": {"y1": (-5, 5)}}
    certificate = cc.verify(scalar(discrete=False, plant=plant, controller=cc.StateFeedback(1), **settings))
    assert abs(certificate.counterexample.violation.value) == pytest.approx(8)


def decay(offset, **changes):
    """Michaelis and Menten's law. It never reaches zero, and is stiff there."""
    return nonlinear.scalar(lambda x, v: -x / (offset + x), 0.5, 0.5, discrete=False, dt=1.0, **changes)


def test_an_integrators_error_is_no_counterexample():
    """x(1) = 9.6e-23, where the integrator ends below zero."""
    problem = decay(0.01, safe_set={"x": (0, None)})
    assert cc.verify(problem).verdict != "unsafe"


def test_a_counterexample_counts_only_once_its_run_is_enclosed(monkeypatch):
    """x = 1/(1 + t) is 0.5 at the sample. A replay that is 2% low would break the limit."""

    def verdict(limit):
        settings = {"discrete": False, "dt": 1.0, "safe_set": {"x": (limit, None)}}
        return cc.verify(nonlinear.scalar(lambda x, v: -(x**2), 1, 1, **settings))

    assert verdict(0.5001).verdict == "unsafe"
    true = AdaptiveMotion.__call__
    monkeypatch.setattr(AdaptiveMotion, "__call__", lambda *arguments: 0.98 * true(*arguments))
    assert verdict(0.495).verdict == "unknown"


def test_what_is_reached_comes_from_runs_that_replay():
    """Fixed Runge-Kutta steps go wild where this plant is stiff. x + 0.02 ln(2 x) = 0.5 − t gives x(1) = 6.94e-12."""
    certificate = cc.verify(decay(0.02, safe_set={"x": (-1, None)}, cost=cc.TubeCost(), horizon=2))
    assert certificate.margins[0].reached == pytest.approx(0, abs=1e-10)
    assert certificate.reached_cost == pytest.approx(0.5, abs=1e-9)


def test_a_bound_on_the_tail_is_not_what_is_reached():
    """x⁺ = 0.999 x + 0.001 e v tends to 1 and never gets there."""
    p = cc.Parameters()
    plant = cc.LinearPlant(0.999, E=1e-3 * p.uncertain("e", 0.5, 1), discrete=True)
    sets = {"operating_region": cc.Box(0, 0), "disturbance_set": cc.Box(-1, 1), "safe_set": cc.Box(-2, 2)}
    room = cc.verify(scalar(parameters=p, plant=plant, invariance="tail", **sets)).margins[0]
    assert 0.99 < room.reached < 1 <= room.value


@pytest.mark.parametrize(("spread", "proof"), [(0.007, "tail"), (0.0002, "return")])
def test_a_return_is_dated_only_where_the_whole_tube_is_back(spread, proof):
    """Each angle's square is back after about a quarter turn. Over a wide range of angles, they never all are."""
    p = cc.Parameters()
    angle = p.uncertain("angle", 0.105 - spread, 0.105 + spread)
    A = 0.995 * ca.blockcat([[ca.cos(angle), -ca.sin(angle)], [ca.sin(angle), ca.cos(angle)]])
    sets = {"operating_region": cc.Box.symmetric([1, 1]), "safe_set": cc.Box.symmetric([2, 2])}
    certificate = cc.verify(scalar(parameters=p, plant=cc.LinearPlant(A, discrete=True), horizon=10, **sets))
    assert (certificate.verdict, certificate.proof) == ("safe", proof)
    assert (certificate.returns_at is None) == (proof == "tail")
    if certificate.returns_at is not None:
        turns = certificate.returns_at * np.linspace(0.105 - spread, 0.105 + spread, 99)
        assert (0.995**certificate.returns_at * (np.abs(np.cos(turns)) + np.abs(np.sin(turns)))).max() <= 1


def test_a_narrow_violation_among_parameters_is_found_between_samples_too():
    p = cc.Parameters()
    a, b = p.uncertain("a", 0, 1), p.uncertain("b", 0, 1)
    plant = cc.LinearPlant(-1, E=1 + ca.exp(-((a - 0.25) ** 2 + (b - 0.25) ** 2) / 0.05**2))
    sets = {"operating_region": cc.Box(0, 0), "disturbance_set": cc.Box(-1, 1), "safe_set": cc.Box(-1, 1)}
    problem = scalar(
        discrete=False, parameters=p, plant=plant, horizon=1, invariance="none", between_samples=True, **sets
    )
    assert abs(cc.verify(problem).counterexample.violation.value) == pytest.approx(2 * (1 - np.exp(-1)))


def test_a_spent_budget_is_the_reason_and_not_the_remainders(monkeypatch):
    monkeypatch.setattr("casccd.certify.nonlinear.refinement.PROOF_WORK", 0)
    problem = cc.Problem(
        plant=cc.NonlinearPlant(lambda x, u, v: [x[1], (1 - x[0] ** 2) * x[1] - x[0]], states=2),
        dt=0.5,
        horizon=10,
        operating_region=cc.Box([0.5, 1.5], [2, 2.5]),
        safe_set={"x2": (-4, 4)},
        invariance="none",
    )
    reason = cc.verify(problem).reason
    assert "budget" in reason and "remainders" not in reason and "escape" not in reason


def test_a_spent_budget_of_parameter_pieces_is_named(monkeypatch):
    monkeypatch.setattr("casccd.certify.uncertain.cover.PIECES", 1)
    p = cc.Parameters()
    problem = scalar(0.9 * ca.sin(p.uncertain("t", 0, 3)), parameters=p, safe_set=cc.Box(-1.01, 1.01))
    assert "budget" in cc.verify(problem).reason


def test_a_piece_with_no_tail_has_a_step_in_its_reason(monkeypatch):
    """At its pole a piece has no bound at all, and takes the steps of single values, which peak in the tail."""
    monkeypatch.setattr("casccd.certify.uncertain.cover.PIECES", 20)
    p = cc.Parameters()
    plant = cc.LinearPlant(0.9, E=1 + 1e-30 / (p.uncertain("t", 0, 1) - 0.3137), discrete=True)
    sets = {"disturbance_set": cc.Box(-1, 1), "safe_set": cc.Box(-20, 20)}
    reason = cc.verify(scalar(parameters=p, plant=plant, invariance="tail", **sets)).reason
    assert "None" not in reason and "pole" in reason


def test_too_many_regions_of_an_mpc_are_the_reason(monkeypatch):
    monkeypatch.setattr("casccd.certify.piecewise.critical_regions.MOST_REGIONS", 1)
    reason = cc.verify(cc.load_model("point_mass_mpc"), {"mass": 1.112, "rho": 0.22}).reason
    assert "critical regions" in reason
