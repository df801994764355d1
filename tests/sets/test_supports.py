"""Support values and points against enumerated vertices, for sets that are flat, off centre or in odd units."""

import itertools
import pickle

import numpy as np
import pytest

import casccd as cc
from tests.support.shapes import SHAPES, corners, random_shape


@pytest.fixture(params=itertools.product(SHAPES, ["plain", "odd units", "far away"]), ids=" ".join)
def shapes(request):
    """Shapes in 1 to 4 dimensions, each with directions to probe it and its size along them."""
    kind, placing = request.param
    rng, found = np.random.default_rng(list(kind.encode())), []
    for dim in (1, 2, 3, 4):
        units = 10.0 ** rng.integers(-9, 10, dim) if placing == "odd units" else np.ones(dim)
        shape = random_shape(rng, kind, dim, units, 1e4 if placing == "far away" else 0.3)
        found.append((shape, np.vstack([rng.normal(size=(40, dim)), np.eye(dim), np.zeros(dim)]) / units))
    return found


def test_support_values_are_those_of_the_vertices(shapes):
    for shape, directions in shapes:
        assert shape.set.support(directions) == pytest.approx(shape.support(directions), rel=0, abs=1e-9)


def test_a_support_point_is_in_the_set_and_attains_its_value(shapes):
    for shape, directions in shapes:
        points = shape.set.support_point(directions)
        assert (points * directions).sum(axis=1) == pytest.approx(shape.support(directions), rel=0, abs=1e-9)
        assert all(shape.holds(point) for point in points[:10])
        assert shape.set.contains(points).all()


def test_a_point_past_the_support_value_is_outside(shapes):
    for shape, directions in shapes:
        outward = 1e-2 * np.sign(directions[:-1]) / np.abs(directions[:-1]).max(axis=0)
        assert not shape.set.contains(shape.set.support_point(directions[:-1]) + outward).any()


def test_a_set_pickles(shapes):
    shape, directions = shapes[2]
    assert np.array_equal(pickle.loads(pickle.dumps(shape.set)).support(directions), shape.set.support(directions))


def test_directions_may_have_any_leading_axes():
    triangle = cc.Polytope([[1, 1], [-1, 0], [0, -1]], [2, 0, 0])
    assert triangle.support([1, 3]) == pytest.approx(6)
    assert triangle.support(np.ones((3, 4, 2))) == pytest.approx(np.full((3, 4), 2))
    assert triangle.support_point(np.ones((0, 2))).shape == (0, 2)


def test_unbounded_sets_have_infinite_support_only_where_they_are_open():
    strip, half = cc.Box([0, -np.inf], [1, np.inf]), cc.Polytope([[1, 1]], [1])
    assert strip.support([[2, 0], [0, -1]]).tolist() == [2, np.inf]
    assert strip.support_point([2, 0]).tolist() == [1, 0]
    assert half.support([[2, 2], [1, 0]]).tolist() == [pytest.approx(2), np.inf]


def test_a_box_or_a_parallelotope_given_by_faces_needs_no_vertices():
    rng = np.random.default_rng(0)
    basis, direction = rng.normal(size=(40, 40)), rng.normal(size=40)
    for M in (np.diag(basis[0]), basis):
        along = np.linalg.solve(M.T, direction)
        polytope = cc.Polytope(np.vstack([M, -M]), np.repeat([2.0, 1.0], 40))
        assert polytope.support(direction) == pytest.approx(np.maximum(2 * along, -along).sum())


def test_a_degenerate_polytope_with_repeated_and_idle_faces():
    octahedron = cc.Polytope(np.vstack([corners(3), corners(3), np.zeros(3), np.ones(3)]), [1] * 17 + [1e30])
    directions = np.random.default_rng(0).normal(size=(20, 3))
    assert octahedron.support(directions) == pytest.approx(np.abs(directions).max(axis=1))


def test_a_polytope_that_is_flat_without_saying_so():
    segment = cc.Polytope([[1, 0, 0], [0, 1, 0], [-1, -1, 0], [1, 0, 1], [0, 0, -1]], [1, 1, -2, 3, 0])
    assert np.array(segment.bounds()) == pytest.approx(np.array([[1, 1, 0], [1, 1, 2]]))


def test_a_sliver_keeps_its_tips():
    def sliver(thickness, at):
        H = np.array([[1, 1], [-1, 1], [0.5, -1], [-0.25, -1]]) @ np.array([[1, 1], [1 / thickness, -1 / thickness]])
        return cc.Polytope(H, 1 + H @ [at, at])

    for thickness, at in [(2.0**-22, 0), (2.0**-12, 1024), (2.0**-30, 1024)]:
        assert sliver(thickness, at).support([[1, 1], [-1, -1]]) - [2 * at, -2 * at] == pytest.approx(
            [4 / 3, 1.6], abs=1e-8
        )


def test_a_zonotope_with_too_many_facets_to_list_still_knows_its_points():
    rng = np.random.default_rng(0)
    zonotope = cc.Zonotope(np.zeros(6), rng.normal(size=(6, 20)))
    vertex = zonotope.support_point(rng.normal(size=6))
    assert zonotope.contains([0.999 * vertex, 1.001 * vertex]).tolist() == [True, False]


def test_membership_allows_for_rounding_at_the_size_of_the_set():
    assert cc.Box(-1, 0).contains([[0.1 + 0.2 - 0.3], [1e-6]]).tolist() == [True, False]
    assert not cc.Ellipsoid([0, 0], [[1e-20, 0], [0, 0]]).contains([0, 1e-10])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cc.Box([0, 2], [1, 1]), "reversed in entry 1"),
        (lambda: cc.Box(np.inf, np.inf), "empty"),
        (lambda: cc.Box([0, 0], [1, 1, 1]), "upper bound has 3 entries"),
        (lambda: cc.Box(np.nan, 1), "lower bound is NaN"),
        (lambda: cc.Box.symmetric([1, -1]), "negative in entry 1"),
        (lambda: cc.Zonotope([0, 0], np.ones((3, 2))), "3 rows but its center has 2"),
        (lambda: cc.Zonotope([0], [np.inf]), "finite"),
        (lambda: cc.Polytope([[1, 1], [-1, -1]], [1, -2]), "empty"),
        (lambda: cc.Polytope([[1, 0], [-1, 0]], [1e-12, -2e-12]), "empty"),
        (lambda: cc.Polytope([[0, 0]], [-1]), "empty"),
        (lambda: cc.Polytope(np.eye(2), [1, 1, 1]), "2 rows but its f has 3"),
        (lambda: cc.Ellipsoid([0, 0], [[1, 2], [2, 1]]), "positive semidefinite"),
        (lambda: cc.Ellipsoid([0, 0], [[0, 1e-7], [1e-7, 1]]), "positive semidefinite"),
        (lambda: cc.Ellipsoid([0, 0], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: cc.Ellipsoid([0, 0], 1), "1 × 1 but its center has 2"),
        (lambda: cc.Box(0, 1).support([1, 1]), "2 entries but the set has 1"),
        (lambda: cc.Box(0, 1).support("up"), "numbers"),
        (lambda: cc.Box(0, cc.Parameters().design("r", 1, 2)).support([1]), "depends on design variables"),
    ],
)
def test_a_bad_set_is_refused_by_name(make, message):
    with pytest.raises(cc.ModelError, match=message):
        make()
