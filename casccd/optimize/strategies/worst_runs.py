"""The worst runs of a nonlinear loop that a search has met so far."""

from dataclasses import dataclass

import numpy as np

from casccd.arrays import Array, Mask
from casccd.certify.nonlinear.adversary import Adversary
from casccd.certify.nonlinear.checker import NonlinearChecker
from casccd.certify.nonlinear.columns import cost_aims, watched_columns
from casccd.runs.cases import WorstCase
from casccd.symbolic.nonlinear.plan import Plan
from casccd.symbolic.nonlinear.trajectories import Sweeps, Trajectories

# As shares of a scale: by how much a new run must beat the known ones on a face, and on one of the cost's rows; how
# near to its limit a face must be to matter; and the mean gain on the cost's rows that calls for another descent.
_ON_FACE, _ON_COST, _NEAR, _STALE_COST = 2e-4, 5e-3, 0.1, 4e-3
# Steps at which each column is climbed along the horizon, and steps at which each face is climbed about its peak.
_AIMS, _PEAK_AIMS = 8, 3
# Random extreme runs in the first pool. Without them, its descent exploits every corner that the start hides.
_SCATTERED = 16
# Hunts for which a run is kept after it was last the worst anywhere that matters.
_MEMORY = 4


@dataclass(eq=False)
class _Run:
    case: WorstCase
    scenario: Array
    last_worst: int


class WorstRuns:
    def __init__(self, checker: NonlinearChecker, plan: Plan) -> None:
        self.plan, self._checker, self._sweeps = plan, checker, Sweeps(plan)
        self._columns, self._faces = watched_columns(plan.loop), len(plan.loop.faces)
        self._scales = np.concatenate([plan.scales.faces, plan.scales.cost_rows, plan.scales.cost_rows])
        self._runs: list[_Run] = []
        self._hunts = 0

    def tube(self) -> Trajectories:
        return Trajectories(self._sweeps, [run.scenario for run in self._runs])

    def hunt(self, design: Array, tightening: Array) -> bool:
        """Add the runs that matter at this design. True if the known ones missed enough to call for another descent."""
        plan, instance, self._hunts = self.plan, self._checker.instance(design), self._hunts + 1
        adversary = Adversary(self._checker.runs, instance, self._columns, plan.steps, plan.parts)
        first = not self._runs
        if first:
            self._runs = [self._run(case, design) for case in (adversary.centre, *adversary.scattered(_SCATTERED))]
        if not any(plan.moves):
            for run in self._runs:
                adversary.visit(run.case)
        runs = self._runs + [self._run(case, design) for case in dict.fromkeys(self._climbs(adversary))]
        table = self._sweeps.table(design, [run.scenario for run in runs])[:, : len(plan.binding)]
        table = np.nan_to_num(table @ self._columns.T / self._scales, nan=np.inf)
        levels = instance.bounds / plan.scales.faces - tightening[: self._faces]
        matters = self._matters(table.max(axis=0), levels)
        column, values = np.nonzero(matters)[1], table[:, matters]
        on_face, top = column < self._faces, values.max(axis=0)
        chosen = list(range(len(self._runs)))
        known = values[chosen].max(axis=0)
        broken = top[on_face] > np.maximum(known[on_face], levels[column[on_face]]) + _ON_FACE
        stale = (top - known)[~on_face].sum() > _STALE_COST * np.count_nonzero(~on_face)
        enough = top - np.where(on_face, _ON_FACE, _ON_COST)
        while (wanting := known < enough).any():
            chosen.append(int(np.argmax((values[:, wanting] >= enough[wanting]).sum(axis=1))))
            known = np.maximum(known, values[chosen[-1]])
        for i in np.unique(values[chosen].argmax(axis=0)):
            runs[chosen[i]].last_worst = self._hunts
        self._runs = [runs[i] for i in chosen if i == 0 or runs[i].last_worst > self._hunts - _MEMORY]
        return bool(first or stale or broken.any())

    def _run(self, case: WorstCase, design: Array) -> _Run:
        return _Run(case, self._sweeps.scenario(case, design), self._hunts)

    def _climbs(self, adversary: Adversary) -> list[WorstCase]:
        plan = self.plan
        found = [adversary.climb(*aim, at_sample=True) for aim in cost_aims(plan.loop, plan.horizon, _AIMS)]
        instants, faces = np.nonzero(plan.binding)
        for face in np.unique(faces).tolist():
            steps, returning = np.unique(instants[faces == face] // plan.parts), bool(plan.loop.faces.returning[face])
            for step in steps[np.unique(np.geomspace(1, len(steps), _AIMS // 2).astype(int) - 1)]:
                adversary.climb(face, step, at_sample=returning)
            for step in steps[np.argsort(-adversary.reached[steps, face], kind="stable")[:_PEAK_AIMS]]:
                found.append(adversary.climb(face, step, adversary.scattered(1), at_sample=returning))
        return found

    def _matters(self, top: Array, levels: Array) -> Mask:
        """Instants × columns: each face at its peak and near its limit, and the cost's rows at the samples."""
        plan, on_faces = self.plan, np.where(self.plan.binding, top[:, : self._faces], -np.inf)
        matters = np.zeros(top.shape, dtype=bool)
        matters[:, : self._faces] = plan.binding & (on_faces >= np.minimum(levels - _NEAR, on_faces.max(axis=0)))
        matters[: plan.horizon * plan.parts + 1 : plan.parts, self._faces :] = True
        return matters
