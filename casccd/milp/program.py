"""A mixed-integer linear program that grows, and the bounds that HiGHS proves on it.

Every variable lies within [−1, 1] and every row has a largest entry of 1, so the user's units never meet a tolerance.
A form is a row (constant, one coefficient for each variable), and may be too short for the later variables.
"""

import heapq
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np

from casccd.arrays import Array, Indices

# Added to each bound from HiGHS, as a share of the sum of the objective's coefficients. That sum is the half-width of
# the objective over the variables' box, and this share is fifty times the tolerance below.
ALLOWANCE = 1e-6
_TOLERANCE = 2e-8
# A computed sum is taken to be off by up to this share of its terms, which is ample for thousands of them.
ROUNDING = 1e-12
# A MILP that takes this long gives the bound that it has. Budgets count nodes, so this is only a last resort.
SECONDS = 30.0
# HiGHS's dual tolerance acts on each coefficient, and this makes it negligible beside their sum.
_OBJECTIVE_SIZE = 1e3
# HiGHS drops entries below this. They are dropped here instead, and their rows widened to make up for it.
_SMALLEST = 1e-9
# Most MILPs here close within this many nodes, which warm-started LPs get through before HiGHS's own MILP solver has
# finished its root. The others go to that solver, whose cuts then pay.
QUICK_NODES = 1_500
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "primal_feasibility_tolerance": _TOLERANCE,
    "dual_feasibility_tolerance": _TOLERANCE,
    "mip_feasibility_tolerance": _TOLERANCE,
    "mip_rel_gap": 0.0,
    "presolve": "off",
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
}
_STATUS = highspy.HighsModelStatus
_STOPPED = (_STATUS.kOptimal, _STATUS.kTimeLimit, _STATUS.kSolutionLimit)


@dataclass(frozen=True, eq=False)
class Answer:
    """A proved upper bound, which may be infinite; the best point found, if any; and the nodes that it took."""

    bound: float
    point: Array | None = None
    nodes: int = 0


def widened(forms: Array, width: int) -> Array:
    """The same forms, with zeros for the variables that came later."""
    if forms.shape[-1] == width:
        return forms
    wide = np.zeros((*forms.shape[:-1], width))
    wide[..., : forms.shape[-1]] = forms
    return wide


def rounding_of(rows: Array, forms: Array) -> Array:
    """A bound on the rounding in each of rows @ forms, at any values of the variables."""
    return ROUNDING * np.abs(rows) @ np.abs(forms).sum(axis=1)


def _solver() -> highspy.Highs:
    highs = highspy.Highs()
    for name, value in _OPTIONS.items():
        highs.setOptionValue(name, value)
    return highs


