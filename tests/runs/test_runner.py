"""The one differentiable run, on every kind of loop."""

import dataclasses

import numpy as np
import pytest

import casccd as cc
from casccd.loop.instance import Instances
from casccd.problem import loop_of
from casccd.runs.cases import combined
from casccd.runs.nature import Nature
from casccd.runs.runner import Formulas, Runner
from tests.support.nonlinear import pendulum, scalar
from tests.support.rig import Features, Rig
from tests.support.switching import cart

NOISY_PID = cc.PID(1.0, 0.2, 1.5, measures="x1", noise=cc.Box(-0.02, 0.02))
LOOPS = {
    "dynamic feedback with a delay": (lambda: Rig(Features("dynamic", delay=2), 1).problem(), 3),
    "PID": (lambda: Rig(Features("pid"), 1).problem(), 2),
    "LQR": (lambda: Rig(Features("lqr"), 1).problem(), 1),
    "nonlinear and uncertain": (lambda: (pendulum(uncertain=True, input_rate_set=cc.Box(-9, 9)), None), 4),
    "clipped": (lambda: (cart(cc.Saturated(NOISY_PID, -1, 1)), None), 1),
    "MPC": (lambda: (cart(cc.MPC([1, 0.1], 0.1, 3, -0.7, 1), input_delay=1), None), 1),
    "modes": (lambda: (cc.load_model("suspension_bump_stop"), "middle"), 1),
}


def runner_of(problem, design, accurate=False):
    loop = loop_of(problem)
    values = loop.design.middle if design == "middle" else loop.design.pack(design)
    return Runner(Formulas(loop), Instances(loop)(values), accurate=accurate)


@pytest.mark.parametrize("name", LOOPS)
def test_the_slopes_are_those_of_differences(name):
    make, parts = LOOPS[name]
    runner, random = runner_of(*make()), np.random.default_rng(0)
    cases = Nature.of(runner.loop, runner.instance, parts).scattered(4, 5, random)
    trace = runner.run(cases)
    weights = random.normal(size=trace.observed.shape) / (np.abs(trace.observed).max(axis=(0, 1)) + 1e-9)
    move = combined(lambda array: random.normal(size=array.shape) * (np.abs(array).max(initial=0) + 0.01), cases)

    def height(share):
        moved = combined(lambda array, by: array + share * by, cases, move)
        return (weights * runner.run(moved).observed).sum(axis=(0, 2))

    slopes = (runner.slopes(trace, weights).cases.flattened() * move.flattened()).sum(axis=1)
    assert slopes == pytest.approx((height(1e-7) - height(-1e-7)) / 2e-7, rel=1e-5, abs=1e-6)


def test_a_run_that_escapes_does_not_take_the_rest_of_its_batch_along():
    """x = 1/(1/x(0) − t)."""
    runner = runner_of(scalar(lambda x, v: x**2, -1, 1, discrete=False, dt=2.0), None, accurate=True)
    cases = Nature.of(runner.loop, runner.instance).calm(1)[[0, 0, 0]]
    with np.errstate(all="ignore"):
        ends = runner.run(dataclasses.replace(cases, z0=np.array([[-1.0], [1.0], [0.25]]))).observed[1, :, 0]
    assert ends == pytest.approx([-1 / 3, np.nan, 0.5], nan_ok=True, rel=1e-10)
