"""The support values of z⁺ = F z + Σ W w, with each w in its own set at every step.

    ρ_k(l) = ρ_start(l Fᵏ) + Σ_{j<k} ρ_inflow(l Fʲ)

Bounds come in pairs on the last axis: ρ(l), then ρ(−l).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from casccd.arrays import Array, Indices
from casccd.certify.linear.matrices import extent, magnitude, orbit
from casccd.certify.settling import invariant_box
from casccd.loop.observability import observed
from casccd.sets import Box, ConvexSet

ONE = Box(1.0, 1.0)
# Entries of l Fᵏ held at once: 2 MB, which keeps memory flat in the number of steps.
_CHUNK = 250_000


@dataclass(frozen=True, eq=False)
class Image:
    """Σᵢ Wᵢ Sᵢ, for copies Sᵢ of one set and `matrix` = [W₁ W₂ …]. A slice stands for those columns of the identity."""

    matrix: Any
    of: ConvexSet

    def extent(self, rows: Any) -> Array:
        """ρ(l) and ρ(−l) of the sum, for each row l."""
        image = rows[..., self.matrix] if isinstance(self.matrix, slice) else rows @ self.matrix
        if self._side_by_side is not None:
            return extent(image, self._side_by_side)
        copies = image.reshape(*image.shape[:-1], image.shape[-1] // self.of.dim, self.of.dim)
        return extent(copies, self.of).sum(axis=-2)

    @cached_property
    def _side_by_side(self) -> ConvexSet | None:
        """All the copies as one set, where that is simple."""
        if isinstance(self.matrix, slice) or self.matrix.shape[1] == self.of.dim:
            return self.of
        copies = self.matrix.shape[1] // self.of.dim
        return Box(*np.tile(self.of.bounds(), copies)) if isinstance(self.of, Box) else None


def total_extent(images: Sequence[Image], rows: Any) -> Any:
    return sum(image.extent(rows) for image in images if image.of.dim)


@dataclass(frozen=True, eq=False)
class Recursion:
    """z(0) is in the sum of the sets `start`, and z⁺ is in F z plus the sum of the sets `inflow`."""

    F: Any
    start: Sequence[Image]
    inflow: Sequence[Image]


class Sweep:
    """Bounds on rows·z + a direct term, step after step."""

    def __init__(self, recursion: Recursion, rows: Any, direct: Array | float = 0.0) -> None:
        self.recursion = recursion
        self.rows = rows
        self.taken = 0
        self._following = orbit(recursion.F, rows)
        self._upcoming = self._following(1)
        self._forced: Any = direct + np.zeros((1, rows.shape[0], 2))
        self._hull: Sweep | None = None
        self._widest = np.zeros(rows.shape[1])

    def advance(self, count: int) -> Array:
        """The bounds at the next `count` steps, as steps × rows × 2."""
        matrices = [image.matrix for image in self.recursion.inflow if not isinstance(image.matrix, slice)]
        widest = max(matrix.shape[1] for matrix in (self.rows, *matrices))
        chunk = max(1, _CHUNK // max(1, self.rows.shape[0] * widest))
        return np.concatenate([self._advance(min(chunk, count - done)) for done in range(0, count, chunk)])

    def tail(self, needed_rows: Indices | slice = slice(None)) -> Array | None:
        """A bound for every step from m = `taken` on. It is infinite for a row that is not needed and may drift.

        Let the box |z| ≤ r hold steps 0 … m − 1, and let |Fᵐ| r + (the inflow of m steps) ≤ r. Then the box holds
        every step, and l·z ≤ |l Fᵐ| r + (the inflow of m steps along l) from step m on.
        """
        if self._hull is None:
            self._hull = Sweep(self.recursion, np.eye(self.rows.shape[1]))
        hull = self._hull
        if hull.taken < self.taken:
            self._widest = np.maximum(self._widest, hull.advance(self.taken - hull.taken).max(axis=(0, 2)))
        needed = (magnitude(self.rows)[needed_rows] != 0).any(axis=0)
        seen = observed(magnitude(self.recursion.F) != 0, needed)
        power = magnitude(hull._upcoming)[0][np.ix_(seen, seen)]
        inflow = hull._forced.max(axis=(0, 2))[seen]
        radius = invariant_box(lambda box: power @ box + inflow, self._widest[seen])
        if radius is None:
            return None
        reach = magnitude(self._upcoming)[0]
        free = np.where(reach[:, ~seen].any(axis=1), np.inf, reach[:, seen] @ radius)
        return self._forced.max(axis=0) + free[:, None]

    def _advance(self, count: int) -> Array:
        block = np.concatenate([self._upcoming, self._following(count)])
        rows = block[:-1]
        gained = np.cumsum(total_extent(self.recursion.inflow, rows), axis=1)
        before = np.concatenate([np.zeros_like(gained[:, :1]), gained[:, :-1]], axis=1)
        bounds = total_extent(self.recursion.start, rows) + self._forced[:, None] + before
        self._upcoming = block[-1:]
        self._forced = self._forced + gained[:, -1]
        self.taken += count
        return bounds.max(axis=0)
