"""A point mass under model predictive control. A heavier one is cheaper, and harder to stop with a bounded force."""

import casccd as cc


def problem(position: float = 1.25, push: float = 0.2, lookahead: int = 5) -> cc.Problem:
    """`position` is the limit, `push` the largest disturbing force, and `lookahead` the MPC's horizon in steps."""
    p = cc.Parameters()
    mass = p.design("mass", 0.4, 2.0)
    rho = p.design("rho", 0.01, 10.0)
    kick = [0.08 / mass, 0.4 / mass]
    plant = cc.LinearPlant(
        A=[[1, 0.4], [0, 1]],
        B=kick,
        E=kick,
        discrete=True,
        states=["position", "speed"],
        inputs=["force"],
        disturbances=["push"],
    )
    return cc.Problem(
        parameters=p,
        plant=plant,
        controller=cc.MPC(Q=[1, 0.1], R=rho, horizon=lookahead, lower=-1, upper=1),
        dt=0.4,
        horizon=12,
        operating_region=cc.Box.symmetric([1, 0.6]),
        disturbance_set=cc.Box(-push, push),
        safe_set=cc.Box.symmetric([position, 1]),
        input_set=cc.Box(-1, 1),
        cost=cc.TubeCost(design=8 / mass, control=0.3),
    )
