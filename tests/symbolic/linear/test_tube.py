import dataclasses

import numpy as np
import pytest

from casccd.models import mass_chain, suspension
from casccd.optimize.oracles.plain_tube import PlainTube
from casccd.problem import loop_of
from casccd.runs.cases import WorstCase
from casccd.symbolic.linear.tube import graph_tube, linear_tube, plan_tube
from casccd.symbolic.linear.zonotope_tube import ZonotopeTube
from tests.support.graphs import ROUND_OR_CUT, ZONOTOPIC, differences, oscillator, scaled_and_design

EVERY = ZONOTOPIC | ROUND_OR_CUT


def built(problem, seed=0):
    scaled, design = scaled_and_design(problem, seed)
    return scaled, linear_tube(loop_of(problem), scaled.scales, problem.horizon), design


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", EVERY)
def test_smoothed_lies_above_exact_and_within_its_bias(name, seed):
    problem = oscillator(seed, **EVERY[name])
    scaled, tube, design = built(problem, seed)
    cost, table = scaled.oracle.measure(design, problem.horizon)
    cost, exact = cost - scaled.terms.values(design)[0], table[tube.rows.step, tube.rows.face]
    assert tube.values(design, 0.0)[0] == pytest.approx(cost, rel=1e-9)
    assert tube.values(design, 0.0)[1] == pytest.approx(exact, rel=1e-9, abs=1e-11)
    for bias in (1e-1, 1e-4):
        added = (tube.values(design, bias)[1] - exact) / scaled.scales.faces[tube.rows.face]
        assert added.min() >= -1e-12
        assert added.max() <= bias * (1 + 1e-9)


@pytest.mark.parametrize("name", EVERY)
def test_slopes_match_differences(name):
    _, tube, design = built(oscillator(**EVERY[name]))
    expected = differences(lambda point: np.append(*tube.values(point, 0.05)), design, np.full(len(design), 1e-6))
    assert np.vstack(tube.slopes(design, 0.05, np.arange(len(tube.rows)))) == pytest.approx(
        expected, rel=1e-5, abs=1e-6
    )


@pytest.mark.parametrize("name", ["off centre", "ellipsoid", "simplex"])
def test_hessian_is_the_true_one_when_the_duals_have_caught_up(name):
    _, tube, design = built(oscillator(**EVERY[name]))
    every, multipliers = np.arange(len(tube.rows)), np.random.default_rng(0).uniform(size=len(tube.rows))
    y, epsilon = tube.kinks(design, 0.3)
    a = np.hypot(y, epsilon)

    def gradient(point):
        return np.append(0.7, multipliers) @ np.vstack(tube.slopes(point, 0.3, every))

    expected = differences(gradient, design, np.full(len(design), 1e-6))
    got = tube.hessian(design, 0.3, 0.7, multipliers, y / a, epsilon**2 / a**3)
    assert np.abs(got - expected).max() <= 1e-6 * np.abs(expected).max()


def both_hessians(problem):
    scaled, design = scaled_and_design(problem)
    plan, flow = plan_tube(loop_of(problem), scaled.scales, problem.horizon)
    by_hand, by_casadi = ZonotopeTube(plan, flow, 0.0), graph_tube(plan, flow, [np.zeros(0)])
    rng, (y, epsilon) = np.random.default_rng(3), by_hand.kinks(design, 1e-3)
    w = rng.uniform(-1, 1, len(y))
    arguments = (
        design,
        1e-3,
        0.7,
        rng.uniform(size=len(by_hand.rows)),
        w,
        (1 - w * y / np.hypot(y, epsilon)) / np.hypot(y, epsilon),
    )
    return by_hand.hessian(*arguments), by_casadi.hessian(*arguments)


@pytest.mark.parametrize(
    "changes", [*ZONOTOPIC.values(), {"between_samples": True}], ids=[*ZONOTOPIC, "between samples"]
)
def test_assembled_hessian_matches_casadis(changes, monkeypatch):
    monkeypatch.setattr("casccd.symbolic.linear.curvature._SINGLE_FROM", np.inf)
    monkeypatch.setattr("casccd.symbolic.linear.zonotope_tube._MOST_FOR_SECOND_DERIVATIVES", np.inf)
    by_hand, by_casadi = both_hessians(oscillator(**changes))
    assert np.abs(by_hand - by_casadi).max() <= 1e-9 * np.abs(by_casadi).max()


def test_large_hessian_in_single_precision_matches_casadis_in_the_gains():
    """Between gains, the matrices have no second derivative for a large problem to leave out."""
    by_hand, by_casadi = (hessian[10:, 10:] for hessian in both_hessians(mass_chain.problem(6)))
    assert np.abs(by_hand - by_casadi).max() <= 1e-5 * np.abs(by_casadi).max()


def test_shared_directions_are_followed_once():
    """Four states and the force serve 12 faces and two cost rows. Only the acceleration row is one more."""
    problem = suspension.problem()
    plan, _ = plan_tube(loop_of(problem), scaled_and_design(problem)[0].scales, 20)
    assert plan.directions.matrix.shape[0] == 6


def test_graph_grows_no_faster_than_the_horizon():
    def sizes(horizon):
        tube = built(dataclasses.replace(suspension.problem(), horizon=horizon))[1]
        graphs = [compiled.function for compiled in (tube._values, tube._gradient, tube._row_gradient)]
        return np.array([[graph.n_nodes(), graph.sz_w()] for graph in graphs])

    assert (sizes(400) <= 11 * sizes(40)).all()


def test_union_over_parameter_values_matches_the_checkers():
    problem = suspension.problem(mass_spread=35.0)
    (scaled, design), cases = (
        scaled_and_design(problem),
        [WorstCase(np.array([mass])) for mass in (290.0, 300.0, 360.0)],
    )
    tube = linear_tube(loop_of(problem), scaled.scales, 20, cases)
    cost, rows = tube.values(design, 0.0)
    expected_cost, table = scaled.oracle.measure(design, 20, cases)
    assert cost + scaled.terms.values(design)[0] == pytest.approx(expected_cost, rel=1e-10)
    assert rows.reshape(3, -1).max(axis=0) == pytest.approx(table[tube.rows.step, tube.rows.face].reshape(3, -1)[0])


@pytest.mark.parametrize("name", [name for name in ZONOTOPIC if name != "lqr"])
def test_the_baselines_tube_matches_the_checkers(name):
    problem = oscillator(**ZONOTOPIC[name])
    scaled, design = scaled_and_design(problem)
    (cost, table), expected = (
        PlainTube(loop_of(problem), scaled.scales)(design, 11),
        scaled.oracle.measure(design, 11),
    )
    assert cost == pytest.approx(expected[0], rel=1e-11)
    assert table == pytest.approx(expected[1], rel=1e-10, abs=1e-12)
