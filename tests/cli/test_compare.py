import json
import re

import pytest

import casccd as cc
from casccd.models import suspension
from tests.support.cli import run
from tests.support.pages import Parsed

MODEL = """
import casccd as cc

def problem(most=0.3):
    p = cc.Parameters()
    return cc.Problem(
        parameters=p,
        plant=cc.LinearPlant([[0.9]], [1.0], discrete=True, states=["<x> & $y$"]),
        controller=cc.StateFeedback(p.design("K[red]", -1, 0)),
        horizon=4,
        operating_region=cc.Box(-1, 1),
        input_set=cc.Box(-most, most),
        cost=cc.TubeCost(),
    )

def scenarios(problem):
    print("a model may talk")
    return [cc.Scenario([0.5])]
"""


@pytest.fixture
def model(tmp_path):
    (tmp_path / "mine.py").write_text(MODEL)
    return tmp_path / "mine.py"


def test_on_the_suspension_the_conventional_designs_are_unsafe_and_ours_is_safe(capfd, tmp_path):
    done = run(capfd, "compare", "suspension", "--out", str(tmp_path))
    assert done.code == 0
    assert re.search(r"nominal +unsafe", done.out) and re.search(r"set-based +safe", done.out)
    methods = json.loads((tmp_path / "comparison.json").read_text())["methods"]
    verdicts = [cc.verify(suspension.problem(), entry["design"]).verdict for entry in methods.values()]
    assert verdicts == ["unsafe", "unsafe", "unsafe", "safe", "safe"]
    assert methods["set-based"]["certificate"]["cost"] == pytest.approx(55402.290, rel=1e-4)
    page = Parsed((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert [text for text, _ in page.pictures].count("The reachable sets of tire and stroke") == 5
    assert page.text.count("What drives the counterexample") == 3
    assert "One scenario of 200 steps" in page.text and "The problem" in page.text


def test_json_is_all_that_is_printed_and_knobs_and_scenarios_are_the_models(capfd, tmp_path, model):
    arguments = ["--set", "most=0.2", "--method", "nominal", "--json", "--out", str(tmp_path / "out")]
    document = json.loads(run(capfd, "compare", str(model), *arguments).out)
    assert list(document["methods"]) == ["nominal"]
    assert document["methods"]["nominal"]["design"]["K[red]"] == pytest.approx(-0.2 / 0.5, rel=1e-3)


def test_names_stay_text_in_the_table_and_the_page(capfd, tmp_path, model):
    done = run(capfd, "compare", str(model), "--method", "set-based", "--out", str(tmp_path / "out"))
    assert "K[red]" in done.out
    assert "<x> & $y$" in Parsed((tmp_path / "out" / "report.html").read_text(encoding="utf-8")).text


def test_bad_input_exits_2_without_a_traceback(capfd, tmp_path, model):
    model.write_text(MODEL + "\ndef weights(problem):\n    return {'x': undefined}\n")
    for arguments, cause in [
        (["suspension", "--method", "minmax", "--out", str(tmp_path)], "min-max"),
        (["suspension", "--out", str(model)], "is a file"),
        ([str(model), "--out", str(tmp_path)], "return {'x': undefined}"),
    ]:
        done = run(capfd, "compare", *arguments)
        assert done.code == 2 and cause in done.err and "Traceback" not in done.err
