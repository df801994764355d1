import numpy as np
import pytest

import casccd as cc
from tests.support.rig import Features, Rig
from tests.support.small import scalar


@pytest.mark.parametrize(
    ("controller", "delay", "parts"),
    [("state", 2, 3), ("lqr", 0, 1), ("output", 1, 1), ("dynamic", 2, 3), ("pid", 0, 2)],
)
def test_a_run_is_that_of_the_independent_simulator(controller, delay, parts):
    rig, rng = Rig(Features(controller, delay=delay), 1), np.random.default_rng(0)
    x0, v, noise = rng.normal(size=3), rng.normal(size=(10 * parts, 2)), rng.normal(size=(10, 2))
    run = cc.simulate(*rig.problem(), x0, v, noise=noise if rig.measuring else None, substeps=parts)
    signals, last = rig.run(x0[None], v[None], noise[None], parts)
    assert np.hstack([run.states[:-1], run.inputs, run.outputs]) == pytest.approx(signals[0, :, :7], abs=1e-9)
    assert run.states[-1] == pytest.approx(last[0])
    assert run.time == pytest.approx(np.linspace(0, 4, 10 * parts + 1))


def test_a_run_names_the_limit_that_it_breaks():
    problem = scalar(safe_set=cc.Box(-2, 2))
    assert cc.simulate(problem, None, [1]).violation is None
    violation = cc.simulate(problem, None, [1], [0, -3, 0]).violation
    assert (violation.name, violation.side, violation.step, violation.value) == ("x", "lower", 2, -2.75)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cc.simulate(scalar(), None, [1, 2]), "x0 has 2 entries"),
        (lambda: cc.simulate(scalar(), None, [1], np.zeros((4, 2))), "disturbance has 2 columns"),
        (lambda: cc.simulate(scalar(), None, [1], [0, np.nan]), r"disturbance\[1\] is NaN"),
        (lambda: cc.simulate(scalar(), None, [1], substeps=2), "continuous plant"),
        (lambda: cc.simulate(scalar, None, [1]), "Call it"),
        (lambda: cc.reach(scalar()).support([1, 2]), "direction has 2 entries"),
        (lambda: cc.reach(scalar()).bounds("xx"), "Did you mean 'x'"),
    ],
)
def test_a_bad_argument_is_named(call, message):
    with pytest.raises(cc.ModelError, match=message):
        call()
