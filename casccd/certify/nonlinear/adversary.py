"""Looks for the worst trajectories, along adjoint gradients. What it finds is a floor, never a proof."""

from collections.abc import Callable, Iterable
from functools import cache

import casadi as ca
import numpy as np

from casccd.arrays import Array
from casccd.compiled import Compiled
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instance
from casccd.loop.linearisation import at_centre
from casccd.runs.cases import WorstCase
from casccd.runs.integration import closed_step, enough_substeps

# Runge-Kutta steps for each that a search would take: an error near 1e-6.
_FINER = 4
_FEWEST_PARTS = 8
# Tries in one climb. A climb to a vertex takes two or three; one to a point within the sets takes them all.
_TRIES = 10
_SCATTERED = 8


class Runs:
    """The graphs of whole runs. In a `WorstCase`, a row of w holds v for each part of a step, and then the noise."""

    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        self.centre = Compiled([loop.design.symbols], [ca.densify(at_centre(loop, ca.vertcat(loop.x, loop.w)))])
        self.graph: Callable[[int, int, int], Compiled] = cache(self._graph)

    def _graph(self, steps: int, parts: int, substeps: int) -> Compiled:
        """From (z(0), w, constants, weights) to what is observed, and the gradient of its weighted sum."""
        step = closed_step(self.loop, parts, substeps)
        z, w = ca.MX.sym("z", step.size1_in(0)), ca.MX.sym("w", step.size1_in(1), steps + 1)
        constants = ca.MX.sym("constants", step.size1_in(2))
        observed = step.mapaccum(steps + 1)(z, w, ca.repmat(constants, 1, steps + 1))[1]
        weights = ca.MX.sym("weights", *observed.shape)
        gradient = ca.gradient(ca.dot(weights, observed), ca.veccat(z, w, constants))
        return Compiled([z, w, constants, weights], [ca.densify(observed), ca.densify(gradient)])


