"""Support values in balls, of each set as the user gave it. Vertices and facets are found in exact fractions."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mat

from casccd.arrays import Array
from casccd.certify.rigorous.balls import Balls, exactly, product
from casccd.certify.rigorous.expressions import Expressions
from casccd.certify.rigorous.scope import uncovered
from casccd.sets import Box, ConvexSet, Ellipsoid, Polytope, Zonotope

Extent = Callable[[Balls], Balls]
"""From rows l to pairs (ρ(l), ρ(−l)) on a new last axis."""

# Choices of faces, or of generators, that are each solved exactly: a few seconds.
_MOST_CHOICES = 50_000


def extent_of(given: ConvexSet, evaluate: Expressions) -> Extent:
    """The set's support function ρ(l) = max l·x, as balls that hold the exact values."""
    if isinstance(given, Polytope):
        return partial(_polytope_extent, exactly(_vertices(*given._finite)).T)
    entries = [evaluate.matrix(entry) for entry in given._entries]
    if isinstance(given, Box):
        lower, upper = (entry.ravel() for entry in entries)
        center = (lower + upper) / 2
        return partial(_symmetric_extent, center, partial(_box_radius, upper - center))
    assert isinstance(given, Zonotope | Ellipsoid)
    center, shape = entries
    radius = _zonotope_radius if isinstance(given, Zonotope) else _ellipsoid_radius
    return partial(_symmetric_extent, center.ravel(), partial(radius, shape))


def _polytope_extent(vertices: Balls, rows: Balls) -> Balls:
    """ρ(l) = max l·v over the columns v of `vertices`."""
    largest = np.frompyfunc(lambda a, b: a.max(b), 2, 1).reduce
    values = product(rows, vertices)
    return np.stack([largest(sign * values, axis=1) for sign in (1, -1)], axis=-1)


def _symmetric_extent(center: Balls, radius: Callable[[Balls], Balls], rows: Balls) -> Balls:
    """ρ(±l) = radius(l) ± l·c."""
    middle = product(rows, center[:, None])[:, 0]
    reach = radius(rows)
    return np.stack([reach + middle, reach - middle], axis=-1)


def _box_radius(half_widths: Balls, rows: Balls) -> Balls:
    return product(np.abs(rows), half_widths[:, None])[:, 0]


def _zonotope_radius(generators: Balls, rows: Balls) -> Balls:
    return np.abs(product(rows, generators)).sum(axis=1)


def _ellipsoid_radius(shape: Balls, rows: Balls) -> Balls:
    squares = (product(rows, shape) * rows).sum(axis=1)
    return np.array([square.nonnegative_part().sqrt() for square in squares])


def exact_normals(generators: Array) -> Balls:
    """Rows n such that a zonotope is exactly {x : |n·(x − c)| ≤ ‖n G‖₁ for every n}."""
    size = len(generators)
    columns = fractions(generators.T[generators.any(axis=0)]).tolist()
    across = _null_space(columns, size)
    rank = size - len(across)
    normals = list(across)
    if rank:
        _require_few(math.comb(len(columns), rank - 1), "a Zonotope with this many generators")
        for choice in itertools.combinations(columns, rank - 1):
            found = _null_space([*choice, *across], size)
            if len(found) == 1:
                normals += found
    return exactly([[fmpq(entry) / max(map(abs, normal)) for entry in normal] for normal in normals])


def _vertices(H: Array, f: Array) -> list[list[fmpq]]:
    """The vertices of H x ≤ f: the points of it where as many independent faces meet as x has entries."""
    size = H.shape[1]
    _require_few(math.comb(len(H), size), f"a Polytope with {len(H)} faces in {size} dimensions")
    rows = fractions(H)
    bounds = fractions(f[:, None])
    vertices = set()
    for choice in map(list, itertools.combinations(range(len(H)), size)):
        square = fmpq_mat(rows[choice].tolist())
        if square.rank() == size:
            point = np.array(square.solve(fmpq_mat(bounds[choice].tolist())).tolist())
            if (rows @ point <= bounds).all():
                vertices.add(tuple(point[:, 0]))
    if not vertices:
        raise uncovered("a Polytope that is empty in exact arithmetic, as a flat one can be")
    return [list(vertex) for vertex in sorted(vertices)]


def _null_space(rows: list[list[Any]], size: int) -> list[list[Any]]:
    """A basis of the vectors of length `size` that are orthogonal to every row."""
    integers, _ = fmpq_mat([*rows, [0] * size]).numer_denom()
    basis, nullity = integers.nullspace()
    return basis.transpose().tolist()[:nullity]


def fractions(numbers: Array) -> Balls:
    return np.vectorize(lambda number: fmpq(*float(number).as_integer_ratio()), otypes=[object])(numbers)


def _require_few(choices: int, what: str) -> None:
    if choices > _MOST_CHOICES:
        raise uncovered(what)
