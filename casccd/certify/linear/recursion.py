"""The support values of z⁺ = F z + Σ W w, with each w in its own set at every step.

    ρ_k(l) = ρ_start(l Fᵏ) + Σ_{j<k} ρ_inflow(l Fʲ)

Bounds come in pairs on the last axis: ρ(l), then ρ(−l).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from casccd.arrays import Array, Indices, Mask
from casccd.certify.linear.leaps import Leaps
from casccd.certify.linear.matrices import extent, magnitude, orbit
from casccd.certify.settling import invariant_box
from casccd.loop.observability import observed
from casccd.sets import Box, ConvexSet

ONE = Box(1.0, 1.0)
# Entries of l Fᵏ held at once: 2 MB, which keeps memory flat in the number of steps.
_CHUNK = 250_000
# The tail looks no further ahead than this step, at which the rounding error of Fᵏ is still under a millionth.
_FURTHEST = 2**30
# The tail leaps on until the bound on the rest is within this share of that on the steps before it.
_CLOSE = 1e-4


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
    """z(0) is in the sum of the sets `start`, and z⁺ is in F z plus the sum of the sets `inflow`.

    Each of the sets `lasting` holds the states of its own nonzero rows for all time, if no inflow reaches them.
    """

    F: Any
    start: Sequence[Image]
    inflow: Sequence[Image]
    lasting: Sequence[Image] = ()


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
        return np.concatenate([self._advance(min(self._chunk, count - done)) for done in range(0, count, self._chunk)])

    def tail(self, needed_rows: Indices | slice = slice(None)) -> Array | None:
        """A bound for every step from `taken` on. It is infinite for a row that is not needed and may drift.

        Let a set Z hold z at every step. From any step m on, l·z ≤ ρ_Z(l Fᵐ) + (the inflow of m steps along l). That
        is loose until l Fᵐ is small, so `Leaps` bounds the steps from `taken` to ever later m, and the best m counts.
        """
        recursion = self.recursion
        needed = (magnitude(self.rows)[needed_rows] != 0).any(axis=0)
        seen = observed(magnitude(recursion.F) != 0, needed)
        whole = self._set_of_all_steps(seen)
        if whole is None:
            return None
        drifting = magnitude(self._upcoming)[0][:, ~seen].any(axis=1)
        leaps = Leaps(
            recursion.F * np.where(seen, 1.0, 0.0)[:, None],
            partial(self._extents, recursion.start),
            partial(self._extents, recursion.inflow),
            step=self.taken,
            rows=self._upcoming[0],
            forced=self._forced,
        )
        leapt = (total_extent(recursion.start, leaps.rows) + leaps.forced).max(axis=0)
        best = np.full(leapt.shape, np.inf)
        while True:
            rest = (total_extent(whole, leaps.rows) + leaps.forced).max(axis=0)
            best = np.fmin(best, np.maximum(leapt, rest))
            # `leapt` only grows, so no later m can gain more than this gap.
            worth_leaping = best - leapt > _CLOSE * np.abs(leapt).sum(axis=1, keepdims=True)
            if leaps.step > _FURTHEST or not worth_leaping[~drifting].any():
                return np.where(drifting[:, None], np.inf, best)
            leapt = np.maximum(leapt, leaps.advance())

    def _set_of_all_steps(self, seen: Mask) -> list[Image] | None:
        """Sets whose sum holds the states `seen` at every step, if any are found. No other state acts on those.

        Let the box |z| ≤ r hold steps 0 … m − 1, and let |Fᵐ| r + (the inflow of m steps) ≤ r. By induction it holds
        every step. A state in a lasting set needs no induction. m begins at `taken`, and is doubled until r is found.
        """
        identity = np.eye(len(seen))
        if self._hull is None:
            self._hull = Sweep(self.recursion, identity)
        hull = self._hull
        if hull.taken < self.taken:
            self._widest = np.maximum(self._widest, hull.advance(self.taken - hull.taken).max(axis=(0, 2)))
        inflow = hull._forced.max(axis=(0, 2))
        lasting = [image for image in self.recursion.lasting if not inflow[image.matrix.any(axis=1)].any()]
        kept = np.zeros(len(seen), dtype=bool)
        kept_radius = np.zeros(len(seen))
        for image in lasting:
            kept |= image.matrix.any(axis=1)
            kept_radius += image.extent(identity).max(axis=(0, 2))

        steps = self.taken
        power = hull._upcoming[0][seen][:, seen]
        inflow = inflow[seen]
        widest = self._widest[seen]
        while steps <= _FURTHEST and np.isfinite(widest).all():
            widest = np.where(kept[seen], kept_radius[seen], widest)
            size = magnitude(power)
            radius = invariant_box(partial(_next_radius, size, inflow, kept[seen]), widest)
            if radius is not None:
                half_widths = np.zeros(len(seen))
                half_widths[seen] = radius
                half_widths[kept] = 0.0
                return [Image(slice(None), Box.symmetric(half_widths)), *lasting]
            # Each of the next m steps is Fᵐ times one of the first m, plus the inflow of m steps.
            widest = np.maximum(widest, size @ widest + inflow)
            inflow = inflow + size @ inflow
            power = power @ power
            steps *= 2
        return None

    @cached_property
    def _chunk(self) -> int:
        """How many steps to hold at once."""
        matrices = [image.matrix for image in self.recursion.inflow if not isinstance(image.matrix, slice)]
        widest = max(matrix.shape[1] for matrix in (self.rows, *matrices))
        return max(1, _CHUNK // max(1, self.rows.shape[0] * widest))

    def _extents(self, images: Sequence[Image], stack: Any) -> Array:
        """`total_extent` of a stack of rows, a chunk at a time."""
        chunks = [stack[first : first + self._chunk] for first in range(0, stack.shape[0], self._chunk)]
        return np.concatenate([total_extent(images, chunk) for chunk in chunks], axis=1)

    def _gains(self, rows: Any) -> Array:
        """What the inflow adds to the bounds, for each of the next l Fʲ in turn."""
        return total_extent(self.recursion.inflow, rows)

    def _advance(self, count: int) -> Array:
        block = np.concatenate([self._upcoming, self._following(count)])
        rows = block[:-1]
        gained = np.cumsum(self._gains(rows), axis=1)
        before = np.concatenate([np.zeros_like(gained[:, :1]), gained[:, :-1]], axis=1)
        bounds = total_extent(self.recursion.start, rows) + self._forced[:, None] + before
        self._upcoming = block[-1:]
        self._forced = self._forced + gained[:, -1]
        self.taken += count
        return bounds.max(axis=0)


def _next_radius(size: Array, inflow: Array, kept: Mask, radius: Array) -> Array:
    """`size` r + `inflow`, or r for the states `kept`. A gain too small to change r in floating point still counts."""
    gain = (size - np.eye(len(size))) @ radius + inflow
    following = np.where(gain > 0, np.nextafter(radius + gain, np.inf), radius + gain)
    return np.where(kept, radius, following)
