"""`disturbance_rate_set`."""

import dataclasses

import numpy as np
import pytest

import casccd as cc
from casccd.io.results.fingerprint import fingerprint
from tests.support.timing import BEST, car, highest_by_lp

CONSTANT = cc.Box(0, 0)


def lag(rates, **changes):
    """x⁺ = x/2 + u + v, under integral action."""
    fields = {
        "plant": cc.LinearPlant([[0.5]], B=[1], E=[1], discrete=True, states=["x"], disturbances=["v"]),
        "controller": cc.DynamicFeedback([[1]], [[1]], [[-0.3]], [[0]]),
        "horizon": 12,
        "operating_region": cc.Box(0, 0),
        "disturbance_set": cc.Box(-0.5, 1),
        "invariance": "none",
    }
    return cc.Problem(disturbance_rate_set=rates, **fields | changes)


def highest_of_lag(step, fall, rise, sign=1):
    F = np.array([[0.5, -0.3], [1, 1]])
    effects = [sign * np.linalg.matrix_power(F, step - 1 - j)[0, 0] for j in range(step)]
    return highest_by_lp(np.array(effects), -0.5, 1, fall, rise)


def regulator(rates, *, uncertain=False, cubic=False, clip=None, band=0.03, **changes):
    """PI on a lag with a load of up to 0.5. Its error dies out only if the load is steady."""
    p = cc.Parameters()
    a = p.uncertain("a", 0.8, 1.2) if uncertain else 1.0
    names = {"states": ["x"], "inputs": ["u"], "disturbances": ["load"]}
    plant = cc.LinearPlant([[-a]], B=[1], E=[1], **names)
    if cubic:
        plant = cc.NonlinearPlant(lambda x, u, v: [-a * x[0] - 0.3 * x[0] ** 3 + u[0] + v[0]], **names)
    controller = cc.PID(2, 1, 0, measures=["x"])
    return cc.Problem(
        parameters=p,
        plant=plant,
        controller=controller if clip is None else cc.Saturated(controller, -clip, clip),
        dt=0.2,
        horizon=20,
        operating_region=cc.Box(-1, 1),
        disturbance_set=cc.Box(-0.5, 0.5),
        disturbance_rate_set=rates,
        requirements=[cc.Settling("x", -band, band, after=12)],
        invariance="tail",
        **changes,
    )


@pytest.mark.parametrize(("rate", "strokes"), [(0, [0.0211311626, 0.0090868923]), (2, [0.0227130826, 0.0152982975])])
def test_the_suspensions_known_bounds(rate, strokes):
    tube = cc.reach(car(horizon=40, disturbance_rate_set=cc.Box(-rate, rate)), BEST)
    assert tube.bounds("stroke")[1][[20, 40]] == pytest.approx(strokes, abs=1e-10)


@pytest.mark.parametrize("clipped", [False, True])
@pytest.mark.parametrize(("fall", "rise"), [(0, 0), (0.2, 0.2), (0.05, 0.4), (np.inf, 0.1)])
def test_the_tube_is_the_linear_programs(fall, rise, clipped):
    problem = lag({"v": (-fall, rise)})
    if clipped:
        problem = dataclasses.replace(problem, controller=cc.Saturated(problem.controller, -50, 50))
    lower, upper = cc.reach(problem).bounds("x")
    for step in (1, 5, 12):
        assert upper[step] == pytest.approx(highest_of_lag(step, fall, rise), rel=1e-5)
        assert -lower[step] == pytest.approx(highest_of_lag(step, fall, rise, -1), rel=1e-5)


@pytest.mark.parametrize("rigorous", [False, True])
def test_the_verdict_turns_at_the_programs_value_and_the_counterexample_obeys_the_rate(rigorous):
    peak = max(highest_of_lag(step, 0.05, 0.4) for step in range(1, 13))
    assert peak < 0.9 * highest_of_lag(12, np.inf, np.inf)

    def verified(limit):
        return cc.verify(lag(cc.Box(-0.05, 0.4), safe_set={"x": (None, limit)}), rigorous=rigorous)

    assert verified(peak + 1e-7).verdict == "safe"
    broken = verified(peak - 1e-7)
    assert broken.verdict == "unsafe"
    changes = np.diff(broken.counterexample.disturbances, axis=0)
    assert changes.min() >= -0.05 - 1e-12
    assert changes.max() <= 0.4 + 1e-12


def test_a_return_is_still_a_proof():
    """The next lap's disturbance starts anywhere in its set, so the first lap has covered it."""
    problem = car(disturbance_rate_set=cc.Box(-2, 2))
    certificate = cc.verify(problem, BEST)
    assert (certificate.verdict, certificate.proof, certificate.returns_at) == ("safe", "return", 20)
    strokes = cc.reach(dataclasses.replace(problem, horizon=200), BEST).bounds("stroke")[1]
    assert strokes[20:].max() <= strokes[:20].max()


