"""Pieces of the parameter box, and splitting them until a bound over all of them is tight."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from casccd.arrays import Array

# Every parameter is split now and then, however little it seems to matter alone: errors also come from products.
_LEAST_WEIGHT = 0.1
# The share of a range over which a parameter's part in the error is measured.
_PROBE = 0.125


class Piece(NamedTuple):
    lower: Array
    upper: Array

    @property
    def centre(self) -> Array:
        return (self.lower + self.upper) / 2

    def halves(self, weights: Array) -> tuple["Piece", "Piece"]:
        along = np.arange(len(weights)) == np.argmax(weights * (self.upper - self.lower))
        return Piece(self.lower, np.where(along, self.centre, self.upper)), Piece(
            np.where(along, self.centre, self.lower), self.upper
        )


Bound = Callable[[Piece], Array]
"""Proved upper bounds over a piece, as steps × rows; infinite where there are none."""
Exact = Callable[[Array], Array]
"""The same table at one point."""


def split_weights(box: Piece, bound: Bound, exact: Exact) -> Array:
    """Per unit of each parameter, the root of the slack that it alone puts into the bound."""
    widths, slack = box.upper - box.lower, []
    for reach in np.diag(widths * _PROBE / 2):
        ends = box.centre - reach, box.centre + reach
        truth = np.maximum(*map(exact, ends))
        slack.append(((bound(Piece(*ends)) - truth) / _sizes(truth)).max(initial=0.0))
    roots = np.sqrt(np.clip(np.nan_to_num(slack, nan=1.0), 1e-30, 1.0))
    return np.maximum(roots, _LEAST_WEIGHT * roots.max()) / np.where(widths > 0, widths, np.inf)


def tighten(
    pieces: Sequence[tuple[Piece, Array]], reached: Array, bound: Bound, exact: Exact, weights: Array,
    tolerance: float, budget: int,
) -> tuple[Array, Array]:  # fmt: skip
    """(proved, reached) over the union of the pieces, each given with its bound.

    The loosest pieces are split until the two agree to `tolerance` on average, or `budget` bounds have been made.
    """
    boxes, tables = [piece for piece, _ in pieces], np.array([table for _, table in pieces])
    sizes = _sizes(reached)
    while True:
        gaps = np.maximum(np.nan_to_num((tables - reached) / sizes, nan=1e9, posinf=1e9), 0)
        if budget <= 0 or not gaps.size or gaps.max(axis=0).mean() <= tolerance:
            return tables.max(axis=0), reached
        loose = gaps.mean(axis=(1, 2))
        chosen = [i for i in np.argsort(-loose)[: 1 + budget // 2] if loose[i] >= loose.max() / 3]
        halves = [half for i in chosen for half in boxes[i].halves(weights)]
        reached = np.fmax(reached, exact(boxes[chosen[0]].centre))
        kept = np.setdiff1d(np.arange(len(boxes)), chosen)
        tables = np.concatenate([tables[kept], np.fmin([bound(half) for half in halves], tables[np.repeat(chosen, 2)])])
        boxes, budget = [boxes[i] for i in kept] + halves, budget - len(halves)


def _sizes(table: Array) -> Array:
    sizes = np.ptp(table, axis=0) + 0.1 * np.abs(table).max(axis=0)
    return np.where(sizes > 0, sizes, 1.0)
