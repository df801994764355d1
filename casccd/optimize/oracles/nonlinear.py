"""The worst runs of a nonlinear loop that a search has met so far."""

from dataclasses import dataclass

import numpy as np

from casccd.arrays import Array, Indices, Mask
from casccd.certify.checker import Checker
from casccd.loop.watched import watched_rows
from casccd.runs.adversary import Adversary
from casccd.runs.cases import Cases, WorstCase, joined
from casccd.runs.nonlinear import cost_aims, face_instants, first_adversary
from casccd.runs.runner import Runner
from casccd.symbolic.nonlinear.plan import Plan
from casccd.symbolic.nonlinear.trajectories import Sweeps, Trajectories

# As shares of a scale: by how much a new run must beat the known ones on a face, and on one of the cost's rows.
_ON_FACE = 2e-4
_ON_COST = 5e-3
# How near to its limit a face must be to matter, and the mean gain on the cost's rows that calls for another descent.
_NEAR = 0.1
_STALE_COST = 4e-3
# Steps at which each column is climbed along the horizon, and steps at which each face is climbed about its peak.
_AIMS = 8
_PEAK_AIMS = 3
# Random extreme runs in the first pool. Without them, its descent exploits every corner that the start hides.
_SCATTERED = 16
# Hunts for which a run is kept after it was last the worst anywhere that matters.
_MEMORY = 4


@dataclass(eq=False)
class _Run:
    case: Cases
    scenario: Array
    last_worst: int


class WorstRuns:
    def __init__(self, checker: Checker, plan: Plan) -> None:
        self.plan = plan
        self._checker = checker
        self._sweeps = Sweeps(plan)
        self._faces = len(plan.loop.faces)
        scales = np.concatenate([plan.scales.faces, plan.scales.cost_rows, plan.scales.cost_rows])
        self._scaled_rows = watched_rows(plan.loop) / scales[:, None]
        self._runs: list[_Run] = []
        self._hunts = 0

    def tube(self) -> Trajectories:
        return Trajectories(self._sweeps, [run.scenario for run in self._runs])

    def hunt(self, design: Array, tightening: Array) -> bool:
        """Add the runs that matter at this design. True if the known ones missed enough to call for another descent."""
        plan = self.plan
        instance = self._checker.instance(design)
        self._hunts += 1
        runner = Runner(self._checker.formulas, instance, accurate=False)
        adversary = first_adversary(runner, plan.steps, plan.parts)[0]
        first = not self._runs
        if first:
            pool = joined([adversary.nature.calm(plan.steps), adversary.scattered(_SCATTERED)])
            self._runs = self._as_runs(pool, design)
        if not any(plan.moves):
            adversary.add(joined([run.case for run in self._runs]))
        runs = self._runs + self._as_runs(self._climbs(adversary), design)

        table = self._sweeps.table(design, [run.scenario for run in runs])[:, : len(plan.binding)]
        table = np.nan_to_num(table @ self._scaled_rows.T, nan=np.inf)
        levels = instance.bounds / plan.scales.faces - tightening[: self._faces]
        matters = self._matters(table.max(axis=0), levels)
        columns = np.nonzero(matters)[1]
        on_face = columns < self._faces
        values = table[:, matters]
        top = values.max(axis=0)
        known = values[: len(self._runs)].max(axis=0)
        broken = top[on_face] > np.maximum(known[on_face], levels[columns[on_face]]) + _ON_FACE
        stale = (top - known)[~on_face].sum() > _STALE_COST * np.count_nonzero(~on_face)
        self._keep(runs, values, enough=top - np.where(on_face, _ON_FACE, _ON_COST))
        return bool(first or stale or broken.any())

    def _keep(self, runs: list[_Run], values: Array, enough: Array) -> None:
        """The known runs, and as few new ones as take every value to `enough`; less those that have long been idle."""
        chosen = list(range(len(self._runs)))
        while (wanting := values[chosen].max(axis=0) < enough).any():
            chosen.append(int(np.argmax((values[:, wanting] >= enough[wanting]).sum(axis=1))))
        for i in np.unique(values[chosen].argmax(axis=0)):
            runs[chosen[i]].last_worst = self._hunts
        self._runs = [runs[i] for i in chosen if i == 0 or runs[i].last_worst > self._hunts - _MEMORY]

    def _as_runs(self, cases: Cases, design: Array) -> list[_Run]:
        starts = cases.z0[:, : self.plan.loop.x.shape[0]]
        singles = map(WorstCase, cases.parameters, starts, cases.w)
        return [_Run(cases[[i]], self._sweeps.scenario(case, design), self._hunts) for i, case in enumerate(singles)]

    def _climbs(self, adversary: Adversary) -> Cases:
        """Climb the cost's rows and the faces along the horizon, and then each face about its peak."""
        plan = self.plan
        instants, binding_faces = np.nonzero(plan.binding)
        steps_of = {
            face: np.unique(instants[binding_faces == face] // plan.parts) for face in set(binding_faces.tolist())
        }

        def aims(chosen: dict[int, Indices]) -> tuple[Indices, Indices]:
            faces = np.repeat(list(chosen), [len(steps) for steps in chosen.values()]).astype(np.intp)
            steps = np.concatenate([faces[:0], *chosen.values()])
            return face_instants(adversary, steps, faces), faces

        for_cost = cost_aims(adversary, _AIMS)
        along = aims({face: _spread_out(steps) for face, steps in steps_of.items()})
        adversary.climb(*np.hstack([for_cost, along]))
        peaks = adversary.within_steps
        about_peaks = aims(
            {
                face: steps[np.argsort(-peaks[steps, face], kind="stable")[:_PEAK_AIMS]]
                for face, steps in steps_of.items()
            }
        )
        adversary.climb(*about_peaks, adversary.scattered(len(about_peaks[0])))
        wanted = np.hstack([for_cost, about_peaks])
        adversary.climb(*wanted)
        return adversary.holders(*wanted).distinct()

    def _matters(self, top: Array, levels: Array) -> Mask:
        """Instants × columns: each face at its peak and near its limit, and the cost's rows at the samples."""
        plan = self.plan
        on_faces = np.where(plan.binding, top[:, : self._faces], -np.inf)
        matters = np.zeros(top.shape, dtype=bool)
        matters[:, : self._faces] = plan.binding & (on_faces >= np.minimum(levels - _NEAR, on_faces.max(axis=0)))
        matters[: plan.horizon * plan.parts + 1 : plan.parts, self._faces :] = True
        return matters


def _spread_out(steps: Indices) -> Indices:
    """A few of the steps, closer together at first."""
    return steps[np.unique(np.geomspace(1, len(steps), _AIMS // 2).astype(int) - 1)]
