"""For each feature, and all at once, an adversary with its own simulator tries to leave what was proved."""

import dataclasses
import itertools
import os
from functools import cache

import numpy as np
import pytest

import casccd as cc
from tests.support.rig import DT, LONG, SIGNALS, STATES, Features, Rig

EVERYTHING = Features("pid", delay=1, between=True, invariance="tail", sized_by_design=True, odd_units=True)
FEATURES = {
    "state feedback": Features(),
    "discrete": Features(discrete=True),
    "odd units": Features(odd_units=True),
    "fixed gain entries": Features("sparse"),
    "lqr": Features("lqr"),
    "lqr in odd units": Features("lqr", odd_units=True),
    "output feedback": Features("output"),
    "dynamic feedback": Features("dynamic"),
    "pid": Features("pid"),
    "delay": Features(delay=2),
    "delayed output feedback": Features("output", delay=1, discrete=True),
    "tail": Features(invariance="tail"),
    "sets sized by the design": Features("output", sized_by_design=True),
    "between samples": Features(between=True),
    "between samples with noise": Features("dynamic", between=True),
    "everything": EVERYTHING,
    "one uncertain": Features(uncertain=1),
    "uncertain lqr": Features("lqr", uncertain=1, discrete=True),
    "three uncertain": Features("output", uncertain=3),
    "everything, uncertain": dataclasses.replace(EVERYTHING, controller="output", uncertain=1),
}
# Each seed draws other plants and other kinds of set. More of them make a longer hunt.
SEEDS = range(int(os.environ.get("CASCCD_TEST_SEEDS", "1")))
each_case = pytest.mark.parametrize(("name", "seed"), list(itertools.product(FEATURES, SEEDS)))


@cache
def attacked(name, seed):
    """The rig, and the extremes that the adversary reaches, as steps × parts × signals."""
    features = FEATURES[name]
    rig = Rig(features, [seed, *name.encode()])
    values = np.linspace(-1, 1, 3 if features.uncertain > 1 else 7)
    found = [
        rig.extremes(LONG, 8 if features.between else 1, theta)
        for theta in itertools.product(values, repeat=features.uncertain)
    ]
    return rig, np.min(found, axis=0)[0], np.max(found, axis=0)[1]


def ranges(lowest, highest):
    low, high = np.nanmin(lowest, axis=(0, 1)), np.nanmax(highest, axis=(0, 1))
    return low, high, np.maximum(high, -low)


def is_exact(rig):
    return not (rig.features.between or rig.features.uncertain)


def probed(rig, seed):
    """Every signal where that is cheap. Otherwise two, which differ from rig to rig."""
    return list(enumerate(SIGNALS))[
        slice(None) if is_exact(rig) else slice((seed + len(rig.features.controller)) % 4, None, 5)
    ]


@each_case
def test_the_tube_holds_the_adversary_and_little_more(name, seed):
    rig, lowest, highest = attacked(name, seed)
    tube, size = cc.reach(*rig.problem(), steps=5 if rig.features.uncertain else 20), ranges(lowest, highest)[2]
    for i, signal in probed(rig, seed)[-1 if rig.features.uncertain else 0 :]:
        low, high = tube.bounds(signal)
        room = (
            np.array([lowest[: len(low), 0, i] - low, high - highest[: len(low), 0, i]])[:, signal.endswith("rate") :]
            / size[i]
        )
        assert room.min() > -1e-8, signal
        assert room.max() < (1e-7 if is_exact(rig) else 0.25), signal


