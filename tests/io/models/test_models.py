import pickle
import sys
from typing import Literal

import pytest

import casccd as cc
from casccd.extras import require_extra
from casccd.io.models.knobs import Knobs
from casccd.io.models.loading import _executed, bundled_models, find_model
from tests.support.carriage import SOURCE, tank

NONLINEAR = """\
import math
import casccd as cc

def f(x, u, v):
    return BODY

def problem():
    return cc.Problem(plant=cc.NonlinearPlant(f, states=1), dt=0.1, horizon=5, operating_region=cc.Box(-1, 1))
"""


def with_line(line):
    """The tank, with one more statement as its line 7."""
    return SOURCE.replace("    plant =", f"    {line}\n    plant =").replace("as cc\n\n", "as cc\nimport math\n")


@pytest.mark.parametrize("name", bundled_models())
def test_every_bundled_model_loads(name):
    assert isinstance(cc.load_model(name), cc.Problem)


def test_a_file_loads_with_knobs_and_again_after_an_edit(tmp_path):
    assert cc.load_model(tank(tmp_path), horizon=3).horizon == 3
    assert cc.load_model(tank(tmp_path, SOURCE.replace("= 8", "= 9"))).horizon == 9


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_loads_as_an_editor_saved_it(tmp_path, encoding):
    (tmp_path / "m.py").write_bytes(SOURCE.replace("draw", "Zufluß").replace("\n", "\r\n").encode(encoding))
    assert cc.load_model(tmp_path / "m.py").plant.disturbances == ("Zufluß",)


def test_a_model_travels_without_its_file(tmp_path):
    path = tank(tmp_path, SOURCE + "\ndef doubled(x, limit):\n    return 2 * x * limit\n")
    parcel = pickle.dumps(find_model(path))
    path.unlink()
    _executed.cache_clear()
    model = pickle.loads(parcel)
    assert model.problem(horizon=4).horizon == 4
    assert model.optional("doubled", 3, limit=5, horizon=4) == 30
    assert model.optional("scenarios") is None


def test_a_model_may_use_dataclasses_and_import_its_neighbours(tmp_path):
    (tmp_path / "tank_constants.py").write_text("STEPS = 11")
    top = "from __future__ import annotations\nimport dataclasses, tank_constants\n"
    top += "@dataclasses.dataclass\nclass Data:\n    steps: int = tank_constants.STEPS\n"
    before = list(sys.path)
    assert cc.load_model(tank(tmp_path, top + SOURCE.replace("= 8", "= Data().steps"))).horizon == 11
    assert sys.path == before


@pytest.mark.parametrize(
    ("source", "line", "words"),
    [
        (with_line("area = 1 / 0"), 7, "area = 1 / 0\nZeroDivisionError"),
        (with_line("area = = 2"), 7, "SyntaxError"),
        (with_line("cc.Box(1, 0)"), 7, "The Box is empty"),
        (with_line("raise SystemExit(0)"), 7, "ends the program"),
        (with_line("gain = math.sin(gain)"), 7, "casadi.sin"),
        (with_line("gain = -max(0.5, math.sqrt(gain))"), 7, "casadi.sqrt"),
        (with_line("gain = gain if gain > -1 else -1"), 7, "casadi.if_else"),
        (NONLINEAR.replace("BODY", "[-math.sin(x[0])]"), 5, "casadi.sin"),
        (NONLINEAR.replace("BODY", "x if x[0] > 0 else -x"), 5, "PiecewiseAffinePlant"),
        (NONLINEAR.replace("BODY", "[x[3]]"), 5, "x of length 1"),
        ("import no_such_package\n", 1, "No module named 'no_such_package'"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_a_fault_shows_the_users_line(tmp_path, source, line, words):
    with pytest.raises(cc.ModelError) as raised:
        cc.load_model(tank(tmp_path, source))
    assert f"tank.py, line {line}:\n" in str(raised.value) and words in str(raised.value)
    assert ".cpp" not in str(raised.value)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = 1", r"no function problem\(\)"),
        ("def problem(): pass", "`return` missing"),
        ("def problem(m): pass", "--set m="),
    ],
)
def test_a_file_that_is_no_model(tmp_path, source, message):
    with pytest.raises(cc.ModelError, match=message):
        cc.load_model(tank(tmp_path, source))


def test_a_wrong_name_gets_the_nearest(tmp_path):
    with pytest.raises(cc.ModelError, match="Did you mean 'suspension'"):
        cc.load_model("suspention")
    with pytest.raises(cc.ModelError, match=r"no knob 'strok'\. Did you mean 'stroke'"):
        cc.load_model("suspension", strok=1)
    with pytest.raises(cc.CasccdError, match=r"Cannot read .*absent\.py"):
        cc.load_model(tmp_path / "absent.py")


def knobs():
    def problem(
        size: float = 1,
        count: int = 1,
        flag=False,
        bare=4000,
        word="a",
        horizon: int | Literal["auto"] = 5,
        maybe: float | None = None,
        pair=(1, 2),
    ): ...

    return Knobs(problem, "demo")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("size=3", 3.0),
        (" size = -2e-3 ", -0.002),
        ("count=1e2", 100),
        ("flag=True", True),
        ("flag=no", False),
        ("bare=3.5", 3.5),
        ("bare=3", 3),
        ("word=1=2", "1=2"),
        ("horizon=auto", "auto"),
        ("horizon=7", 7),
        ("maybe=None", None),
        ("pair=[3, 4.5]", (3, 4.5)),
    ],
)
def test_a_knob_takes_its_own_type(text, value):
    (parsed,) = knobs().parse([text]).values()
    assert parsed == value and type(parsed) is type(value)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["size"], "KNOB=VALUE"),
        (["Size=1"], "Did you mean 'size'"),
        (["size=nan"], "finite number"),
        (["size=0,5"], "decimals with a point"),
        (["count=2.5"], "whole number"),
        (["flag=maybe"], "true or false"),
        (["horizon=long"], "a whole number or 'auto'"),
        (["size=1", "size=2"], "set twice"),
    ],
)
def test_a_wrong_knob_is_named(texts, message):
    with pytest.raises(cc.ModelError, match=message):
        knobs().parse(texts)


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(cc.CasccdError, match=r'pip install "\.\[control\]"'):
        cc.from_control(None)
    assert require_extra("json", "control").dumps(1) == "1"
