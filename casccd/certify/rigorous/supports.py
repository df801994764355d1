"""Support values in balls, of each set as the user gave it. Vertices and facets are found in exact fractions."""

import itertools
import math
from collections.abc import Callable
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
    if isinstance(given, Polytope):
        vertices = exactly(_vertices(*given._finite)).T
        largest = np.frompyfunc(lambda a, b: a.max(b), 2, 1).reduce
        return lambda rows: np.stack([largest(sign * product(rows, vertices), axis=1) for sign in (1, -1)], axis=-1)
    first, second = (evaluate.matrix(entry) for entry in given._entries)
    center = (first.ravel() + second.ravel()) / 2 if isinstance(given, Box) else first.ravel()

    def radius(rows: Balls) -> Balls:
        if isinstance(given, Box):
            return product(np.abs(rows), (second.ravel() - center)[:, None])[:, 0]
        if isinstance(given, Zonotope):
            return np.abs(product(rows, second)).sum(axis=1)
        assert isinstance(given, Ellipsoid)
        return np.array([square.nonnegative_part().sqrt() for square in (product(rows, second) * rows).sum(axis=1)])

    def extent(rows: Balls) -> Balls:
        middle, reach = product(rows, center[:, None])[:, 0], radius(rows)
        return np.stack([reach + middle, reach - middle], axis=-1)

    return extent


def exact_normals(generators: Array) -> Balls:
    """Rows n such that a zonotope is exactly {x : |n·(x − c)| ≤ ‖n G‖₁ for every n}."""
    size, columns = len(generators), _fractions(generators.T[generators.any(axis=0)]).tolist()
    across = _null_space(columns, size)
    rank, normals = size - len(across), list(across)
    _require_few(math.comb(len(columns), max(rank - 1, 0)), "a Zonotope with this many generators")
    for choice in itertools.combinations(columns, rank - 1) if rank else ():
        found = _null_space([*choice, *across], size)
        normals += found if len(found) == 1 else []
    return exactly([[fmpq(entry) / max(map(abs, normal)) for entry in normal] for normal in normals])


def _vertices(H: Array, f: Array) -> list[list[fmpq]]:
    """Each choice of n faces that meet in one point of the set."""
    size = H.shape[1]
    _require_few(math.comb(len(H), size), f"a Polytope with {len(H)} faces in {size} dimensions")
    rows, bounds = _fractions(H), _fractions(f[:, None])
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
    basis, nullity = fmpq_mat([*rows, [0] * size]).numer_denom()[0].nullspace()
    return basis.transpose().tolist()[:nullity]


def _fractions(numbers: Array) -> Balls:
    return np.vectorize(lambda number: fmpq(*float(number).as_integer_ratio()), otypes=[object])(numbers)


def _require_few(choices: int, what: str) -> None:
    if choices > _MOST_CHOICES:
        raise uncovered(what)
