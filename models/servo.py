"""A servo that holds a load still through an elastic shaft, with a PID, a noisy encoder and a torque limit.

The encoder is on the motor, so the controller never sees the load. A stiffer shaft and a finer encoder both cost more.
"""

import casccd as cc

MOTOR, LOAD = 2e-3, 6e-3  # kg m²
SHAFT_DAMPING, FRICTION = 0.15, 0.01  # N m s/rad


def problem(torque: float = 0.6, error: float = 0.04, delay: int = 1, between_samples: bool = False) -> cc.Problem:
    """`torque` in N m and the load's `error` in rad are the limits. The drive acts `delay` samples late."""
    p = cc.Parameters()
    k = p.design("stiffness", 10, 400, unit="N m/rad")
    noise = p.design("encoder_error", 2e-5, 2e-3, unit="rad")
    controller = cc.PID(
        kp=p.design("kp", 0, 60, unit="N m/rad"),
        ki=p.design("ki", 20, 200, unit="N m/(rad s)"),
        kd=p.design("kd", 0, 2, unit="N m s/rad"),
        filter_time=p.design("filter_time", 0, 0.05, unit="s"),
        measures="motor_angle",
        noise=cc.Box.symmetric(noise),
    )
    c = SHAFT_DAMPING
    plant = cc.LinearPlant(
        A=[
            [0, 1, 0, 0],
            [0, -c / LOAD, k / LOAD, c / LOAD],
            [0, -1, 0, 1],
            [0, c / MOTOR, -k / MOTOR, -(c + FRICTION) / MOTOR],
        ],
        B=[0, 0, 0, 1 / MOTOR],
        E=[0, 1 / LOAD, 0, 0],
        C=[[1, 0, 1, 0], [0, -c, k, c]],
        states=["load_angle", "load_speed", "twist", "motor_speed"],
        inputs=["torque"],
        disturbances=["load_torque"],
        outputs=["motor_angle", "shaft_torque"],
        units=dict.fromkeys(["load_angle", "twist", "motor_angle"], "rad")
        | dict.fromkeys(["load_speed", "motor_speed"], "rad/s")
        | dict.fromkeys(["torque", "load_torque", "shaft_torque"], "N m"),
    )
    return cc.Problem(
        parameters=p,
        plant=plant,
        controller=controller,
        dt=0.004,
        horizon=50,
        operating_region=cc.Box.symmetric([0.01, 0.1, 0.001, 0.1]),
        disturbance_set=cc.Box(-0.2, 0.2),
        safe_set={"load_angle": (-error, error), "shaft_torque": (-1.0, 1.0)},
        input_set=cc.Box(-torque, torque),
        input_rate_set=cc.Box(-150, 150),
        input_delay=delay,
        cost=cc.TubeCost(design=0.02 * k + 2e-4 / noise, Q=[10], on="load_angle", control=0.05),
        invariance="tail",
        between_samples=between_samples,
    )
