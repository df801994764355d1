"""A polytope whose far vertices round its near faces away never yields a wrong verdict."""

import pytest

import casccd as cc

SLANTED = [[1, 1], [-1, -1], [1, -1], [-1, 1]]


def slab(near, far):
    return cc.Polytope(SLANTED, [near, near, far, far])


def summed(disturbances, limit):
    """x⁺ = v₁ + v₂."""
    plant = cc.LinearPlant([[0]], E=[[1, 1]], discrete=True)
    sets = {"operating_region": cc.Box(0, 0), "disturbance_set": disturbances, "safe_set": cc.Box(-limit, limit)}
    return cc.Problem(plant=plant, horizon=2, invariance="none", **sets)


def started(region, limit):
    plant = cc.LinearPlant([[0, 0], [0, 0]], discrete=True)
    return cc.Problem(plant=plant, horizon=1, operating_region=region, safe_set=cc.Polytope([[1, 1]], [limit]))


@pytest.mark.parametrize("far", [1e15, 1e16, 1e20])
def test_a_slab_too_long_for_its_width_is_refused(far):
    with pytest.raises(cc.ModelError, match="disturbance_set is too long and thin"):
        cc.verify(summed(slab(1, far), 0.1))
    with pytest.raises(cc.ModelError, match="operating_region is too long and thin"):
        cc.verify(started(slab(1, far), 0.5))


def test_a_long_slab_is_decided_where_its_vertices_allow():
    assert [cc.verify(summed(slab(1, 1e9), limit)).verdict for limit in (0.99, 1.01)] == ["unsafe", "safe"]


@pytest.mark.parametrize(("near", "far"), [(0.3, 1e12), (0.7, 1e12), (0.1, 1e11), (1e-17, 1)])
def test_a_limit_just_inside_a_face_with_rounded_vertices_is_not_proved(near, far):
    assert cc.verify(summed(slab(near, far), near * (1 - 1e-9))).verdict != "safe"


def test_far_vertices_do_not_let_the_start_overlap_a_limit():
    with pytest.raises(cc.ModelError, match="not inside safe_set"):
        cc.verify(started(slab(1, 1e12), 0.999))


@pytest.mark.parametrize("near", [0, 1e-17])
def test_a_flat_set_through_the_origin_is_taken(near):
    assert cc.verify(summed(slab(near, 1), 0.1)).verdict == "safe"
