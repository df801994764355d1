"""The quick tube of a nonlinear loop."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from casccd.arrays import Array
from casccd.certify.cost import total_cost
from casccd.certify.directions import Directions
from casccd.certify.nonlinear.checker import NonlinearChecker
from casccd.certify.nonlinear.enclosure import Detail, Enclosure
from casccd.loop.watched import cost_table_of, watched_rows
from casccd.optimize.oracles.base import Oracle
from casccd.runs.cases import WorstCase
from casccd.runs.runge_kutta import enough_substeps


class FirstOrderOracle(Oracle):
    """One pass of the first-order enclosure, with strides that do not change from one design to the next."""

    checker: NonlinearChecker

    def measure(self, design: Array, steps: int, cases: Sequence[WorstCase] = ()) -> tuple[float, Array]:
        loop = self.loop
        model = self.checker.model(self.checker.instance(design))
        directions = Directions.of(watched_rows(loop))
        enclosure = Enclosure(model, [model.domain.whole], directions.basis, Detail(parts=self._parts))
        sampled, throughout = (directions.values(table[0]) for table in enclosure.advance(steps))
        cost = total_cost(loop.cost, model.instance.design_cost, cost_table_of(loop, sampled))
        faces = slice(len(loop.faces))
        return cost, np.where(loop.faces.returning, sampled[:, faces], throughout[:, faces])

    @cached_property
    def _parts(self) -> int:
        return (4 if self.loop.between_samples else 2) * enough_substeps(self.loop)
