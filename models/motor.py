"""A geared DC motor that steps to any setpoint within ±0.5 rad, and must settle there in 0.3 s.

The supply clips at 12 V, and the load's inertia is uncertain. A higher gear ratio costs more. The motor's constants are
those of "DC Motor Position" in the University of Michigan's Control Tutorials.
"""

import casccd as cc

ROTOR, FRICTION = 3.2284e-6, 3.5077e-6  # kg m², N m s
TORQUE_CONSTANT = 0.0274  # N m/A, and V s/rad
RESISTANCE, INDUCTANCE = 4.0, 2.75e-6  # Ω, H
SUPPLY = 12.0  # V


def problem(after: float = 0.3, error: float = 0.04) -> cc.Problem:
    """From `after` seconds on, the angle must stay within `error` rad of the setpoint."""
    p = cc.Parameters()
    ratio = p.design("ratio", 5, 100)
    load_inertia = p.uncertain("load_inertia", 1e-3, 2e-3, unit="kg m²")
    setpoint = p.known("setpoint", -0.5, 0.5, unit="rad")
    pid = cc.PID(
        kp=p.design("kp", 0, 500, unit="V/rad"),
        ki=p.design("ki", 0, 5000, unit="V/(rad s)"),
        kd=p.design("kd", 0, 10, unit="V s/rad"),
        measures="angle",
        setpoint=setpoint,
    )
    # The motor as the load's shaft feels it.
    inertia = load_inertia + ratio**2 * ROTOR
    friction = ratio**2 * FRICTION
    coupling = ratio * TORQUE_CONSTANT
    plant = cc.LinearPlant(
        A=[
            [0, 1, 0],
            [0, -friction / inertia, coupling / inertia],
            [0, -coupling / INDUCTANCE, -RESISTANCE / INDUCTANCE],
        ],
        B=[0, 0, 1 / INDUCTANCE],
        E=[0, -1 / inertia, 0],
        states=["angle", "speed", "current"],
        inputs=["volts"],
        disturbances=["load"],
        units={"angle": "rad", "speed": "rad/s", "current": "A", "volts": "V", "load": "N m"},
    )
    return cc.Problem(
        parameters=p,
        plant=plant,
        controller=cc.Saturated(pid, -SUPPLY, SUPPLY),
        dt=0.005,
        horizon=100,
        operating_region=cc.Box.symmetric([0.01, 0.01, 0.01]),
        disturbance_set=cc.Box(-0.1, 0.1),
        safe_set={"angle": (-0.58, 0.58), "current": (-3.5, 3.5)},
        requirements=[cc.Settling("angle", setpoint - error, setpoint + error, after=after)],
        cost=cc.TubeCost(design=0.02 * ratio, on="angle", x_ref=setpoint),
        invariance="tail",
    )
