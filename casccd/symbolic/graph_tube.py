"""A smooth tube from any graph, with every derivative by CasADi."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array, Indices
from casccd.compiled import Compiled
from casccd.symbolic.tube import Rows


class Smoother:
    """Smooths the kinks of a graph while it is built, and lists them. It takes MX or SX matrices.

    `allowance` is the most that one entry may grow by at a bias of 1: a row's scale over its number of terms. It is a
    number or an array that broadcasts to the entries, and must be positive.
    """

    def __init__(self, bias: Any) -> None:
        self.bias = bias
        self.kinks: list[Any] = []
        self.allowances: list[Array] = []

    def abs(self, y: Any, allowance: Array | float) -> Any:
        """|y| from above, entry by entry. Structural zeros stay zero."""
        if y.nnz() == 0:
            return y
        rows, columns = y.sparsity().get_triplet()
        self.allowances.append(np.broadcast_to(allowance, y.shape)[rows, columns])
        self.kinks.append(ca.sparsity_cast(y, ca.Sparsity.dense(y.nnz(), 1)))
        return ca.sparsity_cast(self._smoothed(self.kinks[-1], ca.DM(self.allowances[-1])), y.sparsity())

    def max(self, first: Any, second: Any, allowance: Array | float) -> Any:
        """max(first, second) from above, entry by entry."""
        return (first + second + self.abs(ca.densify(first - second), 2 * allowance)) / 2

    def largest(self, values: Any, allowance: Array | float) -> Any:
        """The largest entry of each row, from above. `allowance` is for the whole, as a number or a column."""
        levels = max(1.0, np.ceil(np.log2(values.shape[1])))
        while (half := values.shape[1] // 2) > 0:
            paired = self.max(values[:, :half], values[:, half : 2 * half], allowance / levels)
            values = ca.horzcat(paired, values[:, -1]) if values.shape[1] % 2 else paired
        return values

    def norms(self, y: Any, allowance: Array | float) -> Any:
        """The 2-norm of each row, from above."""
        return ca.sqrt(ca.sum2(self.abs(y, allowance) ** 2))

    def _smoothed(self, y: Any, allowance: ca.DM) -> Any:
        return ca.sqrt(y**2 + (self.bias * allowance) ** 2)


class _QuadraticModel(Smoother):
    """Each kink as a + w Δy + d Δy²/2 about its present value, so that CasADi's Hessian is the primal-dual one."""

    def __init__(self, bias: Any) -> None:
        super().__init__(bias)
        self.parameters: list[list[Any]] = []

    def _smoothed(self, y: Any, allowance: ca.DM) -> Any:
        self.parameters.append([type(y).sym(name, y.shape[0]) for name in ("y", "a", "w", "d")])
        now, a, w, d = self.parameters[-1]
        return a + (y - now) * (w + d * (y - now) / 2)


Builder = Callable[[Any, Smoother], tuple[Any, Any]]
"""From a symbolic design vector and a smoother to the cost and the column of rows. It is called twice."""


class GraphTube:
    """A `SmoothTube`. Its derivatives take one sweep per variable, which suits up to a few dozen variables."""

    def __init__(self, build: Builder, variables: int, rows: Rows, backoff: float = 0.0, symbol: type = ca.MX) -> None:
        self.rows, self.backoff = rows, backoff
        self._build, self._symbol = build, symbol
        self._design, self._bias = symbol.sym("design", variables), symbol.sym("bias")  # type: ignore[attr-defined]
        smoother = Smoother(self._bias)
        cost, values = build(self._design, smoother)
        self._outputs = ca.densify(ca.vertcat(cost, values))
        self._allowances = np.concatenate([np.zeros(0), *smoother.allowances])
        self._values = Compiled([self._design, self._bias], [self._outputs])
        self._kinks = Compiled([self._design, self._bias], [ca.vertcat(symbol(0, 1), *smoother.kinks)])

    def values(self, design: Array, bias: float) -> tuple[float, Array]:
        outputs = self._values(design, bias)[0]
        return float(outputs[0]), outputs[1:]

    def slopes(self, design: Array, bias: float, kept: Indices) -> tuple[Array, Array]:
        jacobian = self._jacobian(design, bias)[0].reshape(len(design), -1).T
        return jacobian[0], jacobian[1 + kept]

    def kinks(self, design: Array, bias: float) -> tuple[Array, Array]:
        return self._kinks(design, bias)[0], bias * self._allowances

    def hessian(self, design: Array, bias: float, weight: float, multipliers: Array, w: Array, d: Array) -> Array:
        y, epsilon = self.kinks(design, bias)
        flat = self._hessian(design, bias, np.append(weight, multipliers), y, np.hypot(y, epsilon), w, d)[0]
        hessian = flat.reshape(len(design), len(design))
        return (hessian + hessian.T) / 2

    @cached_property
    def _jacobian(self) -> Compiled:
        return _by_columns(self._outputs, [self._design, self._bias])

    @cached_property
    def _hessian(self) -> Compiled:
        model = _QuadraticModel(self._bias)
        cost, values = self._build(self._design, model)
        weights = self._symbol.sym("weights", 1 + len(self.rows))  # type: ignore[attr-defined]
        gradient = ca.gradient(ca.dot(weights, ca.densify(ca.vertcat(cost, values))), self._design)
        stacked = [ca.vertcat(self._symbol(0, 1), *(kink[i] for kink in model.parameters)) for i in range(4)]
        return _by_columns(ca.densify(gradient), [self._design, self._bias, weights, *stacked])


def _by_columns(outputs: Any, inputs: list[Any]) -> Compiled:
    """The Jacobian in the first input, as one forward sweep that is run for each column. Its graph stays small."""
    size = inputs[0].shape[0]
    direction = type(outputs).sym("direction", size)
    column = ca.Function("column", [*inputs, direction], [ca.densify(ca.jtimes(outputs, inputs[0], direction))])
    arguments = [ca.MX.sym("argument", *argument.shape) for argument in inputs]
    columns = [column(*arguments, ca.DM(axis)) for axis in np.eye(size)]
    return Compiled(arguments, [ca.densify(ca.horzcat(*columns))])
