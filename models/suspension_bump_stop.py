"""The quarter car of `suspension` with rubber stops, which add a stiff spring once the stroke uses up its clearance.

The stops' force is held over each step, like the actuator's, so the step does not jump where contact begins.
"""

import dataclasses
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
    ks, cs = suspension.spring_and_damper(p)
    clearance = p.design("clearance", 0.035, 0.05, unit="m")
    K = p.design("K", -1e6, 1e6, shape=(1, 4))
    free = suspension.quarter_car(p, ks, cs, K, stroke, force)

    A, B, E = free.plant.A, ca.DM(free.plant.B), ca.DM(free.plant.E)
    held = identity = ca.SX.eye(4)
    for term in range(TERMS, 1, -1):
        held = identity + DT / term * A @ held
    held = DT * held  # ∫₀^DT e^{A s} ds
    push, along = held @ B, np.array([0, 0, 1, 0])

    def car(stop: float, contact: Any) -> cc.LinearPlant:
        """One step with the further force −stop · (stroke − contact)."""
        step = identity + held @ A - stop * push @ ca.DM(along).T
        return cc.LinearPlant(step, B=push, E=held @ E, offset=stop * contact * push, discrete=True)

    plant = cc.PiecewiseAffinePlant(
        [
            (cc.Polytope([along, -along], [clearance, clearance]), car(0, 0)),
            (cc.Polytope([along], [-clearance]), car(rubber, -clearance)),
            (cc.Polytope([-along], [-clearance]), car(rubber, clearance)),
        ],
        states=free.plant.states,
        inputs=free.plant.inputs,
        disturbances=free.plant.disturbances,
        units=free.plant.units,
    )
    return dataclasses.replace(free, plant=plant, dt=DT)
