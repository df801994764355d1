"""`StabilityMargin`: its proof, its search, its price and where it is shown."""

import dataclasses

import casadi as ca
import numpy as np
import pytest

import casccd as cc
from casccd.certify.stability.box import BoxProof
from casccd.certify.stability.enclosure import Enclosures
from casccd.certify.stability.margins import MarginChecker
from casccd.models import pitch, pole
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.problem import loop_of
from tests.stability.test_figures import integrator, integrator_phase
from tests.support.cli import run
from tests.support.pages import Parsed
from tests.support.small import margin_of


def asking(problem, **margins):
    return dataclasses.replace(problem, requirements=[cc.StabilityMargin(**margins)])


@pytest.fixture(scope="module")
def solved():
    return cc.solve(pole.problem(phase=45))


def test_the_pole_reaches_its_known_costs(solved):
    free, middle = (cc.solve(pole.problem(phase=phase)) for phase in (0, 35))
    assert [free.cost, middle.cost, solved.cost] == pytest.approx([22.1854, 22.4556, 23.1633], abs=1e-3)
    assert free.certificate.stability.phase == pytest.approx(25.66, abs=0.01)
    assert 45 <= solved.certificate.stability.phase < 45.01
    # The cost is near a parabola in the margin, so the mean of the two prices is the slope of its chord.
    prices = [price for each in (middle, solved) for price in each.prices if price.name == "phase margin"]
    assert {price.unit for price in prices} == {"deg"}
    assert np.mean([price.saving for price in prices]) == pytest.approx((solved.cost - middle.cost) / 10, rel=0.02)


@pytest.mark.parametrize("method", ["ipopt", "slsqp"])
def test_the_search_holds_a_gain_margin_at_the_worst_parameter(method):
    """A gain of 1.25 k may grow fourfold before it reaches 2, so k is at most 0.4."""
    p = cc.Parameters()
    k, strength = p.design("k", 0.01, 1.5), p.uncertain("strength", 0.5, 1.25)
    plant = cc.LinearPlant(1, strength, discrete=True)
    problem = integrator(k, plant=plant, parameters=p, cost=cc.TubeCost(design=-k, terminal=0, running=0))
    solution = cc.solve(asking(problem, gain=20 * np.log10(4), phase=10), method=method)
    assert solution.status == "solved"
    assert 0.399 < solution.design["k"] <= 0.4


def test_the_derivatives_are_those_of_the_rows():
    p = cc.Parameters()
    a, kp, ki = p.design("a", 0.5, 2), p.design("kp", 0, 5), p.design("ki", 0, 5)
    plant = cc.NonlinearPlant(lambda x, u, v: u - a * x**3, states="x", inputs="u")
    problem = integrator(0, plant=plant, controller=cc.PID(kp, ki, setpoint=a), parameters=p, dt=0.1, input_delay=1.3)
    search = ScaledLoop(loop_of(asking(problem, phase=60))).stability
    design = np.array([0.9, 2.0, 3.0])
    search.learn(design)
    rows, every = search.rows, np.arange(len(search.rows))
    weights = np.linspace(1, 2, len(rows))

    def differences(function):
        return np.transpose([(function(design + h) - function(design - h)) / 2e-4 for h in 1e-4 * np.eye(3)])

    assert rows.slopes(design, every) == pytest.approx(differences(rows.values), rel=1e-4, abs=1e-4)
    bends = differences(lambda at: weights @ rows.slopes(at, every))
    assert rows.hessian(design, weights) == pytest.approx(bends, rel=1e-2)


def test_the_verdict_turns_at_the_margin():
    exact = integrator_phase(0.5)
    assert cc.verify(asking(integrator(0.5), phase=exact - 1e-5)).verdict == "safe"
    short = cc.verify(asking(integrator(0.5), phase=exact + 1e-9))
    assert short.verdict == "unknown"
    assert "but the phase margin at 'u' is 61.927513 deg" in short.reason
    assert "the loop is not stable" in cc.verify(asking(integrator(2.1), gain=1)).reason


def test_a_fractional_delay_counts():
    problem = integrator(0.8, plant=cc.LinearPlant(0, 1), dt=1.0)
    assert cc.verify(asking(problem, phase=46)).verdict == "safe"
    late = dataclasses.replace(problem, input_delay=0.9)
    assert cc.verify(asking(late, phase=46)).verdict == "unknown"


def test_the_proof_finds_a_spike_that_the_search_misses():
    p = cc.Parameters()
    speed = p.known("speed", 0, 1)
    problem = integrator(0.5 + ca.exp(-(((speed - 0.6137) / 1e-3) ** 2)), parameters=p, horizon=1)
    assert MarginChecker(loop_of(problem)).report(np.zeros(0)).found.phase > 60
    report = MarginChecker(loop_of(asking(problem, phase=30))).report(np.zeros(0))
    assert "with speed = 0.61" in report.objection
    assert report.limits[0].margin < 0


