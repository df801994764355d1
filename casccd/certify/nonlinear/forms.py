"""Quantities as polynomials of degree two in symbols that range over [−1, 1].

A form is one row of coefficients over these columns, each of which lies in [−1, 1] but the first, which is 1:

    centre | symbols ξᵢ | pairs of tracked symbols: ξᵢ ξⱼ for i > j, and 2 ξᵢ² − 1 | errors

A symbol is something that nature picks: the start, an uncertain parameter, a disturbance at one step. An error stands
for the remainder of one operation. With no tracked symbol, this is affine arithmetic and the set is a zonotope.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from casccd.arrays import Array, Indices, Mask
from casccd.certify.intervals import Interval


@dataclass(frozen=True, eq=False)
class Shape:
    """A convex set within the cube, to which `size` consecutive symbols are confined.

    `support` takes directions with the axes (piece, row, block, coordinate).
    """

    size: int
    support: Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Basis:
    """For each symbol: whether its pairs are kept, the block that it came with, and its shape, or −1 for the cube.

    Block 0 lasts for the whole run. Later blocks are disturbances, in the order of time.
    """

    tracked: Mask
    block: Indices
    shape: Indices
    shapes: tuple[Shape, ...] = ()

    @cached_property
    def columns(self) -> Indices:
        """The columns of the tracked symbols."""
        return 1 + np.flatnonzero(self.tracked)

    @cached_property
    def symbols(self) -> slice:
        return slice(1, 1 + len(self.tracked))

    @cached_property
    def pairs(self) -> slice:
        return slice(self.symbols.stop, self.symbols.stop + len(pairing(len(self.columns))[0]))

    @cached_property
    def errors(self) -> slice:
        return slice(self.pairs.stop, None)

    def spared(self, linear: Array) -> Array | float:
        """How much less than ‖linear‖₁ the symbols can add, because of their shapes."""
        total: Array | float = 0.0
        for i, shape in enumerate(self.shapes):
            blocks = linear[..., self.shape == i].reshape(
                *linear.shape[:2], np.sum(self.shape == i) // shape.size, shape.size
            )
            total = total + (size(blocks) - shape.support(blocks)).sum(axis=-1)
        return total


@cache
def pairing(count: int) -> tuple[Indices, Indices, Indices]:
    """The two members of each pair, and the pair of each two members. More symbols add pairs at the end."""
    first, second = np.tril_indices(count)
    table = np.zeros((count, count), dtype=np.intp)
    table[first, second] = table[second, first] = np.arange(len(first))
    return first, second, table


def size(coefficients: Array) -> Array:
    return np.add.reduce(np.abs(coefficients), axis=-1)


def padded(data: Array, width: int) -> Array:
    """The same forms, with zeros for errors that came later."""
    if data.shape[-1] == width:
        return data
    return np.concatenate([data, np.zeros((*data.shape[:-1], width - data.shape[-1]))], axis=-1)


def boxed(data: Array, radius: Array) -> Array:
    """The forms, with one new error of this size in each row."""
    return np.concatenate([data, radius[..., None] * np.eye(radius.shape[-1])], axis=-1)


def span(basis: Basis, data: Array) -> Interval:
    """A quick range, that takes each column by itself."""
    linear, radius = data[..., basis.symbols], size(data[..., 1:])
    if not basis.shapes:
        return data[..., 0] - radius, data[..., 0] + radius
    return data[..., 0] - radius + basis.spared(-linear), data[..., 0] + radius - basis.spared(linear)


@dataclass(frozen=True, eq=False)
class Forms:
    """`data` has the axes (piece, row, column). Each row is also known to lie between `low` and `high`."""

    basis: Basis
    data: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, basis: Basis, data: Array) -> "Forms":
        return cls(basis, data, *span(basis, data))

    @property
    def width(self) -> int:
        return self.data.shape[-1]

    def rows(self, which: slice | Indices) -> "Forms":
        return Forms(self.basis, self.data[:, which], self.low[:, which], self.high[:, which])

    def with_rows(self, which: slice, new: "Forms") -> "Forms":
        """`new` has the same basis, and may have more errors."""
        data = padded(self.data, new.width) if new.width > self.width else self.data.copy()
        low, high = self.low.copy(), self.high.copy()
        data[:, which], low[:, which], high[:, which] = padded(new.data, data.shape[-1]), new.low, new.high
        return Forms(self.basis, data, low, high)

    def mapped(self, matrix: Array) -> "Forms":
        plus, minus = np.maximum(matrix, 0).T, np.minimum(matrix, 0).T
        return Forms(
            self.basis, matrix @ self.data, self.low @ plus + self.high @ minus, self.high @ plus + self.low @ minus
        )

    def bounds(self) -> Interval:
        """A close range of each row."""
        low, high = span(self.basis, self.data)
        if len(self.basis.columns):
            below, above = self._about_vertices()
            low, high = np.maximum(low, below), np.minimum(high, above)
        return np.maximum(low, self.low), np.minimum(high, self.high)

    def _about_vertices(self) -> Interval:
        """Exact where no slope changes its sign over the cube.

        With ξᵢ = sign(slopeᵢ) (1 − tᵢ) and tᵢ tⱼ ≤ (tᵢ² + tⱼ²)/2, a form exceeds its value at the vertex t = 0 by at
        most Σ max (bᵢ tᵢ² − aᵢ tᵢ), over 0 ≤ tᵢ ≤ 2.
        """
        basis, data = self.basis, self.data
        slopes, table = data[..., basis.columns], pairing(len(basis.columns))[2]
        signs, pairs = np.where(slopes < 0, -1.0, 1.0), data[..., basis.pairs]
        matrix, diagonal = np.take(pairs, table, axis=-1), pairs[..., table.diagonal()]
        mixed = signs * (matrix @ signs[..., None])[..., 0] - diagonal
        mixed_size = np.abs(matrix, out=matrix) @ np.ones(len(table)) - np.abs(diagonal)
        first_order = size(data[..., basis.symbols]) + size(data[..., basis.errors])
        ends = []
        for side in (-1.0, 1.0):
            a = np.abs(slopes) + side * (mixed + 4 * diagonal)
            b = 2 * side * diagonal + (mixed_size + side * mixed) / 4
            t = np.where(b < 0, np.clip(a / np.where(b < 0, 2 * b, 1.0), 0, 2), 2.0)
            gain = side * (mixed / 2 + diagonal) + np.maximum(t * (b * t - a), 0)
            ends.append(data[..., 0] + side * (first_order + gain.sum(axis=-1)))
        return ends[0], ends[1]

    def with_block(self, count: int, shape: int, *, tracked: bool) -> "Forms":
        """The same forms over `count` more symbols, which come last."""
        old, data = self.basis, self.data
        basis = Basis(
            np.append(old.tracked, np.full(count, tracked)),
            np.append(old.block, np.full(count, old.block.max(initial=0) + 1)),
            np.append(old.shape, np.full(count, shape)),
            old.shapes,
        )
        wider = np.zeros((*data.shape[:2], self.width + basis.pairs.stop - old.pairs.stop))
        wider[..., : old.symbols.stop] = data[..., : old.symbols.stop]
        wider[..., old.pairs.start + count : old.pairs.stop + count] = data[..., old.pairs]
        wider[..., basis.errors] = data[..., old.errors]
        return Forms(basis, wider, self.low, self.high)

    def forgetting(self, tracked: int, kept: int) -> "Forms":
        """At most this many disturbance symbols stay tracked, and stay symbols. The other columns become errors."""
        old = self.basis
        still_kept = _latest(old.block, np.ones_like(old.tracked), kept)
        still_tracked = _latest(old.block, old.tracked, tracked) & still_kept
        if still_kept.all() and (still_tracked == old.tracked).all():
            return self
        first, second, _ = pairing(len(old.columns))
        among = still_tracked[old.tracked]
        stays = np.concatenate([[True], still_kept, among[first] & among[second]])
        order = np.append(np.argsort(~stays, kind="stable"), np.arange(len(stays), self.width))
        basis = Basis(still_tracked[still_kept], old.block[still_kept], old.shape[still_kept], old.shapes)
        return Forms(basis, np.take(self.data, order, axis=-1), self.low, self.high)

    def reduced(self, most: int) -> "Forms":
        """With more than `most` errors, all but the largest half are boxed along their principal axes."""
        errors = self.data[..., self.basis.errors]
        if errors.shape[-1] <= most:
            return self
        unit = np.nan_to_num(errors / size(errors)[..., None])
        order = np.argsort(np.square(unit).sum(axis=1), axis=-1)[:, None]
        small = np.take_along_axis(unit, order[..., : -(most // 2)], axis=-1)
        axes = np.linalg.eigh(small @ small.swapaxes(1, 2))[1]
        box = size(errors)[..., None] * axes * size(axes.swapaxes(1, 2) @ small)[:, None]
        large = np.take_along_axis(errors, order[..., -(most // 2) :], axis=-1)
        return dataclasses.replace(self, data=np.concatenate([self.data[..., : self.basis.pairs.stop], large, box], -1))


def _latest(block: Indices, among: Mask, most: int) -> Mask:
    """Of the symbols `among`, those of block 0 and of the latest whole blocks that have at most `most` in all."""
    passing = block[among & (block > 0)]
    return among if len(passing) <= most else among & ((block == 0) | (block > passing[-most - 1]))
