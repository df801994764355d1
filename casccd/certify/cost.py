"""The cost of a tube, from cost tables: upper bounds on the cost's quantities at steps 0 … N, then on their negatives.

The size of a box, ‖half-widths‖₂ + ‖centre‖₂, can fall as the box grows, since growing on one side moves the centre.
So the cost of an enclosure is no bound on the cost of the tube inside it. `cost_bound` is.
"""

import itertools
from collections.abc import Callable

import numpy as np

from casccd.arrays import Array
from casccd.loop.cost import CostRows

# Quantities in one norm whose sides are tried in every combination. Any others get a looser bound.
_COMBINED = 5


def cost_terms(cost: CostRows, design_cost: Array, table: Array) -> dict[str, float]:
    """The four terms of the cost of exactly these boxes."""
    upper, negated = np.split(table, 2, axis=1)
    return _weighted(cost, design_cost, lambda rows: _sizes(-negated[:, rows], upper[:, rows]))


def total_cost(cost: CostRows, design_cost: Array, table: Array) -> float:
    return sum(cost_terms(cost, design_cost, table).values())


def cost_bound(cost: CostRows, design_cost: Array, *, outer: Array, inner: Array) -> dict[str, float]:
    """Terms that are at least those of any tube whose boxes lie within `outer` and reach out to `inner`."""
    upper, negated = np.split(outer, 2, axis=1)
    lower = -negated
    gaps = np.fmax(outer - np.nan_to_num(inner, nan=-np.inf, neginf=-np.inf), 0.0)
    if not gaps.any():
        return cost_terms(cost, design_cost, outer)
    upper_gaps, lower_gaps = (np.minimum(gap, upper - lower) for gap in np.split(gaps, 2, axis=1))

    def sizes(rows: slice) -> Array:
        return _largest_sizes(lower[:, rows], upper[:, rows], lower_gaps[:, rows], upper_gaps[:, rows])

    return _weighted(cost, design_cost, sizes)


def _sizes(lower: Array, upper: Array) -> Array:
    return (np.linalg.norm(upper - lower, axis=-1) + np.linalg.norm(upper + lower, axis=-1)) / 2


def _largest_sizes(lower: Array, upper: Array, lower_gaps: Array, upper_gaps: Array) -> Array:
    """At each step, a bound on the size of the box with each side drawn in by at most its gap.

    The size is convex in the sides, so it is largest with each side fully in or fully out. Both sides of one quantity
    drawn in never give more than one of them alone. That leaves three choices for each quantity.
    """
    widths = (upper - lower) - np.array([0 * lower_gaps, lower_gaps, upper_gaps])
    sums = np.abs((upper + lower) + np.array([0 * lower_gaps, lower_gaps, -upper_gaps]))
    loosest_first = np.argsort(-(lower_gaps + upper_gaps), axis=1)[None]
    squares = np.square([np.take_along_axis(part, loosest_first, axis=2) for part in (widths, sums)])
    combined = np.arange(min(_COMBINED, lower.shape[1]))
    others = squares[..., len(combined) :].max(axis=1).sum(axis=-1)
    largest = np.zeros(len(lower))
    for choices in itertools.product(range(3), repeat=len(combined)):
        totals = others + squares[:, np.array(choices, dtype=int), :, combined].sum(axis=0)
        largest = np.maximum(largest, np.sqrt(totals).sum(axis=0) / 2)
    return largest


@np.errstate(all="ignore")
def _weighted(cost: CostRows, design_cost: Array, sizes: Callable[[slice], Array]) -> dict[str, float]:
    def term(weight: float, values: Array) -> float:
        total = weight * float(values.sum()) if weight else 0.0
        return np.inf if np.isnan(total) else total

    tracked = sizes(slice(cost.tracked))
    effort = sizes(slice(cost.tracked, None))
    return {
        "design": term(1.0, design_cost),
        "terminal": term(cost.terminal, tracked[-1:]),
        "running": term(cost.running, tracked[:-1]),
        "control": term(cost.control, effort[:-1]),
    }
