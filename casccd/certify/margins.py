"""x"""

import numpy as np

from casccd.arrays import Array
from casccd.loop.closed_loop import Loop
from casccd.results.margin import Margin, margin


def worst_violation(loop: Loop, bounds: Array, signals: Array, substeps: int) -> Margin | None:
    """The limit that one run breaks by the largest share. The last row of `signals` holds the state alone."""
    faces = loop.faces
    limits = np.flatnonzero(~faces.returning)
    binding = faces.binding(len(signals) - 1, onward=False)[:, limits]
    binding[:substeps] &= ~faces.on_rate[limits]
    with np.errstate(all="ignore"):
        values = signals @ faces.H[limits].T
        excess = np.where(binding & np.isfinite(values), values - bounds[limits], 0.0)
        # A start on a face of the safe set is off it by rounding, which breaks no limit.
        excess[0, faces.on_state[limits] & (excess[0] <= 1e-14 * np.abs(signals[0]) @ np.abs(faces.H[limits].T))] = 0.0
        share = np.where(excess > 0, excess / np.maximum(np.abs(bounds[limits]), excess), 0.0)
    if not share.any():
        return None
    column = np.argmax(share.max(axis=0))
    row, i = int(np.argmax(excess[:, column])), limits[column]
    time = row * loop.dt / substeps
    return margin(
        faces.names[i],
        faces.sides[i],
        values[row, column],
        bounds[i],
        step=row // substeps,
        unit=faces.units[i],
        time=time,
    )
