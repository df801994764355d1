import dataclasses
import pickle
import signal

import pytest

import casccd as cc
from casccd.studies import comparison
from tests.support.pages import Parsed
from tests.support.scalar import WEIGHTS, scalar_problem

GENTLE = cc.Scenario([0.3], [0.0] * 6)


def limited(**rest):
    """U(0) is admissible only with K ≥ −0.3. A design made for x0 = 0.3 does not know that."""
    given = {"input_set": cc.Box(-0.3, 0.3), "cost": cc.TubeCost(), "disturbance_set": cc.Box(-0.1, 0.1)}
    return scalar_problem(**(given | rest))


@pytest.fixture(scope="module")
def result():
    return cc.compare(limited(), GENTLE, WEIGHTS)


def test_every_method_goes_through_the_checker(result):
    verdicts = {name: entry.certificate.verdict for name, entry in result.entries.items()}
    assert verdicts == dict.fromkeys(["nominal", "simultaneous", "min-max"], "unsafe") | {
        "set-based": "safe",
        "baseline": "safe",
    }
    for name in ("set-based", "baseline"):
        assert result.entries[name].design["K"] == pytest.approx(-0.3, rel=1e-3)
    nominal = result.entries["nominal"]
    assert cc.simulate(limited(), nominal.design, nominal.certificate.counterexample).violation.name == "u1"


def test_a_comparison_shows_itself_and_pickles(result):
    assert "nominal unsafe" in Parsed(result._repr_html_()).text
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_one_failing_method_ends_neither_the_others_nor_the_report(monkeypatch, tmp_path):
    monkeypatch.setattr(comparison, "minmax_design", lambda *given, **named: 1 / 0)
    started = []
    result = cc.compare(limited(), methods=["set-based", "min-max"], progress=started.append)
    assert started == ["min-max", "set-based"]
    assert result.entries["min-max"].design is None and result.entries["set-based"].certificate.verdict == "safe"
    text = Parsed(cc.write_report(tmp_path / "r.html", limited(), result).read_text(encoding="utf-8")).text
    assert "min-max failed" in text and "ZeroDivisionError" in text


def test_ctrl_c_ends_the_comparison_and_keeps_what_was_made(monkeypatch, result):
    stopped = dataclasses.replace(result.entries["set-based"].solution, status=cc.Status.STOPPED)
    monkeypatch.setattr(comparison, "solve", lambda *given, **named: stopped)
    cut = cc.compare(limited(), methods=["set-based", "baseline"])
    assert cut.interrupted and list(cut.entries) == ["set-based"] and cut.entries["set-based"].design
    late = cc.compare(limited(), methods=["set-based", "baseline"], time_limit=0)
    assert not late.interrupted and [entry.stopped for entry in late.entries.values()] == [True, True]
    monkeypatch.setattr(comparison, "minmax_design", lambda *given, **named: signal.default_int_handler(2, None))
    cut = cc.compare(limited(), methods=["nominal", "min-max", "set-based"])
    assert [entry.design is None for entry in cut.entries.values()] == [False, True]


def test_a_nonlinear_model_adds_its_linearised_design_checked_on_the_model_itself(tmp_path):
    # The tangent at 0 needs no feedback. On the plant, x = 1 goes to 1.1 + K.
    plant = cc.NonlinearPlant(lambda x, u, v: 0.5 * x + 0.6 * x**2 + u, states=1, inputs=1, discrete=True)
    cost = cc.TubeCost(running=0, terminal=0, control=1)
    problem = scalar_problem(plant=plant, disturbance_set=None, safe_set=cc.Box(-1.05, 1.05), cost=cost, horizon=2)
    result = cc.compare(problem)
    assert result.entries["linearised"].design["K"] == pytest.approx(0, abs=1e-3)
    assert result.entries["linearised"].certificate.verdict == "unsafe"
    assert result.entries["set-based"].certificate.verdict == "safe"
    assert all(entry.certificate for entry in result.entries.values())


@pytest.mark.parametrize("kind", ["uncertain", "saturated", "mpc"])
def test_other_kinds_of_loop_compare_and_draw_unchanged(kind, tmp_path):
    p = cc.Parameters()
    if kind == "uncertain":
        problem = limited(a=p.uncertain("a", 0.8, 0.9), parameters=p, horizon=3)
    else:
        variable = p.design("tuning", 0.1, 1)
        clipped = cc.Saturated(cc.StateFeedback(-variable), -0.3, 0.3)
        law = clipped if kind == "saturated" else cc.MPC(1.0, variable, 2, -0.3, 0.3)
        problem = limited(parameters=p, gain=(0, 0), controller=law, input_set=None, horizon=3)
    result = cc.compare(problem, methods=["nominal", "min-max", "set-based"])
    assert [entry.certificate.verdict for entry in result.entries.values()] == ["safe"] * 3
    page = Parsed(
        cc.write_report(tmp_path / "r.html", problem, result.entries["set-based"].solution).read_text("utf-8")
    )
    assert "cannot be drawn" not in page.text and "The envelope of u1 over time" in dict(page.pictures)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": ["minmax"]}, "Did you mean 'min-max'"),
        ({"methods": []}, "not a method"),
        ({"weights": {"y": 1}}, "not a signal"),
        ({"time_limit": -1}, "cannot be negative"),
    ],
)
def test_bad_input_is_refused_before_any_method_runs(arguments, message):
    with pytest.raises(cc.ModelError, match=message):
        cc.compare(limited(), progress=pytest.fail, **arguments)
