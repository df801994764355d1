"""Functions of one argument that are made of straight pieces."""

from dataclasses import dataclass

import numpy as np

from casccd.arrays import Array
from casccd.certify.operations.base import Interval, Line, Rule, middle, radius


@dataclass(frozen=True, eq=False)
class Polyline(Rule):
    """A continuous function that is slopes[i] · x + offsets[i] between knots[i − 1] and knots[i].

    The first and the last piece have no end. Less any line, it has its extremes at the knots or at an interval's ends.
    """

    knots: Array
    slopes: Array
    offsets: Array

    @classmethod
    def clip(cls, lower: float, upper: float) -> "Polyline":
        """min(max(x, lower), upper). Either limit may be infinite."""
        lower = min(lower, upper)
        return cls(np.array([lower, upper]), np.array([0.0, 1.0, 0.0]), np.array([lower, 0.0, upper]))

    @classmethod
    def through(cls, grid: Array, values: Array) -> "Polyline":
        """Interpolates the points, and extends the outer pieces."""
        slopes = np.diff(values) / np.diff(grid)
        return cls(grid[1:-1], slopes, values[:-1] - slopes * grid[:-1])

    def range(self, *arguments: Interval) -> Interval:
        values = self._value(self._corners(*arguments))
        return values.min(axis=-1), values.max(axis=-1)

    def fit(self, *arguments: Interval) -> Line:
        """The piece itself, with no error, where the interval lies in one. Elsewhere, parallel to the chord."""
        (a,) = arguments
        corners = self._corners(a)
        values = self._value(corners)
        chord = (values[..., -1] - values[..., 0]) / (a[1] - a[0])
        gaps = values - chord[..., None] * corners
        residual = gaps.min(axis=-1), gaps.max(axis=-1)
        piece = np.searchsorted(self.knots, a[0], side="right")
        straight = piece >= np.searchsorted(self.knots, a[1], side="left")
        return Line(
            slopes=(np.where(straight, self.slopes[piece], chord),),
            offset=np.where(straight, self.offsets[piece], middle(residual)),
            error=np.where(straight, 0.0, radius(residual)),
        )

    def _value(self, x: Array) -> Array:
        piece = np.searchsorted(self.knots, x)
        return self.slopes[piece] * x + self.offsets[piece]

    def _corners(self, a: Interval) -> Array:
        """The lower end, the knots within the interval, and the upper end, along a new last axis."""
        return np.clip(np.r_[-np.inf, self.knots, np.inf], np.expand_dims(a[0], -1), np.expand_dims(a[1], -1))


@dataclass(frozen=True)
class Jump(Rule):
    """`below` for x < 0 and 1 for x > 0. At zero it may be anything between the two, as a Filippov solution needs."""

    below: float

    def range(self, *arguments: Interval) -> Interval:
        ((low, high),) = arguments
        undefined = np.where(np.isnan(low + high), np.nan, 0.0)
        return np.where(low > 0, 1.0, self.below) + undefined, np.where(high < 0, self.below, 1.0) + undefined

    def fit(self, *arguments: Interval) -> Line:
        """Level: no slope makes the error less than half the jump, and a steep one would make a flow stiff."""
        values = self.range(*arguments)
        return Line((np.zeros_like(values[0]),), middle(values), radius(values))
