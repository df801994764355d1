"""The worst disturbance sequences from one initial state."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from casccd.arrays import Array
from casccd.conventional.runs import Aim, Case, Runs
from casccd.loop.instance import Instance
from casccd.loop.kind import Kind
from casccd.sets import Box, ConvexSet, Polytope, Zonotope

# Sequences of vertices that are all tried, at some 30 µs each.
_MOST_SEQUENCES = 4096
_RANDOM_STARTS = 6
_CLIMBS = 40
# A step to the support point is best for a convex value. The shorter ones serve the others.
_STRIDES = (1.0, 0.3)


class Adversary:
    """On a linear loop a limit's value is linear in the sequence, so one step along its gradient is the exact worst.

    The cost is then convex, so its worst is a sequence of vertices: exact where they are few enough to try, and
    otherwise a local search. On any other loop, all of it is a local search.
    """

    def __init__(self, runs: Runs, instance: Instance, x0: Array, steps: int, seed: int) -> None:
        self._runs, self._x0, self._sets = runs, x0, (instance.disturbance_set, instance.noise_set)
        width, random = runs.loop.w.shape[0], np.random.default_rng(seed)
        ends = self._support_points(np.array([np.ones(width), -np.ones(width)]))
        self.calm = Case(x0, np.tile(ends.mean(axis=0), (steps + 1, 1)))
        directions = random.standard_normal((_RANDOM_STARTS, steps + 1, width))
        self._starts = [Case(x0, w) for w in (*ends[:, None].repeat(steps + 1, 1), *self._support_points(directions))]
        self._linear = runs.loop.kind in (Kind.LINEAR, Kind.UNCERTAIN)
        self._sequences = self._all_sequences(steps + 1) if self._linear else None

    @property
    def exactness(self) -> str:
        if not self._linear:
            return "The worst cases come from a local search."
        if self._sequences is None:
            return "The worst case is exact for each limit, and a local search for the cost."
        return "The worst case is exact, for each limit and for the cost."

    def dearest(self, coefficients: Array, known: Sequence[Case]) -> list[tuple[float, Case]]:
        """Local maxima of the cost, the highest first. `known` are cases that were dear at other designs."""
        if self._sequences is not None:
            costs = [self._runs.value(coefficients, case, Aim()) for case in self._sequences]
            return [(costs[i], self._sequences[i]) for i in np.argsort(costs)[::-1][:_RANDOM_STARTS]]
        peaks = dict(self._climbed(coefficients, case, Aim()) for case in (*known, *self._starts))
        return sorted(peaks.items(), key=lambda peak: -peak[0])

    def furthest(self, coefficients: Array, limit: int, known: Sequence[tuple[Case, Aim]]) -> tuple[float, Case, Aim]:
        """The highest value of one limit at any step that it binds."""
        runs, calm = self._runs, self.calm
        # The loop does not change with time, so the gradient at the last step, shifted, is that at every other.
        gradient = runs.by_disturbance(coefficients, calm, Aim(limit, calm.steps))
        pushes = self._support_points(gradient)
        with np.errstate(all="ignore"):
            gains = np.cumsum((gradient * (pushes - calm.w)).sum(axis=1)[::-1])
            foreseen = runs.outcome(coefficients, calm)[1][:, limit] + gains
        step = int(np.argmax(np.where(runs.binding(calm.steps)[:, limit], foreseen, -np.inf)))
        starts = [(Case(self._x0, np.roll(pushes, step + 1, axis=0)), Aim(limit, step))]
        if not self._linear:
            starts += [(case, self._peak(coefficients, case, limit)) for case in self._starts[:3]] + list(known)
        peaks = [(*self._climbed(coefficients, case, aim), aim) for case, aim in starts]
        return max(peaks, key=lambda peak: peak[0])

    def _peak(self, coefficients: Array, case: Case, limit: int) -> Aim:
        values = self._runs.outcome(coefficients, case)[1]
        return Aim(limit, int(np.argmax(np.where(self._runs.binding(case.steps), values, -np.inf)[:, limit])))

    def _climbed(self, coefficients: Array, case: Case, aim: Aim) -> tuple[float, Case]:
        """Conditional gradient ascent."""
        value = self._runs.value(coefficients, case, aim)
        for _ in range(_CLIMBS):
            move = self._support_points(self._runs.by_disturbance(coefficients, case, aim)) - case.w
            for stride in _STRIDES:
                moved = Case(self._x0, case.w + stride * move)
                if (higher := self._runs.value(coefficients, moved, aim)) > value:
                    value, case = higher, moved
                    break
            else:
                break
        return value, case

    def _support_points(self, directions: Array) -> Array:
        parts = np.split(directions, [self._sets[0].dim], axis=-1)
        points = [of.support_point(part) if of.dim else part for of, part in zip(self._sets, parts, strict=True)]
        return np.concatenate(points, axis=-1)

    def _all_sequences(self, length: int) -> list[Case] | None:
        first, second = (_vertices(of) for of in self._sets)
        if first is None or second is None or length * math.log2(len(first) * len(second)) > math.log2(_MOST_SEQUENCES):
            return None
        points = [np.concatenate(pair) for pair in itertools.product(first, second)]
        return [Case(self._x0, np.array(w)) for w in itertools.product(points, repeat=length)]


def _vertices(of: ConvexSet) -> Array | None:
    """Points whose hull is the set, if there are few."""
    if isinstance(of, Polytope):
        return of._vertices
    if isinstance(of, Box):
        center, generators = (of.lower + of.upper) / 2, np.diag((of.upper - of.lower) / 2)
    elif isinstance(of, Zonotope):
        center, generators = of.center, of.generators
    else:
        return None
    generators = generators[:, generators.any(axis=0)]
    if 2 ** generators.shape[1] > _MOST_SEQUENCES:
        return None
    return center + np.array(list(itertools.product([-1.0, 1.0], repeat=generators.shape[1]))) @ generators.T
