"""States that no limit can feel block no proof, and a mode that does block one is named."""

import casadi as ca
import numpy as np
import pytest

import casccd as cc
from casccd.certify.remainders.proof import Remainders
from casccd.loop.felt import felt_by_limits
from casccd.loop.instance import Instances
from casccd.problem import loop_of


def drive(angle_rate, ripple=lambda angle: 0, **changes):
    """x⁺ of a speed with drag, about 1, and of an angle that has no limit."""

    def f(x, u, v):
        return [x[0] + 0.2 * (u[0] + v[0] - x[0] ** 2 + ripple(x[1])), x[1] + 0.2 * angle_rate(x)]

    arguments = {
        "parameters": cc.Parameters(),
        "plant": cc.NonlinearPlant(f, states=["speed", "angle"], inputs=1, disturbances=1, discrete=True),
        "controller": cc.PID(1.0, 0.2, 0, measures="speed", setpoint=1, u_ref=1),
        "dt": 0.2,
        "horizon": 3,
        "operating_region": cc.Box([0.99, -0.1], [1.01, 0.1]),
        "disturbance_set": cc.Box.symmetric(0.01),
        "safe_set": {"speed": (0.7, 1.3)},
        "invariance": "tail",
        "cost": cc.TubeCost(),
    }
    return cc.Problem(**arguments | changes)


def envelope_of(problem):
    loop = loop_of(problem)
    with np.errstate(all="ignore"):
        return Remainders(loop).envelope_of_limits(Instances(loop)(np.zeros(0)))


@pytest.mark.parametrize("rate", [lambda x: x[1] + ca.sin(x[1]), lambda x: x[0] * x[1]], ids=["sine", "product"])
def test_an_unstable_state_inside_an_operation_blocks_no_proof(rate):
    problem = drive(rate)
    certificate = cc.verify(problem)
    assert certificate.verdict == "safe"
    assert certificate.reached_cost <= certificate.cost < 1.1 * certificate.reached_cost
    run = cc.simulate(problem, {}, [1.01, 0.1], np.full((20, 1), 0.01))
    assert (run.states[:, 1] <= cc.reach(problem, steps=20).bounds("angle")[1] + 1e-12).all()


def test_the_ripple_of_a_turning_shaft_is_bounded_at_every_angle():
    """It is next to nothing at the angles of R(0), and has its full size only long after the horizon."""
    problem = drive(lambda x: 0.05 * x[0], lambda angle: 0.2 * ca.sin(angle))
    speeds = cc.simulate(problem, {}, [1.0, 0.0], np.zeros((700, 1))).states[:, 0]
    envelope = envelope_of(problem)
    assert not envelope.is_whole
    assert speeds.max() < envelope.onward(0)[0] < 1.3
    assert np.isinf(envelope.support(np.eye(3)[[1]], 5)).all()
    assert np.isinf(envelope.cost_table).all()


@pytest.mark.parametrize("delay", [1, 2])
def test_the_ripple_of_a_delayed_input_is_bounded_though_only_the_input_is_felt(delay):
    """The input rises to 1.5, and so the first state to sin 1.5. No limit feels the delay line between them."""

    def f(x, u, v):
        return [0.9 * x[0] + 0.1 * ca.sin(u[0]), 0.9 * x[1] + 0.1, x[2] + x[1] * x[2]]

    problem = cc.Problem(
        plant=cc.NonlinearPlant(f, states=3, inputs="u", discrete=True),
        controller=cc.StateFeedback([[0, 1.5, 0]]),
        input_delay=delay,
        operating_region=cc.Box.symmetric([0.01] * 3),
        safe_set={"x1": (-2, 2)},
        input_set={"u": (-2, 2)},
        horizon=3,
        invariance="tail",
    )
    assert np.sin(1.5) <= envelope_of(problem).onward(0)[0] < 1.01


def test_a_state_under_a_root_is_felt_since_the_loop_must_stay_defined():
    problem = drive(lambda x: x[0], lambda angle: 0.01 * ca.sin(ca.sqrt(500 - angle)))
    assert felt_by_limits(loop_of(problem)).states[1]
    assert envelope_of(problem) is None


@pytest.mark.parametrize(
    ("rates", "may_escape"),
    [
        (lambda x: [x[1] ** 2, 0], True),
        (lambda x: [x[1] * x[2], x[1]], True),
        (lambda x: [x[0] ** 2 * x[1] + ca.sin(x[1] ** 2), x[1] ** 2], False),
    ],
    ids=["alone", "together", "in a chain"],
)
def test_a_state_that_may_escape_in_a_finite_time_is_not_left_out(rates, may_escape):
    problem = cc.Problem(
        plant=cc.NonlinearPlant(lambda x, u, v: [-x[0] + 0.1 * ca.sin(x[1]), *rates(x)], states=3),
        dt=0.2,
        horizon=3,
        operating_region=cc.Box([0.5, 0.001, 0.001], [0.6, 0.002, 0.002]),
        safe_set={"x1": (-1, 1)},
        invariance="tail",
    )
    assert felt_by_limits(loop_of(problem)).states[1] == may_escape


def test_a_state_that_acts_through_a_jump_is_felt():
    problem = drive(lambda x: x[0], lambda angle: ca.if_else(angle > 500, 9, 0))
    assert felt_by_limits(loop_of(problem)).states[1]


def test_the_integrator_that_blocks_a_nonlinear_proof_is_named(monkeypatch):
    monkeypatch.setattr("casccd.certify.nonlinear.proof._MOST_STEPS", 24)
    problem = drive(lambda x: 1e-4 * x[0], safe_set={"speed": (0.7, 1.3), "angle": (-5, 5)})
    certificate = cc.verify(problem)
    assert certificate.verdict == "unknown"
    assert "A mode of 'angle' is an integrator" in certificate.reason


def test_the_integrator_that_blocks_a_clipped_proof_is_named(monkeypatch):
    monkeypatch.setattr("casccd.certify.piecewise.proof._EXTRA_STEPS", 10)
    plant = cc.LinearPlant([[-1, 0], [1e-4, 0]], [[1], [0]], E=[[1], [0]], states=["current", "charge"])
    controller = cc.Saturated(cc.StateFeedback([[-1, 0]]), -0.5, 0.5)
    certificate = cc.verify(drive(lambda x: 0, plant=plant, controller=controller, safe_set={"charge": (-5, 5)}))
    assert certificate.verdict == "unknown"
    assert "A mode of 'charge' is an integrator" in certificate.reason


def test_the_periodic_tail_proves_a_loop_that_has_no_envelope(monkeypatch):
    monkeypatch.setattr(Remainders, "envelope", lambda *_: None)
    elsewhere = cc.Box([1.1, -0.1], [1.2, 0.1])
    controller = cc.StateFeedback([[-1, 0]], u_ref=2)
    certificate = cc.verify(drive(lambda x: -x[1], controller=controller, operating_region=elsewhere))
    assert (certificate.verdict, certificate.proof) == ("safe", "tail")
