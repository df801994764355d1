"""Brings a recording to the loop's sample time."""

import numpy as np

from casccd.arrays import Array
from casccd.capacity import MAX_RECORDING_STEPS, require_at_most

# A time this close to a sample, in steps, is at it: a printed time is rounded.
_ON_SAMPLE = 1e-6


def resample(time: Array, values: Array, dt: float) -> Array:
    """The mean of the recording over each step of `dt`, counted from its first time.

    Each row holds until the next, and the last for the median interval. A last step that is less than half covered is
    dropped. The mean keeps the signal's integral, and lies in any convex set that holds the rows.
    """
    if len(time) == 1:
        return values
    with np.errstate(over="ignore"):
        edges = np.append(time - time[0], time[-1] - time[0] + np.median(np.diff(time))) / dt
    advice = "Is the time in seconds? Give another unit in its heading, as in 'time [ms]'."
    require_at_most(np.floor(edges[-1]), MAX_RECORDING_STEPS, "The number of steps in the recording", advice)
    near = _ON_SAMPLE + min(4 * np.spacing(np.abs(time).max()) / dt, 0.01)
    edges = np.where(np.abs(edges - np.round(edges)) <= near, np.round(edges), edges)
    steps = int(edges[-1] + 0.5 + _ON_SAMPLE)
    if steps == 0:
        return values[:0]
    cuts = np.union1d(np.minimum(edges, steps), np.arange(steps))
    held = values[np.searchsorted(edges, cuts[:-1], side="right") - 1]
    firsts, lengths = np.searchsorted(cuts, np.arange(steps)), np.diff(cuts)[:, None]
    with np.errstate(over="ignore"):
        means = np.add.reduceat(held * lengths, firsts) / np.add.reduceat(lengths, firsts)
    # Rounding must not move a constant, which may lie on the edge of the disturbance set.
    return np.clip(means, np.minimum.reduceat(held, firsts), np.maximum.reduceat(held, firsts))
