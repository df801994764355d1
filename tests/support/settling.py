"""Scalar loops whose settling is known in closed form."""

import casadi as ca

import casccd as cc

PUSH = 0.01


def halving(kind="linear", **changes):
    """x⁺ = x / 2 + v at the worst, from |x| ≤ 1 with |v| ≤ 0.01, as a loop of each kind. A step takes 0.1 s."""
    p = cc.Parameters()
    plant = cc.LinearPlant([[0.9]], [[1]], [[1]], discrete=True, states=["x"], inputs=["u"])
    controller = cc.StateFeedback([[-0.4]])
    if kind == "uncertain":
        plant = cc.LinearPlant([[p.uncertain("a", 0.6, 0.9)]], [[1]], [[1]], discrete=True, states=["x"], inputs=["u"])
    if kind == "nonlinear":
        signals = {"states": ["x"], "inputs": ["u"], "disturbances": 1}
        plant = cc.NonlinearPlant(lambda x, u, v: 0.9 * x + u + v + ca.fmin(x + 2, 0), discrete=True, **signals)
    if kind == "clipped":
        controller = cc.Saturated(controller, -1, 1)
    if kind == "mpc":
        # One step ahead, u = −0.9 x Q / (Q + R).
        controller = cc.MPC([4], [5], 1, -1, 1)
    arguments = {
        "parameters": p,
        "plant": plant,
        "controller": controller,
        "dt": 0.1,
        "horizon": 3,
        "operating_region": cc.Box(-1, 1),
        "disturbance_set": cc.Box(-PUSH, PUSH),
        "invariance": "tail",
    }
    return cc.Problem(**arguments | changes)


def halving_bound(step):
    return 0.5**step + 2 * PUSH * (1 - 0.5**step)


def tracker(band=0.1, clip=None, **changes):
    """x⁺ = x + k (r − x) from x = 0, for any setpoint r in [−1, 2]. The error is −r (1 − k)ⁿ at step n."""
    p = cc.Parameters()
    k = p.design("k", 0.05, 1)
    r = p.known("r", -1, 2, unit="m")
    controller = cc.StateFeedback([[-k]], x_ref=[r])
    arguments = {
        "parameters": p,
        "plant": cc.LinearPlant([[1]], [[1]], discrete=True, states=["x"], inputs=["u"], units={"x": "m"}),
        "controller": controller if clip is None else cc.Saturated(controller, -clip, clip),
        "dt": 0.5,
        "horizon": 3,
        "operating_region": cc.Box(0, 0),
        "requirements": [cc.Settling("x", r - band, r + band, after=2)],
        "cost": cc.TubeCost(design=k, terminal=0, running=0),
        "invariance": "tail",
    }
    return cc.Problem(**arguments | {name: change(r, k) for name, change in changes.items()})
