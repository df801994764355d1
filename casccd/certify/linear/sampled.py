"""The bounds of a linear loop on its faces and its cost rows, at samples."""

from dataclasses import dataclass

import numpy as np

from casccd.arrays import Array, Indices, distinct_rows
from casccd.certify.linear.recursion import Recursion, Sweep
from casccd.certify.linear.system import System
from casccd.loop.closed_loop import Loop


@dataclass(frozen=True, eq=False)
class Watch:
    """Rows over the signals, with each direction kept once for both of its signs."""

    basis: Array
    index: Indices
    factor: Array

    @classmethod
    def of(cls, rows: Array) -> "Watch":
        return cls(*distinct_rows(rows))

    def values(self, pairs: Array) -> Array:
        """The upper bound of each row, from the pairs (ρ(l), ρ(−l)) of the basis."""
        return pairs[..., self.index, (self.factor < 0).astype(int)] * np.abs(self.factor)


def watch_loop(loop: Loop) -> Watch:
    """The faces, then each cost row and its negative if they are numbers and so may share directions with faces."""
    rows = loop.cost.rows
    fixed = isinstance(rows, np.ndarray) and isinstance(loop.cost.targets, np.ndarray)
    return Watch.of(np.vstack([loop.faces.H, rows, -rows]) if fixed else loop.faces.H)


class SampledOutlook:
    """An `Outlook`. Its first `advance` also leaves the bounds on the cost's rows in `cost_box`."""

    def __init__(self, system: System, watch: Watch, recursion: Recursion | None = None) -> None:
        self._system, self._watch, self._faces = system, watch, len(system.loop.faces)
        self._shared = len(watch.index) > self._faces or system.cost_rows.shape[0] == 0
        rows = system.closed(watch.basis)
        rows = rows if self._shared else np.concatenate([rows, system.costed])
        self._sweep: Sweep = system.sweep(recursion or system.sampled, rows)
        self.cost_box: tuple[Array, Array] = np.zeros((0, 0)), np.zeros((0, 0))

    def advance(self, count: int) -> Array:
        first = self._sweep.taken == 0
        pairs = self._sweep.advance(count)
        values = self._watch.values(pairs)
        if first and self._shared:
            upper, negated = np.split(values[:, self._faces :], 2, axis=1)
            self.cost_box = -negated - self._system.instance.cost_targets, upper - self._system.instance.cost_targets
        elif first:
            self.cost_box = -pairs[:, len(self._watch.basis) :, 1], pairs[:, len(self._watch.basis) :, 0]
        return values[:, : self._faces]

    def tail(self) -> Array | None:
        faces, watch = self._system.loop.faces, self._watch
        pairs = self._sweep.tail(watch.index[: self._faces][~faces.returning])
        return None if pairs is None else watch.values(pairs)[: self._faces]
