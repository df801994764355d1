"""Looks for the parameter values that are worst for each face, and for the cost. It proves nothing."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from casccd.arrays import Array
from casccd.certify.uncertain.pieces import Piece
from casccd.certify.uncertain.spread import corners

_SAMPLES_PER_PARAMETER = 12
# Climbing ends at this share of a range. A smooth peak is then missed by about its square.
_FINEST_MOVE = 2e-3
# Faces with more room than this share are not worth a climb, and at most this many get one.
_NEAR, _MOST_CLIMBS = 0.1, 12


class Seen(NamedTuple):
    """At one point: each face's largest excess over its bound as a share, and the cost's rows (upper, then −lower)."""

    excess: Array
    cost_table: Array


class Adversary:
    def __init__(self, box: Piece, look: Callable[[Array], Seen], hints: Sequence[Array]) -> None:
        self._box, self._look = box, look
        self._seen: dict[bytes, Seen] = {}
        size = len(box.lower)
        layers = np.tile((np.arange(_SAMPLES_PER_PARAMETER * size) + 0.5) / (_SAMPLES_PER_PARAMETER * size), (size, 1))
        shares = np.vstack([(corners(size) + 1) / 2, np.random.default_rng(0).permuted(layers, axis=1).T])
        for point in (*hints, *np.clip(box.lower + shares * (box.upper - box.lower), *box), box.centre):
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
        return np.array([seen.excess for seen in self._seen.values()])

    @property
    def cost_table(self) -> Array:
        return np.max([seen.cost_table for seen in self._seen.values()], axis=0)

    def worst_for(self, face: int) -> Array:
        return self.points[int(np.argmax(self.excesses[:, face]))]

    def _climb(self, face: int) -> None:
        """A compass search, which takes kinks in its stride."""
        point, move = self.worst_for(face), 0.5 / _SAMPLES_PER_PARAMETER ** (1 / len(self._box.lower))
        axes = np.diag(self._box.upper - self._box.lower)
        while move > _FINEST_MOVE:
            around = np.clip(point + move * np.vstack([axes, -axes]), *self._box)
            best = max(around, key=lambda candidate: self.at(candidate).excess[face])
            if self.at(best).excess[face] > self.at(point).excess[face] + 1e-9:
                point = best
            else:
                move /= 3
