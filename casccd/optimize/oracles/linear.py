"""The oracles of linear loops, with and without uncertain parameters."""

from collections.abc import Sequence

import numpy as np

from casccd.arrays import Array
from casccd.certify.cost import total_cost
from casccd.certify.linear.checker import LinearChecker
from casccd.certify.uncertain.checker import UncertainChecker
from casccd.optimize.oracles.base import Oracle
from casccd.runs.cases import WorstCase
from casccd.runs.parameter_search import ParameterSearch

# A case joins the search if it is this much worse than the known ones: as a share of a limit, or of the cost.
_WORSE_LIMIT = 2e-5
_WORSE_COST = 3e-4
# Cases that one call adds for the limits, and for the cost.
_NEW_FOR_LIMITS = 3
_NEW_FOR_COST = 2


class LinearOracle(Oracle):
    checker: LinearChecker

    def measure(self, design: Array, steps: int, cases: Sequence[WorstCase] = ()) -> tuple[float, Array]:
        checker = self.checker
        points = [case.parameters for case in cases] or [self.loop.uncertain.middle]
        instances = [checker.instance(design, point) for point in points]
        values, cost_tables = zip(*(checker.tables(checker.system(at), steps) for at in instances), strict=True)
        cost = total_cost(self.loop.cost, instances[0].design_cost, np.max(cost_tables, axis=0))
        return cost, np.max(values, axis=0)


class UncertainOracle(LinearOracle):
    checker: UncertainChecker

    def worst_cases(self, design: Array, known: Sequence[WorstCase]) -> list[WorstCase] | None:
        instance = self.checker.instance(design)
        chosen = [case.parameters for case in known]
        search = self.checker.family(instance).search([*chosen, *self.checker.hints])
        chosen = self._with_worst_for_limits(search, chosen) or [self.loop.uncertain.middle]

        def cost_with(point: Array) -> float:
            table = np.max([search.at(other).cost_table for other in (*chosen, point)], axis=0)
            return total_cost(self.loop.cost, instance.design_cost, table)

        for _ in range(_NEW_FOR_COST):
            so_far = cost_with(chosen[0])
            dearest = max(search.points, key=cost_with)
            if cost_with(dearest) > so_far + _WORSE_COST * abs(so_far):
                chosen.append(dearest)
        return [WorstCase(point) for point in chosen] if len(chosen) > len(known) else None

    def _with_worst_for_limits(self, search: ParameterSearch, known: list[Array]) -> list[Array]:
        chosen = list(known)
        worst = search.excesses.max(axis=0)
        if self.loop.invariance != "return":
            worst[self.loop.faces.returning] = -np.inf
        for face in np.argsort(-worst):
            covered = max((search.at(point).excess[face] for point in chosen), default=-np.inf)
            missed = worst[face] > max(covered, -3 * _WORSE_LIMIT) + _WORSE_LIMIT
            if missed and len(chosen) < len(known) + _NEW_FOR_LIMITS:
                chosen.append(search.worst_for(face))
        return chosen
