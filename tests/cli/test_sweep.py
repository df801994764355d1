import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from casccd.io.models.loading import find_model
from casccd.studies.grid import parse_grid
from tests.support.cli import run
from tests.support.sweeping import best_cost, wait_for, write_model


@pytest.fixture
def in_threads(monkeypatch):
    """Spares the start of worker processes."""

    class Threads(ThreadPoolExecutor):
        def shutdown(self, kill_workers):
            super().shutdown()

    monkeypatch.setattr("casccd.studies.dispatch.local_processes", Threads)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("stroke=0.03:0.05:5", (0.03, 0.035, 0.04, 0.045, 0.05)),
        ("force = 1e4 : 1e2 : 3 : log", (1e4, 1e3, 1e2)),
        ("force=7:7:1", (7,)),
        ("invariance=return, tail", ("return", "tail")),
        ("between_samples=no,yes", (False, True)),
    ],
)
def test_the_forms_of_a_range(text, values):
    assert list(parse_grid([text], find_model("suspension").knobs).values()) == [values]


def test_a_grid_is_printed_written_and_drawn(capfd, tmp_path, in_threads):
    options = ["--over", "limit=0.4:0.6:2", "--over", "steps=1,2", "--set", "trouble=raise", "--out", tmp_path]
    ran = run(capfd, "sweep", write_model(tmp_path), *options)
    assert ran.code == 0
    assert "4 points: 2 solved, 2 failed." in ran.out and "no <such> part" in ran.out
    assert len((tmp_path / "sweep.csv").read_text().split("solved")) == 3
    assert (tmp_path / "tradeoff.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("options", "code"), [(["--set", "trouble=raise"], 2), (["--time-limit", "0"], 3)])
def test_the_exit_code_when_nothing_is_solved(capfd, tmp_path, in_threads, options, code):
    assert run(capfd, "sweep", write_model(tmp_path), "--over", "limit=0.6", "--out", tmp_path, *options).code == code


def is_running(pid):
    state = subprocess.run(["ps", "-o", "state=", "-p", str(pid)], capture_output=True, text=True).stdout.strip()
    return state[:1] not in ("", "Z")


@pytest.mark.skipif(os.name != "posix", reason="It needs SIGKILL and ps")
def test_a_killed_sweep_leaves_no_worker_behind_and_resumes(capfd, tmp_path, in_threads):
    flag = tmp_path / "stalled"
    command = [
        "sweep",
        write_model(tmp_path),
        "--over",
        "limit=0.5,0.6",
        "--set",
        "trouble=stall",
        "--set",
        f"flag={flag}",
    ]
    command += ["--out", tmp_path, "--json"]
    with subprocess.Popen([sys.executable, "-m", "casccd", *command], cwd=Path(__file__).parents[2]) as first:
        try:
            wait_for(lambda: flag.exists() and (tmp_path / "sweep.csv").exists())
        finally:
            first.send_signal(signal.SIGKILL)
    wait_for(lambda: not is_running(flag.read_text()), 30)
    points = run(capfd, *command).json["points"]
    assert [point["reused"] for point in points] == [True, False]
    assert [point["cost"] for point in points] == pytest.approx([best_cost(0.5), best_cost(0.6)], rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "--over"),
        (["--over", "force"], "KNOB=LO:HI:COUNT"),
        (["--over", "forse=1:2:3"], "Did you mean 'force'"),
        (["--over", "force=1:2"], "numbers for LO, HI and COUNT"),
        (["--over", "force=1:nan:2"], "numbers for LO, HI and COUNT"),
        (["--over", "force=1:2:2.5"], "whole number"),
        (["--over", "force=1:2:1e9"], "the most that casccd takes"),
        (["--over", "force=0:2:3:log"], "neither may be zero"),
        (["--over", "force=1,a"], "must be a finite number"),
        (["--over", "force=1,2", "--over", "force=3"], "swept twice"),
        (["--over", "force=1,2", "--set", "force=3"], "both swept and set"),
    ],
)
def test_a_bad_range_is_named(capfd, tmp_path, options, message):
    ran = run(capfd, "sweep", "suspension", "--out", tmp_path, *options)
    assert (ran.code, ran.out) == (2, "")
    assert message in ran.err


def test_a_scheduler_that_does_not_answer_is_named(capfd, tmp_path, monkeypatch):
    pytest.importorskip("distributed", reason="Dask, of the extra 'cluster', is not installed")
    monkeypatch.setattr("casccd.studies.cluster._CONNECT_SECONDS", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        ran = run(capfd, "sweep", "suspension", "--over", "force=4000", "--out", tmp_path, "--scheduler", address)
    assert ran.code == 2
    assert f"Cannot reach a Dask scheduler at '{address}'" in ran.err
