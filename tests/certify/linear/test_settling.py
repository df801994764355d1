"""What cannot matter blocks no proof, a slow loop is proved, and a mode that does block a proof is named."""

import numpy as np
import pytest
from scipy.linalg import expm

import casccd as cc
from casccd.certify.linear.recursion import Image, Recursion, Sweep
from casccd.runs.unsettled import unsettled_mode

PUSH = cc.Box(-1, 1)
VARIANTS = ["plain", "between samples", "uncertain"]


def loop(A, region, limits, variant="plain", *, B=None, E=None, discrete=False, **settings):
    """`A` is a function of a factor, which is 1, or in the uncertain variant between 1 and 1.02."""
    p = settings.pop("parameters", None) or cc.Parameters()
    factor = p.uncertain("factor", 1, 1.02) if variant == "uncertain" else 1.0
    return cc.Problem(
        parameters=p,
        plant=cc.LinearPlant(A(factor), B=B, E=E, discrete=discrete),
        operating_region=region,
        disturbance_set=None if E is None else PUSH,
        safe_set=limits,
        between_samples=variant == "between samples",
        **{"dt": 1.0, "horizon": 5, "invariance": "tail"} | settings,
    )


def within(limit):
    return {"x1": (-limit, limit)}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("rated", [False, True])
def test_an_integral_whose_gain_is_zero_costs_no_return(variant, rated):
    p = cc.Parameters()
    pid = cc.PID(0.3, p.design("ki", 0, 1), p.design("kd", 0, 1), setpoint=0.1)
    settings = {"controller": pid, "input_rate_set": cc.Box(-2, 2) if rated else None, "invariance": "return"}
    problem = loop(lambda k: [[-k]], PUSH, within(2), variant, B=[1], E=[0.1], parameters=p, **settings)
    assert cc.verify(problem, {"ki": 0, "kd": 0}).proof == "return"
    assert cc.verify(problem, {"ki": 0.1, "kd": 0}).proof == "tail"


def test_a_delay_still_acts_when_the_integral_does_not():
    p = cc.Parameters()
    settings = {"controller": cc.PID(0.3, p.design("ki", 0, 1)), "input_delay": 1, "invariance": "return"}
    problem = loop(lambda k: [[-k]], PUSH, within(2), B=[1], E=[0.1], parameters=p, **settings)
    assert cc.verify(problem, {"ki": 0}).proof == "tail"


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(("limit", "verdict"), [(1.05, "safe"), (0.99, "unsafe")])
def test_a_state_that_overflows_unseen_changes_no_verdict(variant, limit, verdict):
    """x1 nears 1, and passes 0.99 at step 230. x2 has overflowed by step 150."""
    region = cc.Box.symmetric([0.01, 1])
    problem = loop(lambda k: [[-0.02 * k, 0], [30, 5]], region, within(limit), variant, E=[0.02, 1])
    assert cc.verify(problem).verdict == verdict


@pytest.mark.parametrize("others", [False, True])
def test_a_range_of_zero_width_is_a_constant(others):
    def verdict(limit):
        p = cc.Parameters()
        rate = p.uncertain("rate", 0.5, 0.5)
        variant = "uncertain" if others else "plain"
        return cc.verify(loop(lambda k: [[-rate * k]], PUSH, within(limit), variant, E=[1], parameters=p)).verdict

    assert (verdict(2.001), verdict(1.999)) == ("safe", "unsafe")


@pytest.mark.parametrize(
    ("samples", "variant"), [(1e4, "plain"), (1e6, "plain"), (1e5, "between samples"), (1e5, "uncertain")]
)
def test_a_loop_that_is_sampled_very_fast_is_proved(samples, variant):
    """The integral of |impulse response| of a second-order lag is coth(π ζ / 2√(1 − ζ²))."""
    highest = 1 / np.tanh(np.pi * 0.5 / (2 * np.sqrt(0.75)))

    def certificate(limit):
        region = cc.Box.symmetric([0.01, 0.01])
        return cc.verify(loop(lambda k: [[0, 1], [-1, -k]], region, within(limit), variant, E=[0, 1], dt=1 / samples))

    proved = certificate(1.02 * highest)
    assert proved.proof == "tail"
    assert proved.margins[0].value >= highest
    if samples == 1e6:
        refused = certificate(0.999 * highest)
        assert refused.verdict == "unknown"
        assert "time constant of 2,000,000 samples" in refused.reason


def test_a_slow_loop_with_a_fast_filter_and_a_delay_is_proved():
    """ẋ = −x + u + v with u = −x − ẋ / 10 is a first-order lag, which settles at v / 2."""
    settings = {"controller": cc.PID(1, kd=0.1, filter_time=1e-3), "input_delay": 1, "dt": 1e-5}
    problem = loop(lambda k: [[-k]], cc.Box(-0.01, 0.01), within(0.51), B=[1], E=[1], **settings)
    assert cc.verify(problem).proof == "tail"


