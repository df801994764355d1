import casadi as ca
import numpy as np
import pytest

import casccd as cc
from casccd.certify.nonlinear.checker import NonlinearChecker
from casccd.loop.linearisation import linearised
from casccd.models import cart_pole, cooling_loop
from casccd.optimize.oracles import oracle_for
from casccd.problem import loop_of, problem_of
from tests.support.nonlinear import CART_LINEARISED, COOLING_FIRST_ORDER, COOLING_LINEARISED, scalar, van_der_pol


def test_van_der_pol_is_proved_to_stay_under_its_limit():
    certificate = cc.verify(van_der_pol(2.75))
    assert (certificate.verdict, certificate.covers, certificate.proof) == ("safe", "all instants", "horizon")
    assert certificate.margins[0].reached == pytest.approx(2.6787, abs=1e-4)
    assert 2.6786 < certificate.margins[0].value < 2.75


@pytest.mark.parametrize(
    ("problem", "design", "name", "least"),
    [
        (van_der_pol(2.67), None, "y", 2.678),
        (cooling_loop.problem(), COOLING_LINEARISED, "tank", 35.28),
        (cart_pole.problem(), CART_LINEARISED, None, 0.0),
    ],
)
def test_an_unsafe_design_has_a_counterexample_that_replays(problem, design, name, least):
    certificate = cc.verify(problem, design)
    assert certificate.verdict == "unsafe"
    run = cc.simulate(problem, design, certificate.counterexample)
    assert run.violation.margin < 0 and run.violation.value >= least and name in (None, run.violation.name)
    assert problem.operating_region.contains(run.states[0])
    assert problem.disturbance_set is None or problem.disturbance_set.contains(run.disturbances).all()


def test_the_cooling_loops_linearised_optimum_looks_safe_on_the_linearisation():
    assert cc.verify(problem_of(linearised(loop_of(cooling_loop.problem()))), COOLING_LINEARISED).verdict == "safe"


def test_the_cooling_loop_matches_an_independent_enclosure_and_adversary():
    problem = cooling_loop.problem()
    first_order, _ = oracle_for(NonlinearChecker(loop_of(problem))).measure(
        loop_of(problem).design.pack(COOLING_FIRST_ORDER), 40
    )
    certificate = cc.verify(problem, COOLING_FIRST_ORDER)
    assert (first_order, certificate.reached_cost) == pytest.approx((367.84, 349.83), abs=0.01)
    assert (certificate.verdict, certificate.returns_at) == ("safe", 40) and 349.83 < certificate.cost < 357


@pytest.mark.parametrize(
    ("f", "reason"),
    [
        (lambda x: 1e-30 / x, "pole"),
        (ca.sqrt, "domain of sqrt"),
        (lambda x: 0 * x + ca.tanh(ca.log(x)), "domain of log"),
    ],
)
def test_a_set_that_leaves_a_domain_is_unknown_with_the_reason(f, reason):
    certificate = cc.verify(scalar(lambda x, v: f(x), -0.3, 1.0, horizon=2, safe_set=cc.Box(-2, 2)))
    assert certificate.verdict == "unknown" and reason in certificate.reason


@pytest.mark.parametrize("invariance", ["none", "return"])
def test_an_undefined_loop_is_not_safe_for_want_of_limits(invariance):
    certificate = cc.verify(scalar(lambda x, v: ca.sqrt(x), -1, 1, invariance=invariance))
    assert certificate.verdict == "unknown" and "domain of sqrt" in certificate.reason


def test_a_root_is_enclosed_up_to_the_edge_of_its_domain():
    assert cc.verify(scalar(lambda x, v: ca.sqrt(x), 0, 1, horizon=3, safe_set=cc.Box(-0.1, 1.01))).verdict == "safe"


def test_a_solution_that_escapes_is_never_safe():
    """x = 1/(1 − t) is gone before the first sample."""
    problem = scalar(lambda x, v: x**2, 1, 1, discrete=False, dt=2.0, safe_set=cc.Box(-1e6, 1e6))
    assert cc.verify(problem).verdict == "unknown"


