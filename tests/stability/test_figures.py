"""The margins that every certificate has, against python-control and closed forms."""

import math

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm

import casccd as cc
from casccd.models import suspension
from tests.support.small import scalar


def integrator(gain, **changes):
    """x⁺ = x + u with u = −gain · x. S − ½ peaks at z = −1, where the margin is 2 atan((2 − gain) / (2 + gain))."""
    return scalar(1.0, **{"controller": cc.StateFeedback(-gain), "invariance": "none"} | changes)


def integrator_phase(gain):
    return math.degrees(2 * math.atan((2 - gain) / (2 + gain)))


def test_an_integrator_has_its_closed_form():
    found = cc.verify(integrator(0.5)).stability
    assert found.phase == pytest.approx(integrator_phase(0.5))
    assert found.gain == pytest.approx(20 * math.log10(4))
    assert found.time_constant == pytest.approx(1 / math.log(2))
    assert (found.input, found.frequency, found.time_unit) == ("u", pytest.approx(math.pi), "step")
    assert not found.operating_point


def test_the_best_suspension_has_its_known_margin():
    design = {"ks": 1e5, "cs": 3259.325, "K": [[0, 0, -37407.85, -4086.40]]}
    assert cc.verify(suspension.problem(), design).stability.phase == pytest.approx(82.71, abs=0.005)


@pytest.mark.parametrize("delays", [(0, 0), (0.25, 0.25), (0.0, 1.6), (2, 0.4)])
def test_margins_agree_with_python_control(delays):
    control = pytest.importorskip("control")
    rng = np.random.default_rng(3)
    A, B, dt = rng.normal(size=(3, 3)) - np.eye(3), rng.normal(size=(3, 2)), 0.1
    K = -control.lqr(A, B, np.eye(3), np.eye(2))[0]
    problem = cc.Problem(
        plant=cc.LinearPlant(A, B),
        controller=cc.StateFeedback(K),
        dt=dt,
        horizon=1,
        operating_region=cc.Box.symmetric([1, 1, 1]),
        input_delay=delays,
        invariance="none",
    )
    found = cc.verify(problem).stability

    def held(time):
        return expm(np.block([[A, B], [np.zeros((2, 5))]]) * time)[:3]

    # The state is x and the last three inputs. Each input acts for the end of one step and the beginning of the next.
    step = np.zeros((9, 11))
    step[:3, :3] = held(dt)[:, :3]
    lags = [[9, 3, 5, 7], [10, 4, 6, 8]]
    for i, delay in enumerate(delays):
        late = held((1 - delay % 1) * dt)[:, 3 + i]
        step[:3, lags[i][int(delay)]] = late
        step[:3, lags[i][int(delay) + 1]] = held(dt)[:, 3 + i] - late
        step[lags[i][1:], lags[i][:-1]] = 1
    L = control.ss(step[:, :9], step[:, 9:], -K @ np.eye(3, 9), 0, dt)
    omega = np.sort([*np.geomspace(1e-2, np.pi / dt, 1000), found.frequency])
    margins = [control.disk_margins(control.feedback(L, np.diag([i, 1 - i]))[i, i], omega) for i in (0, 1)]
    _, gain, phase = min(margins)
    assert (found.phase, found.gain) == pytest.approx((phase, gain), rel=1e-4)
    assert found.input == f"u{margins.index(min(margins)) + 1}"


def test_a_resonance_that_any_grid_would_miss_is_found():
    """The closed loop's poles are 1e-7 from the circle, and there S − ½ is ½ + 1 / (2i sin θ) · k / 1e-7."""
    radius, angle, k = 1 - 1e-7, 1.234567, 1e-5
    plant = cc.LinearPlant([[0, 1], [k - radius**2, 2 * radius * math.cos(angle)]], [0, 1], discrete=True)
    region = cc.Box.symmetric([1, 1])
    problem = cc.Problem(
        plant=plant, controller=cc.StateFeedback([[-k, 0]]), operating_region=region, horizon=1, invariance="none"
    )
    found = cc.verify(problem).stability
    assert found.frequency == pytest.approx(angle, abs=1e-6)
    assert found.phase == pytest.approx(math.degrees(2 * math.sin(angle) * 1e-7 / k), rel=0.02)


def test_the_worst_of_a_known_parameter_is_found_inside_its_range():
    p = cc.Parameters()
    speed = p.known("speed", 0, 1)
    found = cc.verify(integrator(1.2 - 3 * (speed - 0.37) ** 2 / 2, parameters=p)).stability
    assert found.parameters["speed"] == pytest.approx(0.37, abs=0.01)
    assert found.phase == pytest.approx(integrator_phase(1.2), abs=0.01)


def test_a_nonlinear_loop_has_the_margins_of_its_operating_point():
    """x⁺ = x + u³ − 1 rests at u = 1, where the loop's gain is three times the controller's."""
    plant = cc.NonlinearPlant(lambda x, u, v: x + u**3 - 1, states="x", inputs="u", discrete=True)
    controller = cc.StateFeedback(-0.2, u_ref=1.1)
    certificate = cc.verify(integrator(0, plant=plant, controller=controller, horizon=1))
    assert certificate.stability.operating_point == {"x": pytest.approx(0.5)}
    assert certificate.stability.phase == pytest.approx(integrator_phase(0.6))
    assert "at the operating point only (x = 0.5)" in " ".join(str(certificate).split())


def test_an_mpc_has_the_margins_of_its_free_plan():
    """One step of it minimises (x + u)² + u², so u = −x / 2."""
    mpc = cc.MPC(Q=1, R=1, horizon=1, lower=-1, upper=1)
    assert cc.verify(integrator(0, controller=mpc)).stability.phase == pytest.approx(integrator_phase(0.5))


@pytest.mark.parametrize(
    ("controller", "why"),
    [
        (cc.Saturated(cc.StateFeedback(-0.5), 0, 1), "would hold 'u' on its limit"),
        (cc.NonlinearFeedback(lambda y: -0.5 * y - 0.2 * ca.fabs(y)), "on a kink"),
    ],
)
def test_a_loop_with_no_one_slope_says_why_it_has_no_margins(controller, why):
    certificate = cc.verify(integrator(0, controller=controller, horizon=1))
    assert certificate.verdict == "safe"
    assert certificate.stability.phase is None
    assert why in " ".join(str(certificate).split())


def test_a_large_loop_says_that_they_are_left_out():
    certificate = cc.verify(integrator(1e-3, input_delay=200, horizon=1))
    assert "Stability margins are left out: the loop is too large" in str(certificate)


@pytest.mark.parametrize(("gain", "words"), [(1.2, "The phase margin is under 30°"), (2.1, "No stability margin")])
def test_a_poor_margin_names_the_requirement(gain, words):
    text = str(cc.verify(integrator(gain)))
    assert words in text
    assert "StabilityMargin" in text
    assert "StabilityMargin" not in str(cc.verify(integrator(1.1)))
