"""The few operations of the linear tube that are not plain arithmetic.

They are written here for arrays. A matrix that depends on uncertain parameters registers its own, and so runs through
the same tube code.
"""

import math
from collections.abc import Callable
from functools import singledispatch
from itertools import pairwise
from typing import Any

import numpy as np

from casccd.arrays import Array
from casccd.sets import Box, ConvexSet


@singledispatch
def magnitude(matrix: Any) -> Array:
    """An upper bound on |matrix|, entry by entry."""
    return np.abs(matrix)


@singledispatch
def extent(rows: Any, of: ConvexSet) -> Array:
    """ρ(l) and ρ(−l) for each row l, on a new last axis. A new first axis is for the corners of a parameter box."""
    if isinstance(of, Box):
        flat = rows.reshape(math.prod(rows.shape[:-1]), of.dim)
        if (of.lower == -of.upper).all():
            both = np.repeat(np.abs(flat) @ of.upper, 2)
        else:
            ends = np.column_stack([of.upper, -of.lower])
            both = np.maximum(flat, 0) @ ends - np.minimum(flat, 0) @ ends[:, ::-1]
        return both.reshape(1, *rows.shape[:-1], 2)
    return np.stack([of._support(rows), of._support(-rows)], axis=-1)[None]


@singledispatch
def orbit(F: Any, rows: Any) -> Callable[[int], Any]:
    """A function that gives the next `count` of rows, rows F, rows F², … on a new first axis."""
    upcoming = rows

    def following(count: int) -> Array:
        nonlocal upcoming
        block = np.empty((count + 1, *rows.shape))
        block[0] = upcoming
        for now, then in pairwise(block):
            np.dot(now, F, out=then)
        upcoming = block[-1].copy()
        return block[:-1]

    return following
