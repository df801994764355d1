"""Sets from which a relaxed tube starts. A tube asks of them only their support."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casccd.arrays import Array
from casccd.sets import ConvexSet

# Generators that a zonotope keeps, for each of its coordinates, and those that all the zonotopes of a hull share.
_KEPT = 24
_KEPT_IN_ALL = 128
# A hull of more zonotopes than this has neighbours joined, into the second number of them.
_MOST_PARTS = 32
_JOINED = 16
# A parameter that varies by less than this share of its value is fixed but for rounding, and nothing leans on it.
_FIXED = 1e-9


class ZonotopeHull:
    """The convex hull of zonotopes, each given as the columns (centre, generators)."""

    def __init__(self, zonotopes: Sequence[Array]) -> None:
        self.dim = len(zonotopes[0])
        self._parts = [(columns[:, 0], columns[:, 1:]) for columns in zonotopes]

    def bounds(self) -> tuple[Array, Array]:
        axes = np.eye(self.dim)
        return -self._support(-axes), self._support(axes)

    def _support(self, directions: Array) -> Array:
        values = [directions @ centre + np.abs(directions @ spread).sum(axis=-1) for centre, spread in self._parts]
        return np.max(values, axis=0)


@dataclass(frozen=True, eq=False)
class LaterStart:
    """At `step`, every run's z is in `rest` + `lean` (θ − the middle of θ's range), for its own parameters θ."""

    rest: ZonotopeHull
    lean: Array
    step: int

    @classmethod
    def of(cls, zonotopes: Sequence[Array], middle: Array, step: int) -> "LaterStart":
        """From zonotopes that together hold (z, θ). Any lean is sound.

        The one of least squares keeps what a hull alone would lose: that a state is near its own setpoint.
        """
        order = len(zonotopes[0]) - len(middle)
        centred = [
            np.column_stack([each[:, 0] - np.append(np.zeros(order), middle), each[:, 1:]]) for each in zonotopes
        ]
        mean = np.mean([each[:, 0] for each in centred], axis=0)
        spread = np.hstack([np.column_stack([each[:, 0] - mean, each[:, 1:]]) for each in centred])
        sizes = np.abs(spread[order:]).max(axis=1, keepdims=True, initial=0.0)
        scale = np.where(sizes > _FIXED * np.abs(middle)[:, None], sizes, np.inf)
        lean = (np.linalg.lstsq((spread[order:] / scale).T, spread[:order].T)[0] / scale).T
        rests = [each[:order] - lean @ each[order:] for each in centred]
        kept = _KEPT_IN_ALL // len(rests)
        if len(rests) > _MOST_PARTS:
            groups = np.array_split(np.arange(len(rests)), _JOINED)
            rests = [joined([rests[i] for i in group]) for group in groups]
        elif kept < _KEPT:
            rests = [simplified(rest, kept) for rest in rests]
        return cls(ZonotopeHull(rests), lean, step)


class Moved:
    """The set `of`, less `origin` in its first coordinates."""

    def __init__(self, of: ConvexSet, origin: Array) -> None:
        self.dim = of.dim
        self._of = of
        self._origin = np.pad(origin, (0, of.dim - len(origin)))

    def bounds(self) -> tuple[Array, Array]:
        lower, upper = self._of.bounds()
        return lower - self._origin, upper - self._origin

    def _support(self, directions: Array) -> Array:
        return self._of._support(directions) - directions @ self._origin


def simplified(zonotope: Array, most: int = _KEPT) -> Array:
    """The columns (centre, generators) of a zonotope that holds this one, with few generators.

    They are the largest ones, `most` for each coordinate, and a box about the rest along their principal axes.
    """
    centre, generators = np.split(zonotope, [1], axis=1)
    widths = np.abs(generators).sum(axis=1, keepdims=True)
    scale = np.where(widths > 0, widths, 1.0)
    order = np.argsort(-np.linalg.norm(generators / scale, axis=0))
    kept, rest = np.split(generators[:, order], [most * len(generators)], axis=1)
    scaled = rest / scale
    axes = np.linalg.eigh(scaled @ scaled.T)[1]
    return np.hstack([centre, kept, scale * axes * np.abs(axes.T @ scaled).sum(axis=1)])


def joined(zonotopes: Sequence[Array]) -> Array:
    """The columns (centre, generators) of a box that holds all these zonotopes, along their principal axes."""
    mean = np.mean([each[:, 0] for each in zonotopes], axis=0)
    # A centre may be huge against a width, and its rounding must not be turned into other coordinates.
    centred = [np.column_stack([each[:, 0] - mean, each[:, 1:]]) for each in zonotopes]
    spread = np.hstack(centred)
    widths = np.abs(spread).sum(axis=1, keepdims=True)
    scale = np.where(widths > 0, widths, 1.0)
    axes = np.linalg.eigh((spread / scale) @ (spread / scale).T)[1]
    lower, upper = ZonotopeHull([axes.T @ (each / scale) for each in centred]).bounds()
    return np.column_stack([mean + (scale * axes) @ (lower + upper) / 2, scale * axes * (upper - lower) / 2])
