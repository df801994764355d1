"""Chooses the length of each stride of a flow. It affects how tight an enclosure is, never whether it holds."""

import numpy as np

from casccd.arrays import Array, Mask
from casccd.certify.nonlinear.flow import Stride

# The spectral radius of |h A| to aim for.
_PHASE = 0.5
# Strides for each sample, at the most: beyond this a plant is too stiff for its sample time.
_MOST_PARTS = 4096
# Halvings in a row, after which the fault is with the size of the set and not with the stride.
_HALVINGS = 4
# A stride is taken again if the right one is under this share of it. The next is at most the inverse times as long.
_SHORTER = 0.5
# Disturbances that vary within a stride cost an error of first order in h, so they get this many times the tolerance.
_STRAY_SHARE = 10.0
# A bound between samples may be looser by this share of the errors, so that a loose enclosure is a cheap one.
_BULGE_SHARE = 0.05

STIFF = f"The plant is too stiff for its sample time: one step needs over {_MOST_PARTS:,} parts."
ESCAPES = "No enclosure of the differential equation's solutions was found: they may escape."


class StepSize:
    """Cuts each step of length `dt` into `parts` equal strides or, without `parts`, into as many as it takes.

    Those are such that time adds about `time_share` of the remainders that the set's size causes, or else `allowed`
    to each state over `duration`. `taken` counts the strides of the latest step.
    """

    def __init__(
        self, dt: float, *, duration: float, parts: int | None, allowed: Array | float, time_share: float
    ) -> None:
        self.parts = parts
        self.taken = 0
        self._dt = dt
        self._duration = duration
        self._allowed = allowed
        self._time_share = time_share
        self._h = dt / 4
        self._left = 0.0
        self._failures = 0

    def begin(self, share: float) -> None:
        """Start on this share of a step."""
        self._left = share * self._dt
        self.taken = 0
        if self.parts:
            self._h = self._dt / self.parts

    def length(self) -> float:
        """The next stride, which divides what is left of the step evenly. Zero at its end."""
        if not self._left:
            return 0.0
        self._h = self._left / max(np.ceil(self._left / self._h - 1e-6), 1.0)
        return self._h

    def shorten(self, failed: Stride) -> str:
        """After a stride that was not proved: try a shorter one, or say why that cannot help."""
        phase = failed.phase[failed.defined].min()
        shorter = self._h * min(0.5, _PHASE / phase) if phase else self._h / 2
        too_short = shorter < self._dt / _MOST_PARTS
        self._failures += 1
        if too_short and phase > _PHASE:
            return STIFF
        if too_short or self._failures > _HALVINGS:
            return ESCAPES
        self._h = shorter
        return ""

    def accepts(self, stride: Stride, alive: Mask, *, between_samples: bool) -> bool:
        """Move on, unless the stride was far too long. Either way, choose the next."""
        h = self._h
        shortest = self._dt / _MOST_PARTS
        if not self.parts:
            factor = self._right_factor(stride, alive, between_samples=between_samples)
            self._h = float(np.clip(h * np.clip(factor, _SHORTER**3, 1 / _SHORTER), shortest, self._dt))
            if factor < _SHORTER and h > 2 * shortest:
                return False
        self._failures = 0
        self._left = 0.0 if h == self._left else self._left - h
        self.taken += 1
        return True

    def _right_factor(self, stride: Stride, alive: Mask, *, between_samples: bool) -> float:
        """What the stride should have been multiplied by. The errors that time causes go as its square."""
        allowed_rate = self._allowed / self._duration
        by_time = stride.running_rate - stride.frozen_rate
        excess = by_time / (self._time_share * stride.frozen_rate + allowed_rate)
        if between_samples:
            bulge = (np.abs(stride.bow) + stride.sway) / (self._allowed + _BULGE_SHARE * stride.errors)
            stray = stride.stray / self._h / (stride.running_rate + _STRAY_SHARE * allowed_rate)
            excess = np.maximum(excess, np.maximum(bulge, stray))
        by_errors = max(np.nanmax(excess[alive], initial=0.0), 1e-6) ** -0.5
        return min(by_errors, _PHASE / max(stride.phase[alive].max(), 1e-6))
