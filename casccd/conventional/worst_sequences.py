"""Aims the adversary for min-max co-design: at the worst disturbance sequences from one initial state."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from casccd.arrays import Array, Indices
from casccd.conventional.runs import Aim, Case, Runs
from casccd.loop.kind import Kind
from casccd.runs.adversary import Objective, aimed, ascend, weighted_sum
from casccd.runs.cases import Cases
from casccd.runs.motions import Formula
from casccd.runs.nature import Nature
from casccd.runs.runner import Formulas, Runner
from casccd.sets import Box, ConvexSet, Polytope, Zonotope

# Sequences of vertices that are all tried, at some 30 µs each.
_MOST_SEQUENCES = 4096
_RANDOM_STARTS = 6
# Runs in one climb. The cost is a sum over all the steps, so its climbs are long.
_TRIES = 40


class WorstSequences:
    """On a linear loop a limit's value is linear in the sequence, so one step along its gradient is the exact worst.

    The cost is then convex, so its worst is a sequence of vertices: exact where they are few enough to try, and
    otherwise a local search. On any other loop, or where disturbances have a rate, all of it is a local search.
    """

    def __init__(self, runs: Runs, design: Array, *, x0: Array, steps: int, seed: int) -> None:
        loop = runs.loop
        self.steps = steps
        self._runs = runs
        self._x0 = x0
        self._formulas = Formulas(loop, observed=loop.signals)
        self._linear = loop.kind in (Kind.LINEAR, Kind.UNCERTAIN) and loop.pace is None
        self.move_to(design)
        self._costs = _step_costs(runs)
        sets = self._nature.disturbances, self._nature.noise
        ends = self._support_points(np.outer([1.0, -1.0], np.ones(loop.w.shape[0])))
        held = [np.tile(w, (steps + 1, 1)) for w in (ends.mean(axis=0), *ends)]
        directions = np.random.default_rng(seed).standard_normal((_RANDOM_STARTS, steps + 1, loop.w.shape[0]))
        self._calm, *self._starts = (Case(x0, w) for w in (*held, *self._support_points(directions)))
        self._sequences = _all_sequences(x0, sets, steps + 1) if self._linear else None

    @property
    def exactness(self) -> str:
        if not self._linear:
            return "The worst cases come from a local search."
        if self._sequences is None:
            return "The worst case is exact for each limit, and a local search for the cost."
        return "The worst case is exact, for each limit and for the cost."

    def move_to(self, design: Array) -> None:
        """Search at this design from now on. Raises `Undecidable` where the loop is undefined."""
        loop = self._runs.loop
        instance = self._runs.scaled.checker.instance(design)
        middle = loop.uncertain.middle
        self._design = design
        self._coefficients = self._runs.coefficients(design)
        self._runner = Runner(self._formulas, instance, accurate=False)
        self._nature = dataclasses.replace(
            Nature.of(loop, instance), start=Box(self._x0, self._x0), parameters=Box(middle, middle)
        )

    def dearest(self, known: Sequence[Case]) -> list[tuple[float, Case]]:
        """Local maxima of the cost, the highest first. `known` are cases that were dear at other designs."""
        cases = self._sequences or self._climbed([*known, *self._starts], self._cost)
        peaks = {self._runs.value(self._coefficients, case, Aim()): case for case in cases}
        return sorted(peaks.items(), key=lambda peak: -peak[0])

    def furthest(self, limits: Sequence[int], known: Sequence[tuple[Case, Aim]]) -> list[tuple[float, Case, Aim]]:
        """For each limit, its highest value at any step that it binds."""
        starts = self._on_tangent(limits)
        if not self._linear:
            starts += [(case, self._peak(case, limit)) for limit in limits for case in self._starts[:3]]
            starts += known
        aims = [aim for _, aim in starts]
        rows = np.array([self._runs.H[aim.limit] for aim in aims])
        weights = aimed(np.array([aim.step for aim in aims]), rows, self.steps + 1)
        cases = self._climbed([case for case, _ in starts], weighted_sum(weights))
        peaks = [
            (self._runs.value(self._coefficients, case, aim), case, aim) for case, aim in zip(cases, aims, strict=True)
        ]
        return [max((peak for peak in peaks if peak[2].limit == limit), key=lambda peak: peak[0]) for limit in limits]

    def _on_tangent(self, limits: Sequence[int]) -> list[tuple[Case, Aim]]:
        """The worst for each limit, were the loop as it is about the calm run.

        The loop does not change with time, so the gradient at the last step, shifted, is that at every other.
        """
        runs = self._runs
        trace = self._runner.run(self._batch([self._calm] * len(limits)))
        weights = aimed(np.full(len(limits), self.steps), runs.H[list(limits)], self.steps + 1)
        gradients = np.nan_to_num(self._runner.slopes(trace, weights).cases.w, posinf=0.0, neginf=0.0)
        calm_values = runs.outcome(self._coefficients, self._calm)[1]
        binding = runs.binding(self.steps)
        found = []
        for limit, gradient in zip(limits, gradients, strict=True):
            pushes = self._support_points(gradient)
            gains = np.cumsum((gradient * (pushes - self._calm.w)).sum(axis=1)[::-1])
            step = int(np.argmax(np.where(binding[:, limit], calm_values[:, limit] + gains, -np.inf)))
            found.append((Case(self._x0, np.roll(pushes, step + 1, axis=0)), Aim(limit, step)))
        return found

    def _peak(self, case: Case, limit: int) -> Aim:
        values = self._runs.outcome(self._coefficients, case)[1]
        return Aim(limit, int(np.argmax(np.where(self._runs.binding(case.steps), values, -np.inf)[:, limit])))

    def _cost(self, signals: Array, _: Indices) -> tuple[Array, Array]:
        """An `Objective`. A step's cost may read the next state, and the last sample has the terminal cost alone."""
        samples, count, width = signals.shape
        size = len(self._x0)
        arguments = np.dstack([signals, np.roll(signals[..., :size], -1, axis=0)]).reshape(samples * count, -1)
        last = np.repeat(np.arange(samples) == samples - 1, count)
        chosen = np.column_stack([~last, last]).astype(float)
        costs = (self._costs.values(arguments, self._design) * chosen).reshape(samples, count, 2)
        pulls = self._costs.pulls(arguments, chosen, self._design).reshape(samples, count, -1)
        slopes = pulls[..., :width]
        slopes[1:, :, :size] += pulls[:-1, :, width:]
        return costs.sum(axis=(0, 2)), slopes

    def _climbed(self, starts: Sequence[Case], objective: Objective) -> list[Case]:
        best = ascend(self._runner, self._nature, self._batch(starts), objective, tries=_TRIES)
        return [Case(self._x0, w) for w in best.w]

    def _batch(self, cases: Sequence[Case]) -> Cases:
        v, noise = np.split(np.array([case.w for case in cases]), [self._nature.disturbances.dim], axis=2)
        if self._nature.pace is not None:
            v = self._nature.pace.obeyed(v)
        return dataclasses.replace(self._nature.calm(0)[[0] * len(cases)], v=v, noise=noise)

    def _support_points(self, directions: Array) -> Array:
        on_v, on_noise = np.split(directions, [self._nature.disturbances.dim], axis=-1)
        points = self._nature.disturbances._support_point(on_v), self._nature.noise._support_point(on_noise)
        return np.concatenate(points, axis=-1)


