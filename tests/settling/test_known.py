import casadi as ca
import numpy as np
import pytest
from scipy.signal import cont2discrete

import casccd as cc
from casccd.models import lane, motor
from tests.support.settling import tracker


def test_one_proof_covers_every_setpoint():
    certificate = cc.verify(tracker(band=0.13), {"k": 0.5})
    assert certificate.verdict == "safe"
    values = {(margin.name, margin.side): margin.value for margin in certificate.margins}
    expected = {("x - r from 2 s", "upper"): 1 / 16, ("x - r from 2 s", "lower"): -2 / 16}
    assert values == pytest.approx(expected, rel=1e-6)


def test_a_counterexample_names_its_setpoint():
    problem = tracker(band=0.12)
    run = cc.verify(problem, {"k": 0.5}).counterexample
    assert (run.parameters, run.violation.step) == ({"r": 2}, 4)
    assert cc.simulate(problem, {"k": 0.5}, [0], parameters={"r": 1.5}).violation is None
    assert cc.simulate(problem, {"k": 0.5}, [0], parameters={"r": 1.5}).states[2, 0] == 1.125


def test_a_search_meets_the_band_at_the_worst_setpoint():
    assert cc.solve(tracker(band=2 / 16)).design["k"] == pytest.approx(0.5, abs=1e-3)


def test_a_clip_that_acts_is_proved_over_the_range():
    """From r = 2 with k = ½ the clip leaves errors of 1.5, 1, ½ and ¼."""
    assert cc.verify(tracker(band=0.26, clip=0.5), {"k": 0.5}).verdict == "safe"
    assert cc.verify(tracker(band=0.24, clip=0.5), {"k": 0.5}).verdict == "unsafe"


@pytest.mark.parametrize(("share", "verdict"), [(0.26, "safe"), (0.24, "unsafe")])
def test_a_limit_may_hold_a_known_parameter(share, verdict):
    """The first input is r / 2, and r / 2 − r² / 4 is largest inside the range, where it is ¼."""
    problem = tracker(requirements=lambda r, k: [], input_set=lambda r, k: {"u": (None, share + r**2 / 4)})
    assert cc.verify(problem, {"k": 0.5}).verdict == verdict


@pytest.mark.parametrize(("band", "verdict"), [(0.14, "safe"), (0.12, "unsafe")])
def test_a_schedule_may_jump_in_a_nonlinear_feedback(band, verdict):
    """Above r = 1.9 the gain drops to ½, which leaves an error of up to 2 / 16. No derivative shows that."""
    problem = tracker(
        band, controller=lambda r, k: cc.NonlinearFeedback(lambda x: ca.if_else(r > 1.9, 0.5, k) * (r - x))
    )
    assert cc.verify(problem, {"k": 0.9}).verdict == verdict


def test_a_schedule_with_a_kink_is_searched():
    problem = tracker(2 / 16, controller=lambda r, k: cc.NonlinearFeedback(lambda x: k * ca.fmax(1, 1 - r) * (r - x)))
    assert 0.5 <= cc.solve(problem).design["k"] < 0.6


def test_a_delay_line_starts_at_a_known_resting_input():
    problem = tracker(controller=lambda r, k: cc.StateFeedback([[-k]], u_ref=[r]), input_delay=lambda r, k: 1)
    run = cc.simulate(problem, {"k": 0.5}, [0], parameters={"r": 2})
    assert run.states[:4, 0].tolist() == [0, 2, 4, 5]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"operating_region": lambda r, k: cc.Box(r - 1, r + 1)}, "operating_region depends on the known param"),
        ({"cost": lambda r, k: cc.TubeCost(design=k * r)}, "design cost depends on the known parameter 'r'"),
        ({"controller": lambda r, k: cc.LQR([2 + r], [1])}, "LQR controller depends on the known parameter 'r'"),
        ({"controller": lambda r, k: cc.MPC([1], [1], 2, -1, 1, x_ref=[r])}, "MPC together with known parameters"),
        ({"controller": lambda r, k: cc.StateFeedback([[-ca.fabs(r)]])}, "write the law as a NonlinearFeedback"),
    ],
)
def test_a_known_parameter_is_refused_by_name_where_it_cannot_be(changes, words):
    with pytest.raises(cc.ModelError, match=words):
        tracker(**changes)


def test_an_uncertain_parameter_in_the_controller_points_to_known():
    p = cc.Parameters()
    controller = cc.StateFeedback([[p.uncertain("a", -1, 0)]])
    with pytest.raises(cc.ModelError, match=r"declare it with Parameters\.known"):
        tracker(
            parameters=lambda r, k: p,
            controller=lambda r, k: controller,
            requirements=lambda r, k: [],
            cost=lambda r, k: None,
        )


def test_the_rigorous_proof_refuses_known_parameters():
    with pytest.raises(cc.ModelError, match="known parameters"):
        cc.verify(tracker(), {"k": 0.5}, rigorous=True)


def test_the_motor_steps_as_a_sampled_model_written_by_hand_does():
    design = {"ratio": 27, "kp": 100, "ki": 100, "kd": 1.37}
    run = cc.simulate(motor.problem(), design, [0, 0, 0], parameters={"setpoint": 0.5, "load_inertia": 2e-3})
    inertia, coupling = 2e-3 + 27**2 * motor.ROTOR, 27 * motor.TORQUE_CONSTANT
    mechanics = np.array([0, -(27**2) * motor.FRICTION, coupling]) / inertia
    A = np.array([[0, 1, 0], mechanics, np.array([0, -coupling, -motor.RESISTANCE]) / motor.INDUCTANCE])
    Ad, Bd, *_ = cont2discrete((A, np.array([[0], [0], [1 / motor.INDUCTANCE]]), np.eye(3), 0), 0.005)
    x, integral, filtered = np.zeros(3), 0.0, 0.0
    for seen in run.states:
        np.testing.assert_allclose(seen, x, atol=1e-7)
        error = 0.5 - x[0]
        slope = (error - filtered) / 0.01
        x = Ad @ x + Bd[:, 0] * np.clip(100 * error + 100 * integral + 1.37 * slope, -12, 12)
        integral, filtered = integral + 0.005 * error, filtered + 0.005 * slope
    assert run.inputs.max() == 12 and run.violation is None


def test_the_lane_keepers_gains_follow_its_speed():
    design = {"bandwidth": 15, "K": [[-0.1, 0, 0, 0, 0]], "K_slow": [[-3, 0, 0, 0, 0]]}
    runs = [cc.simulate(lane.problem(), design, [0.1, 0, 0, 0, 0], parameters={"speed": v}) for v in (15, 30)]
    assert [run.inputs[0, 0] for run in runs] == pytest.approx([-0.03, -0.02])
