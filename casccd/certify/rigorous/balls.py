"""NumPy arrays of python-flint's balls. A ball holds the exact result of the operations that made it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
from flint import arb, arb_mat, ctx
from numpy.typing import NDArray

from casccd.arrays import Array

Balls: TypeAlias = NDArray[Any]

# Enough to hold a product of three doubles exactly, so that a limit met with no room at all can still be proved.
_BITS = 192


@contextmanager
def working_precision() -> Iterator[None]:
    before = ctx.prec
    ctx.prec = _BITS
    try:
        yield
    finally:
        ctx.prec = before


def exactly(numbers: Any) -> Balls:
    """Doubles or fractions as balls. A double gets no radius."""
    return np.vectorize(arb, otypes=[object])(np.asarray(numbers, dtype=object))


def packed(balls: Balls) -> arb_mat:
    """A table of balls as python-flint's own matrix, whose products are fast."""
    return arb_mat(*balls.shape, balls.ravel().tolist())


def unpacked(matrix: arb_mat) -> Balls:
    return np.array(matrix.entries(), dtype=object).reshape(matrix.nrows(), matrix.ncols())


def product(left: Balls, right: Balls) -> Balls:
    return unpacked(packed(left) * packed(right))


def above(balls: Balls) -> Array:
    """The least double that is ≥ every point of each ball, or infinity if there is none."""
    return np.array([_above(ball) for ball in balls.flat], dtype=float).reshape(balls.shape)


def below(balls: Balls) -> Array:
    """The greatest double that is ≤ every point of each ball, or minus infinity if there is none."""
    return -above(-balls)


def maybe_nonzero(balls: Balls) -> NDArray[np.bool_]:
    return np.vectorize(lambda ball: not ball.is_zero(), otypes=[bool])(balls)


def _above(ball: arb) -> float:
    if not ball.is_finite():
        return math.inf
    top = ball.upper()
    nearest = float(top)
    return nearest if arb(nearest) >= top else math.nextafter(nearest, math.inf)
