"""Cruise control over hills and gusts, with any load: quadratic drag, an engine that clips, and anti-windup."""

import casadi as ca

import casccd as cc

GRAVITY, ROLLING, DRAG = 9.81, 0.01, 0.45  # m/s², share of the weight, kg/m
LAG = 0.5  # s, of the drive train
SPEED = 25.0  # m/s


def problem(band: float = 1.5) -> cc.Problem:
    """The speed must stay within `band` m/s of 25 m/s. The engine's and the retarder's forces have a price."""
    p = cc.Parameters()
    mass = p.uncertain("mass", 1200, 1800, unit="kg")
    engine = p.design("engine", 500, 6000, unit="N")
    retarder = p.design("retarder", 0, 3000, unit="N")

    def f(x: ca.SX, demand: ca.SX, road: ca.SX) -> list[ca.SX]:
        speed, force = ca.vertsplit(x)
        slope, wind = ca.vertsplit(road)
        air = speed + wind
        acceleration = (force - DRAG * air * ca.fabs(air)) / mass - GRAVITY * (ROLLING + ca.sin(slope))
        return [acceleration, (demand - force) / LAG]

    pi = cc.PID(p.design("kp", 0, 5000), p.design("ki", 0, 1000), 0, measures="speed", setpoint=SPEED, u_ref=430)
    return cc.Problem(
        parameters=p,
        plant=cc.NonlinearPlant(
            f,
            states=["speed", "force"],
            inputs=["demand"],
            disturbances=["slope", "wind"],
            units={"speed": "m/s", "force": "N", "demand": "N", "slope": "rad", "wind": "m/s"},
        ),
        controller=cc.Saturated(pi, -retarder, engine, anti_windup=1e-4),
        dt=0.25,
        horizon=40,
        operating_region=cc.Box([SPEED - 0.5, 330], [SPEED + 0.5, 530]),
        disturbance_set=cc.Box.symmetric([0.03, 5]),
        safe_set={"speed": (SPEED - band, SPEED + band)},
        cost=cc.TubeCost(design=0.01 * engine + 0.005 * retarder, on="speed", x_ref=SPEED),
        invariance="tail",
    )
