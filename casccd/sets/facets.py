"""The facets of a zonotope, flat or not."""

import itertools
import math

import numpy as np

from casccd.arrays import Array, Indices

# Pairs of facets. Each is a direction that the search and the checker carry through the whole horizon.
FACET_BUDGET = 1_000
# Singular values below this, relative to the largest, are rounding.
_RANK_TOLERANCE = 1e-13
# Below this, facets meet at so sharp a rim that rounding them by 1e-16 would move the rim by over 1e-12.
_SHARP = 1e-4


def facet_normals(generators: Array) -> Array:
    """Rows n such that the zonotope is {x : |n·(x − c)| ≤ ‖n G‖₁ for every n}, up to rounding.

    Every direction gives a valid bound, so a spare row does no harm. A flat zonotope gets the normals of its affine
    hull. A nearly flat one also gets the facets that it would have if it were flat, which hold its sharp rim in place.
    """
    columns, scale = _normalised(generators[:, generators.any(axis=0)])
    if _along_axes(columns):
        return np.eye(len(scale))
    frame, ranks = _frame(columns)
    facets = [_facets_within(frame[:, :rank], columns) for rank in reversed(ranks)]
    normals = np.vstack([*facets, frame[:, ranks[-1] :].T])
    normals /= normals[np.arange(len(normals)), np.argmax(np.abs(normals), axis=1), None]
    normals[np.abs(normals) < 1e-15] = 0.0
    first = np.sort(np.unique(normals.round(14) + 0.0, axis=0, return_index=True)[1])
    normals = normals[first] / scale
    return normals / np.abs(normals).max(axis=1, keepdims=True)


def within_facet_budget(generators: Array) -> Indices:
    """The longest generators whose zonotope, which lies inside the whole one, has few enough facets to list."""
    from scipy.linalg import qr

    used = np.flatnonzero(generators.any(axis=0))
    columns, scale = _normalised(generators[:, used])
    if _along_axes(columns):
        return used
    rank = _frame(columns)[1][-1]
    scaled = generators[:, used] / scale[:, None]
    basis = qr(scaled, pivoting=True, mode="r")[1][:rank]
    longest = np.argsort(-np.linalg.norm(scaled, axis=0))
    order = used[np.append(basis, longest[~np.isin(longest, basis)])]
    kept = rank
    while kept < len(used) and math.comb(kept + 1, rank - 1) <= FACET_BUDGET:
        kept += 1
    while _normal_count(generators[:, order[:kept]]) > max(FACET_BUDGET, kept):
        kept -= 1
    return np.sort(order[:kept])


def _facets_within(span: Array, columns: Array) -> Array:
    """The facet normals of the zonotope's projection on the r orthonormal columns of `span`.

    Each is orthogonal to r − 1 generators.
    """
    rank = span.shape[1]
    if rank == 1:
        return span.T
    choices = np.array(list(itertools.combinations(range(columns.shape[1]), rank - 1)))
    spanning = (columns.T @ span)[choices]
    return np.linalg.svd(spanning)[2][:, -1, :] @ span.T


def _normal_count(generators: Array) -> int:
    ranks = _frame(_normalised(generators)[0])[1]
    return sum(math.comb(generators.shape[1], rank - 1) for rank in ranks)


def _along_axes(columns: Array) -> bool:
    return bool((np.count_nonzero(columns, axis=0) == 1).all())


def _normalised(generators: Array) -> tuple[Array, Array]:
    """Unit columns in coordinates where the bounding box is a cube, and the scale of each coordinate."""
    scale = np.abs(generators).sum(axis=1)
    scale[scale == 0] = 1.0
    columns = generators / scale[:, None]
    return columns / np.linalg.norm(columns, axis=0), scale


def _frame(columns: Array) -> tuple[Array, range]:
    """An orthonormal frame, widest direction first, and the ranks that the columns nearly have, up to their own."""
    frame, values, _ = np.linalg.svd(columns, full_matrices=columns.shape[1] < columns.shape[0])
    thick = np.count_nonzero(values > _SHARP * values[0])
    rank = np.count_nonzero(values > _RANK_TOLERANCE * values[0])
    return frame, range(thick, rank + 1)
