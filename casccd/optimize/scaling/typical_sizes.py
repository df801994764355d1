"""Typical sizes of every signal, limit and cost. Each follows the user's units, so a change of units cancels."""

import casadi as ca
import numpy as np

from casccd.arrays import Array, Indices, distinct_rows
from casccd.loop.closed_loop import Loop
from casccd.loop.evaluator import Evaluator
from casccd.loop.faces import Faces
from casccd.loop.instance import Instance
from casccd.loop.linearisation import at_centre
from casccd.modeling.symbols import typical_values
from casccd.optimize.scaling.linear_model import LinearModel, finite_part
from casccd.sets import ConvexSet, Polytope
from casccd.symbolic.tube import Scales

# Steps over which an input or a disturbance is followed, to see how far it moves the state.
_PROBE_STEPS = 8


def input_range(loop: Loop, instance: Instance) -> tuple[Array, Array]:
    """The bounding box of the inputs that the limits allow. It may be infinite."""
    states = loop.x.shape[0]
    inputs = loop.u.shape[0]
    H = loop.faces.H[:, states : states + inputs]
    rows = H.any(axis=1) & np.isfinite(instance.bounds) & ~loop.faces.on_known & (loop.faces.onsets == 0)
    if not rows.any():
        return np.full(inputs, -np.inf), np.full(inputs, np.inf)
    H, bounds = H[rows], instance.bounds[rows]
    if (np.count_nonzero(H, axis=1) > 1).any():
        return Polytope(H, bounds).bounds()
    ends = np.divide(bounds[:, None], H, where=H != 0, out=np.zeros_like(H))
    lower = np.where(H < 0, ends, -np.inf).max(axis=0)
    upper = np.where(H > 0, ends, np.inf).min(axis=0)
    return lower, upper


def usual_inputs(loop: Loop, instance: Instance) -> tuple[Array, Array]:
    """The middle of each input's range and its half-width, which is zero where it is unknown."""
    lower, upper = input_range(loop, instance)
    clip = loop.law.clip or (lower, upper)
    rest, clip_lower, clip_upper = Evaluator(loop.constants, [loop.law.rest, *clip], range(3))(instance.constants)
    lower = _nan_if_infinite(np.maximum(lower, clip_lower))
    upper = _nan_if_infinite(np.minimum(upper, clip_upper))
    two_sided = np.isfinite(upper - lower)
    to_only_side = np.nan_to_num(np.fmax(np.abs(upper - rest), np.abs(lower - rest)))
    middle = np.where(two_sided, (upper + lower) / 2, rest)
    half_widths = np.where(two_sided, np.abs(upper - lower) / 2, to_only_side)
    return middle, half_widths


def choose_scales(loop: Loop, instance: Instance, model: LinearModel, input_half_widths: Array) -> Scales:
    """States in units of R(0), inputs in units of their limits, and each face of its distance from the middle."""
    x, u = _state_and_input_sizes(instance, model, input_half_widths, steps=min(loop.horizon, _PROBE_STEPS))
    x = x + _setpoint_sizes(loop, instance, x)
    w = np.append(_half_widths(instance.disturbance_set), _half_widths(instance.noise_set))
    z = np.append(x, _memory_sizes(model, x, w, u))
    signals = _positive(np.abs(model.signal_slopes) @ np.concatenate([z, w, u]))
    cost_rows = _positive(np.abs(instance.cost_rows) @ signals)
    return Scales(
        z=z,
        w=_positive(w),
        signals=signals,
        faces=_face_sizes(loop, instance, model, signals),
        cost_rows=cost_rows,
        cost=_step_cost(loop, instance, cost_rows),
    )


