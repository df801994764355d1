"""Looks for the uncertain parameters that are worst for each face of a linear loop, and for its cost.

At each value the tube is exact, so no run has to be searched for. The tube has kinks in the parameters, so the search
uses no gradient. It proves nothing.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from casccd.arrays import Array

_SAMPLES_PER_PARAMETER = 12
# Climbing ends at this share of a range. A smooth peak is then missed by about its square.
_FINEST_MOVE = 2e-3
# Faces with more room than this share are not worth a climb.
_NEAR = 0.1
_MOST_CLIMBS = 12


class Seen(NamedTuple):
    """At one point: each face's largest excess over its bound, as a share, and the cost table."""

    excess: Array
    cost_table: Array


def spread_points(lower: Array, upper: Array) -> list[Array]:
    """The corners of the box, a Latin hypercube in it, and its centre."""
    size = len(lower)
    count = _SAMPLES_PER_PARAMETER * size
    layers = np.tile((np.arange(count) + 0.5) / count, (size, 1))
    corners = list(itertools.product((0.0, 1.0), repeat=size))
    shares = np.vstack([corners, np.random.default_rng(0).permuted(layers, axis=1).T])
    return [*np.clip(lower + shares * (upper - lower), lower, upper), (lower + upper) / 2]


class ParameterSearch:
    """Looks at the `hints` and at points all over the box, and then climbs the faces that are near their bounds."""

    def __init__(self, lower: Array, upper: Array, look: Callable[[Array], Seen], hints: Sequence[Array]) -> None:
        self._lower = lower
        self._upper = upper
        self._look = look
        self._seen: dict[bytes, Seen] = {}
        for point in (*hints, *spread_points(lower, upper)):
            self.at(point)
        worst = self.excesses.max(axis=0, initial=-np.inf)
        for face in np.argsort(-worst)[:_MOST_CLIMBS]:
            if -_NEAR < worst[face] < np.inf:
                self._climb(int(face))

    def at(self, point: Array) -> Seen:
        if point.tobytes() not in self._seen:
            self._seen[point.tobytes()] = self._look(point)
        return self._seen[point.tobytes()]

    @property
    def points(self) -> list[Array]:
        return [np.frombuffer(key) for key in self._seen]

    @property
    def excesses(self) -> Array:
        """A row for each of the `points`."""
        return np.array([seen.excess for seen in self._seen.values()])

    @property
    def cost_table(self) -> Array:
        """Over all the `points`."""
        return np.max([seen.cost_table for seen in self._seen.values()], axis=0)

    def worst_for(self, face: int) -> Array:
        return self.points[int(np.argmax(self.excesses[:, face]))]

    def _climb(self, face: int) -> None:
        """A compass search."""
        point = self.worst_for(face)
        move = 0.5 / _SAMPLES_PER_PARAMETER ** (1 / len(point))
        axes = np.diag(self._upper - self._lower)
        while move > _FINEST_MOVE:
            around = np.clip(point + move * np.vstack([axes, -axes]), self._lower, self._upper)
            best = max(around, key=lambda candidate: self.at(candidate).excess[face])
            if self.at(best).excess[face] > self.at(point).excess[face] + 1e-9:
                point = best
            else:
                move /= 3
