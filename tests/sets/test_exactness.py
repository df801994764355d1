"""Awkward sets against exact fractions: far faces, odd scales, slivers, repeated faces and degenerate vertices."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import casccd as cc
from casccd.certify.nonlinear.pieces import Domain
from casccd.problem import loop_of
from casccd.sets import vertices as listing
from casccd.sets.cones import cone_faces, has_point
from casccd.sets.facets import FACET_BUDGET, facet_normals, within_facet_budget
from casccd.sets.simple import checked_vertices, edges_close, simple_vertices
from tests.support.shapes import corners

EPSILON = np.finfo(float).eps
TRIANGLE = np.array([[-1.0, 0], [0, -1], [1, 1]])
fractions = np.vectorize(Fraction, otypes=[object])


def solve(table):
    """Gauss-Jordan on (square | right side); None if singular."""
    table = table.copy()
    for i in range(len(table)):
        rows = i + np.flatnonzero(table[i:, i])
        if not rows.size:
            return None
        table[[i, rows[0]]] = table[[rows[0], i]]
        pivot = table[i] / table[i, i]
        table -= np.outer(table[:, i], pivot)
        table[i] = pivot
    return table[:, -1]


def true_vertices(H, f):
    """Every choice of n faces that meet in one point of the set."""
    table = fractions(np.column_stack([H, f]).astype(float))
    points = (solve(table[list(rows)]) for rows in itertools.combinations(range(len(H)), H.shape[1]))
    inside = {tuple(x) for x in points if x is not None and (table[:, :-1] @ x <= table[:, -1]).all()}
    return np.array(sorted(inside), dtype=object).reshape(-1, H.shape[1])


def turn(rng, dim):
    return np.linalg.qr(rng.normal(size=(dim, dim)))[0]


def awkward(rng, kind):
    dim = rng.integers(2, 4)
    H = np.vstack([-np.eye(dim), np.ones(dim), rng.normal(size=(2, dim))])
    f = rng.uniform(0.5, 1, len(H))
    squeeze = np.append(10.0 ** rng.integers(0, 15), np.ones(dim - 1))
    match kind:
        case "far faces":
            far = rng.choice([1e9, 1e20, 1e100, np.finfo(float).max], dim)
            return np.vstack([turn(rng, dim), H]), np.append(far, f)
        case "scaled rows":
            scale = 10.0 ** rng.choice([-200, -20, 0, 20, 200], len(H))
            return H * scale[:, None], f * scale
        case "tiny":
            return H, (f + H @ np.full(dim, 3)) * 10.0 ** -rng.integers(9, 300)
        case "far away":
            return H, f + H @ rng.normal(size=dim) * 10.0 ** rng.integers(3, 15)
        case "sliver":
            return H * squeeze @ turn(rng, dim), f
        case "slab":
            normal = rng.normal(size=dim)
            return np.vstack([H, normal, -normal]), np.append(f, [rng.choice([0, 1e-17, 1e-13, 1e-9]), 0])
        case "near copies":
            return np.vstack([H, H[2:] * (1 + 1e-15 * rng.normal(size=H[2:].shape)), 0 * H[0]]), [*f, *f[2:], 0]
        case "parallelotope":
            M = turn(rng, dim) * squeeze @ turn(rng, dim)
            return np.vstack([M, -M]), rng.uniform(0.5, 1, 2 * dim)


@pytest.mark.parametrize(
    "kind", ["far faces", "scaled rows", "tiny", "far away", "sliver", "slab", "near copies", "parallelotope"]
)
def test_support_values_and_points_are_right_to_the_last_digits(kind):
    rng = np.random.default_rng(list(kind.encode()))
    for _ in range(12):
        H, f = awkward(rng, kind)
        polytope = cc.Polytope(H, f)
        vertices = true_vertices(H, f)
        size = np.abs(vertices).max(axis=0).astype(float)
        directions = rng.normal(size=(8, H.shape[1]))
        true = (fractions(directions) @ vertices.T).max(axis=1)
        assert (np.abs(polytope.support(directions) - true) <= 4 * EPSILON * np.abs(directions) @ size).all()
        for point in polytope.support_point(directions):
            assert (np.abs(vertices - point) <= 4 * EPSILON * size).all(axis=1).any()


def test_degenerate_flat_and_empty_sets_have_exactly_their_vertices():
    rng = np.random.default_rng(0)
    for _ in range(30):
        dim = rng.integers(1, 5)
        H = np.vstack([-np.eye(dim), np.ones(dim), rng.integers(-1, 2, (4, dim))])
        f = np.concatenate([np.zeros(dim), [2], rng.choice([-1, 0, 0, 1, 1, 2], 4)])
        order = rng.permutation(len(H))
        true = true_vertices(H, f).astype(float)
        assert np.array_equal(listing.outline(H[order], f[order]).vertices, true)
        assert has_point(cone_faces(H[order], f[order])) == bool(len(true))


@pytest.mark.parametrize("far", [1e9, 1e20, 1e308])
def test_far_faces_hide_no_disturbance(far):
    V = cc.Polytope(np.vstack([TRIANGLE, np.eye(2), -np.eye(2)]), [0, 0, 1, far, far, far, far])
    problem = cc.Problem(
        plant=cc.LinearPlant(A=[[0]], E=[[1, 1]], discrete=True),
        horizon=3,
        operating_region=cc.Box(-0.1, 0.1),
        disturbance_set=V,
        safe_set={"x1": (-0.5, 0.5)},
    )
    assert V.support([1, 1]) == 1
    assert cc.verify(problem).verdict == "unsafe"


def test_a_far_face_of_a_parallelotope_leaves_the_near_ones_their_digits():
    assert cc.Polytope([[1, 1], [-1, -1], [1, -1], [-1, 1]], [1e20, 1, 1, 1]).support([-1, -1]) == 1


def test_boundedness_is_exact():
    closing = cc.Polytope([[-1, 0], [0, -1], [2.0**-70, 1]], [0, 0, 1])
    opening = cc.Polytope([[-1, 0], [0, -1], [-(2.0**-70), 1]], [0, 0, 1])
    assert closing.support([[1, 0], [0, 1]]).tolist() == [2.0**70, 1]
    assert opening.support([[1, 0], [0, 1], [-1, 1]]).tolist() == [np.inf, np.inf, 1]


def test_faces_that_cross_by_rounding_leave_a_point():
    point = cc.Polytope(TRIANGLE, [-0.1, -0.2, 0.3])
    assert not len(true_vertices(point.H, point.f))
    assert np.array(point.bounds()) == pytest.approx(np.array([[0.1, 0.2]] * 2), abs=1e-14)


def test_a_polytope_is_judged_by_its_real_vertices():
    points = corners(6) @ turn(np.random.default_rng(6), 6)
    faces = ConvexHull(points).equations
    polytope = cc.Polytope(faces[:, :-1], -faces[:, -1])
    assert polytope.bounds()[1] == pytest.approx(points.max(axis=0), abs=1e-13)


def test_a_search_sees_a_split_vertex_once():
    hull = ConvexHull(np.random.default_rng(0).normal(size=(15, 4)))
    polytope = cc.Polytope(hull.equations[:, :-1], -hull.equations[:, -1])
    assert len(polytope._corners) == len(hull.vertices) < len(polytope._vertices)


def test_an_equality_whose_faces_are_opposite_only_up_to_rounding_keeps_its_length():
    rng = np.random.default_rng(0)
    for _ in range(10):
        slope = rng.uniform(1, 2)
        H = [[slope, -1], [-0.1 * slope, 0.1], [1, 0], [-1, 0]]
        for low, high in [(-1, 1), (1, 2)]:
            segment = cc.Polytope(H, [0, 0, high, -low])
            assert segment.support([[1, 0], [-1, 0]]).tolist() == [high, -low]


def test_the_quick_listing_agrees_with_the_exact_one(monkeypatch):
    rng = np.random.default_rng(0)
    H = rng.normal(size=(30, 4))
    f = 1 + H @ rng.normal(size=4)
    quick = simple_vertices(H, f)
    monkeypatch.setattr(listing, "simple_vertices", lambda H, f: None)
    exact = listing.outline(H, f).vertices
    assert np.unique(quick, axis=0) == pytest.approx(exact, rel=EPSILON, abs=0)


def test_a_wrong_guess_at_the_vertices_is_caught():
    square = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])
    bases = np.array([[0, 1], [1, 2], [2, 3], [0, 3]])
    assert edges_close(bases)
    assert not edges_close(bases[1:])
    assert not edges_close(bases[[0, 0]])
    H = np.vstack([square, [1, 1]])
    assert checked_vertices(H, np.array([1, 1, 1, 1, 3.0]), bases).tolist() == [[1, 1], [-1, 1], [-1, -1], [1, -1]]
    assert checked_vertices(H, np.array([1, 1, 1, 1, 2 - 1e-15]), bases) is None


def test_a_vertex_beyond_the_floats_is_refused():
    with pytest.raises(cc.ModelError, match="vertex beyond 1e308"):
        cc.Polytope(1e-20 * TRIANGLE, [0, 0, 1e308]).support([1, 1])


def domain_of(region):
    problem = cc.Problem(plant=cc.LinearPlant(np.eye(2) / 2, discrete=True), horizon=1, operating_region=region)
    return Domain(region, loop_of(problem).uncertain)


def test_halving_keeps_a_sliver_that_is_thinner_than_the_last_digit():
    """0 ≤ x ≤ 1 and 1 + x / 2⁷⁰ ≤ y ≤ 1 + x / 2⁶⁹, where every y rounds to 1."""
    domain = domain_of(cc.Polytope([[2.0**-70, -1], [-(2.0**-69), 1], [1, 0]], [-1, 1, 1]))
    quarters = [quarter for half in domain.halves(domain.whole, 0) for quarter in domain.halves(half, 0)]
    assert [(piece.lower[0], piece.upper[0]) for piece in quarters] == (
        [pytest.approx((k / 4, (k + 1) / 4)) for k in range(4)]
    )


def test_a_half_with_too_many_vertices_is_held_by_the_whole(monkeypatch):
    domain = domain_of(cc.Polytope(TRIANGLE, [0, 0, 1]))
    monkeypatch.setattr(listing, "MAX_VERTICES", 3)
    assert domain.halves(domain.whole, 0) == [domain.whole] * 2


@pytest.mark.parametrize("thickness", [1e-6, 1e-9, 1e-11, 1e-12, 1e-15])
@pytest.mark.parametrize("widths", [(1, 0), (1, 1, 0), (1, 0, 0)])
def test_the_faces_of_a_nearly_flat_zonotope_reach_no_further_than_it(widths, thickness):
    rng = np.random.default_rng(len(widths))
    dim = len(widths)
    generators = turn(rng, dim) * np.maximum(widths, thickness) @ rng.normal(size=(dim, dim + 1))
    normals = facet_normals(generators)
    bounds = np.abs(normals @ generators).sum(axis=1)
    vertices = listing.outline(np.vstack([normals, -normals]), np.tile(bounds, 2)).vertices
    directions = rng.normal(size=(50, dim))
    assert ((directions @ vertices.T).max(axis=1) <= np.abs(directions @ generators).sum(axis=1) + 1e-12).all()


def test_the_rim_of_a_nearly_flat_zonotope_keeps_to_the_budget():
    rng = np.random.default_rng(0)
    generators = turn(rng, 20) * np.repeat([1, 1e-9], 10) @ turn(rng, 20)
    assert len(facet_normals(generators[:, within_facet_budget(generators)])) <= FACET_BUDGET


@pytest.mark.parametrize("thickness", [1e-3, 1e-6, 1e-8, 0])
def test_a_nearly_singular_ellipsoid_keeps_its_thin_axes(thickness):
    rng = np.random.default_rng(0)
    for _ in range(10):
        axes = turn(rng, 4)
        factor = axes * [1, 0.1, math.sqrt(thickness), thickness]
        ellipsoid = cc.Ellipsoid(np.zeros(4), factor @ factor.T)
        for direction in axes.T:
            square = fractions(direction) @ fractions(ellipsoid.shape) @ fractions(direction)
            assert ellipsoid.support(direction) >= math.sqrt(max(square, 0)) - 1e-14
