import math
import pickle
import subprocess
import sys
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import casccd as cc
from casccd.io.results.fingerprint import fingerprint

u = pytest.importorskip("pint").UnitRegistry()
Q = u.Quantity
UNITS = {"stroke": "m", "speed": "m/s", "force": "N", "load": "N"}


def slide(**changes):
    signals = {"states": ["stroke", "speed"], "inputs": ["force"], "disturbances": ["load"]}
    plant = cc.LinearPlant([[0, 1], [-4, -2]], [0, 1], [0, 1], units=UNITS, **signals)
    given = {"plant": plant, "dt": 0.1, "horizon": 20, "operating_region": cc.Box.symmetric([0.01, 0.02])}
    return cc.Problem(**given | changes)


def single(unit, **changes):
    plant = cc.LinearPlant([[-1]], E=[1], states=["x"], units={"x": unit} if unit else {})
    return cc.Problem(plant=plant, dt=0.1, horizon=20, operating_region=cc.Box(-0.01, 0.01), **changes)


class Foreign(np.ndarray):
    """An array with a unit that NumPy drops without a word, as with astropy, unyt and quantities."""

    units = "mm"


def test_a_limit_of_50_mm_is_not_50_m():
    limits = {"x": (-50 * u.mm, 50 * u.mm)}
    certificate = cc.verify(single("m", safe_set=limits, disturbance_set=cc.Box(-1, 1), invariance="tail"))
    assert certificate.verdict == "unsafe"
    assert max(margin.bound for margin in certificate.margins) == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("field", "given", "bare"),
    [
        ("dt", 50 * u.ms, 0.05),
        ("safe_set", {"stroke": [-5, 5] * u.cm}, {"stroke": (-0.05, 0.05)}),
        ("safe_set", {"stroke": (None, 5 * u.cm)}, {"stroke": (None, 0.05)}),
        ("safe_set", {"stroke": cc.Box.symmetric(5 * u.cm)}, {"stroke": cc.Box.symmetric(0.05)}),
        ("safe_set", cc.Box(-np.inf, [5 * u.cm, 36 * u("km/h")]), cc.Box(-np.inf, [0.05, 10])),
        ("operating_region", cc.Box.symmetric([5 * u.mm, 2]), cc.Box.symmetric([0.005, 2])),
        ("disturbance_set", cc.Box(-1 * u.kN, 2 * u.kN), cc.Box(-1000, 2000)),
        ("input_set", {"force": (-1, 2 * u.kN)}, {"force": (-1, 2000)}),
        ("input_rate_set", cc.Box.symmetric(6 * u("kN/min")), cc.Box.symmetric(100)),
        ("controller", cc.PID(1, 0, 1, 20 * u.ms, "stroke"), cc.PID(1, 0, 1, 0.02, "stroke")),
        (
            "controller",
            cc.Saturated(cc.OutputFeedback(-1, "stroke", cc.Box.symmetric(2 * u.mm)), -1, 1),
            cc.Saturated(cc.OutputFeedback(-1, "stroke", cc.Box.symmetric(0.002)), -1, 1),
        ),
    ],
)
def test_a_problem_with_quantities_is_the_problem_with_their_numbers(field, given, bare):
    problem = pickle.loads(pickle.dumps(slide(**{field: given})))
    assert fingerprint(problem) == fingerprint(slide(**{field: bare}))


def test_the_region_of_a_mode_is_converted():
    mode = cc.LinearPlant(0.5, discrete=True, states=["x"], units={"x": "m"})
    plant = cc.PiecewiseAffinePlant([(cc.Box(-np.inf, 5 * u.mm), mode), (cc.Box(5 * u.mm, np.inf), mode)])
    assert plant.modes[0][0].upper == pytest.approx([0.005])


@pytest.mark.parametrize(
    ("unit", "limit", "number"),
    [
        ("rad", 90 * u.deg, math.pi / 2),
        ("K", Q(80, "degC"), 353.15),
        ("°C", Q(212, "degF"), 100),
        ("K", Q(5, "delta_degC"), 5),
        ("1", 5 * u.percent, 0.05),
        ("%", 5 * u.percent, 5),
        ("rad/s", 60 * u.rpm, 2 * math.pi),
        ("", Q(3, ""), 3),
    ],
)
def test_angles_temperatures_and_shares(unit, limit, number):
    assert single(unit, safe_set={"x": (None, limit)}).safe_set["x"][1] == pytest.approx(number)


