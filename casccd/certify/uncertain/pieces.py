"""Pieces of the parameter box, and splitting them until a bound over all of them is tight."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from casccd.arrays import Array

# Every parameter is split now and then, however little it seems to matter alone: errors also come from products.
_LEAST_WEIGHT = 0.1
# One that alone makes no error, such as a setpoint, is split far less: halving its partner halves a product too.
_ROUNDING = 1e-10
_LEAST_WEIGHT_IF_EXACT = 0.005
# The share of a range over which a parameter's part in the error is measured.
_PROBE = 0.125


class Piece(NamedTuple):
    lower: Array
    upper: Array

    @property
    def centre(self) -> Array:
        return (self.lower + self.upper) / 2

    def halves(self, weights: Array) -> tuple["Piece", "Piece"]:
        """Cut across the parameter whose weighted width is largest. Together they are the piece."""
        along = np.arange(len(weights)) == np.argmax(weights * (self.upper - self.lower))
        lower_half = Piece(self.lower, np.where(along, self.centre, self.upper))
        upper_half = Piece(np.where(along, self.centre, self.lower), self.upper)
        return lower_half, upper_half


Bound = Callable[[Piece], Array]
"""Proved upper bounds over a piece, as steps × rows; infinite where there are none."""


def split_weights(box: Piece, over_piece: Bound) -> Array:
    """Per unit of each parameter, the root of the slack that it alone puts into the bound."""
    widths = box.upper - box.lower
    slack = []
    for reach in np.diag(widths * _PROBE / 2):
        probe = Piece(box.centre - reach, box.centre + reach)
        at_ends = np.maximum(*(over_piece(Piece(end, end)) for end in probe))
        slack.append(((over_piece(probe) - at_ends) / _sizes(at_ends)).max(initial=0.0))
    roots = np.sqrt(np.clip(np.nan_to_num(slack, nan=1.0), 1e-30, 1.0))
    exact = roots**2 < _ROUNDING
    least = np.where(exact & ~exact.all(), _LEAST_WEIGHT_IF_EXACT, _LEAST_WEIGHT)
    return np.maximum(roots, least * roots.max()) / np.where(widths > 0, widths, np.inf)


def tighten(
    pieces: Sequence[tuple[Piece, Array]],
    *,
    reached: Array,
    over_piece: Bound,
    at_point: Callable[[Array], Array],
    weights: Array,
    tolerance: float,
    budget: int,
) -> Array:
    """A table that bounds the union of the pieces, each of which is given with its own bound.

    The loosest pieces are halved until the table is within `tolerance` on average of what single values have
    `reached`, or `budget` more bounds have been made.
    """
    boxes = [box for box, _ in pieces]
    tables = np.array([table for _, table in pieces])
    sizes = _sizes(reached)
    while True:
        gaps = np.maximum(np.nan_to_num((tables - reached) / sizes, nan=1e9, posinf=1e9), 0)
        if budget <= 0 or not gaps.size or gaps.max(axis=0).mean() <= tolerance:
            return tables.max(axis=0)
        looseness = gaps.mean(axis=(1, 2))
        loosest = np.argsort(-looseness)[: 1 + budget // 2]
        chosen = loosest[looseness[loosest] >= looseness.max() / 3]
        reached = np.fmax(reached, at_point(boxes[chosen[0]].centre))
        halves = [half for i in chosen for half in boxes[i].halves(weights)]
        # A half keeps its parent's bound wherever that is the better one.
        of_halves = np.fmin([over_piece(half) for half in halves], tables[np.repeat(chosen, 2)])
        kept = np.setdiff1d(np.arange(len(boxes)), chosen)
        boxes = [boxes[i] for i in kept] + halves
        tables = np.concatenate([tables[kept], of_halves])
        budget -= len(halves)


def bring_under(
    limits: Array,
    whole: tuple[Piece, Array],
    *,
    over_piece: Bound,
    at_point: Callable[[Array], Array],
    weights: Array,
    budget: int,
) -> Array:
    """A table that bounds the `whole` box, which is given with a bound of its own.

    A piece is halved while it is over `limits`, until `budget` bounds have been made. A column in which a single value
    passes its limit is given up.
    """
    table = np.full(limits.shape, -np.inf)
    waiting = deque([whole])
    while waiting:
        piece, bound = waiting.popleft()
        if budget > 0 and (bound > limits).any():
            limits = np.where((at_point(piece.centre) <= limits).all(axis=0), limits, np.inf)
        if budget > 0 and (bound > limits).any():
            waiting.extend((half, np.fmin(over_piece(half), bound)) for half in piece.halves(weights))
            budget -= 2
        else:
            table = np.maximum(table, bound)
    return table


def _sizes(table: Array) -> Array:
    sizes = np.ptp(table, axis=0) + 0.1 * np.abs(table).max(axis=0)
    return np.where(sizes > 0, sizes, 1.0)
