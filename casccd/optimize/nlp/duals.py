"""The dual weights of the kinks, after Chan, Golub and Mulet's method for total variation.

The true curvature of √(y² + ε²) is a spike of width ε, which Newton's method cannot see coming. A dual w, which lags
the slope s = y / a, spreads it out.
"""

from typing import NamedTuple

import numpy as np

from casccd.arrays import Array

# A weight moves at most this share of the way to ±1 in one step.
_REACH = 0.9


class _Kinks(NamedTuple):
    """Every kink at one iterate."""

    y: Array
    slope: Array
    w: Array
    d: Array


class DualWeights:
    """Carries the dual w of each smoothed |y| from one iterate to the next."""

    def __init__(self) -> None:
        self._last: _Kinks | None = None

    def update(self, y: Array, epsilon: Array) -> tuple[Array, Array]:
        """(w, d): the slope and the curvature to give each kink at this iterate."""
        a = np.sqrt(y * y + epsilon * epsilon)
        slope = y / a
        w = self._next_dual(y)
        d = (1 - w * slope) / a
        if np.isfinite(d).all():
            self._last = _Kinks(y, slope, w, d)
        return w, d

    def _next_dual(self, y: Array) -> Array:
        """The slope that the last iterate's model predicts at y, kept strictly within ±1."""
        last = self._last
        if last is None:
            return np.zeros_like(y)
        predicted = last.slope + last.d * (y - last.y)
        lowest = last.w - _REACH * (1 + last.w)
        highest = last.w + _REACH * (1 - last.w)
        return np.clip(predicted, lowest, highest)