@pytest.mark.parametrize(
    ("unit", "limits", "words"),
    [
        ("", (None, 5 * u.mm), "'x' has the unit 'millimeter', but the model names no unit"),
        ("", (None, 5 * u.percent), "percent"),
        ("", (None, 5 * u.deg), "degree"),
        ("m", (None, 5 * u.s), "'second', which does not convert to the model's unit 'm'"),
        ("clicks", (None, 5 * u.mm), "clicks"),
        ("rad/s", (None, 5 * u.Hz), "angle"),
        ("Hz", (None, 5 * u.rpm), "angle"),
        ("K", cc.Box.symmetric(Q(5, "degC")), "different zeros"),
        ("m", np.array([-5.0, 5.0]).view(Foreign), "'mm'"),
        ("m", cc.Box.symmetric([1, 2] * u.mm), "2 coordinates"),
    ],
)
def test_a_limit_that_cannot_be_converted_is_refused(unit, limits, words):
    with pytest.raises(cc.ModelError, match=words):
        single(unit, safe_set={"x": limits})


def test_a_variable_takes_quantities_in_its_unit():
    p = cc.Parameters()
    gap = p.design("gap", 2 * u.cm, 1 * u.m, guess=5 * u.cm, unit="mm")
    p.uncertain("mass", 500 * u.g, 2 * u.kg, unit="kg")
    problem = slide(parameters=p, safe_set={"stroke": (None, gap * u.mm)})
    (variable,) = p._design
    assert [variable.lower, variable.guess, variable.upper] == pytest.approx([20, 50, 1000])
    assert cc.verify(problem, {"gap": 7 * u.cm}).margins[0].bound == pytest.approx(0.07)
    run = cc.simulate(problem, {"gap": 70}, [0, 0], parameters={"mass": 800 * u.g})
    assert run.parameters == pytest.approx({"mass": 0.8})


def test_a_run_takes_quantities():
    problem = slide(controller=cc.OutputFeedback([-1, -1], noise=cc.Box.symmetric([1, 1])))
    noise = [[1 * u.mm, 0], [0, 2 * u("cm/s")]]
    run = cc.simulate(problem, None, [5 * u.mm, 1 * u("cm/s")], [1, 2] * u.kN, noise=noise)
    bare = cc.simulate(problem, None, [0.005, 0.01], [1000, 2000], noise=[[0.001, 0], [0, 0.02]])
    np.testing.assert_allclose(run.states, bare.states)
    with pytest.raises(cc.ModelError, match="x0 for speed has the unit 'millimeter'"):
        cc.simulate(problem, None, [5, 1] * u.mm)


@pytest.mark.parametrize(
    "make",
    [
        lambda: cc.LinearPlant(np.eye(2) / u.ms),
        lambda: cc.LinearPlant([[0, 1], [5 * u.percent, 0]]),
        lambda: cc.LinearPlant([[cc.Parameters().design("k", 1, 2) * u.mm]]),
        lambda: cc.LinearPlant(np.array([[5 * u.deg, None]], dtype=object)),
        lambda: cc.LinearPlant(deque([5 * u.deg])),
        lambda: cc.LinearPlant([np.ones(1).view(Foreign)]),
        lambda: cc.NonlinearPlant(lambda x, _, v: [-x[0] / (5 * u.ms)], states=1),
        lambda: cc.NonlinearPlant(lambda x, _, v: [x[0] + 5 * u.mm], states=1),
        lambda: cc.Saturated(cc.StateFeedback(1), -1, 1 * u.kN),
        lambda: cc.Zonotope([0], [5 * u.mm]),
        lambda: cc.Box(0, 5 * u.mm).bounds(),
        lambda: cc.Box(0, 1).contains([5] * u.mm),
        lambda: cc.TubeCost(running=5 * u.percent),
        lambda: cc.Scenario([5 * u.mm]),
        lambda: cc.Parameters().design("k", 0, 5 * u.mm),
    ],
)
def test_a_quantity_is_refused_where_no_unit_is_known(make):
    with pytest.raises(cc.ModelError, match=r"unit.*m_as"):
        make()


def test_a_swept_knob_keeps_its_unit(tmp_path):
    def model(limit):
        return single("m", safe_set={"x": (None, limit)}, disturbance_set=cc.Box(-0.05, 0.05), invariance="tail")

    with ThreadPoolExecutor(1) as thread:
        result = cc.sweep(model, {"limit": [20 * u.mm, 20 * u.cm]}, out=tmp_path, executor=thread)
    assert [point.status for point in result.points] == ["infeasible", "solved"]
    assert "20 millimeter" in result.to_csv()


def test_pint_is_not_imported_for_bare_numbers():
    code = "import sys, casccd; casccd.load_model('suspension'); sys.exit('pint' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_settling_time_is_in_seconds_and_never_counts_steps():
    band = [cc.Settling("stroke", -1, 1, after=Q(300, "ms"))]
    assert slide(requirements=band).requirements[0].after == pytest.approx(0.3)
    stepping = cc.LinearPlant(np.eye(2) / 2, discrete=True, states=["stroke", "speed"])
    with pytest.raises(cc.ModelError, match="after is a time, but the problem has no dt"):
        slide(plant=stepping, dt=None, requirements=band)
