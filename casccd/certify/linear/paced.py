"""The sweep of a linear tube in which some inflows, called levels, change at a bounded rate.

Let gⱼ be the effect on a row of a level j steps ago. At step k the level adds hₖ = max Σ_{j≤k} gⱼ vⱼ over the sequences
that obey the rate, which `Ramps` gives exactly. Since hₖ ≤ hₘ + Σ_{m<j≤k} ρ(gⱼ), a tail may go on from any step m as
if the levels were free.
"""

from typing import Any

import numpy as np

from casccd.arrays import Array
from casccd.certify.linear.matrices import extent
from casccd.certify.linear.recursion import ONE, Recursion, Sweep, total_extent
from casccd.loop.pace import Pace
from casccd.sets.ramps import Ramps


class PacedSweep(Sweep):
    """The levels are the recursion's first inflow. `on_levels` has the rows' direct terms in them."""

    def __init__(self, recursion: Recursion, rows: Any, direct: Array | float, *, on_levels: Any, pace: Pace) -> None:
        self._levels, *self._free = recursion.inflow
        lower, upper = self._levels.of.bounds()
        self._size = np.maximum(np.abs(lower), np.abs(upper))
        corners = len(extent(recursion.F[:1, :1], ONE))
        self._shape = corners, rows.shape[0], 2, len(lower)
        # The effects run backwards in time, in which a rise is a fall.
        self._ramps = Ramps(self._shape, lower, upper, fall=pace.rise, rise=pace.fall)
        super().__init__(recursion, rows, direct + self._added(on_levels[None])[:, 0])

    def _gains(self, rows: Any) -> Array:
        return total_extent(self._free, rows) + self._added(rows @ self._levels.matrix)

    def _added(self, effects: Any) -> Array:
        """hⱼ − hⱼ₋₁ for the next `effects`, with the axes (corner, step, row, sign).

        h is convex in the effects, so over a box of parameters it is largest at a corner, but for their error.
        """
        up, down = np.moveaxis(extent(effects[..., None], ONE), -1, 0)
        middles = np.stack([up - down, down - up], axis=-2).swapaxes(0, 1) / 2
        gains = self._ramps.gains(np.broadcast_to(middles, (len(middles), *self._shape)))
        return gains.sum(axis=-1).swapaxes(0, 1) + ((up + down) / 2 @ self._size)[..., None]