@each_case
def test_no_random_run_passes_a_proved_bound(name, seed):
    rig, lowest, highest = attacked(name, seed)
    low, high, size = ranges(lowest, highest)
    room = 1e-4 if is_exact(rig) else 0.25
    limits = {signal: (low[i] - room * size[i], high[i] + room * size[i]) for i, signal in probed(rig, seed)}
    certificate = cc.verify(*rig.problem(limits))
    assert certificate.verdict == "safe"
    assert certificate.covers == ("all instants" if rig.features.between else "samples")

    rng, parts = np.random.default_rng(seed), 5 if rig.features.between else 1
    v = np.repeat(rig.disturbances.extreme(rng, (50, 20 * parts)), 3, axis=1)
    theta = rng.uniform(-1, 1, rig.features.uncertain)
    runs = rig.run(rig.region.extreme(rng, (50,)), v, rig.noise.extreme(rng, (50, 60)), parts, theta)[0]
    assert len(certificate.margins) == 2 * len(limits)
    for margin in certificate.margins:
        i, sign = SIGNALS.index(margin.name), 1 if margin.side == "upper" else -1
        seen = runs[:, parts * margin.name.endswith("rate") :, i]
        assert max((sign * seen).max(), high[i] if sign > 0 else -low[i]) <= sign * margin.value + 1e-8 * size[i]


@each_case
def test_a_limit_that_the_adversary_passes_is_never_safe(name, seed):
    rig, lowest, highest = attacked(name, seed)
    low, high, size = ranges(lowest, highest)
    excess = (1e-6 if is_exact(rig) else 1e-3) * size
    for i, signal in probed(rig, seed):
        upper = (i + seed) % 2 == 0
        ends = (None, high[i] - excess[i]) if upper else (low[i] + excess[i], None)
        if i < STATES and (highest[0, 0, i] > ends[1] if upper else lowest[0, 0, i] < ends[0]):
            continue  # R(0) itself is past this limit, which the problem refuses.
        problem, design = rig.problem({signal: ends})
        certificate = cc.verify(problem, design)
        assert certificate.verdict == "unsafe", signal
        assert_breaks(rig, certificate.counterexample, i, ends)
        assert (
            cc.simulate(problem, design, certificate.counterexample).violation == certificate.counterexample.violation
        )


def assert_breaks(rig, run, i, ends):
    """The run is admissible, and the rig's own simulator takes it past the limit when it says."""
    assert rig.region.holds(run.states[0])
    assert all(rig.disturbances.holds(v) for v in np.unique(run.disturbances, axis=0)[:50])
    assert not rig.measuring or all(rig.noise.holds(noise) for noise in np.unique(run.noise, axis=0)[:50])
    theta = list(run.parameters.values())
    assert len(theta) == rig.features.uncertain and all(-1 <= value <= 1 for value in theta)
    signals, last = rig.run(run.states[:1], run.disturbances[None], run.noise[None], run.substeps, theta)
    values = np.append(signals[0, :, i], last[0, i : i + 1])
    value = values[round(run.violation.time / DT * run.substeps)]
    assert value == pytest.approx(run.violation.value, rel=1e-7)
    assert value > ends[1] if ends[0] is None else value < ends[0]


@pytest.mark.parametrize("name", ["state feedback", "discrete", "delay", "between samples"])
def test_the_cost_is_that_of_the_adversary_s_bounding_boxes(name):
    rig, lowest, highest = attacked(name, 0)
    weights, x_ref, u_ref = np.array([2.0, -0.5, 3.0]), np.array([0.1, 0.2, -0.3]), np.array([0.4, -0.1])
    cost = cc.TubeCost(7, np.diag(weights), 3, 0.5, 0.25, x_ref, u_ref, on=["x2", "y1", "u2"])

    def size(columns, weights, target):
        low, high = lowest[:13, 0, columns], highest[:13, 0, columns]
        half, middle = weights * (high - low) / 2, weights * (high + low) / 2 - target
        return np.linalg.norm(half, axis=1) + np.linalg.norm(middle, axis=1)

    tracked, effort = size([1, 5, 4], weights, x_ref), size([3, 4], 1.0, u_ref)
    terms = {
        "design": 7,
        "terminal": 3 * tracked[-1],
        "running": tracked[:-1].sum() / 2,
        "control": effort[:-1].sum() / 4,
    }
    certificate = cc.verify(*rig.problem(cost=cost))
    assert certificate.cost_terms == pytest.approx(terms, rel=1e-8 if is_exact(rig) else 1e-2)
    assert certificate.cost == pytest.approx(sum(certificate.cost_terms.values()))
