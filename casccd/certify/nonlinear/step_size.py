"""Chooses the length of each stride of a flow. It affects how tight an enclosure is, never whether it holds."""

import numpy as np

from casccd.arrays import Array, Mask
from casccd.certify.nonlinear.flow import Stride
from casccd.certify.nonlinear.forms import Basis, size

# The spectral radius of |h A| to aim for.
_PHASE = 0.5
# Strides for each sample, at the most: beyond this a plant is too stiff for its sample time.
_MOST_PARTS = 4096
# Halvings in a row, after which the fault is with the size of the set and not with the stride.
_HALVINGS = 4
# A piece is given up when its errors are this many times the rest of it and the state's scale.
_USELESS = 4.0
# Inputs that vary within a stride cost an error of first order in h, so they get this many times the tolerance.
_STRAY_SHARE = 10.0


class Pace:
    """See `Detail` for the arguments. `taken` counts the strides of the latest step."""

    def __init__(self, dt: float, horizon: int, parts: int | None, scale: Array | float, tolerance: float) -> None:
        self._dt, self._duration, self._scale, self._tolerance = dt, dt * horizon, scale, tolerance
        self.parts, self.taken, self.complaint = parts, 0, ""
        self._h, self._left, self._failures = dt / 4, 0.0, 0

    def begin(self) -> None:
        self._left, self.taken = self._dt, 0
        self._h = self._dt / self.parts if self.parts else self._h

    def length(self) -> float:
        """The next stride, which divides what is left of the step evenly. Zero at its end."""
        if self._left:
            self._h = self._left / max(np.ceil(self._left / self._h - 1e-6), 1.0)
        return self._h if self._left else 0.0

    def retry(self, failed: Stride) -> bool:
        """Shorten the stride if that may help."""
        phase = failed.phase[failed.defined].min()
        shorter = self._h * min(0.5, _PHASE / phase) if phase else self._h / 2
        self._failures += 1
        if shorter < self._dt / _MOST_PARTS and phase > _PHASE:
            self.complaint = f"The plant is too stiff for its sample time: one step needs over {_MOST_PARTS:,} parts."
        elif shorter < self._dt / _MOST_PARTS or self._failures > _HALVINGS:
            self.complaint = "No enclosure of the differential equation's solutions was found: they may escape."
        else:
            self._h = shorter
            return True
        return False

    def hopeless(self, basis: Basis, end: Array) -> Mask:
        """Pieces whose errors have swamped them. They would only shorten the strides of the others."""
        self.complaint = self.complaint or "The enclosure's remainders grew without bound."
        excess = size(end[..., basis.errors]) - _USELESS * (self._scale + size(end[..., basis.symbols]))
        return excess.max(axis=1) > 0

    def accept(self, step: Stride, alive: Mask, *, between_samples: bool) -> None:
        """Move on. The next stride is such that time adds about as much to the remainders as the set's size does."""
        h, self._failures = self._h, 0
        self._left, self.taken = 0.0 if h == self._left else self._left - h, self.taken + 1
        if self.parts:
            return
        allowed = self._tolerance * self._scale
        excess = (step.running_rate - step.frozen_rate) / (step.frozen_rate + allowed / self._duration)
        if between_samples:
            excess = np.maximum(excess, (np.abs(step.bow) + step.sway) / allowed)
            excess = np.maximum(excess, step.stray / h / (step.running_rate + _STRAY_SHARE * allowed / self._duration))
        factor = np.clip(max(np.nanmax(excess[alive], initial=0.0), 1e-6) ** -0.5, 0.5, 2.0)
        factor = min(factor, _PHASE / max(step.phase[alive].max(), 1e-6))
        self._h = float(np.clip(h * factor, self._dt / _MOST_PARTS, self._dt))
