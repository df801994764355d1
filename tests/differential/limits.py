"""Bounds for a loop's limits: one just inside the worst run, or all with room to spare."""

from dataclasses import replace

import numpy as np

from tests.differential.claims import worst
from tests.differential.shapes import FAR

# Where the broken limit's worst run is to peak, if any limit's does.
PLACES = {
    "at step 0": lambda loop, peak: peak.step == 0 and not peak.between,
    "at the last step": lambda loop, peak: peak.step >= loop.horizon - 1,
    "past the horizon": lambda loop, peak: peak.step > loop.horizon,
    "between samples": lambda loop, peak: peak.between,
    "after step 0": lambda loop, peak: peak.step > 0,
}
PLACE_SHARES = [0.06, 0.22, 0.24, 0.3, 0.18]


def place_limits(loop, batches):
    """The loop with its bounds, and a phrase on the limit that is broken, or None."""
    rng = np.random.default_rng([loop.seed, 3])
    forever = loop.invariance != "none"
    peaks = [worst(loop, batches, limit.row, forever) for limit in loop.limits]
    room = rng.choice([0.05, 0.3, 1], p=[0.2, 0.4, 0.4])
    bounds = [roomy_bound(rng, loop, limit, peak, room) for limit, peak in zip(loop.limits, peaks, strict=True)]
    broken = None
    index = choose_victim(rng, loop, peaks) if rng.random() < 0.5 else None
    if index is not None:
        share = 10 ** rng.uniform(-6, -2)
        bounds[index] = peaks[index].value - share * peaks[index].scale
        broken = f"limit {index} is {share:.1e} inside a run at step {peaks[index].step}"
        opposite = np.flatnonzero((loop.limit_rows == -loop.limits[index].row).all(axis=1))
        # Equal limits: now and then, and wherever the two sides would cross.
        for other in opposite:
            if rng.random() < 0.04 or bounds[other] < -bounds[index]:
                bounds[other] = -bounds[index]
    limits = [replace(limit, bound=float(bound)) for limit, bound in zip(loop.limits, bounds, strict=True)]
    return replace(loop, limits=tuple(limits)), broken


def roomy_bound(rng, loop, limit, peak, room):
    controller = loop.controller
    if rng.random() < 0.04 or not np.isfinite(peak.value):
        return FAR
    if limit.group == "input_set" and limit.form != "Polytope" and controller.lower is not None:
        side = limit.row[loop.sizes.u]
        clip = (controller.upper if side.sum() > 0 else -controller.lower)[side != 0][0]
        # The manual says that a limit which equals the clip is met exactly.
        if np.isfinite(clip) and rng.random() < 0.5:
            return clip
    return peak.value + room * rng.uniform(1, 2) * peak.scale


def choose_victim(rng, loop, peaks):
    """The index of the limit to break, or None. A limit that cuts R(0) gets the model refused, so few do."""
    cuts = [
        not limit.row[loop.sizes.states :].any() and peak.step == 0 and not peak.between
        for limit, peak in zip(loop.limits, peaks, strict=True)
    ]
    allowed = np.flatnonzero(np.logical_not(cuts) | (rng.random() < 0.05))
    for place in rng.choice(list(PLACES), size=len(PLACES), replace=False, p=PLACE_SHARES):
        fitting = [index for index in allowed if PLACES[place](loop, peaks[index])]
        if fitting:
            return rng.choice(fitting)
    return None


def still_growing(loop, batches):
    """Whether the runs were still on their way out when the search ended, so that no room can be promised."""
    if loop.invariance == "none":
        return False
    z = np.abs(batches[0])
    if np.isnan(z).any():
        return True
    widest = z.max(axis=(0, 2, 3))
    return bool(widest.max() > 1.05 * widest[: 2 * len(widest) // 3].max())