def _state_and_input_sizes(instance: Instance, model: LinearModel, u: Array, *, steps: int) -> tuple[Array, Array]:
    """The half-widths of R(0), and those of the inputs, `u`, with the zeros filled in.

    Where R(0) is flat, a state's size is how far the rest moves it within `steps`. An input that has no limit gets
    the size that moves some state by that state's size.
    """
    x = _half_widths(instance.region)
    v = _half_widths(instance.disturbance_set)
    powers = [np.eye(len(x))]
    for _ in range(steps):
        powers.append(model.A @ powers[-1])
    from_state = np.abs(powers[1:]).max(axis=0)
    from_disturbance = np.abs(powers[:-1] @ model.E).sum(axis=0)
    from_input = np.abs(powers[:-1] @ model.B).sum(axis=0)

    x = np.where(x > 0, x, from_state @ x + from_disturbance @ v + from_input @ u)
    sized = x > 0
    input_effect = (from_input[sized] / x[sized, None]).max(axis=0, initial=0.0)
    u = np.where(u > 0, u, 1 / _positive(input_effect))
    x = np.where(sized, x, from_input @ u)
    return _positive(x), u


def _setpoint_sizes(loop: Loop, instance: Instance, x: Array) -> Array:
    """How far the state must move for the controller to see no change, as known parameters go over their ranges."""
    known = loop.uncertain.known
    if not known or loop.command is None:
        return np.zeros(len(x))
    law = ca.vertcat(loop.command, ca.substitute(loop.law.update, loop.law.measured, loop.law.sensors.reading))
    slopes = [at_centre(loop, ca.jacobian(law, part)) for part in (loop.x, known.symbols)]
    # Gains are often zero in the middle of their bounds.
    constants = np.concatenate([typical_values(loop.design), instance.parameters, instance.gain])
    on_state, on_known = map(finite_part, Evaluator(loop.constants, slopes)(constants))
    sizes = _positive(np.abs(on_state) @ x)[:, None]
    moves = np.linalg.lstsq(on_state * x / sizes, on_known * (known.upper - known.lower) / 2 / sizes)[0]
    return x * np.abs(moves).sum(axis=1)


def _memory_sizes(model: LinearModel, x: Array, w: Array, u: Array) -> Array:
    """The size of what first reaches each memory. A delay line passes it along one entry at a time."""
    memory = np.zeros(len(model.memory_slopes))
    for _ in range(len(memory)):
        reached = np.abs(model.memory_slopes) @ np.concatenate([x, memory, w, u])
        memory = np.where(memory > 0, memory, reached)
    return _positive(memory)


def opposite_sides(faces: Faces) -> Indices:
    """A number for each face, shared only by the opposite sides of one limit, or of R(0)."""
    _, direction, _ = distinct_rows(faces.H)
    kinds = np.column_stack([direction, faces.returning, faces.onsets])
    return np.unique(kinds, axis=0, return_inverse=True)[1].ravel()


def _face_sizes(loop: Loop, instance: Instance, model: LinearModel, signals: Array) -> Array:
    """Each face's distance from the middle or, where that is next to nothing, the size of its signal.

    The two sides of one limit share their mean distance, so that mirror images stay equal. A band that is entered
    later need not hold the middle, and its size is its half-width.
    """
    faces = loop.faces
    _, _, factor = distinct_rows(faces.H)
    pair = opposite_sides(faces)
    distance = np.nan_to_num((instance.bounds - faces.H @ model.signal_values) / np.abs(factor), posinf=0, neginf=0)
    distance = np.where(faces.onsets > 0, distance, np.abs(distance))
    mean_distance = np.abs(np.bincount(pair, distance)) / np.maximum(np.bincount(pair), 1)
    room = mean_distance[pair] * np.abs(factor)
    signal_size = np.abs(faces.H) @ signals
    return _positive(np.where(room > 1e-6 * signal_size, room, signal_size))


def _step_cost(loop: Loop, instance: Instance, cost_rows: Array) -> float:
    """About one step's term of the tube's cost. If the tube costs nothing, the size of the design cost."""
    cost = loop.cost
    tracked = np.linalg.norm(cost_rows[: cost.tracked])
    effort = np.linalg.norm(cost_rows[cost.tracked :])
    step = (cost.running + cost.terminal / loop.horizon) * tracked + cost.control * effort
    return float(step) or abs(float(instance.design_cost[0])) or 1.0


def _nan_if_infinite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, np.nan)


def _half_widths(of: ConvexSet) -> Array:
    lower, upper = of.bounds()
    return np.where(upper - lower > 1e-14 * np.abs(upper), (upper - lower) / 2, 0.0)


def _positive(sizes: Array) -> Array:
    """The sizes, with 1 for each that could not serve as a unit."""
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
