"""The variables that the optimisers see: the free entries of a design, each of a size near 1."""

import numpy as np

from casccd.arrays import Array, Mask

# A positive range wider than this ratio is searched on a log scale.
_LOG_RATIO = 100.0


def logarithmic(lower: Array, upper: Array) -> Mask:
    """The ranges that are searched on a log scale."""
    return (lower > 0) & (upper >= _LOG_RATIO * (1 - 1e-9) * lower)


def middle(lower: Array, upper: Array) -> Array:
    """The middle of each range, on the scale that it is searched on."""
    geometric_mean = np.sqrt(np.abs(lower)) * np.sqrt(np.abs(upper))
    return np.where(logarithmic(lower, upper), geometric_mean, (lower + upper) / 2)


class Space:
    """Maps the scaled variables x to a design: origin + size · x, or origin · exp(size · x) on a log scale.

    A variable's size is half its range, or `natural` where that is smaller: gains are often given far too much room.
    `bounds` are those of the design, and `lower` and `upper` those of x.
    """

    def __init__(self, lower: Array, upper: Array, natural: Array) -> None:
        self.free = upper > lower
        self.bounds = lower, upper
        low, high = lower[self.free], upper[self.free]
        self._log = logarithmic(low, high)
        half_range = (high - low) / 2
        too_wide = ~self._log & (natural[self.free] < half_range)
        self._origin = np.where(too_wide, np.clip(0.0, low, high), middle(low, high))
        self._size = np.where(too_wide, natural[self.free], half_range)
        self._size[self._log] = np.log(high[self._log] / low[self._log]) / 2
        self.lower, self.upper = self.point(lower), self.point(upper)

    @property
    def size(self) -> int:
        return len(self._size)

    def design(self, x: Array) -> Array:
        """The design at x, with its fixed entries, and within its bounds."""
        lower, upper = self.bounds
        moved = self._size * x
        values = self._origin + moved
        values[self._log] = self._origin[self._log] * np.exp(moved[self._log])
        design = lower.copy()
        design[self.free] = values
        return np.minimum(np.maximum(design, lower), upper)

    def point(self, design: Array) -> Array:
        """The x of a design, or of the nearest one within the bounds."""
        values = np.clip(design, *self.bounds)[self.free]
        moved = values - self._origin
        moved[self._log] = np.log(values[self._log] / self._origin[self._log])
        return moved / self._size

    def derivatives(self, design: Array) -> tuple[Array, Array]:
        """The first and the second derivative of each free entry in its x."""
        first = np.where(self._log, design[self.free], 1.0) * self._size
        second = np.where(self._log, first * self._size, 0.0)
        return first, second

    def random(self, generator: np.random.Generator) -> Array:
        """A design drawn evenly within one size of the origin."""
        return self.design(generator.uniform(np.maximum(self.lower, -1), np.minimum(self.upper, 1)))
