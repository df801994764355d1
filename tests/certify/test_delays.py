"""`input_delay`: fractions of a sample, and one for each input."""

import dataclasses
import math

import control
import numpy as np
import pytest
from scipy.io import loadmat

import casccd as cc
from casccd.io.results.fingerprint import fingerprint
from tests.support.timing import BEST, car

GAINS = np.array([0.5, 0.2])


def integrator(delay, kind="linear", **changes):
    """ẋ = u₁ + u₂ with u = −GAINS x, from x = 1. The `kind` of loop changes the proof, and no run."""
    p = cc.Parameters()
    one = p.uncertain("one", 1, 1 + 1e-9) if "uncertain" in kind else 1.0
    names = {"states": ["x"], "inputs": ["a", "b"]}
    plant = cc.LinearPlant([[0]], B=[[one, 1]], **names)
    if kind == "nonlinear":
        plant = cc.NonlinearPlant(lambda x, u, v: [u[0] + u[1] + 1e-12 * x[0] ** 2], **names)
    controller = cc.StateFeedback(-GAINS[:, None])
    problem = cc.Problem(
        parameters=p,
        plant=plant,
        controller=cc.Saturated(controller, [-9, -9], [9, 9]) if "clipped" in kind else controller,
        dt=1,
        horizon=6,
        operating_region=cc.Box(1, 1),
        input_delay=delay,
        invariance="none",
    )
    return dataclasses.replace(problem, **changes)


def position(time, delays):
    """Each input adds itself times how long it has acted."""
    samples = []

    def at(t):
        acted = np.clip(t - np.add.outer(np.arange(len(samples)), delays), 0, 1)
        return 1 - np.array(samples) @ acted @ GAINS

    for step in range(math.ceil(time)):
        samples.append(at(step))
    return at(time)


KINDS = ["linear", "uncertain", "clipped", "nonlinear", "uncertain clipped"]


def test_the_suspensions_known_bound():
    assert cc.reach(car(input_delay=0.4), BEST).bounds("stroke")[1][20] == pytest.approx(0.0245777865, abs=1e-10)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("delays", [(0.25, 1.6), (0, 2), (0.4, 1.4)])
def test_every_kind_of_loop_has_the_closed_form(delays, kind):
    problem = integrator(list(delays), kind)
    expected = [position(step, delays) for step in range(7)]
    for side in cc.reach(problem).bounds("x"):
        assert side == pytest.approx(expected, abs=1e-5)
    run = cc.simulate(problem, {}, [1], substeps=3)
    assert run.states[:, 0] == pytest.approx([position(third / 3, delays) for third in range(19)], abs=1e-7)


@pytest.mark.parametrize("kind", ["linear", "uncertain", "nonlinear"])
def test_a_peak_where_an_input_arrives_is_seen_between_samples(kind):
    delays = (0.75, 1.75)
    lowest = min(position(quarter / 4, delays) for quarter in range(25))
    at_samples = min(position(step, delays) for step in range(7))
    assert lowest < at_samples - 0.01

    def verdict(limit, between):
        return cc.verify(integrator(delays, kind, safe_set={"x": (limit, None)}, between_samples=between)).verdict

    assert verdict(lowest + 0.008, False) == "safe"
    assert verdict(lowest + 0.008, True) == "unsafe"
    assert verdict(lowest - 0.002, True) == "safe"


@pytest.mark.parametrize(("delay", "substeps"), [(5 / 3, 3), (2.6, 5), (1.4, 5)])
def test_an_output_shows_an_input_from_the_instant_that_it_arrives(delay, substeps):
    plant = cc.LinearPlant([[0]], B=[1], C=[[0]], D=[[1]], states=["x"], outputs=["received"])
    problem = integrator(0, plant=plant, controller=cc.StateFeedback([-0.5]), input_delay=delay)
    received = cc.simulate(problem, {}, [1], substeps=substeps).outputs[:, 0]
    assert np.flatnonzero(received)[0] == round(delay * substeps)


def test_rounding_is_bounded_too():
    lowest = min(position(step, (0.25, 1.6)) for step in range(7))
    for room, verdict in [(1e-9, "safe"), (-1e-9, "unsafe")]:
        problem = integrator([0.25, 1.6], safe_set={"x": (lowest - room, None)})
        assert cc.verify(problem, rigorous=True).verdict == verdict


