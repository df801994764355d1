"""The vertices of {x : H x ≤ f}, all of them and each to its last digit, from the numbers as given."""

import math
from dataclasses import dataclass

import numpy as np

from casccd.arrays import Array, Mask
from casccd.capacity import MAX_VERTICES, require_at_most
from casccd.errors import ModelError
from casccd.sets.cones import Cone, cone_faces
from casccd.sets.exact import Integers, as_integers
from casccd.sets.simple import simple_vertices

# With no more vertices than this, exact arithmetic is as quick as Qhull and its check.
_FEW = 50
# With a bound above this, Qhull might run for hours. The bound is loose by about 20 for a box with its corners cut.
_MANY = 20 * MAX_VERTICES
# Beyond this dimension each exact vertex costs so much that a hopeless listing must be given up early.
_HIGH_DIMENSION = 12
_ADVICE = "Use a Box or a Zonotope that contains the set."


@dataclass(frozen=True, eq=False)
class Outline:
    """The convex hull of the rows of `vertices`, plus positive multiples of the rows of `rays`."""

    vertices: Array
    rays: Integers

    def is_open(self, directions: Array) -> Mask:
        """Whether l·x has no upper bound on the set, for each row l of `directions`."""
        return (as_integers(directions)[0] @ self.rays.T > 0).any(axis=1)


def outline(H: Array, f: Array) -> Outline:
    """{x : H x ≤ f}, with no vertex missing. An empty set has no vertices."""
    distinct = np.sort(np.unique(np.column_stack([H, f]), axis=0, return_index=True)[1])
    H, f = H[distinct], f[distinct]
    size = H.shape[1]
    if _FEW < _most_vertices(len(H), size) <= _MANY:
        vertices = simple_vertices(H, f)
        if vertices is not None:
            require_at_most(len(vertices), MAX_VERTICES, "The Polytope's number of vertices", _ADVICE)
            return Outline(vertices, np.zeros((0, size), dtype=object))
    cone = _exact_cone(H, f)
    points = cone.rays[cone.rays[:, 0] > 0]
    rays = np.vstack([cone.rays[cone.rays[:, 0] == 0], cone.lines, -cone.lines])
    try:
        vertices = (points[:, 1:] / points[:, :1]).astype(float)
    except OverflowError:
        raise ModelError(
            "The Polytope has a vertex beyond 1e308, the largest float. Bound it by nearer faces."
        ) from None
    return Outline(np.unique(vertices, axis=0), rays[:, 1:])


def _exact_cone(H: Array, f: Array) -> Cone:
    faces = cone_faces(H, f)
    cone = Cone.around(faces)
    dim = len(cone.rays) - 1
    equalities = H.shape[1] - dim - len(cone.lines)
    most = MAX_VERTICES
    if dim > _HIGH_DIMENSION and _most_vertices(len(H) - 2 * equalities, dim) > _MANY:
        most = max(MAX_VERTICES >> (dim - _HIGH_DIMENSION), dim + 1)
    for face in faces:
        sides = cone.sides(face)
        if (sides >= 0).all():
            continue
        if cone.size_after(sides) > most:
            raise ModelError(
                f"Listing the vertices of a Polytope with {len(H):,} faces in {H.shape[1]:,} dimensions passes "
                f"{most:,} of them, the most that casccd takes for that size. {_ADVICE}"
            )
        cone.cut(face, sides)
    return cone


def _most_vertices(faces: int, dim: int) -> int:
    """McMullen's upper bound theorem."""
    if dim < 2 or faces <= dim:
        return 2
    return math.comb(faces - (dim + 1) // 2, dim // 2) + math.comb(faces - dim // 2 - 1, (dim + 1) // 2 - 1)