@pytest.mark.parametrize(
    "kind",
    [{}, {"uncertain": True}, {"cubic": True}, {"clip": 0.8}, {"clip": 0.8, "uncertain": True}],
    ids=lambda kind: "+".join(kind) or "linear",
)
def test_a_constant_load_is_integrated_away_for_all_time(kind):
    certificate = cc.verify(regulator(CONSTANT, **kind))
    assert (certificate.verdict, certificate.proof) == ("safe", "tail")
    jumping = np.repeat([-0.5, 0.5], [60, 10])
    assert cc.simulate(regulator(None, **kind), {}, [0], jumping).violation is not None


def test_a_slow_load_helps_a_nonlinear_proof():
    assert cc.verify(regulator(cc.Box(-0.02, 0.02), cubic=True, band=0.05)).verdict == "safe"


def test_a_constant_load_can_take_any_value_of_its_set():
    """Without an integral, x tends to the root of 3 x + 0.3 x³ = load, which is 0.1662 at the most."""
    problem = dataclasses.replace(regulator(CONSTANT, cubic=True, band=0.165), controller=cc.StateFeedback([-2]))
    certificate = cc.verify(problem)
    assert certificate.verdict == "unsafe"
    assert np.ptp(certificate.counterexample.disturbances) == 0


def test_between_samples_a_load_may_change_just_after_it_is_measured():
    """An integrator under deadbeat control, with the load of each sample fed forward."""
    problem = cc.Problem(
        plant=cc.LinearPlant([[0]], B=[1], E=[1], C=[[0]], F=[[1]], states=["x"], outputs=["seen"]),
        controller=cc.OutputFeedback([[-1, -1]], measures=["x", "seen"]),
        dt=1,
        horizon=6,
        operating_region=cc.Box(0, 0),
        disturbance_set=cc.Box(-1, 1),
        disturbance_rate_set=cc.Box(-0.1, 0.1),
        between_samples=True,
    )
    # The worst jumps by the whole 0.1 just after each sample. A load that is free could jump by 2.
    assert cc.reach(problem).bounds("x")[1][1:] == pytest.approx(0.1)


def test_the_search_finds_what_a_rate_saves():
    solution = cc.solve(car(disturbance_rate_set=CONSTANT))
    assert solution.status == "solved"
    assert solution.cost < 47_441  # It is 55,402 without the rate.


def test_the_search_follows_the_programs_value():
    """x⁺ = a x + v − (v one step ago). For a slow v, x tends to rate / (1 − a), so the limit allows a = 0.5."""
    p = cc.Parameters()
    a = p.design("a", 0, 0.95)
    problem = cc.Problem(
        parameters=p,
        plant=cc.LinearPlant([[a, -1], [0, 0]], E=[1, 1], discrete=True, states=["x", "before"]),
        horizon=6,
        operating_region=cc.Box([0, 0], [0, 0]),
        disturbance_set=cc.Box(-10, 10),
        disturbance_rate_set=cc.Box(-0.1, 0.1),
        requirements=[cc.Settling("x", -0.2, 0.2, after=30)],
        cost=cc.TubeCost(design=-a, terminal=0, running=0),
        invariance="tail",
    )
    assert cc.solve(problem).design["a"] == pytest.approx(0.5, abs=1e-3)


def test_a_rate_is_in_the_fingerprint_and_the_report(tmp_path):
    problems = [car(disturbance_rate_set=rates) for rates in (None, CONSTANT, cc.Box(-2, 2))]
    assert len({fingerprint(problem) for problem in problems}) == 3
    cc.write_report(tmp_path / "page.html", lag(CONSTANT), {})
    assert "v: constant" in (tmp_path / "page.html").read_text(encoding="utf-8")


TWO = {"plant": cc.LinearPlant([[0.5]], B=[1], E=[[1, 1]], discrete=True), "disturbance_set": cc.Box([0, 0], [1, 1])}


def test_only_the_named_disturbances_have_a_rate():
    plant = cc.LinearPlant([[-0.5]], E=[[1, 1]], discrete=True, states=["x"], disturbances=["load", "gust"])
    square = cc.Zonotope([0, 0], np.eye(2))
    tube = cc.reach(lag({"load": (0, 0)}, plant=plant, controller=None, disturbance_set=square))
    assert tube.bounds("x")[1][2] == pytest.approx(0.5 + 1.5)


@pytest.mark.parametrize(
    ("rates", "changes", "message"),
    [
        (0, {}, "For a constant load"),
        (cc.Box(1, 2), {}, "must include zero"),
        (cc.Box([0, 0], [1, 1]), {}, "has 2 coordinates"),
        ({"w": (0, 0)}, {}, "'w', which is not one"),
        (CONSTANT, {"disturbance_set": None}, "needs a disturbance_set"),
        (cc.Polytope([[1, 1]], [1]), TWO, "ties several rates"),
        (cc.Box([0, 0], [0, 0]), TWO | {"disturbance_set": cc.Ellipsoid([0, 0], np.eye(2))}, "its bounding Box"),
    ],
)
def test_refusals(rates, changes, message):
    with pytest.raises(cc.ModelError, match=message):
        lag(rates, **changes)
