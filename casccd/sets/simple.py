"""A quick way to the vertices of a large polytope, where each lies on just n faces: Qhull guesses, and we check.

If each listed vertex is real and has n edges, and each edge ends at another listed vertex, then the polytope is
bounded and the list is whole, as a polyhedron's edges connect all its vertices.
"""

import numpy as np

from casccd.arrays import Array, Indices
from casccd.errors import ModelError
from casccd.sets.exact import EPSILON, UNDERFLOW, as_integers
from casccd.sets.programs import OPTIMAL, maximise, unit_rows

# Vertices checked at once, which bounds the memory.
_BATCH = 1_000


def simple_vertices(H: Array, f: Array) -> Array | None:
    """Every vertex of {x : H x ≤ f}, to the last digit of its size. None unless that is shown."""
    with np.errstate(all="ignore"):
        bases = _guess(H, f)
        if bases is None or not edges_close(bases):
            return None
        batches = [checked_vertices(H, f, bases[i : i + _BATCH]) for i in range(0, len(bases), _BATCH)]
    found = [batch for batch in batches if batch is not None]
    return np.vstack(found) if len(found) == len(batches) else None


def edges_close(bases: Indices) -> bool:
    """Whether the sorted rows of `bases` differ, and each choice of all but one face of a row is in just two rows."""
    size = bases.shape[1]
    edges = np.vstack([np.delete(bases, i, axis=1) for i in range(size)])
    return bool((_repeats(bases) == 1).all() and (_repeats(edges) == 2).all())


def checked_vertices(H: Array, f: Array, bases: Indices) -> Array | None:
    """The solution x of A x = b for the faces in each row of `bases`, if all are strictly inside every other face.

    For any X with θ = ‖I − X A‖∞ ≤ 1/4, the step x += X r on the residual r leaves an error below 3 θ ‖|X| |r|‖∞.
    """
    size = H.shape[1]
    rounding = (size + 4) * EPSILON
    A, b = H[bases], f[bases][..., None]
    try:
        X = np.linalg.inv(A)
    except np.linalg.LinAlgError:
        return None
    theta = (np.abs(np.eye(size) - X @ A) + rounding * np.abs(X) @ np.abs(A)).sum(axis=2).max(axis=1)
    rough = (X @ b)[..., 0]
    if not ((theta <= 1 / 4).all() and np.isfinite(rough).all()):
        return None
    residual = _residuals(H, f, bases, rough)[..., None]
    vertices = rough + (X @ residual)[..., 0]
    error = 3 * theta * (np.abs(X) @ (np.abs(residual) + UNDERFLOW)).max(axis=(1, 2))

    magnitude = np.abs(vertices).max(axis=1)
    narrowest = np.abs(vertices).max(axis=0).min()
    accurate = error <= EPSILON * np.minimum(magnitude, narrowest) + UNDERFLOW
    doubt = np.outer(rounding * magnitude + error, np.abs(H).sum(axis=1)) + rounding * np.abs(f) + UNDERFLOW
    clear_faces = np.count_nonzero(f - vertices @ H.T > doubt, axis=1)
    return vertices if accurate.all() and (clear_faces == len(H) - size).all() else None


def _guess(H: Array, f: Array) -> Indices | None:
    """Qhull's faces for each vertex, sorted, if it gives n for each."""
    from scipy.spatial import HalfspaceIntersection, QhullError

    size = H.shape[1]
    normals, distances = unit_rows(H, f)
    try:
        ball = maximise(np.eye(size + 1)[-1], np.column_stack([normals, np.ones(len(H))]), distances)
        if ball.status != OPTIMAL:
            return None
        bases = HalfspaceIntersection(np.column_stack([normals, -distances]), ball.x[:-1]).dual_facets
    except (ModelError, QhullError, ValueError):
        return None
    if {len(basis) for basis in bases} != {size}:
        return None
    return np.sort(np.array(bases, dtype=np.int32), axis=1)


def _residuals(H: Array, f: Array, bases: Indices, points: Array) -> Array:
    """f − H x on the faces of each point's basis, rounded only once."""
    faces, face_denominator = as_integers(np.column_stack([f, -H]))
    lifted, point_denominator = as_integers(np.column_stack([np.ones(len(points)), points]))
    exact = (faces[bases] @ lifted[..., None])[..., 0]
    return (exact / (face_denominator * point_denominator)).astype(float)


def _repeats(rows: Indices) -> Indices:
    """How often each distinct row occurs."""
    as_bytes = np.ascontiguousarray(rows).view(f"V{rows.itemsize * rows.shape[1]}")
    return np.unique(as_bytes, return_counts=True)[1]
