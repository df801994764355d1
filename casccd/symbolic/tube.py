"""The interface between a tube and the optimiser: `SmoothTube`, its rows, and the scales that it is built in."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from casccd.arrays import Array, Indices
from casccd.loop.closed_loop import Loop

# In place of a face: a row that is at most zero when the loop is stable. The search heeds it only once it is broken.
STABILITY = -1


@dataclass(frozen=True, eq=False, kw_only=True)
class Scales:
    """A typical size of everything, in the user's units, such that a change of units changes no iterate.

    `z`, `w` and `signals` follow the loop's vectors. `faces` has one size for each face's limit, `cost_rows` one for
    each row of the cost, and `cost` is about one step's term.
    """

    z: Array
    w: Array
    signals: Array
    faces: Array
    cost_rows: Array
    cost: float


def input_scales(loop: Loop, scales: Scales) -> Array:
    """The typical size of each input. Among the signals, the inputs follow the states."""
    states = loop.x.shape[0]
    return scales.signals[states : states + loop.u.shape[0]]


@dataclass(frozen=True, eq=False)
class Rows:
    """The face and the step of each constraint row. A pair may come more than once: per instant, or per worst case."""

    face: Indices
    step: Indices

    def __len__(self) -> int:
        return len(self.face)

    def followed_by(self, others: "Rows") -> "Rows":
        return Rows(np.append(self.face, others.face), np.append(self.step, others.step))


class SmoothTube(Protocol):
    """The tube's cost, and upper bounds on H s, as smooth functions of the design vector, in the user's units.

    Each |y| in them is a kink, replaced by a = √(y² + ε²). The ε's are such that a row grows by at most `bias` times
    its scale. The design cost, the faces' bounds and the constraints g(p) are not the tube's concern.
    """

    rows: Rows
    backoff: float
    """The share of each limit to leave free, because the checker's tube differs from this one. Zero if it is exact."""

    def values(self, design: Array, bias: float) -> tuple[float, Array]:
        """The cost and every row."""

    def slopes(self, design: Array, bias: float, kept: Indices) -> tuple[Array, Array]:
        """The cost's gradient, and the Jacobian of the rows `kept`."""

    def kinks(self, design: Array, bias: float) -> tuple[Array, Array]:
        """Every y, and its ε."""

    def hessian(self, design: Array, bias: float, weight: float, multipliers: Array, w: Array, d: Array) -> Array:
        """The Hessian of weight · cost + multipliers · rows, with each kink replaced by a + w Δy + d Δy²/2."""
