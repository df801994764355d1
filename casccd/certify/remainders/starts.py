"""Sets from which a relaxed tube starts. A tube asks of them only their support."""

from collections.abc import Sequence

import numpy as np

from casccd.arrays import Array
from casccd.sets import ConvexSet

# Generators that a zonotope keeps, for each of its coordinates.
_KEPT = 24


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


def simplified(zonotope: Array) -> Array:
    """The columns (centre, generators) of a zonotope that holds this one, with few generators.

    They are the largest ones, and a box about the rest along their principal axes.
    """
    centre, generators = np.split(zonotope, [1], axis=1)
    widths = np.abs(generators).sum(axis=1, keepdims=True)
    scale = np.where(widths > 0, widths, 1.0)
    order = np.argsort(-np.linalg.norm(generators / scale, axis=0))
    kept, rest = np.split(generators[:, order], [_KEPT * len(generators)], axis=1)
    scaled = rest / scale
    axes = np.linalg.eigh(scaled @ scaled.T)[1]
    return np.hstack([centre, kept, scale * axes * np.abs(axes.T @ scaled).sum(axis=1)])
