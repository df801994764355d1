"""The quarter car of `suspension` with rubber stops, which add a stiff spring once the stroke uses up its clearance."""

from typing import Any

import numpy as np
from casccd.models.suspension import BODY, TIRE, WHEEL

import casccd as cc


def problem(stroke: float = 0.05, force: float = 4000.0, rubber: float = 2e5) -> cc.Problem:
    """`stroke` in m and `force` in N are the limits, and `rubber` in N/m is the stiffness of the stops."""
    p = cc.Parameters()
    ks = p.design("ks", 1e4, 1e5, unit="N/m")
    cs = p.design("cs", 1e3, 1e4, unit="N s/m")
    clearance = p.design("clearance", 0.035, 0.05, unit="m")
    K = p.design("K", -1e6, 1e6, shape=(1, 4))

    def car(stop: float, contact: Any) -> cc.LinearPlant:
        """With a further spring `stop` that is relaxed at a stroke of `contact`."""
        spring = ks + stop
        return cc.LinearPlant(
            A=[
                [0, 1, 0, 0],
                [-TIRE / WHEEL, -cs / WHEEL, spring / WHEEL, cs / WHEEL],
                [0, -1, 0, 1],
                [0, cs / BODY, -spring / BODY, -cs / BODY],
            ],
            B=[0, -1 / WHEEL, 0, 1 / BODY],
            E=[-1, 0, 0, 0],
            offset=[0, -stop * contact / WHEEL, 0, stop * contact / BODY],
        )

    along = np.array([0, 0, 1, 0])
    plant = cc.PiecewiseAffinePlant(
        [
            (cc.Polytope([along, -along], [clearance, clearance]), car(0, 0)),
            (cc.Polytope([along], [-clearance]), car(rubber, -clearance)),
            (cc.Polytope([-along], [-clearance]), car(rubber, clearance)),
        ],
        states=["tire", "wheel_speed", "stroke", "body_speed"],
        inputs=["force"],
        disturbances=["road_rate"],
        units={"tire": "m", "wheel_speed": "m/s", "stroke": "m", "body_speed": "m/s", "force": "N", "road_rate": "m/s"},
    )
    return cc.Problem(
        parameters=p,
        plant=plant,
        controller=cc.StateFeedback(K),
        dt=0.01,
        horizon=20,
        operating_region=cc.Box.symmetric([0.025, 0.75, 0.025, 0.75]),
        disturbance_set=cc.Box(-0.2, 0.2),
        safe_set={"stroke": (-stroke, stroke)},
        input_set=cc.Box(-force, force),
        cost=cc.TubeCost(
            design=1e-2 * ks + 1e-1 * cs,
            Q=[[1e5, 0, 0, 0], [0, 0.5 * cs / BODY, -0.5 * ks / BODY, -0.5 * cs / BODY]],
            control=1e-5,
        ),
    )
