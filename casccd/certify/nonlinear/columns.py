"""What the checker bounds and the adversary climbs: each face, each of the cost's quantities, and their negatives."""

import numpy as np

from casccd.arrays import Array
from casccd.certify.tube_cost import cost_terms
from casccd.loop.closed_loop import Loop


def watched_columns(loop: Loop) -> Array:
    """One row for each, over the signals and then the cost's quantities."""
    quantities = np.eye(loop.cost.rows.shape[0], len(loop.names) + loop.cost.rows.shape[0], len(loop.names))
    return np.vstack([np.pad(loop.faces.H, ((0, 0), (0, len(quantities)))), quantities, -quantities])


def table_cost(loop: Loop, design_cost: Array, table: Array) -> dict[str, float]:
    """The cost's terms, from the most that each column takes at steps 0 … N."""
    upper, negated = np.split(table[:, len(loop.faces) :], 2, axis=1)
    return cost_terms(loop.cost, design_cost, -negated, upper)


def cost_aims(loop: Loop, horizon: int, most: int) -> list[tuple[int, int]]:
    """Pairs (column, step) at up to `most` steps, the last first. They lie closer where the tube is young."""
    steps = np.unique((np.linspace(0, 1, most) ** 1.5 * horizon).round().astype(int))[::-1]
    first = len(loop.faces)
    return [(column, int(step)) for step in steps for column in range(first, first + 2 * loop.cost.rows.shape[0])]
