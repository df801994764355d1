"""The one adversary: it pushes runs of any loop up their adjoint gradients. What it finds is a floor, never a proof."""

from collections.abc import Callable

import numpy as np

from casccd.arrays import Array, Indices
from casccd.runs.cases import Cases, combined, joined
from casccd.runs.nature import Nature
from casccd.runs.runner import Runner, Trace

# Runs in one climb. A climb to a vertex takes two or three; one to a point within the sets takes them all.
TRIES = 10
# After a move that gains nothing, the next goes this share as far.
_SHORTER = 1 / 3


Objective = Callable[[Array, Indices], tuple[Array, Array]]
"""From what some of a batch's runs observed, and which runs those are, to their heights and the slopes of those."""


def weighted_sum(weights: Array) -> Objective:
    """Σ weights · observed. What has no weight may overflow."""

    def objective(observed: Array, runs: Indices) -> tuple[Array, Array]:
        own = weights[:, runs]
        return np.where(own != 0, own * observed, 0.0).sum(axis=(0, 2)), own

    return objective


def aimed(instants: Indices, rows: Array, length: int) -> Array:
    """Weights for runs of `length` instants, by which each run aims at its own row at its own instant."""
    weights = np.zeros((length, *rows.shape))
    weights[instants, np.arange(len(rows))] = rows
    return weights


def steepest(runner: Runner, nature: Nature, trace: Trace, weights: Array) -> Cases:
    """For each run, the picks that are worst on its tangent. For a linear loop they are the worst of all.

    An inflow that the aim does not feel stays as it was, which serves aims at later steps. A disturbance with a
    rate cannot, since its steps are tied together.
    """
    slopes = combined(np.nan_to_num, runner.slopes(trace, weights).cases)

    def where_felt(slope: Array, extreme: Array, present: Array) -> Array:
        return np.where(slope.any(axis=-1, keepdims=True), extreme, present)

    extreme = nature.extreme(slopes)
    picks = combined(where_felt, slopes, extreme, trace.cases)
    if nature.pace is not None:
        picks.v[..., nature.pace.channels] = extreme.v[..., nature.pace.channels]
    return picks


def ascend(
    runner: Runner,
    nature: Nature,
    starts: Cases,
    objective: Objective,
    *,
    tries: int = TRIES,
    seen: Callable[[Trace], None] | None = None,
) -> Cases:
    """The highest run that Frank and Wolfe's method finds from each start.

    A run moves to its `steepest` picks, or part of the way if that gains nothing. `seen` is told of every run made.
    """
    heights = np.full(len(starts), -np.inf)
    shares = np.ones(len(starts))
    best = combined(np.array, starts)
    targets = combined(np.array, starts)
    climbing = np.arange(len(starts))
    for tries_left in reversed(range(tries)):
        trace = runner.run(best[climbing].towards(targets[climbing], shares[climbing]))
        if seen is not None:
            seen(trace)
        found, weights = objective(trace.observed, climbing)
        higher = np.isfinite(found) & (found > heights[climbing])
        stalled = higher & (found - heights[climbing] <= 1e-12 * np.abs(found))
        risen = climbing[higher]
        heights[risen] = found[higher]
        shares[climbing[~higher]] *= _SHORTER
        _assign(best, risen, trace.cases[higher])
        if risen.size and tries_left:
            _assign(targets, risen, steepest(runner, nature, trace[higher], weights[:, higher]))
        arrived = (best[climbing].flattened() == targets[climbing].flattened()).all(axis=1)
        climbing = climbing[~(arrived | stalled)]
        if not climbing.size:
            break
    return best


class Adversary:
    """Keeps, for each of `rows` over what the runner observes, the highest run so far at each instant.

    `peaks` has the axes (instant, row). In a `mirrored` loop the negative of every run is a run too, and counts.
    """

    def __init__(
        self, runner: Runner, nature: Nature, rows: Array, steps: int, *, mirrored: bool = False, seed: int = 0
    ) -> None:
        self.runner = runner
        self.nature = nature
        self.rows = rows
        self.steps = steps
        self.parts = nature.parts
        self.random = np.random.default_rng(seed)
        self.peaks: Array = np.full((steps * self.parts + 1, len(rows)), -np.inf)
        self.runs = nature.calm(steps)
        self._mirrored = mirrored
        self._holders: Indices = np.zeros(self.peaks.shape, dtype=np.intp)

    @property
    def at_samples(self) -> Array:
        return self.peaks[:: self.parts]

    @property
    def within_steps(self) -> Array:
        """The peaks from each sample to the next."""
        return np.maximum.reduceat(self.peaks, np.arange(0, len(self.peaks), self.parts), axis=0)

    def highest_instants(self, steps: Indices, rows: Indices) -> Indices:
        """The instant within each of these steps at which its row was highest."""
        instants = np.minimum(steps[:, None] * self.parts + np.arange(self.parts), len(self.peaks) - 1)
        highest = np.argmax(self.peaks[instants, rows[:, None]], axis=1)
        return instants[np.arange(len(steps)), highest]

    def holders(self, instants: Indices, rows: Indices) -> Cases:
        """The run that holds each of these peaks."""
        return self.runs[self._holders[instants, rows]]

    def add(self, cases: Cases) -> Trace:
        """Count these runs, of any length, among those found."""
        trace = self.runner.run(cases.over(self.steps))
        self._record(trace)
        return trace

    def scattered(self, count: int) -> Cases:
        return self.nature.scattered(count, self.steps, self.random)

    def climb(self, instants: Indices, rows: Indices, starts: Cases | None = None, *, tries: int = TRIES) -> None:
        """Raise each of these peaks: from its own start if one is given, or else from the run that holds it."""
        size = self.runner.batch_size(len(self.peaks))
        for first in range(0, len(instants), size):
            batch = slice(first, first + size)
            cases = self.holders(instants[batch], rows[batch]) if starts is None else starts[batch]
            weights = aimed(instants[batch], self.rows[rows[batch]], len(self.peaks))
            ascend(self.runner, self.nature, cases, weighted_sum(weights), tries=tries, seen=self._record)

    def _record(self, trace: Trace) -> None:
        if not len(self.rows):
            return
        values = trace.observed @ self.rows.T
        cases = trace.cases
        if self._mirrored:
            values = np.concatenate([values, -values], axis=1)
            cases = joined([cases, -cases])
        values[~np.isfinite(values)] = -np.inf
        highest = values.max(axis=1)
        holders = np.where(highest > self.peaks, len(self.runs) + values.argmax(axis=1), self._holders)
        kept, places = np.unique(holders, return_inverse=True)
        self.peaks = np.maximum(self.peaks, highest)
        self.runs = joined([self.runs, cases])[kept]
        self._holders = places.reshape(holders.shape)


def _assign(cases: Cases, chosen: Indices, values: Cases) -> None:
    for array, new in zip(cases.arrays, values.arrays, strict=True):
        array[chosen] = new
