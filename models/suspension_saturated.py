"""The quarter car of `suspension` with an actuator that may saturate, which makes a cheaper design safe."""

import numpy as np

import casccd as cc
from casccd.models import suspension

GAINS = np.array([[8e5, 4e4, 8e5, 4e4]])  # The largest gains, in N/m and N s/m.


def problem(stroke: float = 0.05, force: float = 4000.0) -> cc.Problem:
    """`stroke` in m is the limit, and the actuator clips at `force` in N."""
    p = cc.Parameters()
    ks = p.design("ks", 1e4, 1e5, unit="N/m")
    cs = p.design("cs", 1e3, 1e4, unit="N s/m")
    K = p.design("K", -GAINS, GAINS, shape=(1, 4))
    tire, body, wheel = suspension.TIRE, suspension.BODY, suspension.WHEEL
    plant = cc.LinearPlant(
        A=[
            [0, 1, 0, 0],
            [-tire / wheel, -cs / wheel, ks / wheel, cs / wheel],
            [0, -1, 0, 1],
            [0, cs / body, -ks / body, -cs / body],
        ],
        B=[0, -1 / wheel, 0, 1 / body],
        E=[-1, 0, 0, 0],
        states=["tire", "wheel_speed", "stroke", "body_speed"],
        inputs=["force"],
        disturbances=["road_rate"],
        units={"tire": "m", "wheel_speed": "m/s", "stroke": "m", "body_speed": "m/s", "force": "N", "road_rate": "m/s"},
    )
    return cc.Problem(
        parameters=p,
        plant=plant,
        controller=cc.Saturated(cc.StateFeedback(K), -force, force),
        dt=0.01,
        horizon=20,
        operating_region=cc.Box.symmetric([0.025, 0.75, 0.025, 0.75]),
        disturbance_set=cc.Box(-0.2, 0.2),
        safe_set={"stroke": (-stroke, stroke)},
        input_set=cc.Box(-force, force),
        cost=cc.TubeCost(
            design=1e-2 * ks + 1e-1 * cs,
            Q=[[1e5, 0, 0, 0], [0, 0.5 * cs / body, -0.5 * ks / body, -0.5 * cs / body]],
            control=1e-5,
        ),
    )
