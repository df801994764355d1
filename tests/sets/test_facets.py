"""A tube returns when it meets the listed faces of R(0), so those faces must hold nothing outside R(0)."""

import numpy as np
import pytest
from scipy.optimize import linprog

from casccd.sets.facets import FACET_BUDGET, facet_normals, within_facet_budget


def support_of_faces(generators, direction):
    normals = facet_normals(generators)
    widths = np.abs(normals @ generators).sum(axis=1)
    return -linprog(-direction, np.vstack([normals, -normals]), np.tile(widths, 2), bounds=(None, None)).fun


@pytest.mark.parametrize(("dim", "rank", "count"), [(2, 2, 5), (3, 3, 6), (4, 4, 4), (3, 2, 4), (3, 1, 3), (4, 0, 2)])
def test_the_faces_give_the_zonotope_back(dim, rank, count):
    rng = np.random.default_rng(count)
    generators = rng.normal(size=(dim, rank)) @ rng.normal(size=(rank, count))
    generators = np.column_stack([generators, -2 * generators[:, 0], np.zeros(dim)])
    for direction in rng.normal(size=(5, dim)):
        assert support_of_faces(generators, direction) == pytest.approx(np.abs(direction @ generators).sum(), abs=1e-7)


def test_over_the_budget_the_kept_generators_still_span_the_space():
    generators = np.random.default_rng(0).normal(size=(6, 30))
    generators[5], generators[:, 29] = 0.0, 1e-9 * np.eye(6)[5]
    kept = generators[:, within_facet_budget(generators)]
    assert 6 < kept.shape[1] < 30
    assert kept[5].any()
    assert len(facet_normals(kept)) <= FACET_BUDGET
