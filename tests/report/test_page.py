import json
import re
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import casccd as cc
from casccd.report.outputs import FILES, write_outputs
from tests.support.awkward import AWKWARD, HOSTILE, hostile, loop
from tests.support.pages import Parsed


@pytest.fixture(scope="module")
def hostile_page(tmp_path_factory):
    path = cc.write_report(tmp_path_factory.mktemp("page") / "new" / "report.html", hostile(), title="<b>a & $b$")
    return Parsed(path.read_text(encoding="utf-8"))


def test_names_stay_text(hostile_page):
    assert HOSTILE[0] in hostile_page.text and "<b>a & $b$" in hostile_page.text and "<i>$m" in hostile_page.text
    assert not {"script", "b", "i"} & {tag for tag, _ in hostile_page.tags}


def test_the_page_needs_no_network(hostile_page):
    addresses = [value for _, given in hostile_page.tags for key, value in given.items() if key in ("src", "href")]
    assert addresses and all(address.startswith(("data:", "#")) for address in addresses)
    assert all(np.asarray(image).std() > 0 for _, image in hostile_page.pictures)


def test_the_printed_counterexample_replays(tmp_path):
    problem = loop([[0.9]], plant={"E": [1.0]}, disturbance_set=cc.Box(0, 1 / 3), safe_set={"x1": (-2, 2)})
    text = Parsed(cc.write_report(tmp_path / "r.html", problem).read_text(encoding="utf-8")).text
    x0, v = map(json.loads, re.search(r"x0 (\[.*?\]) v1 (\[.*?\])", text).groups())
    assert "Unsafe." in text
    assert cc.simulate(problem, None, x0, v).violation == cc.verify(problem).counterexample.violation


def test_dozens_of_signals_each_get_an_envelope_with_the_limited_one_first(tmp_path):
    write_outputs(tmp_path, loop(0.5 * np.eye(26), horizon=2, safe_set={"x20": (-2, 2)}), None)
    shown = [text for text, _ in Parsed((tmp_path / "report.html").read_text(encoding="utf-8")).pictures]
    envelopes = [text for text in shown if "envelope" in text]
    assert len(envelopes) == 26 and "x20" in envelopes[0] and "x20" in shown[0]
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(FILES)
    assert Image.open(tmp_path / "envelopes.png").height > 5 * 300


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["point", "one state", "overflow"])
def test_awkward_problems_have_a_report(tmp_path, name):
    problem = AWKWARD[name]()
    page = Parsed(cc.write_report(tmp_path / "r.html", problem).read_text(encoding="utf-8"))
    assert cc.verify(problem).reason in page.text
    assert len(page.pictures) >= 3


def test_a_design_without_a_tube_replaces_earlier_pictures_and_says_why(tmp_path):
    p = cc.Parameters()
    problem = loop([[0.1 / p.design("mass", 0, 1)]], parameters=p)
    write_outputs(tmp_path, problem, {"mass": 1.0})
    earlier = (tmp_path / "tube.png").read_bytes()
    write_outputs(tmp_path, problem, {"mass": 0.0})
    assert (tmp_path / "tube.png").read_bytes() != earlier
    assert "The tube cannot be drawn" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_bad_arguments_leave_an_earlier_report_whole(tmp_path):
    path = tmp_path / "r.html"
    path.write_text("earlier")
    with pytest.raises(cc.ModelError, match="not on a list"):
        cc.write_report(path, loop(), [1])
    with pytest.raises(cc.ModelError, match="x0 has 1 entry"):
        cc.write_report(path, loop(), scenarios=cc.Scenario([1.0]))
    assert path.read_text() == "earlier"


def test_summaries_load_no_matplotlib_and_reports_no_pyplot():
    code = (
        "import sys, casccd.report.summary; assert 'matplotlib' not in sys.modules; "
        "import casccd.report.outputs; assert 'matplotlib.pyplot' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False, timeout=120).returncode == 0
