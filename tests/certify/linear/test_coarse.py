"""The remainders must hold where they matter: with a step hardly cut at all, and a parameter box not split."""

import itertools

import numpy as np
import pytest

import casccd as cc
from casccd.certify.linear.checker import LinearChecker
from casccd.certify.uncertain.checker import UncertainChecker
from casccd.certify.uncertain.pieces import Piece
from casccd.problem import loop_of
from tests.support.rig import SIGNALS, Features, Rig
from tests.support.small import scalar

LIMITS, STEPS = dict.fromkeys(SIGNALS[:7], (-1e9, 1e9)), 6


def assert_covers(bounds, lowest, highest):
    """The faces come in pairs, upper then lower: the states', the outputs', the inputs'."""
    reached = np.stack([highest.max(axis=1), -lowest.min(axis=1)], axis=-1)[:, [0, 1, 2, 5, 6, 3, 4]].reshape(STEPS, -1)
    assert np.isfinite(bounds).all()
    assert (bounds >= reached - 1e-9 * np.abs(reached).max(axis=0)).all()


@pytest.mark.parametrize("seed", range(4))
def test_few_parts_of_a_step_still_cover_every_instant(seed):
    rig = Rig(Features("output", between=True, invariance="none"), seed)
    problem, design = rig.problem(LIMITS)
    checker, reached = LinearChecker(loop_of(problem)), rig.extremes(STEPS, 40)
    system = checker.system(checker.instance(loop_of(problem).design.pack(design)))
    for parts in (1, 2, 5):
        assert_covers(checker.face_bounds(system, parts).advance(STEPS), *reached)


def test_the_trapezoid_rule_alone_would_miss_a_push_between_its_nodes():
    """The response sin t is zero at both ends of the step, and its integral is 2."""
    plant = cc.LinearPlant([[0, 1], [-1, 0]], E=[0, 1])
    sets = {"operating_region": cc.Box.symmetric([0, 0]), "disturbance_set": cc.Box(-1, 1)}
    checker = LinearChecker(loop_of(scalar(discrete=False, plant=plant, dt=np.pi, between_samples=True, **sets)))
    system = checker.system(checker.instance(np.zeros(0)))
    for parts in (1, 3, 30):
        assert checker.support_of(system, np.eye(1, 2), 1, parts)[1, 0] >= 2


@pytest.mark.parametrize(("parameters", "parts"), [(1, 0), (3, 0), (2, 4)])
def test_one_enclosure_covers_the_whole_parameter_box(parameters, parts):
    rig = Rig(Features("dynamic", delay=1, between=bool(parts), uncertain=parameters, invariance="none"), parameters)
    problem, design = rig.problem(LIMITS)
    checker = UncertainChecker(loop_of(problem))
    family = checker.family(checker.instance(loop_of(problem).design.pack(design)))
    system = family.over(Piece(-np.ones(parameters), np.ones(parameters)))
    bounds = checker.face_bounds(system, parts).advance(STEPS)
    for theta in itertools.product(np.linspace(-1, 1, 3), repeat=parameters):
        assert_covers(bounds, *rig.extremes(STEPS, 3 * parts or 1, theta))
