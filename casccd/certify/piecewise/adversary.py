"""Bad runs, found by following adjoint gradients. They are floors for the bounds, and prove nothing else."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casccd.arrays import Array, Indices, distinct_rows
from casccd.certify.piecewise.system import System, is_symmetric
from casccd.sets import ConvexSet

# Moves towards the best corner of each run's own linearisation. Polishing does the rest.
_MOVES, _LEAPS = (1.0, 0.4), 3
# Aims × steps × the length of ζ that are climbed at once: 16 MB for each array of that size.
_MOST_ENTRIES = 2_000_000
_RANDOM_RUNS = 64

Slopes = list[tuple[Array, Array]]
"""At each step, the derivatives of u and of x⁺ in their arguments, run by run."""


@dataclass(frozen=True, eq=False)
class Runs:
    """Starts z(0), and w at each step. The first axis counts the runs."""

    z0: Array
    w: Array

    def __len__(self) -> int:
        return len(self.z0)

    def __getitem__(self, chosen: Indices) -> "Runs":
        return Runs(self.z0[chosen], self.w[chosen])

    def over(self, steps: int) -> "Runs":
        """With a w for each of steps 0 … `steps`. A run that is too short goes on with its last."""
        return Runs(self.z0, self.w[:, np.minimum(np.arange(steps + 1), self.w.shape[1] - 1)])

    def towards(self, others: "Runs", share: float) -> "Runs":
        return Runs(self.z0 + share * (others.z0 - self.z0), self.w + share * (others.w - self.w))

    @staticmethod
    def joined(parts: Sequence["Runs"]) -> "Runs":
        return Runs(np.concatenate([part.z0 for part in parts]), np.concatenate([part.w for part in parts]))


class Adversary:
    """Keeps, for each of `rows` over ζ and each of steps 0 … `steps`, the run that makes it largest.

    `start` is a set of the first entries of z(0). If it holds x alone, the memory starts where the loop's does. Rows
    that are multiples of each other share an aim, as do a row and its negative where the loop is `odd`:
    rows[i] = factor[i] · aims[aim[i]], and a negative factor stands for the mirror image of the aim's run.
    """

    def __init__(self, system: System, start: ConvexSet, rows: Array, steps: int, seed: int = 0) -> None:
        self._system, self.start, self.steps = system, start, steps
        self._random = np.random.default_rng(seed)
        self.memory = system.instance.memory_start[start.dim - system.states :]
        self.odd = system.odd and is_symmetric(start) and not self.memory.any()
        self.aims, self.aim, self.factor = distinct_rows(rows)
        if not self.odd:
            used, self.aim = np.unique(self.aim + len(self.aims) * (self.factor < 0), return_inverse=True)
            self.aims, self.factor = np.vstack([self.aims, -self.aims])[used], np.abs(self.factor)
        self.peaks = np.full((steps + 1, len(self.aims)), -np.inf)
        self._best = np.zeros(self.peaks.shape, dtype=np.intp)
        self.runs = Runs(
            np.zeros((0, system.order)), np.zeros((0, steps + 1, sum(part.dim for part in system.inflows)))
        )

    @property
    def reached(self) -> Array:
        """The largest value that a run gave each row at each step."""
        return self.peaks[:, self.aim] * np.abs(self.factor)

    def holders(self, steps: Indices, rows: Indices) -> Runs:
        """The distinct runs that reach those entries of `reached`."""
        chosen, signs = np.unique([self._best[steps, self.aim[rows]], np.sign(self.factor[rows])], axis=1)
        runs = self.runs[chosen.astype(np.intp)]
        return Runs(runs.z0 * signs[:, None], runs.w * signs[:, None, None])

    def add(self, runs: Runs) -> Slopes:
        """Take runs of any length, such as a MILP's."""
        runs = runs.over(self.steps)
        table, slopes = self.simulate(runs)
        if self.odd:
            mirror = np.append(-np.ones(table.shape[2] - 1), 1.0)
            runs, table = Runs.joined([runs, Runs(-runs.z0, -runs.w)]), np.concatenate([table, table * mirror], axis=1)
        self._keep(runs, table)
        return slopes

    def scatter(self) -> None:
        """Try random corners. Half of these runs hold their w, which is the worst case of a slow loop."""
        random = self._random
        pulls = random.normal(size=(_RANDOM_RUNS, *self.runs.w.shape[1:]))
        pulls[::2] = pulls[::2, :1]
        self.add(self._corners(random.normal(size=(_RANDOM_RUNS, self._system.order)), pulls))

    def entries(self, most: int) -> tuple[Indices, Indices]:
        """Steps and aims of `peaks`: each aim's highest first, then the others at random."""
        steps, aims = np.indices(self.peaks.shape).reshape(2, -1)
        highest = steps == self.peaks.argmax(axis=0)[aims]
        kept = np.argsort(self._random.random(len(steps)) - highest)[:most]
        return steps[kept], aims[kept]

    def best(self, steps: Indices, aims: Indices) -> Runs:
        return self.runs[self._best[steps, aims]]

    def climb(self) -> None:
        """Improve `peaks`: all of it, unless it is large."""
        steps, aims = self.entries(_MOST_ENTRIES // ((self.steps + 1) * self.aims.shape[1]) + 1)
        if not len(steps):
            return
        # Corner after corner from another aim's run, which often ends on another peak than this aim's own does.
        runs = self.runs[self._random.integers(len(self.runs), size=len(steps))]
        slopes = self.simulate(runs)[1]
        for _ in range(_LEAPS):
            runs = self._corners(*self._gradients(slopes, steps, aims))
            slopes = self.add(runs)
        for move in _MOVES:
            runs = self.best(steps, aims)
            ends = self._corners(*self._gradients(self.simulate(runs)[1], steps, aims))
            self.add(ends.towards(runs, 1 - move))

    def simulate(self, runs: Runs) -> tuple[Array, Slopes]:
        """ζ by step and run, and the slopes along the runs."""
        system, z = self._system, runs.z0
        table, slopes = np.ones((runs.w.shape[1], len(runs), system.signals.shape[1])), []
        for now, w in zip(table, runs.w.swapaxes(0, 1), strict=True):
            u, of_law = system.command(z, w)
            now[:, :-1] = np.concatenate([z, w, u], axis=1)
            x, of_plant = system.plant.local(now @ system.drive.T)
            z = np.concatenate([x, now @ system.update.T], axis=1)
            slopes.append((of_law, of_plant))
        return table, slopes

    def _gradients(self, slopes: Slopes, steps: Indices, aims: Indices) -> tuple[Array, Array]:
        """The derivatives in z(0) and in w of each run's own aim at its own step."""
        system, known = self._system, self._system.order + self.runs.w.shape[2]
        adjoint, pulls = np.zeros((len(steps), system.order)), np.zeros((len(steps), *self.runs.w.shape[1:]))
        for k in range(steps.max(), -1, -1):
            of_law, of_plant = slopes[k]
            whole = np.einsum("si,sij->sj", adjoint[:, : system.states], of_plant) @ system.drive
            whole += adjoint[:, system.states :] @ system.update + self.aims[aims] * (steps == k)[:, None]
            whole = whole[:, :known] + np.einsum("si,sij->sj", whole[:, known:-1], of_law)
            adjoint, pulls[:, k] = whole[:, : system.order], whole[:, system.order :]
        return np.nan_to_num(adjoint), np.nan_to_num(pulls)

    def _corners(self, on_start: Array, on_w: Array) -> Runs:
        disturbances, noise = self._system.inflows
        start = self.start._support_point(on_start[:, : self.start.dim])
        v, n = (
            disturbances._support_point(on_w[..., : disturbances.dim]),
            noise._support_point(on_w[..., disturbances.dim :]),
        )
        return Runs(np.column_stack([start, np.tile(self.memory, (len(start), 1))]), np.concatenate([v, n], axis=-1))

    def _keep(self, runs: Runs, table: Array) -> None:
        for k, now in enumerate(table):
            values = now @ self.aims.T
            values[~np.isfinite(values)] = -np.inf
            best, largest = values.argmax(axis=0), values.max(axis=0)
            self._best[k] = np.where(largest > self.peaks[k], len(self.runs) + best, self._best[k])
            self.peaks[k] = np.maximum(self.peaks[k], largest)
        kept, places = np.unique(self._best, return_inverse=True)
        self.runs, self._best = Runs.joined([self.runs, runs])[kept], places.reshape(self._best.shape)
