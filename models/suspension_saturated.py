"""The quarter car of `suspension` with an actuator that may saturate, which makes a cheaper design safe."""

import dataclasses

import numpy as np

import casccd as cc
from casccd.models import suspension

GAINS = np.array([[8e5, 4e4, 8e5, 4e4]])  # The largest gains, in N/m and N s/m.


def problem(stroke: float = 0.05, force: float = 4000.0) -> cc.Problem:
    """`stroke` in m is the limit, and the actuator clips at `force` in N."""
    p = cc.Parameters()
    ks, cs = suspension.spring_and_damper(p)
    K = p.design("K", -GAINS, GAINS, shape=(1, 4))
    car = suspension.quarter_car(p, ks, cs, K, stroke, force)
    return dataclasses.replace(car, controller=cc.Saturated(cc.StateFeedback(K), -force, force))
