"""The vertices of a bounded polytope, flat or not."""

import math

import numpy as np

from casccd.arrays import Array
from casccd.capacity import MAX_VERTICES, require_at_most
from casccd.errors import ModelError
from casccd.sets.programs import equilibrated, maximise, unit_rows

# A polytope thinner than this, relative to its bounding box, is flat.
_FLAT = 1e-12
# The upper bound theorem is loose by about this factor for shapes like a box with its corners cut.
_BOUND_SLACK = 20
_ADVICE = "Use a Box or a Zonotope that contains the set."


def require_few_vertices(H: Array, f: Array) -> None:
    """Refuse {x : H x ≤ f} if it may have too many vertices to list. A face and its negative make an equality."""
    table = np.column_stack(unit_rows(H, f))
    faces = {(row + 0.0).tobytes() for row in table}
    equal = np.array([(0.0 - row).tobytes() in faces for row in table], dtype=bool)
    dim = H.shape[1] - (np.linalg.matrix_rank(table[equal]) if equal.any() else 0)
    if _most_vertices(int((~equal).sum()), int(dim)) > _BOUND_SLACK * MAX_VERTICES:
        raise ModelError(
            f"A Polytope with {len(H):,} faces in {H.shape[1]:,} dimensions may have far more than {MAX_VERTICES:,} "
            f"vertices, the most that casccd takes. {_ADVICE}"
        )


def enumerate_vertices(H: Array, f: Array, lower: Array, upper: Array) -> Array:
    """The vertices of {x : H x ≤ f}, one per row, given its bounding box."""
    if not np.isfinite(upper - lower).all():
        raise ModelError(f"The Polytope is so nearly unbounded or empty that its vertices cannot be found. {_ADVICE}")
    middle, radius = (upper + lower) / 2, (upper - lower) / 2
    free = radius > 4 * np.finfo(float).eps * np.abs(middle)
    inner = _vertices(H[:, free] * radius[free], f - H @ middle)
    require_at_most(len(inner), MAX_VERTICES, "The Polytope's number of vertices", _ADVICE)
    vertices = np.tile(middle, (len(inner), 1))
    vertices[:, free] += inner * radius[free]
    return np.clip(vertices, lower, upper)


def is_bounded(H: Array) -> bool:
    """Whether no direction d ≠ 0 has H d ≤ 0."""
    H = equilibrated(H, np.ones(len(H)))[0]
    if len(H) <= H.shape[1] or np.linalg.matrix_rank(H) < H.shape[1]:
        return False
    cone = maximise(-H.sum(axis=0), np.vstack([H, -H]), np.append(np.zeros(len(H)), np.ones(len(H))))
    return bool(-cone.fun < 0.5)


def _vertices(H: Array, f: Array) -> Array:
    from scipy.linalg import null_space
    from scipy.spatial import HalfspaceIntersection, QhullError

    size = H.shape[1]
    if size == 0:
        return np.zeros((1, 0))
    norms = np.linalg.norm(H, axis=1)
    H, f = unit_rows(H[norms > 0], f[norms > 0])
    if size == 1:
        return np.array([[-f[H[:, 0] < 0].min()], [f[H[:, 0] > 0].min()]])
    ball = maximise(np.append(np.zeros(size), 1.0), np.column_stack([H, np.ones(len(H))]), f)
    center, radius = ball.x[:-1], ball.x[-1]
    if radius < _FLAT:
        # The faces that pin the largest ball hold with equality on the whole set.
        span = null_space(H[np.abs(ball.ineqlin.marginals) > 1e-9], rcond=1e-12)
        cutting = np.linalg.norm(H @ span, axis=1) > 1e-11
        return center + _vertices((H @ span)[cutting], (f - H @ center)[cutting]) @ span.T
    try:
        points = HalfspaceIntersection(np.column_stack([H, -f]), center).intersections
    except QhullError:
        raise ModelError(f"The Polytope is too thin for its vertices to be found. {_ADVICE}") from None
    return points[np.sort(np.unique(points.round(14) + 0.0, axis=0, return_index=True)[1])]


def _most_vertices(faces: int, dim: int) -> int:
    """McMullen's upper bound theorem."""
    if dim < 2 or faces <= dim:
        return 2
    return math.comb(faces - (dim + 1) // 2, dim // 2) + math.comb(faces - dim // 2 - 1, (dim + 1) // 2 - 1)
