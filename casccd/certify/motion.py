"""How a loop moves, one trajectory at a time."""

from functools import cache
from typing import Protocol

import numpy as np

from casccd.arrays import Array
from casccd.loop.sampling import sample


class Stepper(Protocol):
    """The plant at one design."""

    def __call__(self, x: Array, applied: Array, v: Array, duration: float, /) -> Array:
        """The state after `duration` with both inputs held. A discrete plant takes one step."""


class Commander(Protocol):
    """The controller at one design."""

    def __call__(self, z: Array, w: Array, /) -> Array:
        """u, after any clip."""


def linear_stepper(A: Array, B: Array, E: Array, offset: Array, *, discrete: bool) -> Stepper:
    held = np.column_stack([B, E, offset])

    @cache
    def matrices(duration: float) -> tuple[Array, Array]:
        return (A, held) if discrete else sample(A, held, duration)

    def step(x: Array, applied: Array, v: Array, duration: float) -> Array:
        Ad, Hd = matrices(duration)
        return Ad @ x + Hd @ np.concatenate([applied, v, [1.0]])

    return step
