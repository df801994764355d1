"""Which face holds at which step."""

import numpy as np

from casccd.arrays import Array, Mask, distinct_rows, is_symbolic
from casccd.loop.closed_loop import Loop
from casccd.loop.evaluator import Evaluator
from casccd.modeling.symbols import typical_values


def rests_on_tail(loop: Loop) -> bool:
    """Whether a proof for all time needs a bound on the tail: none is to return, or a return would not restart it."""
    return loop.invariance == "tail" or (loop.invariance == "return" and not loop.restarts)


def binding_limits(loop: Loop, steps: int) -> Mask:
    """The limits of a run of `steps` steps, as a (steps + 1) × faces table.

    A run that goes on leaves the outputs at its last step to the next run. One that ends there must hold them too.
    """
    faces = loop.faces
    ends = loop.invariance == "none"
    table = faces.binding(steps, onward=not ends)
    if ends:
        table[steps] |= faces.on_output & ~faces.returning
    return table


def limits_and_return(loop: Loop, steps: int) -> Mask:
    """What a certificate gives a margin for: the limits up to `steps`, and the faces of R(0) at the horizon."""
    table = binding_limits(loop, steps)
    table[loop.horizon] |= loop.faces.returning
    return table


def binding_instants(loop: Loop, steps: int, parts: int) -> Mask:
    """`limits_and_return` for each instant step · parts + part. R(0) is returned to at a sample, not after it."""
    table = np.repeat(limits_and_return(loop, steps), parts, axis=0)[: steps * parts + 1]
    within = np.arange(len(table)) % parts > 0
    table[within] &= ~loop.faces.returning
    return table & loop.faces.begun(len(table), parts)


def binding_rows(loop: Loop, steps: int) -> Mask:
    """What a search must meet: the limits up to `steps`, and the return at the horizon where that is asked."""
    table = binding_limits(loop, steps)
    if loop.invariance == "return":
        table[loop.horizon] |= loop.faces.returning
    return table


def limits_along(loop: Loop, bounds: Array, directions: Array, steps: int) -> Array:
    """The most that the limits allow l·s to be at samples 0 … `steps`, for each row l. Infinite where none is on l."""
    faces = loop.faces
    _, lines, factors = distinct_rows(np.vstack([faces.H, directions]))
    binding = faces.binding(steps + 1, onward=True)[:-1] & faces.begun(steps + 1)
    table = np.full((steps + 1, len(directions)), np.inf)
    for face in np.flatnonzero(~faces.returning):
        along = (lines == lines[face]) & (factors * factors[face] > 0)
        along[: len(faces)] = False
        entries = np.ix_(binding[:, face], along[len(faces) :])
        table[entries] = np.minimum(table[entries], bounds[face] * factors[along] / factors[face])
    return table


def settled_faces(loop: Loop) -> Mask:
    """The limits that R(0) was shown to meet when the problem was made, whatever the design."""
    faces = loop.faces
    if loop.region._is_symbolic:
        return np.zeros(len(faces), dtype=bool)
    fixed = [not is_symbolic(faces.bounds) or faces.bounds[i].is_constant() for i in range(len(faces))]
    from_start = faces.on_state & ~faces.returning & ~faces.on_known & (faces.onsets == 0)
    return from_start & np.array(fixed, dtype=bool)


def enforced_faces(loop: Loop) -> Mask:
    """The faces that the controller's own limits keep, at the ends of the variables' ranges and in between.

    A saturated run lies on such a face, so a row for it, with its margin, would forbid saturation.
    """
    faces = loop.faces
    if loop.law.predictive is None and loop.law.clip is None:
        return np.zeros(len(faces), dtype=bool)
    first_input = loop.x.shape[0]
    H = faces.H[:, first_input : first_input + loop.u.shape[0]]
    kept = np.count_nonzero(H, axis=1) == np.count_nonzero(faces.H, axis=1)
    numbers = Evaluator(loop.design.symbols, [*loop.input_limits, faces.bounds], vectors=range(3))
    between = [typical_values(loop.design, seed) for seed in range(4)]
    for design in (loop.design.lower, loop.design.upper, *between):
        lower, upper, bounds = numbers(design)
        worst = np.where(H > 0, upper, lower)
        worst[H == 0] = 0.0  # An infinite limit would give NaN.
        kept &= (H * worst).sum(axis=1) <= bounds
    return kept
