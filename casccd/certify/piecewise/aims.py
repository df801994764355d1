"""Rows to be bounded on a switching loop, with those that must have the same bound merged."""

import dataclasses

import numpy as np

from casccd.arrays import Array, Indices, distinct_rows
from casccd.certify.piecewise.system import System, is_symmetric
from casccd.runs.adversary import Adversary
from casccd.runs.cases import Cases, combined
from casccd.runs.nature import Nature
from casccd.sets import ConvexSet


class Aims:
    """The largest value of row i over ζ is |factor[i]| times that of the aim basis[index[i]], for runs from `start`.

    `start` is a set of the first entries of z(0); the others start where the loop's memory does. Multiples of a row
    share its aim. So does its negative if the loop is `mirrored`, which is when the negative of every run is a run.
    """

    def __init__(self, system: System, start: ConvexSet, rows: Array) -> None:
        self._runner = system.runner
        memory = system.instance.memory_start[start.dim - system.states :]
        self.nature = dataclasses.replace(Nature.of(system.runner.loop, system.instance), start=start, memory=memory)
        self.mirrored = system.odd and is_symmetric(start) and not memory.any()
        self.basis, self.index, self.factor = distinct_rows(rows)
        if not self.mirrored:
            signed = np.where(self.factor < 0, self.index + len(self.basis), self.index)
            used, self.index = np.unique(signed, return_inverse=True)
            self.basis = np.vstack([self.basis, -self.basis])[used]
            self.factor = np.abs(self.factor)

    def of_rows(self, values: Array) -> Array:
        """From the aims' largest values, on the last axis, to the rows'."""
        return values[..., self.index] * np.abs(self.factor)

    def adversary(self, steps: int, seed: int = 0) -> Adversary:
        return Adversary(self._runner, self.nature, self.basis, steps, mirrored=self.mirrored, seed=seed)

    def holders(self, adversary: Adversary, steps: Indices, rows: Indices) -> Cases:
        """The distinct runs that take those rows highest at those steps."""
        runs = adversary.holders(steps, self.index[rows])
        signs = np.sign(self.factor[rows])
        return combined(lambda array: (array.T * signs).T, runs).distinct()
