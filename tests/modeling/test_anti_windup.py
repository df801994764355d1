"""Back-calculation, against loops that are written out by hand."""

import itertools

import casadi as ca
import numpy as np
import pytest
from scipy.io import loadmat

import casccd as cc
from casccd.io.results.fingerprint import fingerprint
from casccd.report.description import problem_tables
from tests.io.export.test_export import compiled, needs_compiler, pointer

DT = 0.5
PUSHES = np.random.default_rng(0).uniform(-0.3, 0.3, (30, 2))
MIXING = np.array([[0.3, 0.1], [0.0, 0.2], [-0.1, 0.4]])
A = np.diag([1.0, 0.9, 0.5])
B = np.array([[1.0, 0.0], [0.0, 1.0], [0.5, 0.5]])
C = np.array([[-0.2, 0.0, -0.1], [0.0, -0.3, 0.0]])


def two_tanks(controller, anti_windup, parameters=None):
    return cc.Problem(
        parameters=parameters or cc.Parameters(),
        plant=cc.LinearPlant(0.9 * np.eye(2), B=np.eye(2), E=np.eye(2), discrete=True),
        controller=cc.Saturated(controller, -0.25, 0.25, anti_windup=anti_windup),
        dt=DT,
        horizon=3,
        operating_region=cc.Box.symmetric([3, 3]),
        disturbance_set=cc.Box.symmetric([0.3, 0.3]),
    )


def two_pids():
    return two_tanks(cc.PID(kp=0.5, ki=[0.2, 0.4], kd=[0.1, 0]), [1.0, 2.0])


def pid_inputs():
    x = np.array([3.0, -2.0])
    integral = np.zeros(2)
    filtered = np.zeros(2)
    for push in PUSHES:
        derivative = (-x - filtered) / (2 * DT)
        command = -0.5 * x + [0.2, 0.4] * integral + [0.1, 0] * derivative
        u = np.clip(command, -0.25, 0.25)
        integral = integral - DT * x + [1.0, 2.0] * (u - command)
        filtered = filtered + DT * derivative
        x = 0.9 * x + u + push
        yield u


def dynamic():
    return two_tanks(cc.DynamicFeedback(A, B, C, -0.3 * np.eye(2)), -MIXING)


def dynamic_inputs():
    x = np.array([3.0, -2.0])
    q = np.zeros(3)
    for push in PUSHES:
        command = C @ q - 0.3 * x
        u = np.clip(command, -0.25, 0.25)
        q = A @ q + B @ x - MIXING @ (u - command)
        x = 0.9 * x + u + push
        yield u


both_controllers = pytest.mark.parametrize(("problem", "by_hand"), [(two_pids, pid_inputs), (dynamic, dynamic_inputs)])


def filling(anti_windup, **settings):
    """A PI that fills a tank to 1 through a small valve."""
    return cc.Problem(
        plant=cc.LinearPlant([[0.95]], B=[1], E=[1], discrete=True, states=["level"]),
        controller=cc.Saturated(cc.PID(0.6, 0.3, setpoint=1), -0.2, 0.2, anti_windup),
        dt=DT,
        operating_region=cc.Box(0, 0.1),
        disturbance_set=cc.Box(-0.01, 0.01),
        **{"horizon": 10, "invariance": "none"} | settings,
    )


def highest_level(gain):
    """Over ten steps, from every corner of the start and the pushes."""
    corners = np.array(list(itertools.product((0, 0.1), *[(-0.01, 0.01)] * 10))).T
    x = corners[0]
    integral = 0.0
    highest = 0.0
    for push in corners[1:]:
        command = 0.6 * (1 - x) + 0.3 * integral
        u = np.clip(command, -0.2, 0.2)
        integral = integral + DT * (1 - x) + gain * (u - command)
        x = 0.95 * x + u + push
        highest = max(highest, x.max())
    return highest


@both_controllers
def test_simulate_follows_the_formula(problem, by_hand):
    inputs = cc.simulate(problem(), None, [3, -2], PUSHES).inputs
    assert (abs(inputs) == 0.25).any() and (abs(inputs) < 0.2).any()
    np.testing.assert_allclose(inputs, list(by_hand()), atol=1e-12)