class Program:
    """HiGHS minimises, so it is given a form's negative, in units of `_aim`, and a value here is such a minimum."""

    def __init__(self) -> None:
        self.width = 1
        self.binaries = np.zeros(0, dtype=np.int32)
        self._weights = np.zeros(0)
        self._highs = _solver()

    def variables(self, count: int, lower: float = -1.0, weights: Array | float = 0.0) -> Indices:
        """New variables in [lower, 1], as their positions in a form. Those with a weight in branching are binary."""
        columns = np.arange(self.width - 1, self.width - 1 + count, dtype=np.int32)
        self._highs.addVars(count, np.full(count, lower), np.ones(count))
        weights = np.broadcast_to(weights, count)
        self.binaries = np.append(self.binaries, columns[weights > 0])
        self._weights = np.append(self._weights, weights[weights > 0])
        self.width += count
        return columns.astype(np.intp) + 1

    @contextmanager
    def assuming(self, forms: Array) -> Iterator[None]:
        """`require`, for a while."""
        first = self.rows
        self.require(forms)
        yield
        self._highs.deleteRows(self.rows - first, np.arange(first, self.rows, dtype=np.int32))

    @property
    def rows(self) -> int:
        return self._highs.getNumRow()

    def require(self, forms: Array, *, equal: bool = False) -> None:
        """Each form must be at most zero, or `equal` to it.

        A row is scaled to a largest entry of 1, which would make a real limit out of rounding noise. So use
        `require_within` where a form comes from terms that may cancel. A row that cannot fail is left out.
        """
        sizes = np.abs(forms[:, 1:])
        largest = sizes.max(axis=1, initial=0.0)
        kept = largest > 0
        if not equal:
            kept &= forms[:, 0] + sizes.sum(axis=1) > 0
        forms = forms[kept] / largest[kept, None]
        entries = forms[:, 1:]
        small = np.abs(entries) <= _SMALLEST
        slack = np.abs(entries).sum(axis=1, where=small)
        upper = -forms[:, 0] + slack
        lower = -forms[:, 0] - slack if equal else np.full(len(forms), -np.inf)
        rows, columns = np.nonzero(~small)
        starts = np.searchsorted(rows, np.arange(len(forms)))
        self._highs.addRows(len(forms), lower, upper, len(rows), starts, columns, entries[rows, columns])

    def require_within(self, rows: Array, forms: Array, bounds: Array) -> None:
        """rows @ forms ≤ bounds, relaxed by the rounding of that product."""
        excess = rows @ forms
        excess[:, 0] -= bounds + rounding_of(rows, forms)
        self.require(excess)

    def relaxed(self, form: Array) -> float:
        """A bound on the form, with the binaries free to lie anywhere in [0, 1]."""
        unit = self._aim(form)
        value, point = self._solve()
        return np.inf if point is None else _bound(form, unit, value)

    def exact(
        self, form: Array, nodes: int, floor: float = -np.inf, enough: float = -np.inf, gap: float = 0.0
    ) -> Answer:
        """The largest value of the form, or the bound on it that `nodes` nodes prove.

        Some point is known to reach `floor`. The work ends early at a bound of `enough`, or within `gap` of a point.
        """
        unit = self._aim(form)
        allowed = ALLOWANCE * _OBJECTIVE_SIZE
        best = (form[0] - floor) / unit
        goal = (form[0] - enough) / unit + 1.01 * allowed
        gap = max(gap / unit, 0.1 * allowed)
        value, point, used, closed = self._branch(min(nodes, QUICK_NODES), best=best, goal=goal, gap=gap)
        if not closed and nodes > QUICK_NODES:
            # The cutoff lets the known point through, so a solver that misses it shows itself below.
            later, found, more = self._branch_and_cut(nodes - used, cutoff=best + 100 * allowed, gap=gap)
            used += more
            if later <= best + allowed:
                value = max(value, later)
            if found is not None:
                point = found
        # No bound can be below a point, or find no point at all. If one does, the solver has failed.
        trusted = value <= best + allowed and value < np.inf
        return Answer(_bound(form, unit, value) if trusted else np.inf, point, used)

    def moved(self, form: Array, point: Array, forms: Array) -> Array | None:
        """The best point that has this one's binaries and keeps `forms` at or below zero, if there is one."""
        whole = point[self.binaries].round()
        self._aim(form)
        self._confine(whole, whole)
        with self.assuming(forms):
            found = self._solve()[1]
        self._confine(np.zeros_like(whole), np.ones_like(whole))
        return found

    def _branch(self, nodes: int, best: float, goal: float, gap: float) -> tuple[float, Array | None, int, bool]:
        """Branch and bound: (the least value of any leaf, the best point, the nodes, whether every leaf is closed).

        It follows one branch down to a leaf, where the LP's basis is warm, and then takes up the weakest bound.
        """
        free = np.zeros(len(self.binaries)), np.ones(len(self.binaries))
        waiting: list[tuple[float, int, Array, Array]] = []
        node: tuple[float, int, Array, Array] = (-np.inf, 0, *free)
        least = np.inf
        found = None
        used = 0
        while used < nodes:
            used += 1
            inherited, _, lower, upper = node
            cutoff = min(best - gap, goal)
            self._confine(lower, upper)
            value, point = self._solve(cutoff)
            value = max(value, inherited)
            if point is not None and value < cutoff:
                binaries = point[self.binaries]
                doubt = np.minimum(binaries, 1 - binaries)
                undecided = (doubt > _TOLERANCE) & (upper > lower)
                if undecided.any():
                    chosen = np.arange(len(doubt)) == np.argmax(np.where(undecided, doubt * self._weights, 0.0))
                    down = (value, used, lower, np.where(chosen, 0.0, upper))
                    up = (value, used, np.where(chosen, 1.0, lower), upper)
                    node, other = (up, down) if binaries[chosen][0] > 0.5 else (down, up)
                    heapq.heappush(waiting, other)
                    continue
                best = value
                found = point
            least = min(least, value)
            if not waiting or waiting[0][0] >= min(best - gap, goal):
                break
            node = heapq.heappop(waiting)
        else:
            waiting.append(node)
        self._confine(*free)
        unexplored = min((entry[0] for entry in waiting), default=np.inf)
        return min(least, unexplored), found, used, unexplored >= min(best - gap, goal)

    def _branch_and_cut(self, nodes: int, cutoff: float, gap: float) -> tuple[float, Array | None, int]:
        """HiGHS's own MILP solver: (its dual bound, its best point, its nodes)."""
        highs = _solver()
        count = len(self.binaries)
        highs.passModel(self._highs.getLp())
        highs.changeColsIntegrality(count, self.binaries, np.full(count, highspy.HighsVarType.kInteger))
        limits = {"mip_max_nodes": nodes, "time_limit": SECONDS, "objective_bound": cutoff, "mip_abs_gap": gap}
        for name, value in limits.items():
            highs.setOptionValue(name, value)
        highs.run()
        info = highs.getInfo()
        solution = highs.getSolution()
        # Nodes within the gap of the best point are dropped, whether or not the dual bound counts them.
        bound = min(info.mip_dual_bound, info.objective_function_value - gap, cutoff)
        point = np.array(solution.col_value) if solution.value_valid else None
        return bound if highs.getModelStatus() in _STOPPED else -np.inf, point, max(info.mip_node_count, 0)

    def _solve(self, cutoff: float = np.inf) -> tuple[float, Array | None]:
        """A lower bound on the LP's value, and its solution if it got that far."""
        highs = self._highs
        highs.setOptionValue("objective_bound", cutoff)
        highs.run()
        status = highs.getModelStatus()
        if status == _STATUS.kOptimal:
            return highs.getObjectiveValue(), np.array(highs.getSolution().col_value)
        if status == _STATUS.kInfeasible:
            return np.inf, None
        if status == _STATUS.kObjectiveBound:
            return cutoff, None
        highs.clearSolver()
        return -np.inf, None

    def _confine(self, lower: Array, upper: Array) -> None:
        self._highs.changeColsBounds(len(lower), self.binaries, lower, upper)

    def _aim(self, form: Array) -> float:
        """Make HiGHS minimise −form / unit, less its constant, and give the unit."""
        costs = widened(form, self.width)[1:]
        unit = float(np.abs(costs).sum()) / _OBJECTIVE_SIZE or 1.0
        self._highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), -costs / unit)
        return unit


def _bound(form: Array, unit: float, value: float) -> float:
    """The upper bound on a form that HiGHS's minimum gives, with the allowance."""
    return float(form[0] + unit * (ALLOWANCE * _OBJECTIVE_SIZE - value))
