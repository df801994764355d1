"""The vertices of a bounded polytope, flat or not."""

import math

import numpy as np

from casccd.arrays import Array
from casccd.capacity import MAX_VERTICES, require_at_most
from casccd.errors import ModelError
from casccd.sets.programs import OPTIMAL, equilibrated, maximise, unit_rows

# A polytope thinner than this, relative to its bounding box, is flat.
_FLAT = 1e-12
# The upper bound theorem is loose by about this factor for shapes like a box with its corners cut.
_BOUND_SLACK = 20
# Normals with a condition number above this crowd round one direction.
_SKEWED = 100.0
# The share of a polytope's length by which rounding may move the tip of a sliver.
_BLUR = 1e-8
_EPSILON = np.finfo(float).eps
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


def enumerate_vertices(H: Array, f: Array) -> Array:
    """The vertices of the bounded {x : H x ≤ f}, one per row.

    The tolerances of the solvers would cut vertices off a sliver or a set far from the origin. So the set is first
    moved to the origin, and stretched until its normals point every way.
    """
    require_few_vertices(H, f)
    H, f, scale = equilibrated(H, f)
    skew = np.linalg.cond(H)
    frame = np.eye(len(scale)) if skew < _SKEWED else np.linalg.inv(np.linalg.qr(H, mode="r"))
    H, f = unit_rows(H @ frame, f)
    origin = _furthest(np.zeros(len(scale)), H, f)
    room = f - H @ origin
    room[room < 4 * _EPSILON * np.abs(H) @ np.abs(origin)] = 0.0
    H, room, stretch = equilibrated(H, room)
    axes = np.eye(len(scale))
    lower, upper = (np.array([_furthest(sign * axis, H, room) @ axis for axis in axes]) for sign in (-1, 1))
    middle, radius = (upper + lower) / 2, (upper - lower) / 2
    free = radius > 4 * _EPSILON * np.abs(middle + origin / stretch)
    inner = _vertices(H[:, free] * radius[free], room - H @ middle)
    require_at_most(len(inner), MAX_VERTICES, "The Polytope's number of vertices", _ADVICE)
    vertices = np.tile(middle, (len(inner), 1))
    vertices[:, free] += inner * radius[free]
    # A vertex that is off the bounding box by rounding alone goes back onto it.
    for end in (lower, upper):
        vertices = np.where(np.abs(vertices - end) < _FLAT * radius, end, vertices)
    vertices = (origin + vertices * stretch) @ frame.T
    if skew > _SKEWED and _EPSILON * skew * np.abs(vertices).max() > _BLUR * np.ptp(vertices, axis=0).max():
        raise ModelError(f"The Polytope's faces are too nearly parallel for its vertices to be found. {_ADVICE}")
    return vertices * scale


def _furthest(direction: Array, H: Array, f: Array) -> Array:
    result = maximise(direction, H, f)
    if result.status != OPTIMAL:
        raise ModelError(f"The Polytope is so nearly unbounded or empty that its vertices cannot be found. {_ADVICE}")
    return result.x


def is_bounded(H: Array) -> bool:
    """Whether no direction d ≠ 0 has H d ≤ 0."""
    H = equilibrated(H, np.ones(len(H)))[0]
    if len(H) <= H.shape[1] or np.linalg.matrix_rank(H) < H.shape[1]:
        return False
    H = unit_rows(np.linalg.qr(H)[0] * H.any(axis=1, keepdims=True), np.ones(len(H)))[0]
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
    room = f - H @ center
    if min(radius, room.min()) < _FLAT:
        # The faces that pin the largest ball hold with equality on the whole set.
        span = null_space(H[np.abs(ball.ineqlin.marginals) > 1e-9], rcond=1e-12)
        cutting = np.linalg.norm(H @ span, axis=1) > 1e-11
        return center + _vertices((H @ span)[cutting], room[cutting]) @ span.T
    # In the frame where the faces, each at unit distance, are orthonormal columns, the set is nearly round.
    normals, frame = np.linalg.qr(H / room[:, None])
    try:
        points = HalfspaceIntersection(np.column_stack([normals, -np.ones(len(H))]), np.zeros(size)).intersections
    except QhullError:
        raise ModelError(f"The Polytope is too thin for its vertices to be found. {_ADVICE}") from None
    points = center + np.linalg.solve(frame, points.T).T
    return points[np.sort(np.unique(points.round(14) + 0.0, axis=0, return_index=True)[1])]


def _most_vertices(faces: int, dim: int) -> int:
    """McMullen's upper bound theorem."""
    if dim < 2 or faces <= dim:
        return 2
    return math.comb(faces - (dim + 1) // 2, dim // 2) + math.comb(faces - dim // 2 - 1, (dim + 1) // 2 - 1)
