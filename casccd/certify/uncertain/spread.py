"""Matrices that depend on a box of parameters, as first-order Taylor models.

    M(ξ) ∈ M₀ + Σ ξᵢ Mᵢ ± error,   |ξ| ≤ 1

They take the place of arrays in the linear tube. A support value is convex in the affine part, so its largest value
over the box is at a corner; the error, which shrinks as the square of the box, is added on top.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from casccd.arrays import Array
from casccd.certify.linear.matrices import extent, magnitude, orbit
from casccd.loop.sampling import exponential
from casccd.sets import ConvexSet

# The series of the exponential is summed at a balanced norm of at most this, and cut after this degree.
_NORM = 0.125
_DEGREE = 8


class Spread:
    """`terms` stacks M₀, M₁, … on a first axis."""

    __array_ufunc__ = None  # NumPy leaves `array @ spread` and the like to the methods here.

    def __init__(self, terms: Array, error: Array) -> None:
        self.terms = terms
        self.error = error

    @classmethod
    def constant(cls, matrix: Array, parameters: int) -> "Spread":
        terms = np.zeros((1 + parameters, *matrix.shape))
        terms[0] = matrix
        return cls(terms, np.zeros(matrix.shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.error.shape

    def like(self, other: "Spread | Array") -> "Spread":
        return other if isinstance(other, Spread) else Spread.constant(other, len(self.terms) - 1)

    def copy(self) -> "Spread":
        return Spread(self.terms.copy(), self.error.copy())

    def reshape(self, *shape: int) -> "Spread":
        error = self.error.reshape(shape)
        return Spread(self.terms.reshape(len(self.terms), *error.shape), error)

    def __getitem__(self, index: Any) -> "Spread":
        axes = index if isinstance(index, tuple) else (index,)
        return Spread(self.terms[slice(None), *axes], self.error[index])

    def __add__(self, other: "Spread | Array") -> "Spread":
        other = self.like(other)
        error = self.error + other.error
        return Spread(self._terms(error.ndim) + other._terms(error.ndim), error)

    __radd__ = __add__

    def __mul__(self, factor: Array | float) -> "Spread":
        return Spread(self.terms * factor, self.error * np.abs(factor))

    def __rmatmul__(self, left: Array) -> "Spread":
        return Spread(left @ self._terms(left.ndim), np.abs(left) @ self.error)

    def __matmul__(self, right: "Spread | Array") -> "Spread":
        """The terms of first order in ξ are kept. All others, and all products with an error, join the error."""
        if not isinstance(right, Spread):
            return Spread(self._terms(right.ndim) @ right, self.error @ np.abs(right))
        axes = max(self.error.ndim, right.error.ndim)
        a = self._terms(axes)
        b = right._terms(axes)
        terms = a @ b[0]
        terms[1:] += a[0] @ b[1:]
        # ξᵢ² = ½ ± ½, and |ξᵢ ξⱼ| ≤ 1.
        squares = a[1:] @ b[1:] / 2
        terms[0] += squares.sum(axis=0)
        error = np.abs(squares).sum(axis=0) + np.abs(a).sum(axis=0) @ right.error + self.error @ magnitude(right)
        for i in range(2, len(a)):
            error += np.abs(a[i] @ b[1:i] + a[1:i] @ b[i]).sum(axis=0)
        return Spread(terms, error)

    def __array_function__(self, function: Any, types: Any, arguments: Sequence[Any], keywords: dict[str, int]) -> Any:
        if function is not np.concatenate:
            return NotImplemented
        parts = [self.like(part) for part in arguments[0]]
        axis = keywords.get("axis", 0)
        terms = np.concatenate([part.terms for part in parts], axis + 1)
        return Spread(terms, np.concatenate([part.error for part in parts], axis))

    def _terms(self, axes: int) -> Array:
        """The terms, ready to broadcast against a matrix with this many axes."""
        return self.terms.reshape(len(self.terms), *[1] * (axes - self.error.ndim), *self.shape)


@cache
def _corners(size: int) -> Array:
    return np.array(list(itertools.product((-1.0, 1.0), repeat=size)))


@magnitude.register
def _magnitude(matrix: Spread) -> Array:
    return np.abs(matrix.terms).sum(axis=0) + matrix.error


@extent.register
def _extent(rows: Spread, of: ConvexSet) -> Array:
    at_corners = rows.terms[0] + np.tensordot(_corners(len(rows.terms) - 1), rows.terms[1:], 1)
    return extent(at_corners, of)[0] + (rows.error @ np.abs(of.bounds()).max(axis=0))[..., None]


@exponential.register
def _exponential(matrix: Spread) -> Spread:
    """Scaling and squaring, with the rest of the series, at most |M|ᵈ⁺¹ e^{|M|} / (d + 1)!, added to the error."""
    size = magnitude(matrix)
    norm = np.abs(np.linalg.eigvals(size)).max() if np.isfinite(size).all() else 0.0
    squarings = int(np.ceil(np.log2(max(norm / _NORM, 1.0))))
    small = matrix * 0.5**squarings
    size = size * 0.5**squarings
    identity = np.eye(len(size))
    result = small * (1 / _DEGREE) + identity
    for term in range(_DEGREE - 1, 0, -1):
        result = small @ result * (1 / term) + identity
    result.error += np.linalg.matrix_power(size, _DEGREE + 1) @ np.abs(exponential(size)) / math.factorial(_DEGREE + 1)
    for _ in range(squarings):
        result = result @ result
    return result


@orbit.register
def _orbit(F: Spread, rows: Any) -> Callable[[int], Spread]:
    """Powers are formed by doubling. One step at a time, the error would grow with |F|ᵏ, even where Fᵏ dies out."""
    known = F.like(rows)[None]
    power = F
    given = 0

    def following(count: int) -> Spread:
        nonlocal known, power, given
        while known.shape[0] < given + count:
            known = np.concatenate([known, _product(known, power)])  # type: ignore[assignment]
            power = _product(power, power)
        given += count
        return known[given - count : given]

    return following


def _product(left: Spread, right: Spread) -> Spread:
    """`left @ right`, where a row of `right` that has overflowed spoils only the rows of `left` that use it."""
    overflowed = ~np.isfinite(magnitude(right)).all(axis=1)
    if not overflowed.any():
        return left @ right
    finite = right.copy()
    finite.terms[:, overflowed] = 0.0
    finite.error[overflowed] = 0.0
    result = left @ finite
    result.error[magnitude(left)[..., overflowed].any(axis=-1)] = np.inf
    return result
