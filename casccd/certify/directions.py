"""Rows to be bounded, with each direction followed once for both of its signs."""

from dataclasses import dataclass

import numpy as np

from casccd.arrays import Array, Indices, distinct_rows


@dataclass(frozen=True, eq=False)
class Directions:
    """Row i is exactly `factor[i]` times `basis[index[i]]`."""

    basis: Array
    index: Indices
    factor: Array

    @classmethod
    def of(cls, rows: Array) -> "Directions":
        return cls(*distinct_rows(rows))

    def values(self, pairs: Array) -> Array:
        """The upper bound of each row, from the pairs (ρ(l), ρ(−l)) of the basis, which are on the last axis."""
        side = (self.factor < 0).astype(int)
        return pairs[..., self.index, side] * np.abs(self.factor)
