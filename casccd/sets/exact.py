"""Arithmetic without rounding. Every float is an integer over a power of two, and Python's integers have no limit."""

import math

import numpy as np
from numpy.typing import NDArray

from casccd.arrays import Array

Integers = NDArray[np.object_]
"""An array of Python integers."""

EPSILON = float(np.finfo(float).eps)
# More than underflow can take from a dot product.
UNDERFLOW = 1e-300


def as_integers(numbers: Array) -> tuple[Integers, int]:
    """(numerators, denominator) whose quotient is exactly `numbers`, which must be finite."""
    mantissas, exponents = np.frexp(numbers)
    digits = np.ldexp(mantissas, 53).astype(np.int64)
    lowest = int(exponents.min(initial=0))
    return digits.astype(object) << (exponents - lowest).astype(object), 2 ** (53 - lowest)


def exact_product(*matrices: Array) -> Array:
    """The matrix product, with each entry rounded only once."""
    product, denominator = as_integers(matrices[0])
    for matrix in matrices[1:]:
        numerators, below = as_integers(matrix)
        product = product @ numerators
        denominator *= below
    return (product / denominator).astype(float)


def reduced(rows: Integers) -> Integers:
    """Each row divided by the greatest common divisor of its entries."""
    divisors = np.array([math.gcd(*row) or 1 for row in rows.tolist()], dtype=object)
    return rows // divisors[:, None]


def directions_of(rows: Integers) -> Array:
    """Each row over its largest magnitude, so that no entry overflows, rounded to floats."""
    return (rows / np.abs(rows).max(axis=1, keepdims=True, initial=1)).astype(float)
