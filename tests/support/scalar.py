"""x⁺ = a x + u + v with u = K x: a loop whose every answer has a closed form."""

import numpy as np

import casccd as cc

WEIGHTS = {"x1": 1.0, "u1": 2.0}


def scalar_problem(a=0.9, parameters=None, gain=(-1.8, 0.0), plant=None, **rest):
    p = parameters or cc.Parameters()
    K = p.design("K", *gain)
    given = {"horizon": 6, "disturbance_set": cc.Box(-0.3, 0.2), "controller": cc.StateFeedback(K)} | rest
    plant = plant or cc.LinearPlant([[a]], [1.0], [1.0], discrete=True)
    return cc.Problem(parameters=p, plant=plant, operating_region=cc.Box(-1, 1), **given)


def run_cost(K, x0, v, step=lambda x, u, v: 0.9 * x + u + v):
    """The cost under `WEIGHTS`, for each sequence along the last axis of v."""
    x, total = x0, 0.0
    for push in np.moveaxis(np.asarray(v), -1, 0):
        total, x = total + x**2 + 2 * (K * x) ** 2, step(x, K * x, push)
    return total + x**2
