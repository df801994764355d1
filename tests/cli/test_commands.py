import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import casccd as cc
from tests.support.carriage import SOURCE, tank
from tests.support.cli import run

CHECKOUT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def desk(tmp_path, monkeypatch):
    """An empty folder to work in, but for tank.py and two designs of it."""
    monkeypatch.chdir(tmp_path)
    tank(tmp_path)
    Path("good.json").write_text('{"gain": -1}')
    Path("bad.json").write_text('{"gain": -1.4}')


def test_new_writes_a_model_that_solves_into_the_default_folder(capfd):
    assert run(capfd, "new", "mine").code == 0
    ran = run(capfd, "solve", "mine.py")
    assert (ran.code, ran.err) == (0, "") and "Safe." in ran.out and "N/m" in ran.out
    assert {path.name for path in Path("out/mine").iterdir()} == {
        "result.json",
        "report.html",
        "tube.png",
        "envelopes.png",
    }
    assert cc.load_result("out/mine/result.json").status == "solved"


def test_new_never_overwrites(capfd):
    ran = run(capfd, "new", "tank.py")
    assert ran.code == 2 and "exists already" in ran.err and Path("tank.py").read_text() == SOURCE


def test_solves_json_is_the_result_file_whatever_the_model_prints(capfd, tmp_path):
    tank(tmp_path, "import os\nprint('hello')\nos.write(1, b'raw')\n" + SOURCE)
    ran = run(capfd, "solve", "tank.py", "--set", "limit=0.3", "--json", "--out", "here")
    assert ran.code == 0 and "hello" in ran.err and "raw" in ran.err
    assert ran.json == json.loads(Path("here/result.json").read_text())
    assert ran.json["design"]["gain"] == pytest.approx(-0.75, abs=1e-4) and ran.json["knobs"] == {"limit": 0.3}


@pytest.mark.parametrize(
    ("options", "code", "status"),
    [
        (["--method", "slsqp", "--start", "good.json"], 0, "solved"),
        (["--set", "limit=0.05"], 1, "infeasible"),
        (["--time-limit", "0"], 3, "stopped"),
    ],
)
def test_solves_exit_code_follows_its_status(capfd, options, code, status):
    ran = run(capfd, "solve", "tank.py", "--json", *options)
    assert (ran.code, ran.json["status"]) == (code, status)
    assert not Path("out").exists()


def test_starts_and_seed_reach_the_search(capfd):
    stats = run(capfd, "solve", "tank.py", "--json", "--starts", 2, "--seed", 7).json["stats"]
    assert (stats["starts"], stats["seed"]) == (2, 7)


def test_the_rounded_design_verifies_as_it_is_shown(capfd):
    result = run(capfd, "solve", "tank.py", "--set", "limit=0.33", "--json").json
    assert result["rounded_design"]["gain"] in (-0.8, -0.82) and result["design"]["gain"] < -0.824
    Path("rounded.json").write_text(json.dumps(result["rounded_design"]))
    assert run(capfd, "verify", "tank.py", "--set", "limit=0.33", "--design", "rounded.json").code == 0


def test_rigorous_reaches_the_certificate(capfd):
    pytest.importorskip("flint")
    solved = run(capfd, "solve", "tank.py", "--rigorous", "--json")
    verified = run(capfd, "verify", "tank.py", "--design", "good.json", "--rigorous", "--json")
    assert (solved.code, verified.code) == (0, 0)
    assert solved.json["certificate"]["rigorous"] and verified.json["rigorous"]


def test_what_rigorous_cannot_do_is_refused_before_the_solve(capfd, monkeypatch):
    monkeypatch.setattr(cc, "solve", lambda *arguments, **options: pytest.fail("it solved"))
    ran = run(capfd, "solve", "suspension", "--set", "between_samples=true", "--rigorous")
    assert ran.code == 2 and "between_samples" in ran.err
    monkeypatch.setitem(sys.modules, "flint", None)
    ran = run(capfd, "solve", "tank.py", "--rigorous")
    assert ran.code == 2 and 'pip install ".[rigorous]"' in ran.err


def test_an_unusable_out_is_found_before_the_solve(capfd, monkeypatch):
    monkeypatch.setattr(cc, "solve", lambda *arguments, **options: pytest.fail("it solved"))
    ran = run(capfd, "solve", "tank.py", "--out", "good.json/results")
    assert ran.code == 2 and "good.json is a file" in ran.err


def test_verifys_exit_code_follows_its_verdict(capfd, tmp_path):
    safe, unsafe = (run(capfd, "verify", "tank.py", "--design", name, "--json") for name in ("good.json", "bad.json"))
    assert (safe.code, safe.json["verdict"]) == (0, "safe")
    assert unsafe.code == 1 and unsafe.json["counterexample"]["violation"]["value"] == pytest.approx(0.56)
    tank(tmp_path, SOURCE.replace("        dt=", '        constraints={"gentle": gain >= -0.5},\n        dt='))
    unknown = run(capfd, "verify", "tank.py", "--design", "good.json")
    assert unknown.code == 3 and "Unknown." in unknown.out


