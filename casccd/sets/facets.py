"""The facets of a zonotope, flat or not."""

import itertools
import math

import numpy as np

from casccd.arrays import Array, Indices

# Pairs of facets. Each is a direction that the search and the checker carry through the whole horizon.
FACET_BUDGET = 1_000
# Singular values below this, relative to the largest, are rounding.
_RANK_TOLERANCE = 1e-13


def facet_normals(generators: Array) -> Array:
    """Rows n such that the zonotope is {x : |n·(x − c)| ≤ ‖n G‖₁ for every n}.

    A facet is spanned by rank − 1 generators. A flat zonotope also gets the normals of its affine hull.
    """
    columns, scale = _normalised(generators[:, generators.any(axis=0)])
    if (np.count_nonzero(columns, axis=0) == 1).all():
        return np.eye(len(scale))
    frame, rank = _frame(columns)
    span, across = frame[:, :rank], frame[:, rank:]
    choices = np.array(list(itertools.combinations(range(columns.shape[1]), rank - 1)), dtype=int)
    # A dependent choice gives some other direction, which is harmless: every direction gives a valid bound.
    spanning = (columns.T @ span)[choices]
    within = np.linalg.svd(spanning)[2][:, -1, :] if rank > 1 else np.ones((1, 1))
    normals = np.vstack([within @ span.T, across.T])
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
    if (np.count_nonzero(columns, axis=0) == 1).all():
        return used
    rank = kept = _frame(columns)[1]
    while kept < len(used) and math.comb(kept + 1, rank - 1) <= FACET_BUDGET:
        kept += 1
    scaled = generators[:, used] / scale[:, None]
    basis = qr(scaled, pivoting=True, mode="r")[1][:rank]
    longest = np.argsort(-np.linalg.norm(scaled, axis=0))
    others = longest[~np.isin(longest, basis)]
    return np.sort(used[[*basis, *others[: kept - rank]]])


def _normalised(generators: Array) -> tuple[Array, Array]:
    """Unit columns in coordinates where the bounding box is a cube, and the scale of each coordinate."""
    scale = np.abs(generators).sum(axis=1)
    scale[scale == 0] = 1.0
    columns = generators / scale[:, None]
    return columns / np.linalg.norm(columns, axis=0), scale


def _frame(columns: Array) -> tuple[Array, int]:
    """An orthonormal frame whose first `rank` vectors span the columns."""
    frame, values, _ = np.linalg.svd(columns, full_matrices=columns.shape[1] < columns.shape[0])
    return frame, int((values > _RANK_TOLERANCE * values[0]).sum())
