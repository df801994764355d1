"""A plant's motion over a part of a step within which a fractional delay may change its input."""

from collections.abc import Sequence

import numpy as np

from casccd.arrays import Array, Indices
from casccd.runs.motions import Motion


class PhasedMotion:
    """A `Motion` whose arguments have the input of every phase of the step.

    It is the `motions` in turn, each on its own `columns` of the arguments. The first `states` of those are x.
    """

    def __init__(self, motions: Sequence[Motion], columns: Sequence[Indices], states: int) -> None:
        self._spans = list(zip(motions, columns, strict=True))
        self._x = slice(states)

    def __call__(self, arguments: Array) -> Array:
        return self._spans[-1][0](self._arguments_of_each(arguments)[-1])

    def pull(self, arguments: Array, adjoints: Array) -> Array:
        pulls = np.zeros(arguments.shape)
        pulls[:, self._x] = adjoints
        for (motion, columns), own in zip(self._spans[::-1], self._arguments_of_each(arguments)[::-1], strict=True):
            pulled = motion.pull(own, pulls[:, self._x].copy())
            pulls[:, self._x] = 0.0
            pulls[:, columns] += pulled
        return pulls

    def _arguments_of_each(self, arguments: Array) -> list[Array]:
        each = [arguments[:, columns] for _, columns in self._spans]
        for (motion, _), own, following in zip(self._spans, each, each[1:], strict=False):
            following[:, self._x] = motion(own)
        return each
