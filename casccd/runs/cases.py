"""What nature picks for a run: the uncertain parameters, the start, the disturbances and the sensor noise."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from casccd.arrays import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class WorstCase:
    """What a search holds its limits against: uncertain parameters, and perhaps one run's start and inflow.

    A row of `w` is one step's: v for each part of the step, and then the noise.
    """

    parameters: Array
    x0: Array | None = None
    w: Array | None = None


@dataclass(frozen=True, eq=False)
class Cases:
    """A batch of runs of one length. The first axis of each array counts the runs. Derivatives take this shape too.

    Each step is cut into `parts`, and the instants are numbered step · parts + part. `v` has a row for each instant,
    and `noise` one for each sample. The last row moves nothing, but an output may read it.
    """

    parameters: Array
    z0: Array
    v: Array
    noise: Array
    parts: int = 1

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.parameters, self.z0, self.v, self.noise

    @property
    def steps(self) -> int:
        return self.noise.shape[1] - 1

    @property
    def w(self) -> Array:
        """Each run's inflow, with rows as in a `WorstCase`."""
        runs, samples = self.noise.shape[:2]
        v = _held(self.v, samples * self.parts)
        return np.concatenate([v.reshape(runs, samples, self.parts * v.shape[2]), self.noise], axis=2)

    def __len__(self) -> int:
        return len(self.z0)

    def __getitem__(self, chosen: Indices | Mask | slice | list[int]) -> "Cases":
        return combined(lambda array: array[chosen], self)

    def __neg__(self) -> "Cases":
        return combined(np.negative, self)

    def until(self, instant: int) -> "Cases":
        """The runs up to this instant. One that is too short goes on with its last inflow."""
        v = _held(self.v, instant + 1)
        noise = _held(self.noise, instant // self.parts + 1)
        return Cases(self.parameters, self.z0, v, noise, self.parts)

    def over(self, steps: int) -> "Cases":
        return self.until(steps * self.parts)

    def towards(self, others: "Cases", shares: Array) -> "Cases":
        """Each run moved its share of the way to its other. All the way, it is exactly the other."""

        def mix(mine: Array, theirs: Array) -> Array:
            share = shares.reshape(-1, *[1] * (mine.ndim - 1))
            return np.where(share == 1, theirs, mine + share * (theirs - mine))

        return combined(mix, self, others)

    def flattened(self) -> Array:
        """One row for each run."""
        return np.hstack([array.reshape(len(self), math.prod(array.shape[1:])) for array in self.arrays])

    def distinct(self) -> "Cases":
        rows = self.flattened() + 0.0  # −0 has other bytes than 0.
        first = {row.tobytes(): i for i, row in reversed(list(enumerate(rows)))}
        return self[sorted(first.values())]


def combined(function: Callable[..., Array], *batches: Cases) -> Cases:
    """The function applied to the like arrays of the batches."""
    parameters, z0, v, noise = map(function, *(batch.arrays for batch in batches))
    return Cases(parameters, z0, v, noise, batches[0].parts)


def joined(batches: Sequence[Cases]) -> Cases:
    """One batch, as long as the longest."""
    last = max(batch.v.shape[1] for batch in batches) - 1
    return combined(lambda *arrays: np.concatenate(arrays), *(batch.until(last) for batch in batches))


def _held(table: Array, length: int) -> Array:
    return table[:, np.minimum(np.arange(length), table.shape[1] - 1)]
