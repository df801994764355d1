"""The table that proofs bound from above and adversaries push up.

It has a row for each step. Its columns are each face, then each of the cost's quantities, then their negatives. The
columns after the faces are called the cost table.
"""

import numpy as np

from casccd.arrays import Array, Mask
from casccd.loop.closed_loop import Loop


def watched_rows(loop: Loop) -> Array:
    """Each column of the table as a row over `Loop.watched`."""
    count = loop.cost.rows.shape[0]
    quantities = np.eye(count, len(loop.names) + count, len(loop.names))
    faces = np.pad(loop.faces.H, ((0, 0), (0, count)))
    return np.vstack([faces, quantities, -quantities])


def cost_table_of(loop: Loop, table: Array) -> Array:
    """The cost table at steps 0 … N, from a table that may have further steps and further columns."""
    first = len(loop.faces)
    return table[: loop.horizon + 1, first : first + 2 * loop.cost.rows.shape[0]]


def weighted_entries(loop: Loop) -> Mask:
    """The entries of the cost table that have a weight."""
    cost = loop.cost
    tracked = np.arange(cost.rows.shape[0]) < cost.tracked
    table = np.tile(~tracked | (cost.running > 0), (loop.horizon + 1, 1))
    table[-1] = tracked & (cost.terminal > 0)
    return np.tile(table, 2)
