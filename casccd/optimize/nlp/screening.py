"""Which rows IPOPT is shown. Few are ever active, and its linear algebra is slow on hundreds of dense ones."""

import numpy as np

from casccd.arrays import Array, Indices, Mask
from casccd.optimize.nlp.stage_program import Rowed

# Values this close are those of mirror images, or of a row that the design does not move.
_SAME = 1e-11
# After a stage, a row is worth keeping if it is within this share of its limit, and among the worst few of that limit.
_NEAR, _FEW = 0.02, 3


class Screen:
    """The kept rows. They only ever grow, and new ones go at the end."""

    def __init__(self, rowed: Rowed, design: Array) -> None:
        self._rowed, space = rowed, rowed.scaled.space
        self.kept: Indices = np.zeros(0, dtype=np.intp)
        nudge = np.random.default_rng(0).uniform(-0.02, 0.02, space.size)
        here = rowed.values(design, 0.0)[1]
        self._nudged = rowed.values(
            space.design(np.clip(space.point(design), space.lower + 0.03, space.upper - 0.03) + nudge), 0.0
        )[1]
        # A row that stays on its bound, whatever the design, could never be met once it is smoothed.
        self._idle = (np.abs(here - self._nudged) <= _SAME) & (np.abs(here) <= 1e-3)
        self._most = 50 + 3 * space.size
        faces, stability = rowed.scaled.loop.faces, len(rowed.scaled.limit_scales) - 1
        self._lazy = rowed.limit == stability
        worst = np.nan_to_num(np.maximum(here, self._nudged), nan=np.inf)
        self._add(worst, ~self._lazy & ~(self._idle & (here <= _SAME)) | (worst > _SAME), 1)
        on_input = np.append(~faces.on_state, np.zeros(stability + 1 - len(faces), dtype=bool))[rowed.limit]
        self._add(worst, on_input & (rowed.step == 0) & ~self._idle, 1)

    def widen(self, design: Array, excess: Array, tolerance: float) -> bool:
        """Keep the rows that are nearly broken. True if one that was left out is broken by more than `tolerance`."""
        left_out = np.ones(len(excess), dtype=bool)
        left_out[self.kept] = False
        if self._idle.any():
            self._idle &= self._rowed.values(design, 0.0)[1] <= _SAME
        left_out &= ~self._idle
        added = self._add(excess, left_out & (excess > np.where(self._lazy, 0.0, -_NEAR)), _FEW)
        return bool((excess[added] > tolerance).any())

    def _add(self, excess: Array, eligible: Mask, few: int) -> Indices:
        """The worst `few` eligible rows of each limit, but for mirror images of rows that are kept."""
        rowed, added = self._rowed, list[int]()
        twins, taken = rowed.scaled.twins[rowed.limit], np.zeros(len(rowed.scaled.limit_scales), dtype=int)
        seen: dict[tuple[int, int], list[int]] = {}
        for row in self.kept.tolist():
            seen.setdefault((twins[row], rowed.step[row]), []).append(row)
        candidates = np.flatnonzero(eligible)
        candidates = candidates[np.lexsort((-excess[candidates], rowed.limit[candidates]))]
        limits = rowed.limit[candidates]
        candidates = candidates[np.arange(len(limits)) - np.searchsorted(limits, limits) < 4 * few]
        for row in candidates[np.argsort(-excess[candidates].round(9), kind="stable")].tolist():
            if taken[rowed.limit[row]] == few or len(added) == self._most:
                continue
            alike = seen.setdefault((twins[row], rowed.step[row]), [])
            taken[rowed.limit[row]] += 1
            if not any(abs(excess[row] - excess[i]) + abs(self._nudged[row] - self._nudged[i]) <= _SAME for i in alike):
                alike.append(row)
                added.append(row)
        self.kept = np.append(self.kept, added).astype(np.intp)
        return np.array(added, dtype=np.intp)
