"""What a release wrote opens whole, and still belongs to its model."""

import importlib
import json
import shutil
import warnings
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import casccd as cc
from tests.release import loops
from tests.release.record import RELEASES, SWEEP
from tests.support.cli import run

RESULTS = sorted([*RELEASES.glob("*/results/*.json"), *RELEASES.glob("*/sweep/points/*.json")])
# These keys say where a file came from, or repeat the model. A Solution has no field for them.
ABOUT_THE_FILE = {"format", "model", "knobs", "fingerprint", "versions", "search", "rounded_design", "columns"}


def name(path):
    return path.relative_to(RELEASES).as_posix()


def model_of(document):
    return loops.__file__ if document["model"] == "loops" else document["model"]


def assert_whole(loaded, stored, where="result"):
    if isinstance(stored, dict):
        for key in stored.keys() - ABOUT_THE_FILE:
            part = loaded[key] if isinstance(loaded, Mapping) else getattr(loaded, key)
            assert_whole(part, stored[key], f"{where}.{key}")
    elif isinstance(stored, list):
        assert len(loaded) == len(stored), where
        for i, item in enumerate(stored):
            assert_whole(loaded[i], item, f"{where}[{i}]")
    elif stored in ("Infinity", "-Infinity", "NaN"):
        np.testing.assert_equal(loaded, float(stored), where)
    else:
        assert isinstance(loaded, type(stored)) and loaded == stored, where


def test_the_stored_results_cover_every_loop_and_outcome():
    documents = [json.loads(file.read_text()) for file in RESULTS]
    assert {document["knobs"].get("loop") for document in documents} >= set(loops.LOOPS)
    assert {document["status"] for document in documents} == {"solved", "infeasible", "stopped"}
    assert any(document["certificate"]["counterexample"] for document in documents)


@pytest.mark.parametrize("file", RESULTS, ids=name)
def test_a_stored_result_loads_whole_for_an_unchanged_model(file):
    document = json.loads(file.read_text())
    problem = cc.load_model(model_of(document), **document["knobs"])
    with warnings.catch_warnings(action="error"):
        solution = cc.load_result(file, problem)
    assert_whole(solution, document)


@pytest.mark.parametrize("file", sorted(RELEASES.glob("*/results/*_infeasible.json")), ids=name)
def test_a_stored_counterexample_replays(file):
    problem = loops.problem(file.stem)
    solution = cc.load_result(file, problem)
    stored = solution.certificate.counterexample
    assert cc.simulate(problem, solution.design, stored).states == pytest.approx(stored.states)


@pytest.mark.parametrize("result", ["suspension", "pid_with_delay", "lqr_infeasible"])
def test_verify_takes_a_stored_result_as_its_design(capfd, result):
    file = RELEASES / "0.1.0" / "results" / f"{result}.json"
    document = json.loads(file.read_text())
    checked = run(capfd, "verify", model_of(document), "--design", file, "--json").json
    assert checked["model_changed"] is False
    assert checked["design"] == document["design"]
    assert checked["knobs"] == document["knobs"]
    assert checked["verdict"] == document["certificate"]["verdict"]


@pytest.mark.parametrize("stored", sorted(RELEASES.glob("*/sweep")), ids=name)
def test_a_stored_sweep_resumes(tmp_path, stored):
    folder = shutil.copytree(stored, tmp_path / "sweep")
    # A point of another version is solved again by design. Nothing else may keep it from being reused.
    for file in folder.glob("points/*.json"):
        document = json.loads(file.read_text())
        document["search"]["casccd"] = cc.__version__
        file.write_text(json.dumps(document))
    with ThreadPoolExecutor(1) as executor:
        sweep = cc.sweep(**SWEEP, out=folder, executor=executor)
    assert [point.reused for point in sweep.points] == [True, True]
    for point in sweep.points:
        assert_whole(point.solution, json.loads((stored / "points" / point.file.name).read_text()))


@pytest.mark.parametrize("model", ["suspension", "suspension_saturated", "suspension_bump_stop"])
def test_a_copy_of_a_model_that_shares_code_is_the_same_problem(tmp_path, model):
    copy = shutil.copy(importlib.import_module(f"casccd.models.{model}").__file__, tmp_path / "mine.py")
    any_solution = cc.load_result(RESULTS[0])
    saved = cc.save_result(tmp_path / "result.json", cc.load_model(model), any_solution)
    with warnings.catch_warnings(record=True, action="always") as caught:
        cc.load_result(saved, cc.load_model(copy))
    assert not caught