def test_a_plant_too_stiff_to_enclose_says_so_and_still_simulates():
    problem = scalar(lambda x, v: -1e7 * x - x**3, -1, 1, discrete=False, dt=1.0, safe_set=cc.Box(-2, 2))
    assert "too stiff" in cc.verify(problem).reason
    assert cc.simulate(problem, None, [1.0]).states[1, 0] == pytest.approx(0, abs=1e-12)


def test_a_narrow_violation_within_the_region_is_found():
    bump = scalar(lambda x, v: 3 * ca.exp(-1e6 * (x - 0.3721) ** 2), -1, 1, safe_set=cc.Box(-2, 2))
    run = cc.verify(bump).counterexample
    assert run.states[0, 0] == pytest.approx(0.3721, abs=1e-3) and run.states[1, 0] > 2


def test_a_peak_between_samples_is_seen_only_where_that_is_asked():
    def swing(between_samples):
        plant = cc.NonlinearPlant(lambda x, u, v: [x[1], -ca.sin(x[0])], states=["angle", "spin"])
        region, safe = cc.Box([0, 0.49], [0, 0.5]), {"angle": (-0.5, 0.5)}
        settings = {"dt": 3.2, "horizon": 1, "invariance": "none", "between_samples": between_samples}
        return cc.verify(cc.Problem(plant=plant, operating_region=region, safe_set=safe, **settings))

    assert swing(False).verdict == "safe"
    assert swing(True).counterexample.violation.value == pytest.approx(np.arccos(1 - 0.5**2 / 2), abs=1e-3)


def test_an_uncertain_parameter_is_worst_within_its_range():
    def peak(limit):
        p = cc.Parameters()
        rate = p.uncertain("rate", 0, 3)
        return cc.verify(scalar(lambda x, v: x**2 + ca.sin(rate), 0, 0.1, parameters=p, safe_set=cc.Box(-1, limit)))

    assert peak(1.011).verdict == "safe"
    assert peak(1.009).counterexample.parameters["rate"] == pytest.approx(np.pi / 2, abs=0.05)


def test_a_return_of_x_proves_nothing_while_the_controller_winds_up():
    """x is back within R(0) at the horizon, but the integral has the wrong sign and drives it out later."""
    plant = cc.NonlinearPlant(lambda x, u, v: 0.3 * ca.sin(x) + u + 0.01 * x, states=1, inputs=1, discrete=True)

    def certificate(ki):
        region, safe = cc.Box(-1, 1), cc.Box(-3, 3)
        return cc.verify(
            cc.Problem(plant=plant, controller=cc.PID(0, ki), horizon=3, operating_region=region, safe_set=safe)
        )

    settles, winds_up = certificate(0.1), certificate(-0.05)
    assert (settles.verdict, settles.proof) == ("safe", "tail")
    assert (winds_up.verdict, winds_up.returns_at) == ("unsafe", 3)


@pytest.mark.parametrize(("limit", "verdict"), [(0.3, "safe"), (0.275, "unsafe")])
def test_a_tail_is_proved_close_to_where_the_tube_settles(limit, verdict):
    """x⁺ = x/2 + x²/2 + 0.1 creeps up to (1 − √0.2)/2 = 0.2764, and never returns."""
    settings = {"horizon": 4, "invariance": "tail", "disturbance_set": cc.Box(0.09, 0.1), "safe_set": cc.Box(-1, limit)}
    assert cc.verify(scalar(lambda x, v: (x + x**2) / 2 + v, 0, 0.01, **settings)).verdict == verdict


def test_a_drift_too_slow_to_see_is_not_taken_for_a_tail(monkeypatch):
    monkeypatch.setattr("casccd.certify.nonlinear.proof._MOST_STEPS", 32)
    settings = {"horizon": 2, "invariance": "tail", "safe_set": cc.Box(-1, 1)}
    assert cc.verify(scalar(lambda x, v: x + 1e-11 * (1 + x**2), 0, 0.1, **settings)).verdict == "unknown"