class Adversary:
    """Climbs `columns`, which are rows over the signals and then the cost's quantities.

    `reached` holds the most that each column took in each step of any run so far, and `at_samples` the same at the
    samples alone. `parts` is the number of values that v takes in each step; None asks for enough to stand for any
    signal.
    """

    def __init__(self, runs: Runs, instance: Instance, columns: Array, steps: int, parts: int | None) -> None:
        loop, substeps = runs.loop, _FINER * enough_substeps(runs.loop, instance.design)
        self.parts = parts or max(substeps, _FEWEST_PARTS)
        self.steps, self._loop, self._instance, self._columns = steps, loop, instance, columns
        self._graph, self._random = runs.graph(steps, self.parts, substeps), np.random.default_rng(0)
        x0, v, noise = np.split(runs.centre(instance.design)[0], np.cumsum([loop.x.shape[0], loop.v.shape[0]]))
        self.centre = WorstCase(
            instance.parameters, x0, np.tile(np.append(np.tile(v, self.parts), noise), (steps + 1, 1))
        )
        self.reached, self.at_samples = np.full((2, steps + 1, len(columns)), -np.inf)
        self._best = np.full(self.reached.shape, self.centre, dtype=object)
        self._instant = np.zeros(self.reached.shape, dtype=np.intp)
        states = [self._run(case)[0][:, : len(x0)] for case in [self.centre, *self.scattered(_SCATTERED)]]
        seen = np.concatenate(states)
        spread = np.ptp(seen[np.isfinite(seen).all(axis=1)], axis=0)
        self.spread: Array = np.where(spread > 0, spread, np.inf)

    def scattered(self, count: int) -> list[WorstCase]:
        """Runs from random extreme points, with disturbances that are constant in half of them."""
        assert self.centre.w is not None
        lower, upper = self._instance.region.bounds()
        steps, width = self.centre.w.shape
        cases = []
        for i in range(count):
            on_x0 = self._random.normal(size=len(lower)) / np.where(upper > lower, upper - lower, 1.0)
            on_w = self._random.normal(size=(steps if i % 2 else 1, width)) * np.ones((steps, 1))
            cases.append(self._extreme((on_x0, on_w, self._random.normal(size=self._loop.uncertain.size))))
        return cases

    def starting_at(self, point: Array) -> WorstCase:
        """The run from (x(0), parameters) = `point`, with the disturbances at their centres."""
        x0, parameters = np.split(point, [self._loop.x.shape[0]])
        return WorstCase(parameters, x0, self.centre.w)

    def visit(self, case: WorstCase) -> None:
        """Count this run among those found."""
        self._run(case)

    def best(self, column: int, step: int) -> WorstCase:
        return self._best[step, column]

    def climb(self, column: int, step: int, starts: Iterable[WorstCase] = (), *, at_sample: bool = False) -> WorstCase:
        """The worst run found for a column within one step, from each of `starts` and from the worst run known."""
        instant = step * self.parts + (0 if at_sample or step == self.steps else self._instant[step, column])
        ends = [self._ascend(start, column, instant) for start in (*starts, self.best(column, step))]
        return max(ends, key=lambda end: end[0])[1]

    def _ascend(self, case: WorstCase, column: int, instant: int) -> tuple[float, WorstCase]:
        """Frank and Wolfe's method: move towards the extreme point that the gradient favours."""
        weights = np.zeros(((self.steps + 1) * self.parts, self._columns.shape[1]))
        weights[instant] = self._columns[column]
        value, share, trial = -np.inf, 1.0, case
        for _ in range(_TRIES):
            observed, slopes = self._run(trial, weights)
            height = float(observed[instant] @ weights[instant])
            if height > value:
                gain, value, case, target = height - value, height, trial, self._extreme(slopes, trial.w)
                if gain <= 1e-12 * abs(value) or np.array_equal(_flat(target), _flat(case)):
                    break
            elif value == -np.inf:
                break
            else:
                share /= 3
            trial = target if share == 1 else _between(case, target, share)
        return value, case

    def _extreme(self, slopes: tuple[Array, ...], earlier_w: Array | None = None) -> WorstCase:
        """The point of all the sets that is farthest along these slopes in x(0), w and the parameters."""
        on_x0, on_w, on_parameters = slopes
        instance, uncertain, size = self._instance, self._loop.uncertain, self._loop.v.shape[0]
        on_v, on_noise = np.split(on_w, [size * self.parts], axis=1)
        v = instance.disturbance_set._support_point(on_v.reshape(len(on_w) * self.parts, size))
        w = np.hstack([v.reshape(on_v.shape), instance.noise_set._support_point(on_noise)])
        if earlier_w is not None and on_w.any():
            # Steps after the one aimed at keep what they had, which serves the aims that come later.
            w = np.where(on_w.any(axis=1, keepdims=True), w, earlier_w)
        parameters = np.where(on_parameters < 0, uncertain.lower, uncertain.upper)
        return WorstCase(parameters, instance.region._support_point(on_x0), w)

    def _run(self, case: WorstCase, weights: Array | None = None) -> tuple[Array, tuple[Array, ...]]:
        """What is observed at each instant, and the slopes of its weighted sum in x(0), w and the parameters."""
        assert case.x0 is not None and case.w is not None
        instance = self._instance
        z, constants = np.append(case.x0, instance.memory_start), np.append(instance.design, case.parameters)
        flat, gradient = self._graph(z, case.w.ravel(), constants, 0.0 if weights is None else weights.ravel())
        observed = flat.reshape(-1, self._columns.shape[1])
        values = np.nan_to_num(observed @ self._columns.T, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
        values = values.reshape(self.steps + 1, self.parts, len(self._columns))
        values[-1, 1:] = -np.inf
        better = values.max(axis=1) > self.reached
        self._best[better], self._instant[better] = case, values.argmax(axis=1)[better]
        self.reached, self.at_samples = (
            np.maximum(self.reached, values.max(axis=1)),
            np.maximum(self.at_samples, values[:, 0]),
        )
        on_z, on_w, on_constants = np.split(np.nan_to_num(gradient), [len(z), len(z) + case.w.size])
        return observed, (on_z[: len(case.x0)], on_w.reshape(case.w.shape), on_constants[len(instance.design) :])


def _flat(case: WorstCase) -> Array:
    return np.concatenate([np.ravel(part) for part in (case.parameters, case.x0, case.w)])  # type: ignore[arg-type]


def _between(first: WorstCase, second: WorstCase, share: float) -> WorstCase:
    pairs = zip((first.parameters, first.x0, first.w), (second.parameters, second.x0, second.w), strict=True)
    return WorstCase(*(start + share * (end - start) for start, end in pairs))  # type: ignore[operator]
