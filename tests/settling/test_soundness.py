"""The two enclosures that a range of setpoints needs, against points and runs that they must hold."""

import itertools

import numpy as np
import pytest

import casccd as cc
from casccd.certify.checkers import checker_for
from casccd.certify.nonlinear.pieces import Piece
from casccd.certify.remainders.starts import LaterStart
from casccd.models import motor
from casccd.problem import loop_of


@pytest.mark.parametrize("count", [1, 8, 70])
def test_a_later_start_holds_each_set_at_its_own_parameters_and_keeps_their_lean(count):
    """The first state is twice the parameter, give or take 0.02. The last is far from zero, and nearly constant."""
    rng = np.random.default_rng(count)
    zonotopes = []
    for centre in rng.uniform(2, 4, count):
        along = [[2 * centre, 1], [0, 0], [300, 0], [centre, 0.5]]
        zonotopes.append(np.hstack([along, rng.uniform(-1, 1, (4, 40)) * [[5e-4], [1], [1e-13], [0]]]))
    start = LaterStart.of(zonotopes, np.array([3.0]), step=5)
    directions = rng.normal(size=(200, 3)) * [50, 0.05, 0]
    rows = np.hstack([directions, -directions @ start.lean])
    reached = np.max([rows @ (each[:, 0] - [0, 0, 0, 3]) + np.abs(rows @ each[:, 1:]).sum(1) for each in zonotopes], 0)
    assert (reached <= start.rest._support(directions) + 1e-9).all()
    assert start.lean[0, 0] == pytest.approx(2, abs=0.01)
    assert np.ptp(start.rest.bounds(), axis=0)[0] < 0.2


@np.errstate(all="ignore")
def test_a_stiff_plant_under_a_clip_stays_in_its_enclosure():
    problem, design = motor.problem(), {"ratio": 27, "kp": 100, "ki": 100, "kd": 1.37}
    loop = loop_of(problem)
    checker = checker_for(loop)
    cover = checker.refinement(checker.instance(loop.design.pack(design))).cover
    piece = Piece(np.array([-1, -1, -1, 1.8e-3, 0.4]), np.array([1, 1, 1, 2e-3, 0.5]))
    (leaf,) = cover.enclose([piece])
    rng = np.random.default_rng(0)
    for inertia, setpoint, load in itertools.product([1.8e-3, 1.9e-3, 2e-3], [0.4, 0.5], [-0.1, 0.1]):
        parameters = {"load_inertia": inertia, "setpoint": setpoint}
        run = cc.simulate(problem, design, rng.choice([-0.01, 0.01], 3), np.full(100, load), parameters=parameters)
        signals = np.column_stack([run.states, np.zeros(101), np.full(101, setpoint)])
        assert (signals @ loop.faces.H.T <= leaf.table[:, : len(loop.faces)] + 1e-9).all()
    assert leaf.table[-1, 0] < 0.53
