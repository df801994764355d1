"""Typical sizes of every signal, limit and cost. Each follows the user's units, so a change of units cancels."""

import numpy as np

from casccd.arrays import Array, distinct_rows
from casccd.loop.closed_loop import Loop
from casccd.loop.evaluator import Evaluator
from casccd.loop.instance import Instance
from casccd.optimize.scaling.linear_model import LinearModel
from casccd.sets import ConvexSet, Polytope
from casccd.symbolic.tube import Scales

# Steps over which an input or a disturbance is followed, to see how far it moves the state.
_PROBE_STEPS = 8


def input_range(loop: Loop, instance: Instance) -> tuple[Array, Array]:
    """The bounding box of the inputs that the limits allow. It may be infinite."""
    faces, first, size = loop.faces, loop.x.shape[0], loop.u.shape[0]
    H = faces.H[:, first : first + size]
    rows = H.any(axis=1) & np.isfinite(instance.bounds)
    if not rows.any():
        return np.full(size, -np.inf), np.full(size, np.inf)
    H, bounds = H[rows], instance.bounds[rows]
    if (np.count_nonzero(H, axis=1) > 1).any():
        return Polytope(H, bounds).bounds()
    ends = np.divide(bounds[:, None], H, where=H != 0, out=np.zeros_like(H))
    return np.where(H < 0, ends, -np.inf).max(axis=0), np.where(H > 0, ends, np.inf).min(axis=0)


def usual_inputs(loop: Loop, instance: Instance) -> tuple[Array, Array]:
    """The middle of each input's range and its half-width, which is zero where it is unknown."""
    lower, upper = input_range(loop, instance)
    clip = loop.law.clip or (lower, upper)
    rest, low, high = Evaluator(loop.constants, [loop.law.rest, *clip], range(3))(instance.constants)
    lower, upper = np.maximum(lower, low), np.minimum(upper, high)
    lower, upper = np.where(np.isfinite(lower), lower, np.nan), np.where(np.isfinite(upper), upper, np.nan)
    both = np.isfinite(upper - lower)
    one_side = np.nan_to_num(np.fmax(np.abs(upper - rest), np.abs(lower - rest)))
    return np.where(both, (upper + lower) / 2, rest), np.where(both, np.abs(upper - lower) / 2, one_side)


def choose_scales(loop: Loop, instance: Instance, sketch: LinearModel, u: Array, horizon: int) -> Scales:
    """States in units of R(0), inputs of their limits, and each face of its distance from the middle.

    Where R(0) is flat or an input has no limit, the size comes from how far the others move it. `u` holds the
    inputs' half-widths.
    """
    size, faces = loop.x.shape[0], loop.faces
    x, v, noise = (_half_widths(of) for of in (instance.region, instance.disturbance_set, instance.noise_set))
    powers = [np.eye(size)]
    for _ in range(min(horizon, _PROBE_STEPS)):
        powers.append(sketch.A @ powers[-1])
    free, pushed, driven = (
        np.abs(powers[1:]).max(axis=0),
        *(np.abs(powers[:-1] @ M).sum(axis=0) for M in (sketch.E, sketch.B)),
    )
    x = np.where(x > 0, x, free @ x + pushed @ v + driven @ u)
    effect = (driven[x > 0] / x[x > 0, None]).max(axis=0, initial=0.0)
    u = np.where(u > 0, u, 1 / _positive(effect))
    x, w = _positive(np.where(x > 0, x, driven @ u)), np.append(v, noise)

    memory = np.zeros(loop.memory.shape[0])
    for _ in memory:
        memory = np.where(memory > 0, memory, np.abs(sketch.update) @ np.concatenate([x, memory, w, u]))
    z = np.append(x, _positive(memory))
    signals = _positive(np.abs(sketch.signals) @ np.concatenate([z, w, u]))

    # The two sides of one limit share a scale, so that mirror images stay equal.
    _, pair, factor = distinct_rows(faces.H)
    pair = 2 * pair + faces.returning
    room = np.nan_to_num(np.abs((instance.bounds - faces.H @ sketch.level) / factor), posinf=0)
    room = (np.bincount(pair, room) / np.maximum(np.bincount(pair), 1))[pair] * np.abs(factor)
    spread = np.abs(faces.H) @ signals
    limits = _positive(np.where(room > 1e-6 * spread, room, spread))

    cost = loop.cost
    rows = _positive(np.abs(instance.cost_rows) @ signals)
    tracked, effort = np.linalg.norm(rows[: cost.tracked]), np.linalg.norm(rows[cost.tracked :])
    step = (cost.running + cost.terminal / horizon) * tracked + cost.control * effort
    return Scales(z, _positive(w), signals, limits, rows, float(step) or abs(float(instance.design_cost[0])) or 1.0)


def _half_widths(of: ConvexSet) -> Array:
    lower, upper = of.bounds()
    return np.where(upper - lower > 1e-14 * np.abs(upper), (upper - lower) / 2, 0.0)


def _positive(sizes: Array) -> Array:
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
