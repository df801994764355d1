import numpy as np
import pytest
from scipy.signal import cont2discrete

import casccd as cc
from casccd.models import servo


def test_the_servo_solves_with_no_guess_and_the_worst_load_stays_within_its_limit():
    """The load angle's peak is worked out again here, from impulse responses of a PID written out by hand."""
    solution = cc.solve(servo.problem())
    assert (solution.status, solution.certificate.proof) == ("solved", "tail")

    d, dt, c = solution.design, 0.004, servo.SHAFT_DAMPING
    shaft = np.array([0, -c, d["stiffness"], c])
    A = np.array([[0, 1, 0, 0], shaft / servo.LOAD, [0, -1, 0, 1], (-shaft - [0, 0, 0, servo.FRICTION]) / servo.MOTOR])
    pushes = np.array([[0, 0, 0, 1 / servo.MOTOR], [0, 1 / servo.LOAD, 0, 0]]).T
    Ad, Bd, *_ = cont2discrete((A, pushes, np.eye(4), 0), dt)
    # Six runs: from each axis of R(0), then one pulse of load and one of noise.
    x, load, noise = np.split(np.diag([0.01, 0.1, 0.001, 0.1, 0.2, d["encoder_error"]]), [4, 5])
    integral = filtered = torque = np.zeros(6)
    angles = []
    for k in range(3000):
        angles.append(np.abs(x[0]))
        error = -(x[0] + x[2] + noise[0] * (k == 0))
        slope = (error - filtered) / (d["filter_time"] + dt)
        x = Ad @ x + Bd @ np.vstack([torque, load[0] * (k == 0)])
        torque = d["kp"] * error + d["ki"] * integral + d["kd"] * slope
        integral, filtered = integral + dt * error, filtered + dt * slope
    peak = (np.sum(angles, axis=1, where=np.arange(6) < 4) + np.cumsum(angles, axis=0)[:, 4:].sum(axis=1)).max()
    assert peak <= 0.04
    assert peak == pytest.approx(0.04, rel=1e-3)
