"""Which instants a verdict speaks of, and how far runs go at those."""

from dataclasses import dataclass

import numpy as np

# Signals are of order one, and the simulator is right to about 1e-11 of the largest.
TOLERANCE = 1e-8


@dataclass(frozen=True)
class Peak:
    """The most that a row reaches, where, and the size of the numbers that it came from."""

    value: float
    step: int
    between: bool
    scale: float

    def __str__(self):
        return f"a run reaches {self.value:.9g} {'within' if self.between else 'at'} step {self.step}"

    def passes(self, bound):
        return self.value > bound + TOLERANCE * self.scale


def covered(loop, rows, steps, points, forever):
    """By step, point and row: whether a limit on the row must hold there."""
    sizes = loop.sizes
    mask = np.ones((steps, points, len(rows)), dtype=bool)
    mask[:, 1:] = loop.between_samples
    mask[0, :, rows[:, sizes.rate].any(axis=1)] = False
    if not forever:
        mask[loop.horizon + 1 :] = False
        mask[loop.horizon :, 1:] = False
        mask[loop.horizon :, :, rows[:, np.r_[sizes.u, sizes.rate]].any(axis=1)] = False
    if not forever and loop.invariance != "none":
        # A run that goes on leaves the outputs at its last step to the next run.
        mask[loop.horizon :, :, rows[:, sizes.y].any(axis=1)] = False
    return mask


def heights(z, rows):
    """row · z, or −∞ where the run is lost."""
    with np.errstate(all="ignore"):
        values = z @ rows.T
    return np.where(np.isfinite(values), values, -np.inf)


def peak(z, row, mask):
    """The highest point of the runs z, among those in the mask over steps and points."""
    values = np.where(mask, heights(z, row[None])[..., 0], -np.inf)
    run, step, point = np.unravel_index(values.argmax(), values.shape)
    largest = max(np.nanmax(np.abs(z[run, :step]), initial=1), np.nanmax(np.abs(z[run, step, point]), initial=1))
    return Peak(values[run, step, point], int(step), bool(point), np.abs(row).sum() * largest)


def peak_at(z, row, step):
    mask = np.zeros(z.shape[1:3], dtype=bool)
    mask[step, 0] = True
    return peak(z, row, mask)


def worst(loop, batches, row, forever):
    """The highest point of several batches of runs, where a limit on the row must hold."""
    peaks = [peak(z, row, covered(loop, row[None], *z.shape[1:3], forever)[..., 0]) for z in batches]
    return max(peaks, key=lambda found: found.value)
