"""Small loops that switch, and their supports by one LP for every sequence of pieces."""

import functools
import itertools

import numpy as np
from scipy.optimize import linprog, lsq_linear

import casccd as cc

A, B = np.array([[1.0, 0.4], [0.0, 1.0]]), np.array([0.08, 0.4])
GAIN = np.array([-1.5, -1.7])
START, PUSH = np.array([1.0, 0.6]), 0.2


def cart(controller=None, horizon=3, **changes):
    """A double integrator, by default under a gain that saturates at ±1."""
    settings = {
        "plant": cc.LinearPlant(A, B, B, discrete=True),
        "controller": controller or cc.Saturated(cc.StateFeedback(GAIN), -1, 1),
        "horizon": horizon,
        "operating_region": cc.Box.symmetric(START),
        "disturbance_set": cc.Box(-PUSH, PUSH),
        "invariance": "none",
    }
    return cc.Problem(**settings | changes)


def scalar(modes, start, **changes):
    """x⁺ = slope x + offset + v on each interval, from modes (lower, upper, slope, offset)."""
    plant = cc.PiecewiseAffinePlant(
        [(cc.Box(low, high), cc.LinearPlant([[a]], E=[1], offset=[b], discrete=True)) for low, high, a, b in modes]
    )
    return cc.Problem(
        **{"plant": plant, "operating_region": cc.Box(*start), "horizon": 3, "invariance": "none"} | changes
    )


def clip_pieces(lower, upper):
    """The cart's closed loop as pieces (H, f, F, g): x⁺ = F x + g + B v where H x ≤ f."""
    return [
        ([GAIN, -GAIN], [upper, -lower], A + np.outer(B, GAIN), 0 * B),
        ([-GAIN], [-upper], A, B * upper),
        ([GAIN], [lower], A, B * lower),
    ]


def enumerated_support(pieces, direction, steps):
    """max direction·x(steps) from ±START under pushes of ±PUSH."""
    best, width = -np.inf, 2 + steps + 1
    bounds = [(-r, r) for r in (*START, *[PUSH] * steps)]
    for sequence in itertools.product(pieces, repeat=steps):
        x, rows = np.eye(2, width), []
        for k, (H, f, F, g) in enumerate(sequence):
            rows.append(np.array(H) @ x - np.outer(f, np.eye(width)[-1]))
            x = F @ x + np.outer(g, np.eye(width)[-1]) + np.outer(B, np.eye(width)[2 + k])
        rows, goal = np.vstack(rows), direction @ x
        result = linprog(-goal[:-1], A_ub=rows[:, :-1], b_ub=-rows[:, -1], bounds=bounds)
        if result.status == 0:
            best = max(best, goal[-1] - result.fun)
    return best


def planned_input(x, A, B, Q, R, horizon, lower, upper, terminal=None, x_ref=0.0, u_ref=0.0, offset=0.0):
    """An MPC's input by bounded least squares on simulated errors. The weights are diagonals."""
    inputs = B.shape[1]

    def errors(plan):
        state, parts = x, []
        for j, u in enumerate(plan.reshape(horizon, inputs)):
            state = A @ state + B @ u + offset
            weight = terminal if terminal is not None and j == horizon - 1 else Q
            parts += [np.sqrt(weight) * (state - x_ref), np.sqrt(R) * (u - u_ref)]
        return np.concatenate(parts)

    base = errors(np.zeros(horizon * inputs))
    matrix = np.column_stack([errors(axis) - base for axis in np.eye(horizon * inputs)])
    limits = [np.tile(np.broadcast_to(end, inputs), horizon) for end in (lower, upper)]
    return lsq_linear(matrix, -base, limits, method="bvls", tol=1e-14, max_iter=500).x[:inputs]


@functools.cache
def clipped_support(direction, steps, limits=(-1.0, 1.0)):
    return enumerated_support(clip_pieces(*limits), np.array(direction), steps)
