"""Small problems that between them use every part of the linear graphs."""

import dataclasses

import casadi as ca
import numpy as np

import casccd as cc
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.problem import loop_of


def oscillator(seed=0, **changes):
    """Three states, off centre, with the design in A, B, E, the offset, Q, the targets and both sets."""
    rng = np.random.default_rng(seed)
    p = cc.Parameters()
    a, b = p.design("a", 0.5, 2), p.design("b", 0.01, 3)
    K, rest = p.design("K", -1, 1, shape=(2, 3)), p.design("rest", -0.3, 0.3)
    plant = cc.LinearPlant(
        A=ca.DM(0.5 * rng.normal(size=(3, 3)) - np.eye(3)) + a**2 * ca.DM(0.2 * rng.normal(size=(3, 3))),
        B=ca.DM(rng.normal(size=(3, 2))) * ca.sqrt(1 + b),
        E=ca.DM(rng.normal(size=(3, 2))) * a,
        offset=[0.1 * a * b, 0, -0.2],
        C=[[1, a, 0]],
    )
    problem = {
        "parameters": p,
        "plant": plant,
        "controller": cc.StateFeedback(K, x_ref=[0.1, 0, 0], u_ref=[rest, 0]),
        "dt": 0.3,
        "horizon": 7,
        "operating_region": cc.Box([-1, -0.5 * a, -1], [0.8, 0.6, 1]),
        "disturbance_set": cc.Zonotope([0.05, 0], [[0.1 * b, 0.02, 0], [0, 0.05, 0.1]]),
        "safe_set": {"x1": (-4, 3), "y1": (-9, 9)},
        "input_set": cc.Polytope([[1, 1], [-1, 0], [0, -1]], [5, 4, 4]),
        "cost": cc.TubeCost(a + 1 / b, [[1, 0, 0], [0, b, a]], 2, 1, 0.3, x_ref=[0.2, rest]),
    }
    made = {name: change(problem, a, K) if callable(change) else change for name, change in changes.items()}
    return cc.Problem(**problem | made)


def _noisy(problem, a, K):
    return cc.DynamicFeedback(
        0.4 * a, [0.1, 0, 0.2], [0.1, -0.1], K, measures=["x1", "x2", "y1"], noise=cc.Box.symmetric([0.02] * 3)
    )


ZONOTOPIC = {
    "off centre": {},
    "centred": {
        "plant": lambda problem, a, K: dataclasses.replace(problem["plant"], offset=None),
        "controller": lambda problem, a, K: cc.StateFeedback(K),
        "operating_region": cc.Box.symmetric([1, 0.5, 1]),
        "disturbance_set": cc.Box.symmetric([0.1, 0.2]),
        "cost": cc.TubeCost(control=0.1),
    },
    "discrete": {
        "plant": lambda problem, a, K: dataclasses.replace(problem["plant"], A=problem["plant"].A / 3, discrete=True)
    },
    "noise, delay and rates": {"controller": _noisy, "input_delay": 1, "input_rate_set": cc.Box.symmetric([20, 20])},
    "feedthrough": {"plant": lambda problem, a, K: dataclasses.replace(problem["plant"], D=[[0.3, a]], F=[[1, 0]])},
    "lqr": {"controller": lambda problem, a, K: cc.LQR([1, a, 2 + K[0, 0]], [1, 2])},
    "one point": {"operating_region": cc.Box([1, 0, 0], [1, 0, 0]), "disturbance_set": None, "invariance": "none"},
}
ROUND_OR_CUT = {
    "ellipsoid": {
        "disturbance_set": lambda problem, a, K: cc.Ellipsoid([0.05, 0], a * ca.DM([[0.02, 0.01], [0.01, 0.03]]))
    },
    "simplex": {"operating_region": cc.Polytope(np.vstack([-np.eye(3), [1, 2, 1]]), [1, 0.5, 1, 0.5])},
    "triangle and noise": {"disturbance_set": cc.Polytope([[-1, 0], [0, -1], [1, 1]], [0.1] * 3), "controller": _noisy},
}


def scaled_and_design(problem, seed=0):
    scaled = ScaledLoop(loop_of(problem))
    return scaled, scaled.space.design(np.random.default_rng(seed).uniform(-0.3, 0.3, scaled.space.size))


def differences(function, point, steps):
    """Central differences, with the variables on the last axis."""
    columns = [(function(point + move) - function(point - move)) / (2 * move.sum()) for move in np.diag(steps)]
    return np.stack(columns, axis=-1)
