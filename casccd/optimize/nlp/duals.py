"""The dual weights of the kinks, after Chan, Golub and Mulet's method for total variation.

The true curvature of √(y² + ε²) is a spike of width ε, which Newton's method cannot see coming. A dual w, which lags
the slope s = y / a, spreads it out.
"""

import numpy as np

from casccd.arrays import Array

# A weight moves at most this share of the way to ±1 in one step.
_REACH = 0.9


class DualWeights:
    def __init__(self) -> None:
        self._last: tuple[Array, Array, Array, Array] | None = None

    def update(self, y: Array, epsilon: Array) -> tuple[Array, Array]:
        """(w, d): the slope and the curvature to give each kink at this iterate."""
        a = np.sqrt(y * y + epsilon * epsilon)
        slope = y / a
        if self._last is None:
            w = np.zeros_like(y)
        else:
            y_old, slope_old, w_old, d_old = self._last
            w = np.clip(slope_old + d_old * (y - y_old), w_old - _REACH * (1 + w_old), w_old + _REACH * (1 - w_old))
        d = (1 - w * slope) / a
        if np.isfinite(d).all():
            self._last = y, slope, w, d
        return w, d
