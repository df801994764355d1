"""Random controllers, with gains that mostly leave the loop stable."""

import numpy as np

from tests.differential.combinations import CONTROLLERS
from tests.differential.draw_plant import draw_function
from tests.differential.loop import Controller

MEASURING = {"OutputFeedback", "DynamicFeedback", "PID", "NonlinearFeedback"}
LEVELLING = ("tanh", "sin", "atan", "clip", "table")


def draw_controller(rng, features, sizes, plant, dt):
    (kind,) = features & set(CONTROLLERS)
    measures = draw_measures(rng, kind, sizes, plant) if kind in MEASURING else sizes.x
    targets = rng.random() < 0.5 and kind != "no controller"
    reference = rng.normal(0, 0.2, len(measures)) * targets
    u_ref = rng.normal(0, 0.1, sizes.inputs) * (targets and kind != "NonlinearFeedback")
    gains = draw_gains(rng, kind, features, response(sizes, plant, dt)[measures], dt)
    limits = draw_clip(rng, sizes.inputs) if features & {"Saturated", "MPC"} else ()
    anti_windup = draw_anti_windup(rng, kind, gains) if "anti_windup" in features else None
    return Controller(kind, gains, measures, reference, u_ref, *limits, anti_windup=anti_windup)


def draw_anti_windup(rng, kind, gains):
    """A PID's gain removes a share of the excess in each step. Now and then it overshoots."""
    if kind == "DynamicFeedback":
        return rng.normal(0, 0.7, gains["C"].T.shape)
    shares = rng.uniform(0.2, rng.choice([1, 2.2], p=[0.85, 0.15]), len(gains["ki"]))
    return shares / np.where(gains["ki"] == 0, 1, gains["ki"])


def draw_measures(rng, kind, sizes, plant):
    """States, and outputs that the input does not feed through to: those would close an algebraic loop."""
    fed = plant.outputs[:, sizes.u].any(axis=1)
    choices = np.r_[sizes.x, sizes.y[~fed]]
    count = sizes.inputs if kind == "PID" else rng.integers(1, min(2, len(choices)) + 1)
    return rng.choice(choices, count, replace=False)


def response(sizes, plant, dt):
    """About what a unit of each input does to each signal in one step."""
    B = plant.modes[0].matrix[:, sizes.u] * (1 if plant.discrete else dt)
    return np.vstack([B, np.zeros((sizes.inputs, sizes.inputs)), plant.outputs[:, sizes.x] @ B])


def draw_gains(rng, kind, features, effect, dt):
    measured, inputs = effect.shape
    strength = rng.uniform(0.1, 0.6)
    K = -strength * effect.T / (0.3 + np.linalg.norm(effect) ** 2) + rng.normal(0, 0.05, (inputs, measured))
    if kind in ("StateFeedback", "OutputFeedback"):
        return {"K": K}
    if kind == "NonlinearFeedback":
        function = str(rng.choice(LEVELLING)) if rng.random() < 0.55 else draw_function(rng, may_jump=False)
        return {"K": K, "function": function, "height": rng.uniform(0.15, 0.6)}
    if kind == "DynamicFeedback":
        order = rng.integers(1, 3)
        return {
            "A": rng.uniform(-0.6, 0.6, (order, order)) / order,
            "B": rng.normal(0, 0.5, (order, measured)),
            "C": rng.normal(0, 0.2, (inputs, order)),
            "D": K * (rng.random() < 0.8),
        }
    if kind == "PID":
        kp = -np.diag(K)
        integrates = rng.random(inputs) < 0.7
        # Anti-windup is refused without any integral to correct.
        integrates[0] |= "anti_windup" in features
        return {
            "kp": kp,
            "ki": kp * rng.uniform(0.2, 0.6) / dt * integrates,
            "kd": kp * rng.uniform(0.1, 0.8) * dt * (rng.random() < 0.7),
            "filter_time": dt * rng.choice([1, 0.3, 2.5]),
        }
    if kind == "LQR":
        return {"Q": draw_weight(rng, measured), "R": draw_weight(rng, inputs)}
    if kind == "MPC":
        return draw_mpc(rng, measured, inputs)
    return {}


def draw_weight(rng, dim):
    coupling = rng.normal(0, 0.5, dim) * (rng.random() < 0.4)
    return np.diag(rng.uniform(0.3, 2, dim)) + np.outer(coupling, coupling)


def draw_mpc(rng, states, inputs):
    """A tiny R with a long horizon makes the QP nearly degenerate."""
    degenerate = rng.random() < 0.45
    Q = draw_weight(rng, states)
    return {
        "Q": Q,
        "R": draw_weight(rng, inputs) * (10.0 ** rng.integers(-5, -2) if degenerate else 1),
        "terminal": 3 * draw_weight(rng, states) if rng.random() < 0.4 else Q,
        "horizon": int(rng.integers(3, 9) if degenerate and states * inputs <= 2 else rng.integers(1, 4)),
    }


def draw_clip(rng, inputs):
    """Limits that mostly act. One input may be one-sided, unlimited on a side, or pinned."""
    lower = -rng.uniform(0.03, 0.3, inputs)
    upper = rng.uniform(0.03, 0.3, inputs) * rng.choice([1, 4], p=[0.7, 0.3])
    lower[0] = rng.choice([lower[0], 0, -np.inf, upper[0]], p=[0.5, 0.35, 0.1, 0.05])
    if rng.random() < 0.08:
        upper[-1] = np.inf
    return lower, upper
