"""The pitch autopilot of an aircraft, held to a specification sheet: overshoot, settling time and phase margin.

A PID commands the elevator through a clip and a servo. A larger elevator and a quicker servo both cost more. The
airframe's figures are those of "Aircraft Pitch" in the University of Michigan's Control Tutorials.
"""

import casccd as cc

STEP, HIGHEST = 0.2, 0.235  # rad of pitch
TRAVEL, FASTEST = 0.436, 1.05  # rad and rad/s of the elevator


def problem(after: float = 10.0, error: float = 0.004, phase: float = 40.0) -> cc.Problem:
    """From `after` seconds on, the pitch is within `error` rad of the step. `phase` is the margin in degrees."""
    p = cc.Parameters()
    size = p.design("elevator_size", 0.5, 2)
    bandwidth = p.design("bandwidth", 2, 40, unit="rad/s")
    pid = cc.PID(
        kp=p.design("kp", 0, 20),
        ki=p.design("ki", 0, 10, unit="1/s"),
        kd=p.design("kd", 0, 10, unit="s"),
        filter_time=0.1,
        measures="pitch",
        setpoint=STEP,
    )
    plant = cc.LinearPlant(
        A=[
            [-0.313, 56.7, 0, 0.232 * size],
            [-0.0139, -0.426, 0, 0.0203 * size],
            [0, 56.7, 0, 0],
            [0, 0, 0, -bandwidth],
        ],
        B=[0, 0, 0, bandwidth],
        C=[[0, 0, 0, -bandwidth]],
        D=[[bandwidth]],
        states=["attack", "pitch_rate", "pitch", "elevator"],
        inputs=["command"],
        outputs=["elevator_rate"],
        units=dict.fromkeys(["attack", "pitch", "elevator", "command"], "rad") | {"elevator_rate": "rad/s"},
    )
    return cc.Problem(
        parameters=p,
        plant=plant,
        controller=cc.Saturated(pid, -TRAVEL, TRAVEL),
        dt=0.1,
        horizon=100,
        operating_region=cc.Box.symmetric([0, 0, 0, 0]),
        safe_set={"pitch": (None, HIGHEST), "elevator_rate": (-FASTEST, FASTEST)},
        requirements=[
            cc.Settling("pitch", STEP - error, STEP + error, after=after),
            cc.StabilityMargin(phase=phase),
        ],
        cost=cc.TubeCost(design=2 * size + 0.1 * bandwidth, on="pitch", x_ref=STEP),
        invariance="tail",
    )
