"""Values on faces, put back in the user's names, signs and units."""

import numpy as np

from casccd.arrays import Array
from casccd.certify.certificate import Margin
from casccd.modeling.loop import Loop


def margin(
    name: str, side: str, value: float, bound: float, step: int | None = None, unit: str = "",
    time: float | None = None, reached: float | None = None,
) -> Margin:  # fmt: skip
    """The margin of value ≤ bound, where a lower side holds both negated."""
    sign = 1.0 if side == "upper" else -1.0
    shown = None if reached is None or not np.isfinite(reached) else sign * float(reached)
    room = -np.inf if np.isnan(value) or np.isnan(bound) else float(bound) - float(value)
    return Margin(name, side, step, sign * float(bound) + 0.0, sign * float(value) + 0.0, room, unit, time, shown)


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
    return margin(faces.names[i], faces.sides[i], values[row, column], bounds[i], row // substeps, faces.units[i], time)


def amount(value: float, unit: str = "", digits: int = 6) -> str:
    """'5,210 N'."""
    return f"{float(f'{value:.{digits}g}'):,.{max(digits, 9)}g} {unit}".rstrip()


def excess_sentence(over: Margin, verb: str = "reaches") -> str:
    """'force' reaches 5,210 N at step 0, past its upper limit of 4,000 N by 1,210 N."""
    when = "" if over.step is None else f" at step {over.step}"
    when += "" if over.time is None else f" (t = {over.time:.6g})"
    return (
        f"{over.name!r} {verb} {amount(over.value, over.unit, 8)}{when}, past its {over.side} limit of "
        f"{amount(over.bound, over.unit, 8)} by {amount(-over.margin, over.unit, 3)}"
    )
