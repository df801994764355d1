"""The scaled nonlinear program of one stage.

    minimise  weight · cost / scale + penalty · t   subject to   excess of each kept row / its scale − t ≤ allowed

The slack t ≥ 0 makes every start feasible, so IPOPT seldom needs its restoration phase. With a large penalty this is
the design problem, and with a small weight it is the least-violation problem.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from casccd.arrays import Array, Indices, Mask
from casccd.optimize.nlp.duals import DualWeights
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.symbolic.tube import SmoothTube

# Added to the Hessian's diagonal. Without it, steps along flat valleys are so long that IPOPT's filter loses its way.
_DAMPING = 0.03


class Rowed:
    """A tube's rows and the constraints g(p) as one scaled vector of excesses. `limit` numbers each row's limit."""

    def __init__(self, scaled: ScaledLoop, tube: SmoothTube) -> None:
        self.scaled, self.tube = scaled, tube
        constraints = len(scaled.loop.faces) + np.arange(len(scaled.loop.constraints))
        self.limit = np.append(tube.rows.face % len(scaled.limit_scales), constraints)
        self.step = np.append(tube.rows.step, np.zeros_like(constraints))
        self.scale = scaled.limit_scales[self.limit]

    def values(self, design: Array, bias: float) -> tuple[float, Array]:
        """The whole cost in the user's units, and every excess as a share of its limit."""
        cost, rows = self.tube.values(design, bias)
        terms = self.scaled.terms.values(design)
        excess = terms[1:][self.limit]
        excess[: len(rows)] += rows
        return cost + terms[0], excess / self.scale


@dataclass(eq=False)
class Program:
    """An `Nlp` over (x, t). `elastic` marks the kept rows that t relaxes, and `best` is the best iterate so far."""

    rowed: Rowed
    duals: DualWeights
    kept: Indices
    allowed: Array
    elastic: Mask
    bias: float
    weight: float
    penalty: float
    observe: Callable[[Array, float, float], bool]
    best: Array | None = None
    _least_merit: float = np.inf
    _values: tuple[bytes, float, Array] = field(default=(b"", 0.0, np.zeros(0)))
    _slopes: tuple[bytes, Array, Array] = field(default=(b"", np.zeros(0), np.zeros(0)))

    def everything(self, point: Array) -> tuple[float, Array]:
        """The cost and all rows, kept or not."""
        if self._values[0] != point[:-1].tobytes():
            design = self.rowed.scaled.space.design(point[:-1])
            self._values = point[:-1].tobytes(), *self.rowed.values(design, self.bias)
        return self._values[1:]

    def values(self, point: Array) -> tuple[float, Array]:
        cost, excess = self.everything(point)
        return self.weight * cost + self.penalty * point[-1], excess[self.kept] - self.allowed - point[
            -1
        ] * self.elastic

    def slopes(self, point: Array) -> tuple[Array, Array]:
        space = self.rowed.scaled.space
        design, table = self._design_slopes(point)
        table = table[:, space.free] * space.derivatives(design)[0]
        return np.append(table[0], self.penalty), np.column_stack([table[1:], -1.0 * self.elastic])

    def hessian(self, point: Array, weight: float, multipliers: Array) -> Array:
        rowed, space = self.rowed, self.rowed.scaled.space
        design, table = self._design_slopes(point)
        multipliers = np.maximum(multipliers, 0)
        on_rows = np.zeros(len(rowed.limit))
        on_rows[self.kept] = multipliers / rowed.scale[self.kept]
        w, d = self.duals.update(*rowed.tube.kinks(design, self.bias))
        inner = rowed.tube.hessian(design, self.bias, weight * self.weight, on_rows[: len(rowed.tube.rows)], w, d)
        on_limits = np.bincount(rowed.limit, on_rows, len(rowed.scaled.limit_scales))
        inner += rowed.scaled.terms.hessian(design, np.append(weight * self.weight, on_limits))
        first, second = space.derivatives(design)
        hessian = np.zeros((len(point), len(point)))
        hessian[:-1, :-1] = inner[space.free][:, space.free] * first * first[:, None]
        hessian[:-1, :-1] += np.diag((np.append(weight, multipliers) @ table)[space.free] * second)
        hessian[:-1, :-1] += _DAMPING * np.eye(space.size)
        return hessian

    def accepted(self, point: Array) -> bool:
        cost, excess = self.everything(point)
        merit = self.weight * cost + self.penalty * (excess[self.kept] - self.allowed).max(initial=0.0)
        if merit < self._least_merit:
            self.best, self._least_merit = point, merit
        return self.observe(point[:-1], cost, float(excess.max(initial=-1.0)))

    def _design_slopes(self, point: Array) -> tuple[Array, Array]:
        """The design, and the derivatives in it of the weighted cost and of each kept row."""
        if self._slopes[0] != point[:-1].tobytes():
            rowed = self.rowed
            design = rowed.scaled.space.design(point[:-1])
            table = rowed.scaled.terms.jacobian(design)[np.append(0, 1 + rowed.limit[self.kept])]
            of_tube = self.kept < len(rowed.tube.rows)
            gradient, jacobian = rowed.tube.slopes(design, self.bias, self.kept[of_tube])
            table[0] += gradient
            table[1:][of_tube] += jacobian
            self._slopes = (
                point[:-1].tobytes(),
                design,
                table * np.append(self.weight, 1 / rowed.scale[self.kept])[:, None],
            )
        return self._slopes[1:]