def _step_costs(runs: Runs) -> Formula:
    """A step's cost and the terminal cost, from (signals, next state)."""
    signals, following, design = runs.residuals.sx_in()
    costs = ca.vertcat(*map(ca.sumsqr, runs.residuals(signals, following, design)))
    return Formula(costs, ca.vertcat(signals, following), design)


def _all_sequences(x0: Array, sets: tuple[ConvexSet, ConvexSet], length: int) -> list[Case] | None:
    """Every sequence of vertices of the disturbance set and the noise set, if they are few."""
    first, second = map(_vertices, sets)
    if first is None or second is None or length * math.log2(len(first) * len(second)) > math.log2(_MOST_SEQUENCES):
        return None
    points = [np.concatenate(pair) for pair in itertools.product(first, second)]
    return [Case(x0, np.array(w)) for w in itertools.product(points, repeat=length)]


def _vertices(of: ConvexSet) -> Array | None:
    """Points whose hull is the set, if there are few."""
    if isinstance(of, Polytope):
        return of._corners
    if isinstance(of, Box):
        center = (of.lower + of.upper) / 2
        generators = np.diag((of.upper - of.lower) / 2)
    elif isinstance(of, Zonotope):
        center = of.center
        generators = of.generators
    else:
        return None
    generators = generators[:, generators.any(axis=0)]
    if 2 ** generators.shape[1] > _MOST_SEQUENCES:
        return None
    return center + np.array(list(itertools.product([-1.0, 1.0], repeat=generators.shape[1]))) @ generators.T
