"""What disturbances with a rate add to a tube, in balls.

The program of `Ramps` is solved in exact fractions, for doubles near the effects g. The true effects are within a
radius of those, which moves the support value by at most Σ radiusⱼ max |v|.
"""

import numpy as np
from flint import arb, fmpq

from casccd.certify.rigorous.balls import Balls, above, exactly
from casccd.certify.rigorous.supports import Extent, fractions
from casccd.loop.pace import Pace
from casccd.sets.ramps import Ramps


class PacedExtent:
    """An `Extent` for rows of this `shape` over v, which are given step after step. `free` is that of v's box."""

    def __init__(self, free: Extent, pace: Pace, shape: tuple[int, int]) -> None:
        self._free = free
        self._channels = pace.channels
        upper, negated = above(free(exactly(np.eye(shape[1])[pace.channels]))).T
        self._size = exactly(np.maximum(np.abs(upper), np.abs(negated)))
        lower, upper = fractions(-negated), fractions(upper)

        def change(rates: np.ndarray) -> Balls:
            limited = np.isfinite(rates)
            return np.where(
                limited, fractions(np.where(limited, rates, 0.0)) * fractions(np.array(pace.dt)), upper - lower
            )

        # The effects run backwards in time, in which a rise is a fall.
        self._ramps = Ramps((shape[0], 2, len(lower)), lower, upper, fall=change(pace.upper), rise=change(-pace.lower))

    def __call__(self, rows: Balls) -> Balls:
        effects = rows[:, self._channels]
        others = rows.copy()
        others[:, self._channels] = arb(0)
        near = np.nan_to_num(above(effects), posinf=0.0, neginf=0.0)
        error = (np.abs(effects - exactly(near)) * self._size).sum(axis=1, keepdims=True) * arb(0, 1)
        gains = self._ramps.gains(fractions(np.stack([near, -near], axis=1))[None])[0]
        return self._free(others) + exactly(gains.sum(axis=-1) + fmpq(0)) + error
