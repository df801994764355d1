"""A linear cart and pole. Its cheapest design has under 26° of phase margin, and each further degree has a price."""

import numpy as np

import casccd as cc

GRAVITY, POLE = 9.81, 0.1  # m/s², kg


def problem(phase: float = 0.0, gain: float = 0.0) -> cc.Problem:
    """`phase` in degrees and `gain` in dB are the stability margins to ask for. Zero asks for none."""
    p = cc.Parameters()
    length = p.design("length", 0.2, 1.5, unit="m")
    cart = p.design("cart", 0.5, 4, unit="kg")
    K = p.design("K", -1e4, 1e4, shape=(1, 4))
    push = [0, 0, 1 / cart, -1 / (cart * length)]
    plant = cc.LinearPlant(
        A=[
            [0, 0, 1, 0],
            [0, 0, 0, 1],
            [0, -POLE * GRAVITY / cart, 0, 0],
            [0, (cart + POLE) * GRAVITY / (cart * length), 0, 0],
        ],
        B=push,
        E=push,
        states=["position", "angle", "speed", "rate"],
        inputs=["force"],
        disturbances=["push"],
        units={"position": "m", "angle": "rad", "speed": "m/s", "rate": "rad/s", "force": "N", "push": "N"},
    )
    return cc.Problem(
        parameters=p,
        plant=plant,
        controller=cc.StateFeedback(K),
        dt=0.04,
        horizon=50,
        operating_region=cc.Box.symmetric([0.2, 0.05, 0.2, 0.3]),
        disturbance_set=cc.Box(-0.1, 0.1),
        safe_set={"position": (-0.5, 0.5), "angle": (-0.25, 0.25)},
        input_set=cc.Box(-10, 10),
        requirements=[cc.StabilityMargin(gain=gain or None, phase=phase or None)] if phase or gain else [],
        cost=cc.TubeCost(design=5 / cart + 2 / length, Q=np.diag([1, 2, 0.1, 0.1]), control=0.02),
    )
