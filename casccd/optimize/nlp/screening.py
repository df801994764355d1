"""Which rows IPOPT is shown. Few are ever active, and its linear algebra is slow on hundreds of dense ones."""

from collections import Counter

import numpy as np

from casccd.arrays import Array, Indices, Mask
from casccd.optimize.nlp.rows import ScaledRows
from casccd.optimize.scaling.variables import Space

# Values this close are those of mirror images, or of a row that the design does not move.
_SAME = 1e-11
# After a stage, a row is worth keeping if it is within this share of its limit, and among the worst few of that limit.
_NEAR = 0.02
_FEW = 3
# A loop that shrinks by less than this exponent over one horizon has its stability row kept from the start.
_BARELY_STABLE = 0.2
# A stability margin's peaks move from band to band, so this many of its rows are kept from the start.
_BANDS = 27


class Screen:
    """Chooses the rows that are `kept`. They only ever grow, and new ones go at the end.

    At first they are the worst row of each limit, and each input's row at step 0. The stability row is kept only once
    it is broken, unless the start is barely stable.
    """

    def __init__(self, rows: ScaledRows, design: Array) -> None:
        self._rows = rows
        # The most rows that are added at once. Without it, a safe set of hundreds of faces slows every iteration.
        self._most = 50 + 3 * rows.scaled.space.size
        self.kept: Indices = np.zeros(0, dtype=np.intp)
        _, here = rows.values(design, 0.0)
        _, self._nearby = rows.values(_nudged(rows.scaled.space, design), 0.0)
        # A row that stays on its bound, whatever the design, could never be met once it is smoothed.
        self._idle = (np.abs(here - self._nearby) <= _SAME) & (np.abs(here) <= 1e-3)
        self._on_stability = rows.limit == rows.stability_limit

        worst = np.nan_to_num(np.maximum(here, self._nearby), nan=np.inf)
        only_if_broken = self._on_stability | (self._idle & (here <= _SAME))
        self._add(worst, eligible=~only_if_broken | (worst > _SAME), per_limit=1)
        self._add(worst, eligible=self._on_stability & (worst > -_BARELY_STABLE) & self.left_out, per_limit=1)
        on_input = np.isin(rows.limit, np.flatnonzero(~rows.scaled.loop.faces.on_state))
        on_margin = np.arange(len(worst)) >= rows.first_margin
        self._add(worst, eligible=on_input & (rows.step == 0) & ~self._idle, per_limit=1)
        self._add(worst, eligible=on_margin, per_limit=_BANDS)

    @property
    def left_out(self) -> Mask:
        """The rows that may yet be kept."""
        left_out = ~self._idle
        left_out[self.kept] = False
        return left_out

    def widen(self, design: Array, excess: Array, tolerance: float) -> bool:
        """Keep the rows that are nearly broken. True if one that was left out is broken by more than `tolerance`."""
        if self._idle.any():
            _, unsmoothed = self._rows.values(design, 0.0)
            self._idle &= unsmoothed <= _SAME
        near = excess > np.where(self._on_stability, 0.0, -_NEAR)
        added = self._add(excess, eligible=self.left_out & near, per_limit=_FEW)
        return bool((excess[added] > tolerance).any())

    def _add(self, excess: Array, *, eligible: Mask, per_limit: int) -> Indices:
        """Keep the worst eligible rows of each limit, but for mirror images of rows that are kept. Returns them."""
        before = len(self.kept)
        for row in self._worst_rows(excess, eligible, per_limit):
            if len(self.kept) - before < self._most and not self._mirrors_a_kept_row(row, excess):
                self.kept = np.append(self.kept, row)
        return self.kept[before:]

    def _worst_rows(self, excess: Array, eligible: Mask, per_limit: int) -> list[int]:
        """Up to `per_limit` eligible rows of each limit, the worst first."""
        limit = self._rows.limit
        rows = np.flatnonzero(eligible)
        # Rows that differ only by rounding go in the order of their limits, so that no unit decides between them.
        rows = rows[np.lexsort((-excess[rows], limit[rows], -excess[rows].round(9)))]
        taken = Counter[int]()
        worst = []
        for row, its_limit in zip(rows.tolist(), limit[rows].tolist(), strict=True):
            if taken[its_limit] < per_limit:
                taken[its_limit] += 1
                worst.append(row)
        return worst

    def _mirrors_a_kept_row(self, row: int, excess: Array) -> bool:
        """Whether a kept row of the same limit, on either side, has the same step and values, here and nearby."""
        rows = self._rows
        twins = rows.scaled.twins
        same_limit = twins[rows.limit[self.kept]] == twins[rows.limit[row]]
        alike = self.kept[same_limit & (rows.step[self.kept] == rows.step[row])]
        difference = np.abs(excess[alike] - excess[row]) + np.abs(self._nearby[alike] - self._nearby[row])
        return bool((difference <= _SAME).any())


def _nudged(space: Space, design: Array) -> Array:
    """A random design close to this one, and strictly inside the bounds."""
    inside = np.clip(space.point(design), space.lower + 0.03, space.upper - 0.03)
    return space.design(inside + np.random.default_rng(0).uniform(-0.02, 0.02, space.size))
