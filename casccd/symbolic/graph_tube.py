"""A smooth tube from any graph, with every derivative by CasADi."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casccd.arrays import Array, Indices
from casccd.compiled import Compiled
from casccd.symbolic.tube import Rows


def nonzeros_of(matrix: Any) -> Any:
    """The structural nonzeros of an MX or SX matrix, as a dense column."""
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))


class Smoother:
    """Replaces each kink |y| of an MX or SX graph by √(y² + ε²) while the graph is built, and lists the kinks.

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
        allowances = np.broadcast_to(allowance, y.shape)[rows, columns]
        entries = nonzeros_of(y)
        self.allowances.append(allowances)
        self.kinks.append(entries)
        return ca.sparsity_cast(self._smoothed(entries, ca.DM(allowances)), y.sparsity())

    def max(self, first: Any, second: Any, allowance: Array | float) -> Any:
        """max(first, second) from above, entry by entry."""
        return (first + second + self.abs(ca.densify(first - second), 2 * allowance)) / 2

    def largest(self, values: Any, allowance: Array | float) -> Any:
        """The largest entry of each row, from above. `allowance` is for the whole, as a number or a column."""
        levels = max(1.0, np.ceil(np.log2(values.shape[1])))
        while values.shape[1] > 1:
            half = values.shape[1] // 2
            paired = self.max(values[:, :half], values[:, half : 2 * half], allowance / levels)
            values = ca.horzcat(paired, values[:, -1]) if values.shape[1] % 2 else paired
        return values

    def norms(self, y: Any, allowance: Array | float) -> Any:
        """The 2-norm of each row, from above."""
        return ca.sqrt(ca.sum2(self.abs(y, allowance) ** 2))

    def _smoothed(self, y: Any, allowance: ca.DM) -> Any:
        return ca.sqrt(y**2 + (self.bias * allowance) ** 2)


class _KinkSymbols(NamedTuple):
    """For a column of kinks: the present y, and there the smoothed value a, the slope w and the curvature d."""

    y: Any
    a: Any
    w: Any
    d: Any


class QuadraticModel(Smoother):
    """Each kink as a + w Δy + d Δy²/2 about its present value, so that CasADi's Hessian is the primal-dual one."""

    def __init__(self, bias: Any) -> None:
        super().__init__(bias)
        self.parameters: list[_KinkSymbols] = []

    @property
    def symbols(self) -> list[Any]:
        """The columns y, a, w and d, each over all the kinks."""
        nothing = type(self.bias)(0, 1)
        return [ca.vertcat(nothing, *(getattr(at, name) for at in self.parameters)) for name in _KinkSymbols._fields]

    def _smoothed(self, y: Any, allowance: ca.DM) -> Any:
        at = _KinkSymbols._make(type(y).sym(name, y.shape[0]) for name in _KinkSymbols._fields)
        self.parameters.append(at)
        return at.a + (y - at.y) * (at.w + at.d * (y - at.y) / 2)


Builder = Callable[[Any, Smoother], tuple[Any, Any]]
"""From a symbolic design vector and a smoother to the cost and the column of rows. It is called twice."""


class GraphTube:
    """A `SmoothTube` from the graph that `build` makes. Its derivatives take one sweep for each variable."""

    def __init__(self, build: Builder, variables: int, rows: Rows, backoff: float = 0.0) -> None:
        self.rows = rows
        self.backoff = backoff
        self._build = build
        self._design = ca.MX.sym("design", variables)
        self._bias = ca.MX.sym("bias")
        smoother = Smoother(self._bias)
        cost, values = build(self._design, smoother)
        self._outputs = ca.densify(ca.vertcat(cost, values))
        self._allowances = np.concatenate([np.zeros(0), *smoother.allowances])
        self._values = Compiled([self._design, self._bias], [self._outputs])
        self._kinks = Compiled([self._design, self._bias], [ca.vertcat(ca.MX(0, 1), *smoother.kinks)])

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
        a = np.hypot(y, epsilon)
        flat = self._hessian(design, bias, np.append(weight, multipliers), y, a, w, d)[0]
        hessian = flat.reshape(len(design), len(design))
        return (hessian + hessian.T) / 2

    @cached_property
    def _jacobian(self) -> Compiled:
        return _by_columns(self._outputs, [self._design, self._bias])

    @cached_property
    def _hessian(self) -> Compiled:
        model = QuadraticModel(self._bias)
        cost, values = self._build(self._design, model)
        weights = ca.MX.sym("weights", 1 + len(self.rows))
        lagrangian = ca.dot(weights, ca.densify(ca.vertcat(cost, values)))
        gradient = ca.gradient(lagrangian, self._design)
        return _by_columns(ca.densify(gradient), [self._design, self._bias, weights, *model.symbols])


def _by_columns(outputs: Any, inputs: list[Any]) -> Compiled:
    """The Jacobian in the first input, as one forward sweep that is run for each column. Its graph stays small."""
    size = inputs[0].shape[0]
    direction = ca.MX.sym("direction", size)
    column = ca.Function("column", [*inputs, direction], [ca.densify(ca.jtimes(outputs, inputs[0], direction))])
    arguments = [ca.MX.sym("argument", *argument.shape) for argument in inputs]
    columns = [column(*arguments, ca.DM(axis)) for axis in np.eye(size)]
    return Compiled(arguments, [ca.densify(ca.horzcat(*columns))])
