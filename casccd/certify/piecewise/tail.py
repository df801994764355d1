"""A bound for all later steps, from a box of z that the loop is shown to return into."""

import numpy as np

from casccd.arrays import Array, Mask
from casccd.certify.piecewise.system import System
from casccd.certify.piecewise.unrolling import Budget, Unrolling
from casccd.errors import ModelError
from casccd.loop.observability import observed
from casccd.sets import Box

# The box first grows by this share of its width, since the disturbances alone can nearly fill it.
_GROWTH = 0.1
_TRIES = 12


def tail_bounds(
    system: System, *, held: tuple[Array, Array], window: int, rows: Array, limits: Array, budget: Budget
) -> Array | None:
    """Bounds on `rows` over ζ at every step after the last `window` steps, during which z lay in the box `held`.

    Let a box hold those steps, and let every run from the box be back in it after `window` steps. Then it holds every
    later step too, and each of those is `window` steps from a point of the box. Only rows with finite `limits` count.
    """
    needed = np.isfinite(limits)
    seen = _observed(system, rows[needed])
    axes = np.eye(system.order, rows.shape[1])[seen]
    watched = np.vstack([rows, axes, -axes])
    lower, upper = held
    room = _GROWTH * (upper - lower) + 1e-9 * np.abs(upper + lower)
    lower = lower - room
    upper = upper + room
    for attempt in range(_TRIES):
        goals = np.concatenate([limits, upper[seen], -lower[seen]])
        try:
            bounds = _after(Unrolling(system, Box(lower, upper), watched, window, budget), goals, budget)
        except ModelError:
            return None  # The box, which is larger than the tube, overflows or meets a gap.
        if not (bounds <= goals)[: len(rows)].all():
            return None
        if (bounds <= goals).all():
            return np.where(needed, bounds[: len(rows)], np.inf)
        highest, negated = np.split(bounds[len(rows) :], 2)
        lowest = -negated
        # A slow state, such as an integral, may have far to go. So a side that keeps failing moves ever further.
        width = np.maximum(upper[seen], highest) - np.minimum(lower[seen], lowest)
        room = min(_GROWTH * 2**attempt, 0.5) * width
        lower[seen] = np.where(lowest < lower[seen], lowest - room, lower[seen])
        upper[seen] = np.where(highest > upper[seen], highest + room, upper[seen])
    return None


def _after(tube: Unrolling, goals: Array, budget: Budget) -> Array:
    """Bounds on its rows at its adversary's last step, brought down to their goals; or what runs past a goal reach."""
    reached = tube.aims.of_rows(tube.adversary.peaks[-1])[: len(goals)]
    if (reached > goals).any():
        return reached
    for _ in range(tube.adversary.steps):
        tube.advance()
    for row, goal in enumerate(goals):
        tube.tighten(row, budget, enough=goal)
    return tube.enclosed(np.arange(len(goals)))


def _observed(system: System, rows: Array) -> Mask:
    """The entries of z that can ever affect the rows or a switch. The others may drift."""
    guards = (system.plant.gates != 0) @ (system.drive != 0)
    used = np.vstack([rows, guards, *(argument for _, argument in system.laws)])
    seen = np.count_nonzero(used[:, : system.order], axis=0) > 0
    coupled = np.vstack([system.plant.pattern @ (system.drive != 0), system.update != 0])[:, : system.order]
    return observed(coupled, seen)
