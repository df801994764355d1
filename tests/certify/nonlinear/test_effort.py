"""What saves width or work: merged errors, pieces given up, a forecast of cuts, finer tubes and long strides."""

import dataclasses
import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import casccd as cc
from casccd.certify.nonlinear.checker import NonlinearChecker
from casccd.certify.nonlinear.confirmation import confirms
from casccd.certify.nonlinear.enclosure import Detail, Enclosure
from casccd.certify.nonlinear.forms import Basis, Forms, size
from casccd.certify.nonlinear.pieces import Piece
from casccd.problem import loop_of
from casccd.runs.nature import Nature
from tests.support.nonlinear import scalar

NO_DESIGN = np.zeros(0)
NO_SYMBOLS = Basis(np.zeros(0, dtype=bool), np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp))


def model_of(problem):
    checker = NonlinearChecker(loop_of(problem))
    return checker.model(checker.instance(NO_DESIGN))


def merged(errors, most):
    data = np.pad(errors, [(0, 0), (0, 0), (1, 0)])
    with np.errstate(all="ignore"):
        return Forms.of(NO_SYMBOLS, data).reduced(most).data[..., 1:]


def oscillator(state):
    return [state[1], (1 - state[0] ** 2) * state[1] - state[0]]


def oscillator_problem(**changes):
    return cc.Problem(
        plant=cc.NonlinearPlant(lambda state, u, v: oscillator(state), states=["x", "y"]),
        dt=0.5,
        horizon=6,
        operating_region=cc.Box([1.0, 2.0], [1.8, 2.8]),
        invariance="none",
        **changes,
    )


def oscillator_runs():
    """From a grid of starts, with the axes (run, state, sample)."""
    starts = itertools.product(np.linspace(1.0, 1.8, 5), np.linspace(2.0, 2.8, 5))
    samples = 0.5 * np.arange(7)
    runs = [solve_ivp(lambda _, s: oscillator(s), (0, 3), x, t_eval=samples, rtol=1e-9, atol=1e-11) for x in starts]
    return np.array([run.y for run in runs])


@pytest.mark.parametrize("rank", [0, 1, 2, 3])
def test_merged_errors_hold_every_facet_of_the_old_ones(rank):
    """A zonotope in three dimensions has a facet across each two of its generators."""
    generator = np.random.default_rng(rank)
    errors = generator.normal(size=(5, 3, rank)) @ generator.normal(size=(5, rank, 60))
    errors *= 10 ** generator.uniform(-6, 0, (5, 1, 60)) * (generator.random(60) < 0.8)
    errors[0, 1] = 0.0
    for old, new in zip(errors, merged(errors, 24), strict=True):
        normals = np.cross(new.T[:, None], new.T).reshape(-1, 3)
        directions = np.vstack([normals, generator.normal(size=(50, 3))])
        rounding = 1e-14 * np.abs(directions) @ size(old)
        assert (size(directions @ new) >= size(directions @ old) - rounding).all()


def test_errors_along_a_few_lines_are_merged_without_loss():
    generator = np.random.default_rng(0)
    errors = np.repeat(generator.normal(size=(1, 3, 6)), 10, axis=-1) * generator.normal(size=60)
    directions = generator.normal(size=(50, 3))
    np.testing.assert_allclose(size(directions @ merged(errors, 24)), size(directions @ errors), rtol=1e-9)


def test_a_piece_that_blows_up_is_lost_and_its_neighbour_is_still_enclosed():
    """ẋ = x² has x(t) = x₀/(1 − x₀ t), which escapes from the wide piece."""
    model = model_of(scalar(lambda x, v: x**2, -1, 1, discrete=False, dt=0.5, horizon=4))
    pieces = [Piece(np.array([-1.0]), np.array([1.0])), Piece(np.array([0.2]), np.array([0.25]))]
    with np.errstate(all="ignore"):
        enclosure = Enclosure(model, pieces, np.eye(1), Detail(second_order=True, scale=1.0))
        sampled, _ = enclosure.advance(4)
    exact = 0.25 / (1 - 0.25 * 0.5 * np.arange(5))
    assert enclosure.lost.tolist() == [True, False]
    assert (sampled[0, 2:] == np.inf).all()
    assert (exact <= sampled[1, :, 0, 0] + 1e-15).all()
    assert (sampled[1, :, 0, 0] < exact + 0.005).all()


def test_a_proof_goes_past_its_budget_only_with_the_end_in_sight(monkeypatch):
    lowest = oscillator_runs()[:, 1].min()
    checker = NonlinearChecker(loop_of(oscillator_problem(safe_set={"y": (lowest - 0.02, None)})))

    def settled(budget_share):
        with np.errstate(all="ignore"):
            refinement = checker.refinement(checker.instance(NO_DESIGN))
            refinement.cover.split(refinement.cover.leaves)
            monkeypatch.setattr("casccd.certify.nonlinear.refinement.PROOF_WORK", budget_share * refinement.cover.work)
            assert refinement.cover.table[:, 0].max() > 0.02 - lowest
            refinement.settle(refinement.limits())
        return refinement

    assert settled(0.2).spent
    assert -lowest <= settled(0.99).cover.table[:, 0].max() <= 0.02 - lowest


def test_a_tube_is_refined_though_no_limit_asks_for_it():
    lower, upper = cc.reach(oscillator_problem()).bounds("y")
    runs = oscillator_runs()[:, 1]
    assert (lower <= runs.min(axis=0) + 1e-8).all()
    assert (runs.max(axis=0) <= upper + 1e-8).all()
    assert (upper - lower < 1.5 * np.ptp(runs, axis=0)).all()  # In one piece, the last sample has no bound.


@pytest.mark.parametrize("instant", [0, 2, 4, 7, 8])
@pytest.mark.parametrize("passed", [True, False])
def test_a_run_is_confirmed_across_held_and_changing_disturbances(instant, passed):
    pushes = np.array([1, 1, 1, -1, -1, -1, 0.5, 0.5, 0.5])
    x = 0.5
    for push in pushes[:instant]:
        x = solve_ivp(lambda _, y, v: v - y**3, (0, 0.25), [x], args=(push,), rtol=1e-10, atol=1e-12).y[0, -1]
    problem = scalar(
        lambda x, v: v - x**3,
        0.5,
        0.5,
        discrete=False,
        dt=1.0,
        horizon=2,
        disturbance_set=cc.Box(-1, 1),
        between_samples=True,
        safe_set={"x": (None, 9)},
    )
    model = model_of(problem)
    limit = np.array([x - 1e-4 if passed else x + 1e-4])
    model = dataclasses.replace(model, instance=dataclasses.replace(model.instance, bounds=limit))
    run = Nature.of(model.loop, model.instance, 4).calm(2)
    run.v[0, :, 0] = pushes[: run.v.shape[1]]
    with np.errstate(all="ignore"):
        assert confirms(model, np.ones(1), run, instant, 0) == passed
