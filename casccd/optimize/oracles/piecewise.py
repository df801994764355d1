"""The worst runs of a loop that switches."""

import itertools
from collections.abc import Sequence

import numpy as np

from casccd.arrays import Array
from casccd.certify.checker import Checker
from casccd.certify.cost import total_cost
from casccd.certify.piecewise.aims import Aims
from casccd.certify.piecewise.checker import FURTHER, PiecewiseChecker
from casccd.certify.piecewise.proof import less_targets, watched_rows_of
from casccd.certify.piecewise.system import System
from casccd.loop.binding import binding_rows, enforced_faces, rests_on_tail
from casccd.loop.watched import weighted_entries
from casccd.optimize.oracles.base import Oracle
from casccd.optimize.oracles.charted_cases import Charts
from casccd.runs.adversary import Adversary
from casccd.runs.cases import WorstCase
from casccd.runs.polishing import RANDOM_RUNS, hunt

# Known cases are enough if they miss less than these shares: of the cost, and of a limit that they come near.
_COST_MISSED = 1e-4
_LIMIT_MISSED = 1e-5
_NEAR = 0.1
# The search's time grows with the cases. Past this many, the oldest that hold no record go.
_MOST_CASES = 300


class PiecewiseOracle(Oracle):
    checker: PiecewiseChecker

    def __init__(self, checker: Checker) -> None:
        super().__init__(checker)
        self._charts = Charts(self.loop)
        self._seeds = itertools.count()
        self._enforced = enforced_faces(self.loop)

    def measure(self, design: Array, steps: int, cases: Sequence[WorstCase] = ()) -> tuple[float, Array]:
        system = self.checker.system(design)
        aims, adversary = self._begin(system, steps, cases)
        if not cases:
            adversary.add(adversary.scattered(RANDOM_RUNS))
        table = aims.of_rows(adversary.peaks)
        values = np.nan_to_num(table[:, : len(self.loop.faces)], neginf=np.inf)
        # A face that the clip keeps is given room to spare, or the search's margin would forbid saturation.
        bounds = system.instance.bounds
        return self._cost(system, table), np.where(self._enforced, bounds - np.abs(bounds) - 1, values)

    def worst_cases(
        self, design: Array, known: Sequence[WorstCase], steps: int | None = None
    ) -> list[WorstCase] | None:
        """Limits count up to `steps`: by default the horizon, or as far as a proof by the tail might go."""
        loop = self.loop
        system = self.checker.system(design)
        if steps is None:
            steps = loop.last_onset + FURTHER * loop.horizon if rests_on_tail(loop) else loop.horizon
        aims, adversary = self._begin(system, steps, known, seed=next(self._seeds))
        before = aims.of_rows(adversary.peaks)
        if self.checker.latest is not None:
            tube = self.checker.latest.tube
            proved = self._records(tube.system, tube.aims, tube.adversary)
            if proved:
                adversary.add(self._charts.runs(system.instance, proved, steps))
        hunt(system, adversary)
        if known and not self._missed_much(system, before, aims.of_rows(adversary.peaks)):
            return None
        records = self._records(system, aims, adversary)
        distinct = {_key(case): case for case in (*records, *known)}
        return list(distinct.values())[: max(_MOST_CASES, len(records))]

    def _begin(self, system: System, steps: int, cases: Sequence[WorstCase], seed: int = 0) -> tuple[Aims, Adversary]:
        aims = Aims(system, system.instance.region, watched_rows_of(self.loop, system))
        adversary = aims.adversary(steps, seed)
        if cases:
            adversary.add(self._charts.runs(system.instance, cases, steps))
        return aims, adversary

    def _cost(self, system: System, table: Array) -> float:
        return total_cost(self.loop.cost, system.instance.design_cost, less_targets(self.loop, system, table))

    def _missed_much(self, system: System, before: Array, after: Array) -> bool:
        old = self._binding_values(before).max(axis=0)
        new = self._binding_values(after).max(axis=0)
        missed = (new > system.instance.bounds) & (new - old > _LIMIT_MISSED * self._face_scales(system, after))
        cost = self._cost(system, before)
        return bool(missed.any() or self._cost(system, after) - cost > _COST_MISSED * abs(cost))

    def _binding_values(self, table: Array) -> Array:
        return np.where(binding_rows(self.loop, len(table) - 1), table[:, : len(self.loop.faces)], -np.inf)

    def _face_scales(self, system: System, table: Array) -> Array:
        """How far each face's value moves, or its limit where it does not."""
        values = np.nan_to_num(table[:, : len(self.loop.faces)], neginf=0.0)
        return np.maximum(np.ptp(values, axis=0), np.abs(system.instance.bounds - values.min(axis=0)))

    def _records(self, system: System, aims: Aims, adversary: Adversary) -> list[WorstCase]:
        """The runs that come nearest to a limit, and those that set the cost."""
        table = aims.of_rows(adversary.peaks)
        values = self._binding_values(table)
        near = (values > -np.inf) & (values >= values.max(axis=0) - _NEAR * self._face_scales(system, table))
        weighted = weighted_entries(self.loop)
        costed = np.pad(weighted, ((0, len(near) - len(weighted)), (0, 0)))
        runs = aims.holders(adversary, *np.nonzero(np.hstack([near, costed])))
        return self._charts.cases(system.instance, runs)


def _key(case: WorstCase) -> bytes:
    assert case.x0 is not None and case.w is not None
    return (np.append(case.x0, case.w) + 0.0).tobytes()