def test_a_mode_that_is_uncoupled_at_the_centre_alone_is_not_proved_stable():
    p = cc.Parameters()
    coupling = p.uncertain("coupling", -1e-3, 1e-3)
    plant = cc.LinearPlant([[1, 1], [0, 3]], [1, coupling], discrete=True)
    problem = integrator(np.array([[0.5, 0]]), plant=plant, parameters=p, operating_region=cc.Box.symmetric([1, 1]))
    checker = MarginChecker(loop_of(problem))
    opening, instance = checker.tangents.openings[0], checker.instance(np.zeros(0))
    # With no survey, which would see the mode at any other value.
    visits = iter([0.9, np.inf])
    proof = BoxProof(opening, Enclosures(opening), lambda at: checker.tangents(instance, at)[0], lambda _: next(visits))
    assert proof.bound(allowed=2.0) == np.inf


@pytest.mark.parametrize("tabled", [False, True])
def test_a_schedule_with_a_kink_is_proved(tabled):
    p = cc.Parameters()
    speed = p.known("speed", 0, 1)
    table = ca.interpolant("gain", "linear", [[0, 0.3, 1]], [0.7, 1, 0.3])
    gain = table(speed) if tabled else 1 - ca.fabs(speed - 0.3)
    law = cc.NonlinearFeedback(lambda y: -gain * ca.tanh(y - speed))
    problem = integrator(0, controller=law, parameters=p, horizon=1)
    certificate = cc.verify(asking(problem, phase=36))
    assert "holds at the operating point, for all parameters" in certificate.reason
    assert 36 <= margin_of(certificate, "phase margin", "lower").value <= integrator_phase(1)
    assert cc.verify(asking(problem, phase=integrator_phase(1) + 0.01)).verdict == "unknown"


def test_a_margin_out_of_reach_is_named():
    p = cc.Parameters()
    solution = cc.solve(asking(integrator(p.design("k", 1, 1.5), parameters=p), phase=50))
    assert solution.status == "infeasible"
    assert "where 50 deg is asked for" in solution.message
    assert solution.certificate.stability.phase == pytest.approx(integrator_phase(1), abs=0.01)


def test_the_pitch_autopilot_is_held_to_its_margin():
    """A design that settles in time has 40.3°."""
    design = {"elevator_size": 1.99989, "bandwidth": 2.40597, "kp": 0.35559, "ki": 0.43491, "kd": 0.5887}
    loop = loop_of(pitch.problem())
    report = MarginChecker(loop).report(loop.design.pack(design))
    assert report.limits[0].value == pytest.approx(40.3, abs=0.01)
    assert report.found.operating_point == {"attack": 0, "pitch_rate": 0, "pitch": pytest.approx(0.2), "elevator": 0}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "needs a gain in dB, a phase in degrees, or both"),
        ({"phase": 200}, "phase is 200 degrees, and must be above 0 and below 90"),
        ({"gain": -6}, "gain is -6 dB"),
        ({"phase": "wide"}, "StabilityMargin's phase"),
        ({"phase": float("nan")}, "StabilityMargin's phase"),
    ],
)
def test_bad_values_are_refused(arguments, words):
    with pytest.raises(cc.ModelError, match=words):
        cc.StabilityMargin(**arguments)


def test_what_cannot_be_proved_is_refused_by_name():
    with pytest.raises(cc.ModelError, match="StabilityMargin needs a feedback loop"):
        asking(integrator(0, controller=None), phase=30)
    with pytest.raises(cc.ModelError, match="With StabilityMargin, the number of states"):
        asking(integrator(0.5, input_delay=400), phase=30)
    with pytest.raises(cc.ModelError, match="rigorous proof does not cover StabilityMargin"):
        cc.verify(asking(integrator(0.5), phase=30), rigorous=True)
    p = cc.Parameters()
    table = ca.interpolant("curve", "linear", [[-1, 1, 2]], [1, -1, 0])
    law = cc.NonlinearFeedback(lambda y, speed=p.known("speed", 0.5, 1): speed * table(y))  # noqa: B008
    with pytest.raises(cc.ModelError, match="looks up a signal in a table"):
        asking(integrator(0, controller=law, parameters=p), phase=30)


def test_a_result_keeps_its_margins_and_knows_its_requirement(solved, tmp_path):
    path = tmp_path / "result.json"
    cc.save_result(path, pole.problem(phase=45), solved)
    assert cc.load_result(path, pole.problem(phase=45)).certificate.stability == solved.certificate.stability
    with pytest.warns(UserWarning, match="The model has changed"):
        cc.load_result(path, pole.problem(phase=46))


def test_the_command_line_gives_them_as_json(solved, tmp_path, capfd):
    cc.save_result(tmp_path / "result.json", pole.problem(phase=45), solved)
    ran = run(capfd, "verify", "pole", "--set", "phase=45", "--design", tmp_path / "result.json", "--json")
    assert ran.code == 0
    assert ran.json["stability"]["phase"] == pytest.approx(45, abs=0.01)


def test_the_report_draws_them(tmp_path):
    page = Parsed(cc.write_report(tmp_path / "report.html", asking(integrator(0.5), phase=45)).read_text("utf-8"))
    assert {"The Nyquist curve at u", "The phase margin at each frequency"} <= dict(page.pictures).keys()
    assert "phase margin ≥ 45 deg" in page.text
    assert "slowest time constant 1.443 steps" in page.text