@pytest.mark.parametrize("clipped", [False, True])
def test_a_delay_line_may_start_from_a_known_input(clipped):
    """The input is r before the first sample and after it, so x = r t whatever the delay."""
    p = cc.Parameters()
    r = p.known("r", 1, 2)
    controller = cc.StateFeedback([0], u_ref=[r])
    problem = cc.Problem(
        parameters=p,
        plant=cc.LinearPlant([[0]], B=[1], states=["x"]),
        controller=cc.Saturated(controller, -9, 9) if clipped else controller,
        dt=1,
        horizon=3,
        operating_region=cc.Box(0, 0),
        input_delay=0.25,
        invariance="none",
    )
    lower, upper = cc.reach(problem).bounds("x")
    assert (lower[3], upper[3]) == pytest.approx((3, 6), rel=1e-3)
    assert cc.simulate(problem, {}, [0], parameters={"r": 2}).states[:, 0] == pytest.approx([0, 2, 4, 6])


@pytest.mark.parametrize("fraction", [0.25, 0.9])
def test_the_margins_are_those_of_the_delayed_loop(fraction):
    """An integrator under u = −x/2 has L = ((1 − f) z + f) / (2 z (z − 1))."""
    plant = cc.LinearPlant([[0]], B=[1])
    problem = integrator(0, plant=plant, controller=cc.StateFeedback([-0.5]), input_delay=fraction)
    z = np.exp(1j * np.linspace(1e-6, np.pi, 20_001))
    L = ((1 - fraction) * z + fraction) / (2 * z * (z - 1))
    phase = np.degrees(2 * np.arctan(1 / np.abs(1 / (1 + L) - 0.5).max() / 2))
    assert cc.verify(problem).stability.phase == pytest.approx(phase, rel=1e-4)


def test_a_required_margin_is_searched_with_the_delay():
    p = cc.Parameters()
    k = p.design("k", 0.01, 2)
    changes = {"parameters": p, "plant": cc.LinearPlant([[0]], B=[1]), "controller": cc.StateFeedback([-k])}
    changes |= {"cost": cc.TubeCost(design=-k, terminal=0, running=0), "requirements": [cc.StabilityMargin(phase=45)]}
    solution = cc.solve(integrator(0, input_delay=0.25, **changes))
    z = np.exp(1j * np.linspace(1e-6, np.pi, 20_001))
    L = solution.design["k"] * (0.75 * z + 0.25) / (z * (z - 1))
    assert np.abs(1 / (1 + L) - 0.5).max() == pytest.approx(1 / (2 * np.tan(np.radians(22.5))), rel=1e-3)


def test_the_exports_have_the_delays(tmp_path):
    problem = integrator({"a": 0.25, "b": 1.6}, plant=cc.LinearPlant([[0]], B=[[1, 1]], E=[1], inputs=["a", "b"]))
    expected = [position(step, (0.25, 1.6)) for step in range(7)]
    closed = cc.to_control(problem, {}).closed_loop
    assert closed.state_labels[1:] == ["a_delayed_1", "b_delayed_1", "b_delayed_2"]
    assert control.initial_response(closed, np.arange(7), [1, 0, 0, 0]).states[0] == pytest.approx(expected)

    cc.export(problem, {}, tmp_path / "loop.mat")
    saved = loadmat(tmp_path / "loop.mat", simplify_cells=True)
    assert saved["input_delay"] == pytest.approx([0.25, 1.6])
    assert saved["closed_loop"]["A"] == pytest.approx(closed.A)
    cc.export(problem, {}, tmp_path / "loop.c")
    assert "u[1] reach the plant 1.6 DT" in (tmp_path / "loop.h").read_text(encoding="utf-8")


def test_a_quotient_is_the_whole_number_that_it_means():
    discrete = {"plant": cc.LinearPlant([[1]], B=[[1, 1]], discrete=True)}
    meant = integrator(0, input_delay=0.3 / 0.1, horizon=0.7 / 0.1, **discrete)
    assert (meant.input_delay, meant.horizon) == (3, 7)
    assert fingerprint(meant) == fingerprint(integrator(0, input_delay=[3, 3], horizon=7, **discrete))


def test_each_delay_is_in_the_fingerprint():
    assert len({fingerprint(integrator(delay)) for delay in (0, 0.25, 0.5, [0.25, 0.5], [0.5, 0.25])}) == 5


@pytest.mark.parametrize(
    ("delay", "changes", "message"),
    [
        (-0.5, {}, "cannot be -0.5"),
        (np.nan, {}, "NaN"),
        ([1, 2, 3], {}, "has 3 entries but the plant has 2 inputs"),
        ({"c": 1}, {}, "'c', which is not an input"),
        (cc.Parameters().design("d", 0, 1), {}, "cannot depend on a variable"),
        (0.5, {"plant": cc.LinearPlant([[1]], B=[[1, 1]], discrete=True)}, "whole number of samples for a discrete"),
        (0, {"horizon": 2.5}, "must be a whole number"),
    ],
)
def test_refusals(delay, changes, message):
    with pytest.raises(cc.ModelError, match=message):
        integrator(delay, **changes)