@needs_compiler
@both_controllers
def test_compiled_c_follows_the_formula(tmp_path, problem, by_hand):
    run = cc.simulate(problem(), None, [3, -2], PUSHES)
    library = compiled(tmp_path, cc.export(problem(), None, tmp_path / "law.c")[0])
    state = np.full(3, np.nan)
    inputs = np.zeros(run.inputs.shape)
    library.law_reset(pointer(state))
    for x, u in zip(run.states[:-1], inputs, strict=True):
        library.law_step(pointer(state), pointer(x.copy()), pointer(u))
    np.testing.assert_allclose(inputs, list(by_hand()), atol=1e-12)


@both_controllers
def test_the_mat_file_gives_the_same_inputs(tmp_path, problem, by_hand):
    law = loadmat(cc.export(problem(), None, tmp_path / "d.mat")[0], simplify_cells=True)["controller"]
    q = np.zeros(3)
    for x, expected in zip(cc.simulate(problem(), None, [3, -2], PUSHES).states, by_hand(), strict=False):
        command = law["C"] @ q + law["D"] @ x
        u = np.clip(command, law["lower"], law["upper"])
        q = law["A"] @ q + law["B"] @ x + law["anti_windup"] @ (u - command)
        np.testing.assert_allclose(u, expected, atol=1e-12)


def test_the_proof_finds_the_overshoot_of_the_loop_by_hand():
    highest = highest_level(1.5)
    assert highest < highest_level(0.0) - 0.1
    assert cc.verify(filling(1.5, safe_set={"level": (None, highest + 1e-3)})).verdict == "safe"
    assert cc.verify(filling(1.5, safe_set={"level": (None, highest - 1e-3)})).verdict == "unsafe"
    assert cc.verify(filling(None, safe_set={"level": (None, highest + 1e-3)})).verdict == "unsafe"


def test_the_proof_holds_for_all_time():
    certificate = cc.verify(filling(1.5, safe_set={"level": (None, 1.3)}, invariance="tail"))
    assert (certificate.verdict, certificate.proof) == ("safe", "tail")


def test_the_search_finds_the_least_gain_that_keeps_the_limit():
    p = cc.Parameters()
    gain = p.design("gain", 0, 3)
    cost = cc.TubeCost(design=gain, terminal=0, running=0)
    solution = cc.solve(filling(gain, parameters=p, safe_set={"level": (None, highest_level(0.8))}, cost=cost))
    assert solution.status == "solved"
    assert solution.design["gain"] == pytest.approx(0.8, rel=1e-2)


def test_the_gain_is_in_the_fingerprint_and_the_report():
    assert len({fingerprint(filling(gain)) for gain in (None, 1.0, 2.0)}) == 3
    assert "anti-windup" in dict(next(problem_tables(filling(1.0), None)).rows)["controller"]
    assert dict(next(problem_tables(filling(None), None)).rows)["controller"] == "Saturated PID"


def test_python_control_is_not_given_a_loop_without_its_clip():
    pytest.importorskip("control")
    with pytest.raises(cc.ModelError, match="A StateSpace is linear"):
        cc.to_control(filling(1.0))


@pytest.mark.parametrize(
    ("controller", "gain", "message"),
    [
        (cc.StateFeedback(np.eye(2)), 1, "has no memory to correct: StateFeedback has none"),
        (cc.PID(1, kd=1), 1, "has no integral to correct"),
        (cc.PID(1, 1), [1, 2, 3], "has 3 entries but the plant has 2 inputs"),
        (cc.PID(1, 1), np.eye(2), "must be a vector"),
        (cc.PID(1, 1), np.inf, "must be finite"),
        (cc.PID(1, 1), ca.SX.sym("stray"), "depends on the undeclared symbol 'stray'"),
        (cc.DynamicFeedback(A, B, C), 1, "has 1 row but DynamicFeedback's memory has 3 entries"),
        (cc.DynamicFeedback(A, B, C), np.eye(3), "has 3 columns but the plant has 2 inputs"),
    ],
)
def test_a_gain_that_does_not_fit_is_refused(controller, gain, message):
    with pytest.raises(cc.ModelError, match=f"Saturated's anti_windup {message}"):
        two_tanks(controller, gain)
