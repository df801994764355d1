"""The variables that the optimisers see: the free entries of a design, each of a size near 1."""

import numpy as np

from casccd.arrays import Array, Mask

# A positive range wider than this ratio is searched on a log scale.
_LOG_RATIO = 100.0


def logarithmic(lower: Array, upper: Array) -> Mask:
    return (lower > 0) & (upper >= _LOG_RATIO * (1 - 1e-9) * lower)


def middle(lower: Array, upper: Array) -> Array:
    return np.where(logarithmic(lower, upper), np.sqrt(np.abs(lower)) * np.sqrt(np.abs(upper)), (lower + upper) / 2)


class Space:
    """design = origin + size · x, or origin · exp(size · x) on a log scale.

    A variable's size is half its range, or `natural` where that is smaller: gains are often given far too much room.
    """

    def __init__(self, lower: Array, upper: Array, natural: Array) -> None:
        self.free = upper > lower
        self.bounds = lower, upper
        low, high = lower[self.free], upper[self.free]
        self._log = logarithmic(low, high)
        cramped = ~self._log & (natural[self.free] < (high - low) / 2)
        self._origin = np.where(cramped, np.clip(0.0, low, high), middle(low, high))
        self._size = np.where(cramped, natural[self.free], (high - low) / 2)
        self._size[self._log] = np.log(high[self._log] / low[self._log]) / 2
        self.lower, self.upper = self.point(lower), self.point(upper)

    @property
    def size(self) -> int:
        return len(self._size)

    def design(self, x: Array) -> Array:
        moved = self._size * x
        design = self.bounds[0].copy()
        design[self.free] = np.where(self._log, self._origin * np.exp(moved * self._log), self._origin + moved)
        return np.minimum(np.maximum(design, self.bounds[0]), self.bounds[1])

    def point(self, design: Array) -> Array:
        values = np.clip(design, *self.bounds)[self.free]
        moved = values - self._origin
        moved[self._log] = np.log(values[self._log] / self._origin[self._log])
        return moved / self._size

    def derivatives(self, design: Array) -> tuple[Array, Array]:
        """The first and the second derivative of each free entry in its x."""
        first = np.where(self._log, design[self.free], 1.0) * self._size
        return first, first * self._size * self._log

    def random(self, generator: np.random.Generator) -> Array:
        """A design drawn evenly within one size of the origin."""
        return self.design(generator.uniform(np.maximum(self.lower, -1), np.minimum(self.upper, 1)))