@pytest.mark.parametrize("seed", range(12))
def test_the_tail_holds_every_later_step(seed):
    random = np.random.default_rng(seed)
    turn, slow = 10 ** random.uniform(-3, -1), 10 ** random.uniform(-3, -2)
    rates = np.array([[-slow, turn, 0], [-turn, -slow, 0], [0, 0, -(10 ** random.uniform(-3, 0))]])
    basis = random.normal(size=(3, 3)) + 2 * np.eye(3)
    start = Image(slice(None), cc.Box(random.uniform(-2, 0, 3), random.uniform(0, 2, 3)))
    inflow = Image(random.normal(size=(3, 1)) * slow, cc.Box(random.uniform(-1, 1), 1))
    sweep = Sweep(Recursion(basis @ expm(rates) @ np.linalg.inv(basis), [start], [inflow]), random.normal(size=(4, 3)))
    sweep.advance(3)
    tail = sweep.tail()
    assert np.isfinite(tail).all()
    assert (sweep.advance(20_000).max(axis=0) <= tail + 1e-12).all()


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_constant_state_keeps_its_own_range(variant):
    """x1 moves from 2 or more to x2, which is between 2 and 3."""
    limits = {"x1": (1.89, 3.11), "x2": (2, 3.01)} if variant == "plain" else {"x1": (1.85, 3.15)}
    problem = loop(lambda k: [[-k, k], [0, 0]], cc.Box([2, 2], [2.1, 3]), limits, variant, E=[0.1, 0])
    assert cc.verify(problem).verdict == "safe"


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(("share", "verdict"), [(1.03, "safe"), (0.97, "unsafe")])
def test_a_daily_sine_is_proved_close_to_its_response(variant, share, verdict):
    turn = 2 * np.pi / 24
    amplitude = 0.1 / np.hypot(0.1, turn)
    start = [-0.1 * turn / (0.01 + turn**2), 0, 1]
    limits = within(share * amplitude) | {"x2": (-1.01, 1.01)}
    region = cc.Box(start, start)
    problem = loop(lambda k: [[-0.1 * k, 0.1, 0], [0, 0, turn], [0, -turn, 0]], region, limits, variant)
    assert cc.verify(problem).verdict == verdict


@pytest.mark.parametrize(("product", "verdict"), [(1.0, "safe"), (1 + 2.0**-52, "unknown")])
def test_a_discrete_oscillator_is_proved_only_if_it_gains_nothing(product, verdict):
    problem = loop(lambda _: [[1.9, -product], [1, 0]], cc.Box([1, 1], [1, 1]), within(1.1), discrete=True)
    assert cc.verify(problem).verdict == verdict


def test_an_inflow_below_rounding_still_adds_up():
    problem = loop(lambda _: [[1]], PUSH, within(2), E=[1e-30], discrete=True)
    assert cc.verify(problem).verdict == "unknown"


@pytest.mark.parametrize("variant", ["plain", "uncertain"])
def test_an_integrator_that_blocks_the_proof_is_named(variant):
    problem = loop(lambda k: [[0, 1e-6], [0, -k]], cc.Box.symmetric([0.1, 1]), within(1), variant, E=[0, 1])
    certificate = cc.verify(problem)
    assert certificate.verdict == "unknown"
    assert "A mode of 'x1' is an integrator" in certificate.reason


def test_only_a_mode_that_a_limit_feels_is_named():
    F = np.array([[0.5, 1, 0, 0], [0, 0, 1, 0], [0, -1, 0, 0], [1, 0, 0, 2]])
    names = ["room", "sine", "cosine", "spare"]
    assert "'spare' is unstable" in unsettled_mode(F, names)
    felt = unsettled_mode(F, names, np.array([True, False, False, False]))
    assert "'cosine' oscillates without damping, with a period of 4 samples" in felt
    assert "room" not in felt
    assert unsettled_mode(F[:1, :1], names[:1]) == ""


def least_gain(A, region, limit, *, most, E, **settings):
    p = cc.Parameters()
    gain = p.design("gain", 0.1, most)
    controller = cc.OutputFeedback([-gain], measures="x1")
    cost = cc.TubeCost(design=gain, terminal=0, running=0)
    B = np.eye(region.dim)[0]
    return cc.solve(
        loop(A, region, within(limit), B=B, E=E, parameters=p, controller=controller, cost=cost, **settings)
    )


def test_the_search_takes_a_loop_that_is_sampled_very_fast():
    solution = least_gain(lambda _: [[-1]], cc.Box(-0.1, 0.1), 1, most=2, E=[1], dt=1e-5)
    assert solution.status == "solved"
    assert solution.design["gain"] == pytest.approx(0.1, rel=1e-2)


def test_the_search_does_not_ask_a_sine_to_decay():
    A = [[-0.5, 0.1, 0], [0, 0, 0.3], [0, -0.3, 0]]
    solution = least_gain(lambda _: A, cc.Box([0, 0, 1], [0, 0, 1]), 1, most=1, E=None)
    assert solution.status == "solved"
    assert solution.design["gain"] == pytest.approx(0.1, rel=1e-2)
