"""An MPC's law, solved and encoded, against bounded least squares."""

import numpy as np
import pytest
from scipy.signal import cont2discrete

import casccd as cc
from casccd.certify.piecewise import critical_regions
from casccd.certify.piecewise.checker import PiecewiseChecker
from casccd.certify.piecewise.encoding import boxed, encode
from casccd.certify.piecewise.hull import Hull
from casccd.milp.program import Program, widened
from casccd.models import point_mass_mpc
from casccd.problem import loop_of
from tests.support.switching import A, B, cart, planned_input


@pytest.mark.parametrize("rho", [0.01, 0.22])
def test_the_encoded_law_agrees_with_a_qp_solver(rho):
    law = PiecewiseChecker(loop_of(point_mass_mpc.problem())).system(np.array([1.112, rho])).laws[0][0]
    radius, program = np.array([1.25, 1.0]), Program()
    hull = Hull(np.zeros(2), radius, np.zeros((0, 2)), np.zeros(0))
    x = boxed(program, -radius, radius)
    u = encode(program, x, law.pieces(hull, np.zeros(2)), hull, refine=True)[0][0]
    for state in np.random.default_rng(0).uniform(-1, 1, (25, 2)) * radius * [0.6, 1]:
        pinned = widened(x, program.width) - np.outer(state, np.eye(1, program.width))
        with program.assuming(np.vstack([pinned, -pinned])):
            highest, lowest = program.exact(u, 1000).bound, -program.exact(-u, 1000).bound
        expected = planned_input(state, A, B[:, None] / 1.112, [1, 0.1], rho, 5, -1, 1)[0]
        assert expected - 1e-4 < lowest <= expected <= highest < expected + 1e-4


def test_simulate_solves_the_qp_of_a_sampled_plant_with_targets():
    random = np.random.default_rng(1)
    Ac, Bc, offset = random.normal(size=(3, 3)), random.normal(size=(3, 2)), random.normal(size=3)
    weights = {"Q": np.array([1, 0, 2]), "R": np.array([0.01, 0.3]), "terminal": np.array([5, 5, 1])}
    settings = weights | {
        "horizon": 6,
        "lower": [-1, -np.inf],
        "upper": [0.5, 2],
        "x_ref": [1, 0, -1],
        "u_ref": [0.1, 0],
    }
    plant = cc.LinearPlant(Ac, Bc, offset=offset)
    region = cc.Box.symmetric([1, 1, 1])
    problem = cc.Problem(plant=plant, controller=cc.MPC(**settings), dt=0.2, horizon=8, operating_region=region)
    Ad, held, *_ = cont2discrete((Ac, np.column_stack([Bc, offset]), np.eye(3), 0), 0.2)
    for start in random.normal(size=(4, 3)) * 3:
        run = cc.simulate(problem, None, start)
        expected = [planned_input(x, Ad, held[:, :2], offset=held[:, 2], **settings) for x in run.states[:-1]]
        np.testing.assert_allclose(run.inputs, expected, atol=1e-7)


def test_a_law_with_too_many_regions_is_enclosed_by_its_limits(monkeypatch):
    monkeypatch.setattr(critical_regions, "MOST_REGIONS", 2)
    speed = cc.reach(cart(cc.MPC([1, 0.1], 0.1, 5, -1, 1), horizon=1)).support([0, 1])
    assert speed[1] == pytest.approx(0.6 + 0.4 * (1 + 0.2))
