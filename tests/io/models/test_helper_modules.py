import importlib
import os
import pickle
import py_compile
import sys
from concurrent.futures import ThreadPoolExecutor

import loky
import pytest

import casccd as cc
from casccd.io.models.loading import find_model

MODEL = """\
import os, sys
import casccd as cc
{top}

def problem(knob=None):
    {inside}
    plant = {plant}(GROWTH, discrete=True)
    return cc.Problem(plant=plant, horizon=3, operating_region=cc.Box(-1, 1), safe_set=cc.Box(-2, 2))
"""
IMPORT = "from params import GROWTH"


def write(path, text):
    """Every edit has the same time, so that neither Python's bytecode nor a clock can tell them apart."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    os.utime(path, (1e9, 1e9))
    return path


def model(folder, growth, *, top=IMPORT, inside="pass", helper="params.py", plant="cc.LinearPlant"):
    write(folder / helper, f"GROWTH = {growth}\n")
    return write(folder / "model.py", MODEL.format(top=top, inside=inside, plant=plant))


def growth_of(path, **knobs):
    return cc.load_model(path, **knobs).plant.A.item()


@pytest.fixture
def own_import(tmp_path, monkeypatch):
    """Imports params as a script in `tmp_path` would."""

    def imported():
        monkeypatch.syspath_prepend(tmp_path)
        return importlib.import_module("params")

    yield imported
    sys.modules.pop("params", None)


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"top": "", "inside": IMPORT},
        {"helper": "params/__init__.py"},
        {"helper": "params/data.py", "top": "from params.data import GROWTH"},
        {"top": f"sys.path.insert(0, os.path.dirname(__file__)); {IMPORT}"},
        {"helper": "lib/params.py", "top": "sys.path.append(os.path.dirname(__file__) + '/lib')", "inside": IMPORT},
    ],
)
def test_each_load_sees_its_own_current_helper(tmp_path, layout):
    first = model(tmp_path / "a", 0.1, **layout)
    second = model(tmp_path / "b", 0.2, **layout)
    py_compile.compile(tmp_path / "a" / layout.get("helper", "params.py"))
    kept = find_model(first)
    assert [growth_of(first), growth_of(second), kept.problem().plant.A.item()] == [0.1, 0.2, 0.1]
    model(tmp_path / "a", 0.3, **layout)
    assert [growth_of(first), growth_of(second), kept.problem().plant.A.item()] == [0.3, 0.2, 0.3]


def test_a_model_does_not_borrow_the_helper_of_another(tmp_path):
    assert growth_of(model(tmp_path / "a", 0.1)) == 0.1
    with pytest.raises(cc.ModelError, match="No module named 'params'"):
        growth_of(model(tmp_path / "b", 0.2, helper="other.py"))


def test_threads_keep_their_helpers_apart(tmp_path):
    paths = [model(tmp_path / str(i), i, top="", inside=IMPORT) for i in range(4)]
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(growth_of, paths * 5)) == [0, 1, 2, 3] * 5


def test_a_model_may_load_another(tmp_path):
    inner = model(tmp_path / "inner", 0.25)
    inside = f"other = cc.load_model({str(inner)!r}); import params; GROWTH = params.GROWTH + other.plant.A.item()"
    assert growth_of(model(tmp_path / "outer", 0.5, inside=inside)) == 0.75


def test_the_callers_own_import_is_neither_used_nor_lost(tmp_path, own_import):
    path = model(tmp_path, 0.1)
    params = own_import()
    assert growth_of(model(tmp_path / "other", 0.2)) == 0.2
    model(tmp_path, 0.3)
    with pytest.warns(UserWarning, match=r"params\.GROWTH is 0\.1 in your program but 0\.3 in its file"):
        assert growth_of(path) == 0.3
    assert sys.modules["params"] is params


def test_a_knob_from_the_callers_import_equals_the_models(tmp_path, own_import):
    path = model(tmp_path, 0, top="from params import Mode", inside="GROWTH = 0.9 if knob is Mode.slow else 0.1")
    write(tmp_path / "params.py", "import enum\nMode = enum.Enum('Mode', 'slow fast')")
    assert growth_of(path, knob=own_import().Mode.slow) == 0.9


def test_an_installed_library_stays_loaded_and_is_not_hidden(tmp_path):
    write(tmp_path / "loky.py", "raise RuntimeError")
    assert growth_of(model(tmp_path, 0.1, inside="import loky")) == 0.1
    assert sys.modules["loky"] is loky


def test_a_problem_with_a_helpers_class_pickles_after_other_loads(tmp_path):
    path = model(tmp_path / "a", 0.1, top=f"{IMPORT}; from parts import Tank", plant="Tank")
    write(tmp_path / "a" / "parts.py", "import casccd\nclass Tank(casccd.LinearPlant): pass")
    problem = cc.load_model(path)
    cc.load_model(path)
    plant = pickle.loads(pickle.dumps(problem)).plant
    assert type(plant).__name__ == "Tank" and plant.A.item() == 0.1


def test_a_worker_that_lives_on_sees_an_edit_and_is_caught_with_other_data(tmp_path):
    def point(growth):
        path = model(tmp_path, growth)
        return cc.sweep(path, {"knob": [1]}, executor=worker, out=tmp_path / "out").points[0]

    with loky.ProcessPoolExecutor(1) as worker:
        assert point(0.5).status == "solved"
        assert point(1.5).status == "infeasible"
        different = point(f"1.6 if __import__('os').getpid() == {os.getpid()} else 0.5")
    assert (different.status, different.solution, different.file) == ("failed", None, None)
    assert "fingerprints differ" in different.message
