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

# A reduction leaves this share of the errors that are allowed, so that the next is some steps away.
_KEPT_SHARE = 0.75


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
        tracked = len(self.columns)
        return slice(self.symbols.stop, self.symbols.stop + tracked * (tracked + 1) // 2)

    @cached_property
    def errors(self) -> slice:
        return slice(self.pairs.stop, None)

    def spared(self, linear: Array) -> Array | float:
        """A number s with linear · ξ ≤ ‖linear‖₁ − s for all symbols ξ within their shapes."""
        total: Array | float = 0.0
        for i, shape in enumerate(self.shapes):
            confined = linear[..., self.shape == i]
            blocks = confined.reshape(*linear.shape[:2], confined.shape[-1] // shape.size, shape.size)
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
    """‖c‖₁ along the last axis: |c · ξ| ≤ size(c) wherever each |ξᵢ| ≤ 1."""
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
    """A quick range that holds each form: its centre ± the size of its other columns, less what shapes spare."""
    centre = data[..., 0]
    radius = size(data[..., 1:])
    if not basis.shapes:
        return centre - radius, centre + radius
    linear = data[..., basis.symbols]
    return centre - radius + basis.spared(-linear), centre + radius - basis.spared(linear)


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
        """The forms with these rows replaced. `new` has the same basis, and may have more errors."""
        data = padded(self.data, new.width) if new.width > self.width else self.data.copy()
        low = self.low.copy()
        high = self.high.copy()
        data[:, which] = padded(new.data, data.shape[-1])
        low[:, which] = new.low
        high[:, which] = new.high
        return Forms(self.basis, data, low, high)

    def mapped(self, matrix: Array) -> "Forms":
        """The forms of `matrix` times the rows."""
        plus = np.maximum(matrix, 0).T
        minus = np.minimum(matrix, 0).T
        low = self.low @ plus + self.high @ minus
        high = self.high @ plus + self.low @ minus
        return Forms(self.basis, matrix @ self.data, low, high)

    def bounds(self) -> Interval:
        """A close range that holds each row: the tightest of all that are known."""
        low, high = span(self.basis, self.data)
        if len(self.basis.columns):
            below, above = self._about_vertices()
            low = np.maximum(low, below)
            high = np.minimum(high, above)
        return np.maximum(low, self.low), np.minimum(high, self.high)

    def _about_vertices(self) -> Interval:
        """A range that holds each row, and is exact where no slope changes its sign over the cube.

        With ξᵢ = sign(slopeᵢ) (1 − tᵢ) and tᵢ tⱼ ≤ (tᵢ² + tⱼ²)/2, a form exceeds its value at the vertex t = 0 by at
        most Σ max (bᵢ tᵢ² − aᵢ tᵢ), over 0 ≤ tᵢ ≤ 2. The lower end is the same for the form's negative.
        """
        basis = self.basis
        data = self.data
        slopes = data[..., basis.columns]
        signs = np.where(slopes < 0, -1.0, 1.0)
        table = pairing(len(basis.columns))[2]
        matrix = np.take(data[..., basis.pairs], table, axis=-1)
        diagonal = data[..., basis.pairs.start + table.diagonal()]
        # For each symbol, its pairs with the others: their sum at the vertex, and their size.
        mixed = signs * (matrix @ signs[..., None])[..., 0] - diagonal
        mixed_size = np.abs(matrix, out=matrix) @ np.ones(len(table)) - np.abs(diagonal)
        first_order = size(data[..., basis.symbols]) + size(data[..., basis.errors])

        def end(side: float) -> Array:
            a = np.abs(slopes) + side * (mixed + 4 * diagonal)
            b = 2 * side * diagonal + (mixed_size + side * mixed) / 4
            summit = np.divide(a, 2 * b, out=np.full_like(a, 2.0), where=b < 0)
            t = np.clip(summit, 0, 2)
            at_vertex = side * (mixed / 2 + diagonal)
            beyond_vertex = np.maximum(t * (b * t - a), 0)
            return data[..., 0] + side * (first_order + (at_vertex + beyond_vertex).sum(axis=-1))

        return end(-1.0), end(1.0)

    def with_block(self, count: int, shape: int, *, tracked: bool) -> "Forms":
        """The same forms over `count` more symbols, which come last."""
        old = self.basis
        basis = Basis(
            tracked=np.append(old.tracked, np.full(count, tracked)),
            block=np.append(old.block, np.full(count, old.block.max(initial=0) + 1)),
            shape=np.append(old.shape, np.full(count, shape)),
            shapes=old.shapes,
        )
        wider = np.zeros((*self.data.shape[:2], self.width + basis.pairs.stop - old.pairs.stop))
        wider[..., : old.symbols.stop] = self.data[..., : old.symbols.stop]
        wider[..., old.pairs.start + count : old.pairs.stop + count] = self.data[..., old.pairs]
        wider[..., basis.errors] = self.data[..., old.errors]
        return Forms(basis, wider, self.low, self.high)

    def forgetting(self, tracked: int, kept: int) -> "Forms":
        """The same forms, with at most `kept` disturbance symbols, of which at most `tracked` keep their pairs.

        The other columns become errors. Each lies in [−1, 1], so the forms lose no value.
        """
        old = self.basis
        still_kept = _latest(old.block, np.ones_like(old.tracked), kept)
        still_tracked = _latest(old.block, old.tracked, tracked) & still_kept
        if still_kept.all() and (still_tracked == old.tracked).all():
            return self
        first, second, _ = pairing(len(old.columns))
        among = still_tracked[old.tracked]
        stays = np.concatenate([[True], still_kept, among[first] & among[second]])
        order = np.concatenate([np.flatnonzero(stays), np.flatnonzero(~stays), np.arange(len(stays), self.width)])
        basis = Basis(
            tracked=still_tracked[still_kept],
            block=old.block[still_kept],
            shape=old.shape[still_kept],
            shapes=old.shapes,
        )
        return Forms(basis, np.take(self.data, order, axis=-1), self.low, self.high)

    def reduced(self, most: int) -> "Forms":
        """Forms with fewer errors, if these have over `most`. At the same symbols, they take every value of these."""
        errors = self.data[..., self.basis.errors]
        if errors.shape[-1] <= most:
            return self
        fewer = _merged(errors, int(_KEPT_SHARE * most) - errors.shape[1])
        polynomial = self.data[..., : self.basis.errors.start]
        return dataclasses.replace(self, data=np.concatenate([polynomial, fewer], axis=-1))


def _merged(errors: Array, count: int) -> Array:
    """For each piece, `count` columns and one more for each row, whose zonotope holds that of the columns of `errors`.

    For any matrices D and C, and any orthogonal Q, with R = E − D C and |ε| ≤ 1,

        E ε = D (C ε) + Q (Qᵀ R ε),   |C ε| ≤ size(C),   |Qᵀ R ε| ≤ size(Qᵀ R).

    The choice of them affects only how tight that is. A loop turns its errors towards a few directions, so each column
    of E is projected on a nearly parallel one of D, and little is left in R. A box about whole columns would be boxed
    again at each reduction, and grow each time.
    """
    scale = size(errors)[..., None]
    E = np.nan_to_num(errors / scale)
    members = _bundles(E, count)
    D = _normalised(E @ _transposed(members))
    C = np.abs(members) * (_transposed(D) @ E)
    R = E - D @ C
    Q = np.linalg.eigh(R @ _transposed(R))[1]
    return scale * np.concatenate([D * size(C)[:, None], Q * size(_transposed(Q) @ R)[:, None]], axis=-1)


def _bundles(columns: Array, count: int) -> Array:
    """A row for each of `count` bundles of nearly parallel columns: ±1 for a member, by the way that it points.

    The columns that lead a bundle are those that stand out most from the line of every longer one.
    """
    lengths = np.linalg.norm(columns, axis=1)
    units = _normalised(columns)
    cosines = _transposed(units) @ units
    cosines *= lengths[..., None] > lengths[:, None]
    nearest_longer = np.abs(cosines, out=cosines).max(axis=1)
    squared_distance = lengths**2 * (1 - nearest_longer**2)
    leaders = np.take_along_axis(units, np.argsort(-squared_distance)[:, None, :count], axis=-1)
    to_leaders = _transposed(units) @ leaders
    nearest = np.abs(to_leaders).argmax(axis=-1, keepdims=True)
    members = np.zeros_like(to_leaders)
    np.put_along_axis(members, nearest, np.sign(np.take_along_axis(to_leaders, nearest, axis=-1)), axis=-1)
    return _transposed(members)


def _normalised(columns: Array) -> Array:
    return columns / (np.linalg.norm(columns, axis=1, keepdims=True) + 1e-150)


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _latest(block: Indices, among: Mask, most: int) -> Mask:
    """Of the symbols `among`, those of block 0 and of the latest whole blocks that have at most `most` in all."""
    passing = block[among & (block > 0)]
    if len(passing) <= most:
        return among
    return among & ((block == 0) | (block > passing[-most - 1]))
