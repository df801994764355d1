"""The bounds that every operation gives. An interval is a pair (lower, upper) of arrays, and is NaN where undefined."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from casccd.arrays import Array, Mask

Interval = tuple[Array, Array]


class Line(NamedTuple):
    """|value − Σ slopes[i] · argument[i] − offset| ≤ error."""

    slopes: tuple[Array, ...]
    offset: Array
    error: Array


class Rule(ABC):
    """Bounds on one operation, which hold while each argument lies in its interval."""

    @abstractmethod
    def range(self, *arguments: Interval) -> Interval:
        """lower ≤ value ≤ upper. It is not finite at a pole or outside the domain."""

    @abstractmethod
    def fit(self, *arguments: Interval) -> Line:
        """A line close to the value. It means nothing where `range` is not finite."""

    def trouble(self, *arguments: Interval) -> str:
        """Why there is no finite bound."""
        return "The bound on a value overflowed."


def middle(a: Interval) -> Array:
    return (a[0] + a[1]) / 2


def radius(a: Interval) -> Array:
    return (a[1] - a[0]) / 2


def between(first: Array, second: Array) -> Interval:
    return np.minimum(first, second), np.maximum(first, second)


def hull(a: Interval, b: Interval) -> Interval:
    return np.minimum(a[0], b[0]), np.maximum(a[1], b[1])


def holds_zero(a: Interval) -> Mask:
    return (a[0] <= 0) & (a[1] >= 0)


def magnitude(a: Interval) -> Interval:
    """The range of |a|."""
    low, high = between(np.abs(a[0]), np.abs(a[1]))
    return np.where(holds_zero(a), 0.0, low), high


def scaled(factor: float, a: Interval) -> Interval:
    return between(factor * a[0], factor * a[1])


def shifted(term: float, a: Interval) -> Interval:
    return term + a[0], term + a[1]


def multiply(a: Interval, b: Interval) -> Interval:
    return hull(between(a[0] * b[0], a[0] * b[1]), between(a[1] * b[0], a[1] * b[1]))


def power(a: Interval, exponent: float) -> Interval:
    """A power is monotone on each side of zero, so its extremes are at the ends or at zero."""
    low, high = between(a[0] ** exponent, a[1] ** exponent)
    if exponent < 0:
        pole = holds_zero(a)
        return np.where(pole, np.nan, low), np.where(pole, np.nan, high)
    if exponent > 0:
        low = np.where(holds_zero(a), np.minimum(low, 0.0), low)
    return low, high
