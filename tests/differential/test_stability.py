"""The stability margins of random loops against `stability.py`, which shares no code with casccd."""

import dataclasses
from collections import Counter

import numpy as np

import casccd as cc
from tests.differential.build import build
from tests.differential.stability import Stepper
from tests.differential.trial import simulator_of

SEEDS = range(35)
# In degrees. The other side takes differences.
SAME = 2e-3


def examine(seed):
    """Asserts what can be checked of one loop, and gives the words for what that was."""
    simulator = simulator_of(seed)
    # Margins depend on neither the limits nor the tube, which are left out to save time.
    quick = {"limits": (), "horizon": 1, "invariance": "none", "between_samples": False, "cost": None}
    loop = dataclasses.replace(simulator.loop, **quick)
    problem, design = build(loop)
    shown = cc.verify(problem, design).stability
    if "no controller" in loop.features:
        assert shown is None
        return set()
    if shown.left_out:
        assert loop.kind in ("nonlinear", "piecewise"), shown.left_out
        return {"left out"}

    worst = np.array([shown.parameters[f"theta{i}"] for i in range(loop.parameters.dim)])
    names = loop.sizes.names[: loop.sizes.states]
    x = np.array([shown.operating_point.get(name, 0.0) for name in names]) / loop.units[loop.sizes.x]
    stepper = Stepper(simulator, worst)
    state, moves = stepper.rest(x)
    resting = [name in shown.operating_point for name in names]
    assert (np.abs(moves[resting]) < 1e-6 * (1 + np.abs(x).max())).all()
    broken = stepper.broken(state)
    if shown.frequency is None:
        assert np.abs(np.linalg.eigvals(broken.F)).max() > 1 - 1e-6
        return {"unstable"}
    assert shown.phase <= broken.phase() + SAME
    claimed = broken.phases([shown.frequency * loop.dt])[0, int(shown.input[1:]) - 1]
    assert abs(min(claimed, 90) - shown.phase) <= SAME
    assert np.abs(broken.poles()).max(initial=0) <= np.exp(-loop.dt / max(shown.time_constant, 1e-9)) + 1e-3
    return {loop.kind, *loop.features, *examine_requirement(simulator, problem, design, shown, x)}


def examine_requirement(simulator, problem, design, shown, x):
    def certificate(phase):
        return cc.verify(dataclasses.replace(problem, requirements=[cc.StabilityMargin(phase=phase)]), design)

    if not 1 < shown.phase < 89:
        return set()
    try:
        assert certificate(shown.phase + 0.01).verdict != "safe"
    except cc.ModelError as error:
        assert "in a table" in str(error)
        return set()
    (proved,) = certificate(0.97 * shown.phase).margins
    assert proved.value <= shown.phase
    box = simulator.loop.parameters
    for shares in np.random.default_rng(0).uniform(-1, 1, (5 * box.dim, box.dim)):
        stepper = Stepper(simulator, box.center + box.generators @ shares)
        state = stepper.rest(x)[0] if not shown.operating_point else stepper.rest_near(x)
        assert proved.value <= stepper.broken(state).phase() + SAME
    return {"proved over a box" if box.dim else "proved"} if proved.margin >= 0 else {"not proved"}


def test_margins_agree_with_the_simulator():
    seen = Counter()
    for seed in SEEDS:
        try:
            seen.update(examine(seed))
        except AssertionError as error:
            error.add_note(f"The seed is {seed}.")
            raise
    assert seen.keys() >= {"linear", "uncertain", "nonlinear", "piecewise", "PID", "LQR", "DynamicFeedback"}
    assert seen.keys() >= {"fractional delay", "delay for each input", "PiecewiseAffinePlant", "bad units"}
    assert seen["proved over a box"] >= 3
    assert not seen["not proved"]
