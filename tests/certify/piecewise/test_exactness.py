"""The MILP's supports against enumeration, the linear checker and simulation."""

import dataclasses

import numpy as np
import pytest

import casccd as cc
from casccd.certify.piecewise import checker
from casccd.milp import program
from casccd.models import suspension
from casccd.problem import loop_of
from tests.support.switching import GAIN, START, A, B, cart, clipped_support, enumerated_support

DIRECTIONS = np.array([[1.0, 0.0], [0.0, -1.0], [-0.6, 1.0]])


def assert_tight(bounds, exact):
    assert (bounds >= exact - 1e-12).all()
    np.testing.assert_allclose(bounds, exact, atol=1e-5, rtol=0)


@pytest.mark.parametrize("limits", [(-1.0, 1.0), (-0.4, 0.9)])
@pytest.mark.parametrize("quick_nodes", [program.QUICK_NODES, 1], ids=["warm LPs", "branch and cut"])
def test_a_clip_agrees_with_enumeration(limits, quick_nodes, monkeypatch, capfd):
    monkeypatch.setattr(program, "QUICK_NODES", quick_nodes)
    bounds = cc.reach(cart(cc.Saturated(cc.StateFeedback(GAIN), *limits), horizon=4)).support(DIRECTIONS)
    assert_tight(bounds[4], np.array([clipped_support(tuple(row), 4, limits) for row in DIRECTIONS]))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("seed", range(3))
def test_modes_that_jump_agree_with_enumeration(seed):
    random = np.random.default_rng(seed)
    first, second = random.normal(size=(2, 2))
    regions = [([first], [0.1]), ([-first, second], [-0.1, -0.2]), ([-first, -second], [-0.1, 0.2])]
    pieces = [(H, f, 0.6 * random.normal(size=(2, 2)), 0.3 * random.normal(size=2)) for H, f in regions]
    plant = cc.PiecewiseAffinePlant(
        [(cc.Polytope(H, f), cc.LinearPlant(F, B, B, offset=g, discrete=True)) for H, f, F, g in pieces]
    )
    bounds = cc.reach(cart(cc.StateFeedback([0, 0]), plant=plant)).support(DIRECTIONS)
    assert_tight(bounds[3], np.array([enumerated_support(pieces, row, 3) for row in DIRECTIONS]))


def test_a_spent_budget_gives_a_looser_bound_that_still_holds(monkeypatch):
    monkeypatch.setattr(checker, "_SUPPORT_NODES", 0)
    monkeypatch.setattr(checker, "GATING", (0, 0))
    bounds = cc.reach(cart(horizon=4)).support(DIRECTIONS)[4]
    exact = np.array([clipped_support(tuple(row), 4, (-1.0, 1.0)) for row in DIRECTIONS])
    assert (bounds >= exact).all() and (bounds > exact + 1e-3).any()


def test_a_milp_that_times_out_keeps_the_bound_it_had(monkeypatch):
    monkeypatch.setattr(program, "QUICK_NODES", 1)
    monkeypatch.setattr(program, "SECONDS", 0.0)
    bounds = cc.reach(cart(horizon=4)).support(DIRECTIONS)[4]
    exact = np.array([clipped_support(tuple(row), 4, (-1.0, 1.0)) for row in DIRECTIONS])
    assert (bounds >= exact).all() and (bounds < exact + 1).all()


def test_a_clip_that_never_acts_gives_the_linear_result():
    linear = suspension.problem()
    design = {"ks": 1e5, "cs": 3300, "K": [[0, 0, -37400, -4080]]}
    clipped = dataclasses.replace(linear, controller=cc.Saturated(linear.controller, -4000, 4000))
    ours, theirs = cc.verify(clipped, design), cc.verify(linear, design)
    assert ours.verdict == theirs.verdict == "safe"
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-12)
    assert [room.value for room in ours.margins] == pytest.approx([room.value for room in theirs.margins], rel=1e-12)


@pytest.mark.parametrize("units", [(1e-7, 1e5, 1e6), (1e8, 1e-6, 1e-9)])
def test_units_do_not_meet_the_tolerances(units):
    scale, force = np.array(units[:2]), units[2]
    plant = cc.LinearPlant(A * scale[:, None] / scale, B * scale / force, B * scale, discrete=True)
    controller = cc.Saturated(cc.StateFeedback(GAIN * force / scale), -force, force)
    scaled = cart(controller, horizon=4, plant=plant, operating_region=cc.Box.symmetric(START * scale))
    exact = np.array([clipped_support(tuple(row), 4, (-1.0, 1.0)) for row in DIRECTIONS])
    assert_tight(cc.reach(scaled).support(DIRECTIONS / scale)[4], exact)


TWO_PUSHES = cc.LinearPlant(A, B, np.column_stack([B, [0.1, 0]]), discrete=True, C=[[1, 1]], D=[[0.5]], outputs=["y"])
TRIANGLE = cc.Polytope([[-1, 0], [0, -1], [1, 1]], [0.2, 0.1, 0.2])
LOOPS = {
    "ellipsoid": {"plant": TWO_PUSHES, "disturbance_set": cc.Ellipsoid([0, 0.05], [[0.04, 0.01], [0.01, 0.02]])},
    "polytopes": {
        "plant": TWO_PUSHES,
        "disturbance_set": TRIANGLE,
        "operating_region": cc.Polytope(TRIANGLE.H, 4 * TRIANGLE.f),
    },
    "zonotope": {"operating_region": cc.Zonotope([0.2, 0], [[0.5, 0.2, 0], [0.1, -0.3, 0.2]])},
    "delay and rate": {"input_delay": 1, "input_rate_set": cc.Box(-9, 9)},
    "noisy PID": {
        "controller": cc.Saturated(cc.PID(1.0, 0.2, 1.5, measures="x1", noise=cc.Box(-0.02, 0.02)), -1, np.inf)
    },
    "LQR": {"controller": cc.Saturated(cc.LQR(1, 0.1, x_ref=[0.3, 0]), -0.5, 1)},
    "MPC with a delay": {"controller": cc.MPC([1, 0.1], 0.1, 3, -0.7, 1, x_ref=[0.2, 0]), "input_delay": 1},
}


@pytest.mark.parametrize("name", LOOPS)
def test_runs_stay_in_the_tube_and_nearly_fill_it(name):
    problem, random = cart(**LOOPS[name]), np.random.default_rng(0)
    bounds = cc.reach(problem).support(DIRECTIONS)
    noise, highest = loop_of(problem).noise_set, np.full(bounds.shape, -np.inf)
    for _ in range(100):
        x0 = problem.operating_region.support_point(random.normal(size=2))
        pulls = random.normal(size=(3, problem.disturbance_set.dim))[[0, *random.integers(2, size=2)]]
        errors = noise._support_point(random.normal(size=(3, noise.dim)))
        run = cc.simulate(problem, None, x0, problem.disturbance_set.support_point(pulls), noise=errors)
        highest = np.maximum(highest, run.states @ DIRECTIONS.T)
    assert (highest <= bounds + 1e-12).all()
    assert np.median(bounds - highest) < 0.02
