"""The checker of a nonlinear loop."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from casccd.arrays import Array
from casccd.certify.checker import Checker
from casccd.certify.linear.sampled import Watch
from casccd.certify.motion import Stepper
from casccd.certify.nonlinear.adversary import Runs
from casccd.certify.nonlinear.columns import table_cost, watched_columns
from casccd.certify.nonlinear.enclosure import Detail, Enclosure, Model, Programs
from casccd.certify.nonlinear.proof import Trial
from casccd.certify.nonlinear.refinement import Contest
from casccd.certify.nonlinear.stepper import nonlinear_stepper
from casccd.compiled import Compiled
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instance, Undecidable
from casccd.results.certificate import Certificate
from casccd.results.trajectory import Trajectory
from casccd.runs.cases import WorstCase
from casccd.runs.integration import enough_substeps, plant_dynamics


class NonlinearChecker(Checker):
    def __init__(self, loop: Loop) -> None:
        super().__init__(loop)
        self._trials: dict[bytes, Trial] = {}
        self._boxes: dict[tuple[bytes, int], Array] = {}

    def certify(self, design: Array) -> Certificate:
        return self.trial(design).certificate

    def trial(self, design: Array) -> Trial:
        """The latest one is remembered, since a tube is drawn from its pieces."""
        if design.tobytes() not in self._trials:
            self._trials, self._boxes = {design.tobytes(): Trial(self.contest(design))}, {}
        return self._trials[design.tobytes()]

    def contest(self, design: Array) -> Contest:
        def replay(case: WorstCase, rows: int, parts: int) -> Trajectory:
            assert case.x0 is not None and case.w is not None
            v, noise = np.split(case.w, [parts * self.loop.v.shape[0]], axis=1)
            v = v.reshape(len(v) * parts, self.loop.v.shape[0])[:rows]
            return self.replay(self.instance(design, case.parameters), case.x0, v, noise[: -(-rows // parts)], parts)

        return Contest(self.loop, self.model(design), self.runs, replay)

    def support(self, design: Array, directions: Array, steps: int) -> Array:
        try:
            cover = self.trial(design).contest.cover
        except Undecidable:
            return np.full((steps + 1, len(directions)), np.inf)
        signals, quantities = len(self.loop.names), self.loop.cost.rows.shape[0]
        if (np.count_nonzero(directions, axis=1) > 1).any():
            return cover.support(np.pad(directions, ((0, 0), (0, quantities))), steps)
        # A figure asks for one signal after another, and one pass gives them all.
        if (key := (design.tobytes(), steps)) not in self._boxes:
            axes = np.eye(signals, signals + quantities)
            self._boxes[key] = cover.support(np.vstack([axes, -axes]), steps)
        column, weight = np.argmax(directions != 0, axis=1), directions.sum(axis=1)
        return np.where(weight == 0, 0.0, self._boxes[key][:, column + signals * (weight < 0)] * np.abs(weight))

    def measure(self, design: Array, steps: int, cases: Sequence[WorstCase] = ()) -> tuple[float, Array]:
        """One pass of the first-order enclosure, with strides that do not change from one design to the next."""
        model, faces = self.model(design), self.loop.faces
        run = Enclosure(model, [model.domain.whole], self._watch.basis, Detail(parts=self._measured_parts))
        sampled, throughout = (self._watch.values(table[0]) for table in run.advance(steps))
        cost = sum(table_cost(self.loop, model.instance.design_cost, sampled[: model.horizon + 1]).values())
        return cost, np.where(faces.returning, sampled[:, : len(faces)], throughout[:, : len(faces)])

    def stepper(self, instance: Instance) -> Stepper:
        return nonlinear_stepper(self._dynamics, instance, discrete=self.loop.plant.discrete)

    def model(self, design: Array) -> Model:
        loop = self.loop
        return Model(self._programs, self.instance(design), loop.horizon, between_samples=loop.between_samples)

    @cached_property
    def runs(self) -> Runs:
        return Runs(self.loop)

    @cached_property
    def _programs(self) -> Programs:
        return Programs(self.loop)

    @cached_property
    def _watch(self) -> Watch:
        return Watch.of(watched_columns(self.loop))

    @cached_property
    def _measured_parts(self) -> int:
        return 2 * enough_substeps(self.loop) * (1 + self.loop.between_samples)

    @cached_property
    def _dynamics(self) -> Compiled:
        loop = self.loop
        return Compiled([loop.x, loop.u, loop.v, loop.constants], [plant_dynamics(loop, loop.u)])
