"""Interval arithmetic on a matrix of expressions."""

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from casccd.arrays import Array
from casccd.certify.operations.base import Interval
from casccd.certify.operations.rules import rule_of
from casccd.compiled import Compiled
from casccd.loop.instance import Undecidable
from casccd.loop.tape import Operation, record

__all__ = ["Interval", "Intervals"]

# Each result is widened by this share of itself, which covers the rounding of one elementary function.
_OUTWARD = 4 * np.finfo(float).eps


class Intervals:
    """Encloses a matrix of expressions over boxes of `variables`, with the symbols `constants` fixed.

    Kinks and jumps are refused unless `smooth` is false, because a bound on derivatives says nothing across them.
    """

    _outward: float = _OUTWARD

    def __init__(
        self, expression: ca.SX, variables: ca.SX, constants: ca.SX | None = None, *, smooth: bool = True
    ) -> None:
        self._shape = expression.shape
        self._tape = record(expression, variables, smooth=smooth)
        self._coefficients = Compiled([ca.SX(0, 1) if constants is None else constants], [self._tape.coefficients])

    def __call__(self, lower: ArrayLike, upper: ArrayLike, constants: ArrayLike = ()) -> Interval:
        """Bounds in the expression's shape. Axes before the last of `lower` and `upper` hold many boxes, and are kept.

        Raises `Undecidable` if a box reaches a pole or leaves a function's domain.
        """
        low, high = np.broadcast_arrays(np.asarray(lower, dtype=float), np.asarray(upper, dtype=float))
        coefficients = self._coefficients(constants)[0]
        if not self._tape.accepts(coefficients):
            raise Undecidable("At this design, a coefficient of the model is NaN or infinite.")
        values = list(zip(np.moveaxis(low, -1, 0), np.moveaxis(high, -1, 0), strict=True))
        values += [(coefficient, coefficient) for coefficient in coefficients]
        with np.errstate(all="ignore"):
            for operation in self._tape.operations:
                operands = [values[position] for position in operation.operands]
                bottom, top = self._range(operation, operands, coefficients)
                values.append((bottom - self._outward * np.abs(bottom), top + self._outward * np.abs(top)))
        table = np.zeros((2, *low.shape[:-1], len(self._tape.results)))
        for i, position in enumerate(self._tape.results):
            table[0, ..., i], table[1, ..., i] = values[position]
        table = table.reshape(*table.shape[:-1], *self._shape[::-1]).swapaxes(-1, -2)
        return table[0], table[1]

    def _range(self, operation: Operation, operands: list[Interval], coefficients: Array) -> Interval:
        a = operands[0]
        b = operands[-1]
        rule = None
        if operation.name == "add":
            low, high = a[0] + b[0], a[1] + b[1]
        elif operation.name == "subtract":
            low, high = a[0] - b[1], a[1] - b[0]
        else:
            rule = rule_of(operation, self._tape, coefficients)
            low, high = rule.range(*operands)
        if not (np.isfinite(low).all() and np.isfinite(high).all()):
            raise Undecidable(rule.trouble(*operands) if rule else "The bound on a sum overflowed.")
        return low, high
