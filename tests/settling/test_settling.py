import numpy as np
import pytest

import casccd as cc
from casccd.io.results.fingerprint import fingerprint
from tests.support.settling import PUSH, halving, halving_bound

KINDS = ["linear", "uncertain", "nonlinear", "clipped", "mpc"]


def within(band, after, kind="linear", **changes):
    return halving(kind, requirements=[cc.Settling("x", -band, band, after)], **changes)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("step", [2, 6])
def test_the_band_holds_from_its_own_sample_within_the_horizon_or_past_it(kind, step):
    band = 1.02 * halving_bound(step)
    certificate = cc.verify(within(band, step / 10, kind))
    assert (certificate.verdict, certificate.proof) == ("safe", "tail")
    assert halving_bound(step) * (1 - 1e-9) <= max(margin.value for margin in certificate.margins) <= band

    sooner = within(band, (step - 1) / 10, kind)
    run = cc.verify(sooner).counterexample
    assert (run.violation.name, run.violation.step) == (f"x from {(step - 1) / 10:g} s", step - 1)
    assert cc.simulate(sooner, None, run).violation.step == step - 1


@pytest.mark.parametrize("kind", KINDS)
def test_a_return_to_the_start_does_not_prove_a_band(kind):
    """The tube is back in R(0) at step 3, long before the band begins. Disturbances keep it at ±0.02 for ever."""
    assert cc.verify(within(0.0199, 0.8, kind, invariance="return")).verdict == "unsafe"


@pytest.mark.parametrize("kind", KINDS)
def test_a_steady_error_that_builds_up_after_the_horizon_is_found(kind):
    problem = within(0.0199, 0.1, kind, operating_region=cc.Box(0, 0))
    assert cc.verify(problem).counterexample.violation.step > problem.horizon


def test_a_band_is_proved_in_ball_arithmetic():
    certificate = cc.verify(within(1.001 * halving_bound(6), 0.6), rigorous=True)
    assert certificate.verdict == "safe" and certificate.rigorous
    assert cc.verify(within(0.999 * halving_bound(6), 0.6), rigorous=True).verdict == "unsafe"


@pytest.mark.parametrize(("after", "step"), [(0.1 + 0.2, 3), (0.31, 4), (0.29, 3), (0.7, 7)])
def test_a_band_begins_at_the_first_sample_that_is_no_earlier(after, step):
    margin = cc.verify(within(1, after)).margins[0]
    assert (margin.step, margin.value) == (step, pytest.approx(halving_bound(step)))


def test_between_samples_a_counterexample_waits_for_the_instant():
    def decaying(band):
        requirements = [cc.Settling("x1", None, band, after=1.5)]
        sets = {"operating_region": cc.Box(-1, 1), "requirements": requirements}
        return cc.Problem(plant=cc.LinearPlant([[-1]]), dt=1, horizon=2, between_samples=True, **sets)

    assert cc.verify(decaying(1.05 * np.exp(-1))).verdict == "safe"
    assert cc.verify(decaying(1.05 * np.exp(-1.5))).verdict != "unsafe"
    assert cc.verify(decaying(0.9 * np.exp(-1.5))).counterexample.violation.time >= 1.5


def test_simulate_runs_past_the_start_of_the_band_and_judges_only_from_there():
    run = cc.simulate(within(0.01, 0.8), None, [1])
    assert len(run.inputs) == 12 and run.violation is None
    late = cc.simulate(within(0.01, 0.8), None, [1], [0] * 9 + [5 * PUSH])
    assert late.violation.step == 10


def test_a_search_finds_the_weakest_gain_that_settles_and_prices_the_band():
    p = cc.Parameters()
    k = p.design("k", 0, 0.9)
    changes = {"controller": cc.StateFeedback([[-k]]), "cost": cc.TubeCost(design=k, terminal=0, running=0)}
    solution = cc.solve(within(halving_bound(6), 0.6, parameters=p, **changes))
    assert solution.design["k"] == pytest.approx(0.4, abs=1e-3)
    assert {price.name for price in solution.prices} == {"x from 0.6 s"}


def test_every_part_of_a_band_is_in_the_fingerprint():
    bands = [("x", -1, 1, 0.2), ("x", -1, 1, 0.3), ("x", None, 1, 0.2), ("x", -1, 2, 0.2), ("u", -1, 1, 0.2)]
    problems = [halving(), *(halving(requirements=[cc.Settling(*band)]) for band in bands)]
    assert len(set(map(fingerprint, problems))) == len(problems)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("x", 1, -1, 1), "reversed or empty"),
        (("x", None, None, 1), "has no bound"),
        (("x", -1, 1, -1), "cannot be negative"),
        (("x", -1, 1, np.nan), "after"),
        (("x", -1, 1, np.inf), "after"),
        (("x", -1, 1, 1e9), "after / dt"),
        (("x", np.nan, 1, 1), "lower"),
        (("x", [-1, -2], 1, 1), "one number"),
        ((["x", "u"], -1, 1, 1), "one name"),
        (("z", -1, 1, 1), "'z'"),
        (("x", -0.5, 0.5, 0), "starts at"),
    ],
)
def test_a_bad_band_is_refused_with_its_cause(arguments, words):
    with pytest.raises(cc.ModelError, match=words):
        halving(requirements=[cc.Settling(*arguments)])


def test_a_band_is_refused_where_only_the_horizon_is_claimed():
    with pytest.raises(cc.ModelError, match='Use invariance="tail"'):
        within(1, 0.1, invariance="none")
