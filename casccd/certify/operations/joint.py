"""Operations of several arguments, and the square, which is a product of one argument with itself."""

import numpy as np

from casccd.arrays import Array, Mask
from casccd.certify.operations.base import (
    Interval,
    Line,
    Rule,
    between,
    holds_zero,
    hull,
    magnitude,
    middle,
    multiply,
    power,
    radius,
)


class Product(Rule):
    """a b, which is its tangent at the middles plus the product of the two distances from there."""

    def range(self, *arguments: Interval) -> Interval:
        return multiply(*arguments)

    def fit(self, *arguments: Interval) -> Line:
        a, b = arguments
        return Line((middle(b), middle(a)), -middle(a) * middle(b), radius(a) * radius(b))


class Square(Rule):
    """a², which exceeds its tangent at the middle by 0 to radius²."""

    def range(self, *arguments: Interval) -> Interval:
        return power(arguments[0], 2.0)

    def fit(self, *arguments: Interval) -> Line:
        (a,) = arguments
        error = radius(a) ** 2 / 2
        return Line((2 * middle(a),), error - middle(a) ** 2, error)


class Select(Rule):
    """a if c else b, for the arguments (c, a, b), where c is 0 or 1. That is b + c (a − b).

    A branch that is not taken has no effect, even if it is NaN.
    """

    @staticmethod
    def taken(c: Interval) -> tuple[Mask, Mask]:
        """Where a may be taken, and where b may. The test is halfway between 0 and 1, so rounding cannot tip it."""
        return ~(c[1] < 0.5), ~(c[0] > 0.5)

    def range(self, *arguments: Interval) -> Interval:
        c, a, b = arguments
        low, high = hull(a, b)
        return self._pick(c, a[0], b[0], either=low), self._pick(c, a[1], b[1], either=high)

    def fit(self, *arguments: Interval) -> Line:
        """With d = a − b, the value is (a + b)/2 + (c − ½) middle(d) + (c − ½)(d − middle(d))."""
        c, a, b = arguments
        gap = self._pick(c, 0.0, 0.0, either=middle(a) - middle(b))
        share = self._pick(c, 1.0, 0.0, either=0.5)
        error = self._pick(c, 0.0, 0.0, either=(radius(a) + radius(b)) / 2)
        return Line((gap, share, 1 - share), -gap / 2, error)

    def _pick(self, c: Interval, a: Array | float, b: Array | float, *, either: Array | float) -> Array:
        takes_a, takes_b = self.taken(c)
        return np.select([np.isnan(c[0] + c[1]), ~takes_b, ~takes_a], [np.nan, a, b], either)


class Angle(Rule):
    """atan2(y, x). It jumps from π to −π across the ray y = 0, x ≤ 0, and a box that meets the ray gets all of that."""

    def range(self, *arguments: Interval) -> Interval:
        """Seen from the origin, a box off the ray lies between two of its corners."""
        y, x = arguments
        low, high = hull(*(between(np.arctan2(y[0], side), np.arctan2(y[1], side)) for side in x))
        jumps = self._meets_ray(y, x)
        return np.where(jumps, -np.pi, low), np.where(jumps, np.pi, high)

    def fit(self, *arguments: Interval) -> Line:
        """The tangent at the middle, or a level line if that is closer. The Hessian has the norm 1/(x² + y²)."""
        y, x = arguments
        nearest = magnitude(y)[0] ** 2 + magnitude(x)[0] ** 2
        error = (radius(y) ** 2 + radius(x) ** 2) / nearest / 2
        values = self.range(y, x)
        tangent = ~self._meets_ray(y, x) & (error <= radius(values))
        distance = middle(y) ** 2 + middle(x) ** 2
        return Line(
            slopes=(np.where(tangent, middle(x) / distance, 0.0), np.where(tangent, -middle(y) / distance, 0.0)),
            offset=np.where(tangent, np.arctan2(middle(y), middle(x)), middle(values)),
            error=np.where(tangent, error, radius(values)),
        )

    @staticmethod
    def _meets_ray(y: Interval, x: Interval) -> Mask:
        return holds_zero(y) & (x[0] <= 0)
