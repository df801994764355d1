"""Interval arithmetic. An interval is a pair (lower, upper) of arrays; where an operation is undefined, it is NaN."""

from collections.abc import Callable

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from casccd.arrays import Array
from casccd.compiled import Compiled
from casccd.loop.instance import Undecidable
from casccd.loop.tape import Name, record

Interval = tuple[Array, Array]

# Each result is widened by this share of itself, which covers the rounding of one elementary function.
_OUTWARD = 4 * np.finfo(float).eps


class Intervals:
    """Encloses a matrix of expressions over boxes of `variables`, with the symbols `constants` fixed."""

    def __init__(self, expression: ca.SX, variables: ca.SX, constants: ca.SX | None = None) -> None:
        self._shape, self._tape = expression.shape, record(expression, variables)
        self._coefficients = Compiled([ca.SX(0, 1) if constants is None else constants], [self._tape.coefficients])

    def __call__(self, lower: ArrayLike, upper: ArrayLike, constants: ArrayLike = ()) -> Interval:
        """Bounds in the expression's shape. Axes before the last of `lower` and `upper` hold many boxes, and are kept.

        Raises `Undecidable` if a box reaches a pole or leaves a function's domain.
        """
        low, high = np.broadcast_arrays(np.asarray(lower, dtype=float), np.asarray(upper, dtype=float))
        coefficients = self._coefficients(constants)[0]
        if not np.isfinite(coefficients).all():
            raise Undecidable("At this design, a coefficient of the model is NaN or infinite.")
        values = [*zip(np.moveaxis(low, -1, 0), np.moveaxis(high, -1, 0), strict=True), *((c, c) for c in coefficients)]
        with np.errstate(all="ignore"):
            for name, positions in self._tape.operations:
                operands = [values[position] for position in positions]
                bottom, top = RULES[name](*operands)
                if not (np.isfinite(bottom).all() and np.isfinite(top).all()):
                    raise Undecidable(trouble(name, *operands))
                values.append((bottom - _OUTWARD * np.abs(bottom), top + _OUTWARD * np.abs(top)))
        table = np.zeros((2, *low.shape[:-1], len(self._tape.results)))
        for i, position in enumerate(self._tape.results):
            table[0, ..., i], table[1, ..., i] = values[position]
        table = table.reshape(*table.shape[:-1], *self._shape[::-1]).swapaxes(-1, -2)
        return table[0], table[1]


def trouble(name: Name, *operands: Interval) -> str:
    """Why an operation on these intervals has no finite bound."""
    low, high = np.min(operands[0][0]), np.max(operands[0][1])
    span = f"[{low:.4g}, {high:.4g}]"
    if name == "log" and low <= 0:
        return f"The set leaves the domain of log: its argument may be anywhere in {span}."
    if name == "power":
        exponent = float(np.max(operands[1][0]))
        if low < 0 and not exponent.is_integer():
            function = "sqrt" if exponent == 0.5 else f"the power {exponent:g}"
            return f"The set leaves the domain of {function}: its argument may be anywhere in {span}."
        if exponent < 0 and low <= 0 <= high:
            return f"The set reaches a pole: a divisor may be anywhere in {span}, which holds zero."
    return f"The bound on a value overflowed in the operation {name!r}."


def multiply(a: Interval, b: Interval) -> Interval:
    first, second, third, fourth = a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1]
    return (
        np.minimum(np.minimum(first, second), np.minimum(third, fourth)),
        np.maximum(np.maximum(first, second), np.maximum(third, fourth)),
    )


def power(a: Interval, exponent: float) -> Interval:
    """A power is monotone on each side of zero, so its extremes are at the ends or at zero."""
    left, right = a[0] ** exponent, a[1] ** exponent
    low, high = np.minimum(left, right), np.maximum(left, right)
    crosses = (a[0] <= 0) & (a[1] >= 0)
    if exponent < 0:
        return np.where(crosses, np.nan, low), np.where(crosses, np.nan, high)
    return np.where(crosses & (exponent > 0), np.minimum(low, 0.0), low), high


def sin(a: Interval) -> Interval:
    return _wave(a, np.sin, np.pi / 2)


def cos(a: Interval) -> Interval:
    return _wave(a, np.cos, 0.0)


def _wave(a: Interval, function: Callable[[Array], Array], crest: float) -> Interval:
    left, right = function(a[0]), function(a[1])
    first, last = (a[0] - crest) / (2 * np.pi), (a[1] - crest) / (2 * np.pi)
    return (
        np.where(np.floor(last - 0.5) >= first - 0.5, -1.0, np.minimum(left, right)),
        np.where(np.floor(last) >= first, 1.0, np.maximum(left, right)),
    )


RULES: dict[Name, Callable[..., Interval]] = {
    "add": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "subtract": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "multiply": multiply,
    "square": lambda a: power(a, 2.0),
    "power": lambda a, exponent: power(a, float(exponent[0])),
    "exp": lambda a: (np.exp(a[0]), np.exp(a[1])),
    "log": lambda a: (np.log(a[0]), np.log(a[1])),
    "sin": sin,
    "cos": cos,
    "tanh": lambda a: (np.tanh(a[0]), np.tanh(a[1])),
}