def test_verify_takes_a_results_knobs_and_says_when_the_model_has_changed(capfd, tmp_path):
    Path("result.json").write_text(run(capfd, "solve", "tank.py", "--set", "limit=0.3", "--json").out)
    verify = ("verify", "tank.py", "--design", "result.json", "--json")
    same = run(capfd, *verify)
    assert same.code == 0 and same.json["knobs"] == {"limit": 0.3} and "changed" not in same.err
    tighter = run(capfd, *verify, "--set", "limit=0.2")
    assert tighter.code == 1 and tighter.json["model_changed"] and "limit=0.3" in tighter.err
    tank(tmp_path, "# A comment changes nothing.\n" + SOURCE)
    assert not run(capfd, *verify).json["model_changed"]
    tank(tmp_path, SOURCE.replace("Box(-0.4, 0.4)", "Box(-0.5, 0.5)"))
    edited = run(capfd, *verify)
    assert edited.code == 1 and "the model has changed since result.json was written" in edited.err


def test_a_fixed_system_needs_no_design(capfd, tmp_path):
    tank(tmp_path, SOURCE.replace('p.design("gain", -1.5, 0)', "-1"))
    assert run(capfd, "verify", "tank.py", "--out", "here").code == 0
    assert Path("here/report.html").is_file()


def test_simulate_replays_from_the_centre_of_the_region(capfd, tmp_path):
    tank(tmp_path, SOURCE.replace("Box(-0.4, 0.4)", "Box(-0.1, 0.4)").replace('"valve"', '"=valve"'))
    Path("log.csv").write_text("time;draw\n0;0,1\n0,5;-0,05\n")
    ran = run(capfd, "simulate", "tank.py", "--design", "good.json", "--disturbance", "log.csv", "--json", "--out", ".")
    assert (ran.code, ran.err, ran.json["in_disturbance_set"]) == (0, "", True)
    assert [x for (x,) in ran.json["states"]] == pytest.approx([0.15, 0.1, -0.05])
    header, first, *_, last = csv.reader(Path("trajectory.csv").read_text().splitlines())
    assert header == ["time [s]", "level", "'=valve", "draw"] and last[2:] == ["", ""]
    assert list(map(float, first)) == pytest.approx([0, 0.15, -0.15, 0.1])


def test_simulate_warns_of_what_the_proof_does_not_cover(capfd):
    Path("log.csv").write_text("draw\n0.7\n0\n")
    ran = run(capfd, "simulate", "tank.py", "--design", "good.json", "--disturbance", "log.csv", "--x0", "level=0.45")
    assert ran.code == 1 and "Limit broken" in ran.out
    assert "leaves the disturbance set" in ran.err and "outside the operating region" in ran.err


def test_export_writes_the_files_and_warns_of_an_unsafe_design(capfd):
    ran = run(capfd, "export", "tank.py", "--design", "good.json", "--json")
    assert ran.code == 0 and [Path(name).name for name in ran.json["files"]] == [
        "design.mat",
        "controller.c",
        "controller.h",
    ]
    ran = run(capfd, "export", "tank.py", "--design", "bad.json", "--out", "bad.mat")
    assert ran.code == 1 and "unsafe" in ran.err and Path("bad.mat").is_file()


def test_models_lists_names_and_knobs(capfd):
    assert "stroke=0.05" in run(capfd, "models").out
    assert {model["name"]: model["knobs"] for model in run(capfd, "models", "--json").json}["mass_chain"]["masses"] == 4


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve suspention", "Did you mean 'suspension'?"),
        ("solve tank.py --set limt=1", "Did you mean 'limit'?"),
        ("solve tank.py --set limit=-1", "tank.py, line"),
        ("solve tank.py --set horizon=1000000000", "the most that casccd takes"),
        ("solve tank.py --method slsq", "Did you mean 'slsqp'?"),
        ("solve tank.py --starts 0", "at least 1"),
        ("solve tank.py --time-limit soon", "--time-limit"),
        ("solve tank.py --fast", "casccd solve --help"),
        ("verify tank.py", "--design FILE"),
        ("verify tank.py --design absent.json", "Cannot read absent.json"),
        ("verify suspension --design good.json", "'gain', which is not one of its variables"),
        ("simulate tank.py --design good.json --disturbance good.json", "no column is named 'draw'"),
        ("simulate tank.py --design good.json --disturbance x --x0 levl=1", "Did you mean 'level'?"),
        ("simulate tank.py --design good.json --disturbance x --x0 0.1", "a name, =, and a finite number"),
    ],
)
def test_bad_input_exits_2_with_one_message(capfd, line, words):
    ran = run(capfd, *line.split(), "--json")
    assert ran.code == 2 and words in ran.json["error"]
    assert ran.err == f"Error: {ran.json['error']}\n"


@pytest.mark.parametrize("failure", [KeyboardInterrupt, MemoryError, ZeroDivisionError])
def test_no_failure_reads_as_a_verdict(capfd, monkeypatch, failure):
    def fail(*arguments):
        raise failure

    monkeypatch.setattr(cc, "verify", fail)
    ran = run(capfd, "verify", "tank.py", "--design", "good.json", "--json")
    assert ran.code == 3 and ran.json["error"]


def test_a_closed_pipe_does_not_change_the_exit_code():
    reader, writer = os.pipe()
    os.close(reader)
    ran = subprocess.run(
        [sys.executable, "-m", "casccd", "models"], cwd=CHECKOUT, stdout=writer, stderr=subprocess.PIPE
    )
    os.close(writer)
    assert (ran.returncode, ran.stderr) == (0, b"")


def test_help_loads_no_numerical_library():
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "casccd", "--help"], cwd=CHECKOUT, capture_output=True, text=True
    )
    loaded = {line.rsplit("|", 1)[-1].strip() for line in ran.stderr.splitlines()}
    assert ran.returncode == 0 and "Exit codes" in ran.stdout and "typer" in loaded
    assert not loaded & {"numpy", "scipy", "casadi", "matplotlib"}
