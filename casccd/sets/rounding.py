"""What rounding does to faces that were meant to meet exactly, and how a polytope makes up for it."""

import numpy as np

from casccd.arrays import Array, Indices
from casccd.sets.exact import EPSILON
from casccd.sets.vertices import outline

# The relative change that a few operations make to a face.
_ROUNDING = 16 * EPSILON
# A vertex is as good as on a face if it is this close, relative to the set's width across that face.
_TOUCHING = 1e-10
# A bound no larger than this may be a zero that was rounded, as that of a flat set through the origin often is.
ROUNDED_ZERO = 1e-12


def loosened(f: Array) -> Array:
    """Bounds ≥ f that undo the rounding which may have pushed the faces of a flat set past each other."""
    with np.errstate(over="ignore"):
        moved = f + _ROUNDING * np.abs(f)
    return np.where(np.isfinite(moved), moved, f)


def with_room_for_equalities(H: Array, f: Array) -> Array:
    """Bounds ≥ f under which an equality written as two faces, opposite only up to rounding, holds along its length.

    Exactly, two such faces cross somewhere, and cut off an arbitrary part of the flat set that was meant.
    """
    first, second = _nearly_opposite(H, f)
    if not first.size:
        return f
    meant = outline(np.vstack([np.delete(H, second, axis=0), -H[first]]), np.append(np.delete(f, second), -f[first]))
    if len(meant.rays):
        return f
    room = _ROUNDING * np.abs(H) @ np.abs(meant.vertices).max(axis=0, initial=0.0)
    return np.where(np.isin(np.arange(len(f)), [first, second]), f + room, f)


def thinned(H: Array, f: Array, vertices: Array) -> Array:
    """The vertices without those that rounding split off another, which touch no face that the other does not.

    Their hull may be smaller than the set, so it serves a search and never a proof.
    """
    with np.errstate(all="ignore"):
        slack = f - vertices @ H.T
        touching = np.packbits(slack <= _TOUCHING * np.ptp(slack, axis=0), axis=1)
    touching, first = np.unique(touching, axis=0, return_index=True)
    counts = np.bitwise_count(touching).sum(axis=1)
    kept = np.ones(len(first), dtype=bool)
    for i in np.flatnonzero(counts > counts.min()):
        if kept[i]:
            kept &= (touching & ~touching[i]).any(axis=1)
            kept[i] = True
    return vertices[np.sort(first[kept])]


def _nearly_opposite(H: Array, f: Array) -> tuple[Indices, Indices]:
    """Rows i < j of slanted faces such that each number of one is, up to rounding, the same multiple of the other's."""
    slanted = np.flatnonzero(np.count_nonzero(H, axis=1) > 1)
    with np.errstate(all="ignore"):
        table = np.column_stack([H, f]) / np.abs(H).max(axis=1, keepdims=True)
    slanted = slanted[np.isfinite(table[slanted, -1])]
    if not slanted.size:
        return slanted, slanted
    # An odd function of the row, with unrelated weights so that different rows get different keys.
    keys = np.arcsinh(table[slanted]) @ np.sin(1.0 + np.arange(table.shape[1]))
    order = np.argsort(keys)
    between = (keys[order[:-1]] + keys[order[1:]]) / 2
    partner = slanted[order[np.searchsorted(between, -keys)]]
    rows, partners = table[slanted], table[partner]
    opposite = (np.abs(rows / 2 + partners / 2) <= _ROUNDING / 4 * np.abs(rows)).all(axis=1)
    inexact = (H[slanted] != -H[partner]).any(axis=1)
    chosen = opposite & inexact & (slanted < partner)
    return slanted[chosen], partner[chosen]
