"""The model's own expressions, evaluated in balls one operation at a time."""

import operator
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from flint import arb

from casccd.arrays import Array, Matrix, is_symbolic
from casccd.certify.rigorous.balls import Balls, exactly
from casccd.certify.rigorous.scope import uncovered

# CasADi and python-flint give these the same names.
_POWERS_AND_LOGARITHMS = ("sqrt", "exp", "expm1", "log", "log1p")
_CIRCULAR = ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")
_HYPERBOLIC = ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
_FUNCTIONS = (*_POWERS_AND_LOGARITHMS, *_CIRCULAR, *_HYPERBOLIC, "erf")
_OPERATIONS: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_SQ: lambda a: a * a,
    ca.OP_TWICE: lambda a: a + a,
    ca.OP_INV: lambda a: 1 / a,
    ca.OP_HYPOT: lambda a, b: (a * a + b * b).nonnegative_part().sqrt(),
    ca.OP_FABS: abs,
    ca.OP_FMIN: arb.min,
    ca.OP_FMAX: arb.max,
} | {getattr(ca, f"OP_{name.upper()}"): getattr(arb, name) for name in _FUNCTIONS}
_COMPARISONS = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_IF_ELSE_ZERO}
# The position of the constant term in an affine row: the last column.
_ONE = -1


class Expressions:
    """Evaluates matrices with the symbols `constants` at `values`. Each ball holds its entry's exact value."""

    def __init__(self, constants: ca.SX, values: Array) -> None:
        self._constants = constants
        self._values = exactly(values).tolist()

    def matrix(self, matrix: Matrix) -> Balls:
        if not is_symbolic(matrix):
            return exactly(matrix)
        return np.array(self._walk(matrix, ca.SX(0, 1)), dtype=object).reshape(matrix.shape, order="F")

    def vector(self, vector: Matrix) -> Balls:
        return self.matrix(vector).ravel()

    def affine(self, expression: ca.SX, arguments: ca.SX) -> Balls:
        """M with expression = M (arguments, 1). Taking derivatives instead would round products of numbers."""
        rows = exactly(np.zeros((expression.shape[0], arguments.shape[0] + 1)))
        for row, value in zip(rows, self._walk(expression, arguments), strict=True):
            for column, weight in _Affine.of(value).weights.items():
                row[column] = weight
        return rows

    def _walk(self, expression: ca.SX, arguments: ca.SX) -> list[Any]:
        """The entries, column by column: a ball, or an `_Affine` for one that depends on `arguments`."""
        graph = ca.Function("graph", [self._constants, arguments], [ca.densify(ca.vec(expression))])
        unknowns = [_Affine({i: arb(1)}) for i in range(arguments.shape[0])]
        given = [self._values, unknowns]
        work: dict[int, Any] = {}
        results: list[Any] = [None] * expression.numel()
        for i in range(graph.n_instructions()):
            code = graph.instruction_id(i)
            sources = graph.instruction_input(i)
            targets = graph.instruction_output(i)
            if code == ca.OP_OUTPUT:
                results[targets[1]] = work[sources[0]]
            elif code == ca.OP_INPUT:
                work[targets[0]] = given[sources[0]][sources[1]]
            elif code == ca.OP_CONST:
                work[targets[0]] = arb(graph.instruction_constant(i))
            elif code in _OPERATIONS:
                work[targets[0]] = _OPERATIONS[code](*(work[source] for source in sources))
            else:
                raise uncovered(_described(code))
        return results


def _described(code: int) -> str:
    """One of CasADi's operations, in words for a message."""
    if code in _COMPARISONS:
        return "a comparison or an if_else"
    constant = next(key for key in dir(ca) if key.startswith("OP_") and getattr(ca, key) == code)
    name = constant.removeprefix("OP_").lower()
    return f"the operation {name!r}"


class _Affine:
    """A weighted sum of arguments, by position, and of the number one."""

    def __init__(self, weights: dict[int, arb]) -> None:
        self.weights = weights

    @classmethod
    def of(cls, value: "_Affine | arb") -> "_Affine":
        return value if isinstance(value, _Affine) else cls({_ONE: value})

    def __add__(self, other: "_Affine | arb") -> "_Affine":
        mine = self.weights
        return _Affine(mine | {i: mine.get(i, 0) + weight for i, weight in self.of(other).weights.items()})

    def __mul__(self, factor: arb) -> "_Affine":
        return _Affine({i: weight * factor for i, weight in self.weights.items()})

    def __truediv__(self, divisor: arb) -> "_Affine":
        return _Affine({i: weight / divisor for i, weight in self.weights.items()})

    def __neg__(self) -> "_Affine":
        return self * -1

    def __sub__(self, other: "_Affine | arb") -> "_Affine":
        return self + -other

    def __rsub__(self, other: arb) -> "_Affine":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__
