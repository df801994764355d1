"""A two-link arm in a vertical plane holds a pose against pushes, with a PID and a clipped motor at each joint."""

import casadi as ca
import numpy as np

import casccd as cc

UPPER, FORE, GRAVITY = 0.4, 0.3, 9.81  # m, m, m/s²
ELBOW, HAND = 2.0, 1.0  # kg, as point masses
POSE = np.array([0.5, 0.8])  # rad


def weight(angles: ca.SX) -> ca.SX:
    """The torques that gravity takes."""
    forearm = HAND * GRAVITY * FORE * ca.cos(angles[0] + angles[1])
    return ca.vertcat((ELBOW + HAND) * GRAVITY * UPPER * ca.cos(angles[0]) + forearm, forearm)


def problem(error: float = 0.08) -> cc.Problem:
    """Each joint must stay within `error` rad of the pose. The motors' torques have a price."""
    p = cc.Parameters()
    torque = p.design("torque", [12, 2], [60, 30], unit="N m")
    kp = p.design("kp", 0, 400, shape=2)
    ki = p.design("ki", 0, 400, shape=2)
    kd = p.design("kd", 0, 40, shape=2)

    def f(x: ca.SX, u: ca.SX, push: ca.SX) -> ca.SX:
        angles, speeds = x[:2], x[2:]
        coupling = HAND * UPPER * FORE
        own = HAND * FORE**2
        shared = own + coupling * ca.cos(angles[1])
        inertia = ca.blockcat([[(ELBOW + HAND) * UPPER**2 + 2 * shared - own, shared], [shared, own]])
        swing = coupling * ca.sin(angles[1]) * ca.vertcat(-speeds[1] * (2 * speeds[0] + speeds[1]), speeds[0] ** 2)
        return ca.vertcat(speeds, ca.solve(inertia, u + push - swing - weight(angles) - 0.5 * speeds))

    joints = ["shoulder", "elbow"]
    holding = weight(ca.DM(POSE)).full().ravel()
    pid = cc.PID(kp, ki, kd, filter_time=0.01, measures=joints, setpoint=POSE, u_ref=holding)
    spread = np.array([0.03, 0.03, 0.05, 0.05])
    rest = np.append(POSE, [0, 0])
    return cc.Problem(
        parameters=p,
        plant=cc.NonlinearPlant(
            f,
            states=[*joints, "shoulder_speed", "elbow_speed"],
            inputs=["shoulder_torque", "elbow_torque"],
            disturbances=["shoulder_push", "elbow_push"],
            units=dict.fromkeys(joints, "rad"),
        ),
        controller=cc.Saturated(pid, -torque, torque),
        dt=0.01,
        horizon=50,
        operating_region=cc.Box(rest - spread, rest + spread),
        disturbance_set=cc.Box.symmetric([0.5, 0.2]),
        safe_set={joint: (angle - error, angle + error) for joint, angle in zip(joints, POSE, strict=True)},
        cost=cc.TubeCost(design=0.02 * ca.sum1(torque), on=joints, x_ref=POSE),
        invariance="tail",
    )
