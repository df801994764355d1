"""Axis-aligned boxes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from casccd.arrays import Array, Mask, MatrixLike, as_vector, is_symbolic, sized
from casccd.errors import ModelError, count, listing
from casccd.magnitudes import holds_quantity, in_signal_units, in_unit, negated, size_of
from casccd.sets.base import MEMBERSHIP_TOLERANCE, ConvexSet


@dataclass(frozen=True, eq=False)
class Box(ConvexSet):
    """{x : lower ≤ x ≤ upper}. A bound may be infinite in a safe set or an input set.

    Bounds may be quantities with units. A Problem converts them to the units of the signals that the box is over.
    """

    lower: MatrixLike
    upper: MatrixLike

    # Bounds that hold quantities stay as they were given, until `_in_units` makes a box of numbers.
    _has_units = False
    _from_radius = False

    def __post_init__(self) -> None:
        if holds_quantity(self.lower) or holds_quantity(self.upper):
            self._store(_has_units=True)
            return
        lower = as_vector(self.lower, "The Box's lower bound", infinite=True)
        upper = as_vector(self.upper, "The Box's upper bound", infinite=True)
        size = upper.shape[0] if lower.shape[0] == 1 else lower.shape[0]
        meaning = f"its lower bound has {size}"
        self._store(
            lower=sized(lower, size, "The Box's lower bound", meaning),
            upper=sized(upper, size, "The Box's upper bound", meaning),
        )
        if not self._is_symbolic:
            for i in np.flatnonzero((self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)):
                raise ModelError(
                    f"The Box is empty: its bounds are reversed in entry {i}, "
                    f"where lower is {self.lower[i]:g} and upper is {self.upper[i]:g}."
                )

    @classmethod
    def symmetric(cls, radius: MatrixLike) -> "Box":
        """{x : |x| ≤ radius}."""
        if holds_quantity(radius):
            box = cls(negated(radius), radius)
            box._store(_from_radius=True)
            return box
        radius = as_vector(radius, "The Box's radius", infinite=True)
        if not is_symbolic(radius) and (radius < 0).any():
            raise ModelError(f"The Box is empty: its radius is negative in entry {np.argmax(radius < 0)}.")
        return cls(-radius, radius)

    @property
    def dim(self) -> int:
        return max(size_of(self.lower), size_of(self.upper)) if self._has_units else self.lower.shape[0]

    def bounds(self) -> tuple[Array, Array]:
        return self._checked(self.lower), self.upper

    def _in_units(
        self, what: str, signals: Sequence[str], units: Mapping[str, str], *, difference: bool = False
    ) -> "Box":
        """The box over these signals, with its quantities as numbers in their units."""
        if not self._has_units:
            return self
        if self.dim != len(signals):
            raise ModelError(
                f"{what} has {count(self.dim, 'coordinate')} but must have {len(signals)} ({listing(signals)})."
            )
        difference = difference or self._from_radius
        lower = in_signal_units(self.lower, what, signals, units, difference=difference)
        upper = in_signal_units(self.upper, what, signals, units, difference=difference)
        return Box(lower, upper)

    def _checked(self, vectors: ArrayLike) -> Array:
        if self._has_units:
            raise ModelError(
                "This Box has bounds with units, so it has no numbers yet. Use the one that a Problem makes of it, "
                "such as problem.operating_region, or give it bare numbers, as with quantity.m_as(unit)."
            )
        return super()._checked(in_unit(vectors, "A direction or a point", unit=None))

    def _support(self, directions: Array) -> Array:
        """ρ(l) = Σ max(lᵢ lowerᵢ, lᵢ upperᵢ)."""
        if np.isfinite([self.lower, self.upper]).all():
            return np.maximum(directions, 0) @ self.upper + np.minimum(directions, 0) @ self.lower
        return (directions * self._support_point(directions)).sum(axis=-1)

    def _support_point(self, directions: Array) -> Array:
        either = np.where(np.isfinite(self.upper), self.upper, np.maximum(self.lower, 0.0))
        return np.where(directions < 0, self.lower, np.where(directions == 0, either, self.upper))

    def _contains(self, points: Array) -> Mask:
        slack = MEMBERSHIP_TOLERANCE * np.nan_to_num(np.abs([self.lower, self.upper]), posinf=0.0).max(axis=0)
        return ((points + slack >= self.lower) & (points - slack <= self.upper)).all(axis=-1)
