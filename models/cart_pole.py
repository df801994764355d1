"""A pole balanced on a cart, from angles at which its sine is far from linear. A short pole costs more."""

import casadi as ca

import casccd as cc

STEP = 0.04  # s
CART, BOB, GRAVITY = 1.0, 0.2, 9.81  # kg, kg, m/s²


def problem(track: float = 0.8, force: float = 25.0, discrete: bool = True) -> cc.Problem:
    """`track` in m and `force` in N are the limits. One forward Euler step is the model, unless not `discrete`."""
    p = cc.Parameters()
    length = p.design("length", 0.2, 2, unit="m")
    K = p.design("K", -200, 200, shape=(1, 4))

    def f(x: ca.SX, u: ca.SX, push: ca.SX) -> ca.SX:
        _, speed, angle, spin = ca.vertsplit(x)
        sin, cos = ca.sin(angle), ca.cos(angle)
        acceleration = (u + push + BOB * sin * (length * spin**2 - GRAVITY * cos)) / (CART + BOB * sin**2)
        rates = ca.vertcat(speed, acceleration, spin, (GRAVITY * sin - acceleration * cos) / length)
        return x + STEP * rates if discrete else rates

    return cc.Problem(
        parameters=p,
        plant=cc.NonlinearPlant(
            f,
            states=["position", "speed", "angle", "spin"],
            inputs=["force"],
            disturbances=["push"],
            units={"position": "m", "speed": "m/s", "angle": "rad", "spin": "rad/s", "force": "N", "push": "N"},
            discrete=discrete,
        ),
        controller=cc.StateFeedback(K),
        dt=STEP,
        horizon=50,
        operating_region=cc.Box.symmetric([0.2, 0.2, 0.4, 0.3]),
        disturbance_set=cc.Box(-0.3, 0.3),
        safe_set=cc.Box.symmetric([track, 2.5, 0.6, 4]),
        input_set=cc.Box(-force, force),
        cost=cc.TubeCost(design=5 / length, Q=[[1, 0, 0, 0], [0, 0, 1, 0]], control=0.02),
    )
