"""The bounds of a linear loop on its faces and its cost's quantities, at samples."""

import numpy as np

from casccd.arrays import Array
from casccd.certify.directions import Directions
from casccd.certify.linear.recursion import Recursion
from casccd.certify.linear.system import System
from casccd.loop.closed_loop import Loop


def loop_directions(loop: Loop) -> Directions:
    """The faces. Then each cost row and its negative, if they are numbers and so may share directions with faces."""
    rows = loop.cost.rows
    if isinstance(rows, np.ndarray) and isinstance(loop.cost.targets, np.ndarray):
        return Directions.of(np.vstack([loop.faces.H, rows, -rows]))
    return Directions.of(loop.faces.H)


class SampledBounds:
    """`FaceBounds` by the support values of a recursion. The first `advance` also leaves the `cost_table`."""

    def __init__(self, system: System, directions: Directions, recursion: Recursion) -> None:
        self._system = system
        self._directions = directions
        self._faces = len(system.loop.faces)
        self._shares_cost = len(directions.index) > self._faces or system.cost_rows.shape[0] == 0
        rows = system.closed(directions.basis)
        if not self._shares_cost:
            rows = np.concatenate([rows, system.costed])
        self._sweep = system.sweep(recursion, rows)
        self.cost_table = np.zeros((0, 0))

    def advance(self, count: int) -> Array:
        first = self._sweep.taken == 0
        pairs = self._sweep.advance(count)
        values = self._directions.values(pairs)
        if first:
            table = self._cost_table(pairs, values)[: self._system.loop.horizon + 1]
            self.cost_table = np.where(np.isfinite(table), table, np.inf)
        return values[:, : self._faces]

    def tail(self) -> Array | None:
        limits = ~self._system.loop.faces.returning
        pairs = self._sweep.tail(self._directions.index[: self._faces][limits])
        return None if pairs is None else self._directions.values(pairs)[: self._faces]

    def _cost_table(self, pairs: Array, values: Array) -> Array:
        if self._shares_cost:
            targets = self._system.instance.cost_targets
            return values[:, self._faces :] - np.append(targets, -targets)
        own = pairs[:, len(self._directions.basis) :]
        return np.hstack([own[..., 0], own[..., 1]])
