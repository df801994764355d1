"""The quarter car of `suspension` with rubber stops, which add a stiff spring once the stroke uses up its clearance.

The stops' force is held over each step, like the actuator's, so the step does not jump where contact begins.
"""

from typing import Any

import casadi as ca
import numpy as np

import casccd as cc
from casccd.models import suspension

TIRE, BODY, WHEEL = suspension.TIRE, suspension.BODY, suspension.WHEEL
DT, TERMS = 0.01, 24  # The series of the zero-order hold is exact to rounding with this many terms.


def problem(stroke: float = 0.05, force: float = 4000.0, rubber: float = 2e5) -> cc.Problem:
    """`stroke` in m and `force` in N are the limits, and `rubber` in N/m is the stiffness of the stops."""
    p = cc.Parameters()
    ks = p.design("ks", 1e4, 1e5, unit="N/m")
    cs = p.design("cs", 1e3, 1e4, unit="N s/m")
    clearance = p.design("clearance", 0.035, 0.05, unit="m")
    K = p.design("K", -1e6, 1e6, shape=(1, 4))

    A = ca.blockcat(
        [
            [0, 1, 0, 0],
            [-TIRE / WHEEL, -cs / WHEEL, ks / WHEEL, cs / WHEEL],
            [0, -1, 0, 1],
            [0, cs / BODY, -ks / BODY, -cs / BODY],
        ]
    )
    held = identity = ca.SX.eye(4)
    for term in range(TERMS, 1, -1):
        held = identity + DT / term * A @ held
    held = DT * held  # ∫₀^DT e^{A s} ds
    push, along = held @ ca.DM([0, -1 / WHEEL, 0, 1 / BODY]), np.array([0, 0, 1, 0])

    def car(stop: float, contact: Any) -> cc.LinearPlant:
        """One step with the further force −stop · (stroke − contact)."""
        step = identity + held @ A - stop * push @ ca.DM(along).T
        return cc.LinearPlant(step, B=push, E=-held[:, 0], offset=stop * contact * push, discrete=True)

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
        dt=DT,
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
