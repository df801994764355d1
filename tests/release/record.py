"""At a release, `python -m tests.release.record` stores its interface and its files in tests/fixtures/releases/VERSION.

What is recorded is never edited: a test that fails on it has found a broken promise.
"""

import json
import tempfile
from pathlib import Path

import casccd as cc
from tests.release import loops
from tests.release.interface import ROOT, describe, run

RELEASES = ROOT / "tests" / "fixtures" / "releases"
SWEEP = {"model": "suspension", "over": {"force": [500.0, 4000.0]}, "knobs": {"stroke": 0.055}}


def record_interface(file):
    with tempfile.TemporaryDirectory() as scratch:
        entries = describe(Path(scratch))
    lines = [f"{json.dumps(entry)}: {json.dumps(words)}" for entry, words in entries.items()]
    file.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record_results(folder):
    folder.mkdir()
    for loop in loops.LOOPS:
        problem = loops.problem(loop)
        solution = cc.solve(problem, time_limit=0 if loop.endswith("stopped") else None)
        cc.save_result(folder / f"{loop}.json", problem, solution, model="loops", knobs={"loop": loop})
    for model, options in {"suspension": ["--rigorous", "--starts", 2], "point_mass_mpc": []}.items():
        (folder / f"{model}.json").write_text(run("solve", model, *options, "--json")[1])


if __name__ == "__main__":
    release = RELEASES / cc.__version__
    release.mkdir(parents=True)
    record_interface(release / "interface.json")
    record_results(release / "results")
    cc.sweep(**SWEEP, out=release / "sweep")
