"""The script's decisions, with the commands that it would run recorded in place of running them."""

import runpy
import signal
import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts" / "quickstart.py"


@pytest.fixture
def quickstart(tmp_path, monkeypatch):
    """Runs a copy in an empty checkout, and gives its exit code and its commands. The step `failing` fails."""
    (tmp_path / "scripts").mkdir()
    (tmp_path / "scripts" / SCRIPT.name).write_text(SCRIPT.read_text())
    (tmp_path / "pyproject.toml").write_text("first")
    script = runpy.run_path(str(tmp_path / "scripts" / SCRIPT.name))
    monkeypatch.setattr(signal, "signal", lambda *arguments: None)

    def run(*arguments, failing=None):
        steps = []

        def call(command, **options):
            name = command[2] if command[1] == "-m" else Path(command[1]).name
            steps.append(name if name in ("venv", "compileall") else f"{name} {command[-1]}")
            if name == "venv":
                script["PYTHON"].parent.mkdir(parents=True)
                script["PYTHON"].touch()
                script["PYTHON"].with_name("pip").touch()
            return int(name == failing)

        monkeypatch.setattr(subprocess, "call", call)
        return script["main"](list(arguments)), steps

    return run


def test_it_installs_once_and_again_when_the_dependencies_change(quickstart, tmp_path):
    assert quickstart("mine.py") == (0, ["venv", "pip .", "compileall", "solve.py mine.py"])
    assert quickstart("mine.py", failing="solve.py") == (1, ["solve.py mine.py"])
    assert quickstart("--test", "-x") == (0, ["pip .[dev]", "compileall", "pytest -x"])
    assert quickstart("--rigorous") == (0, ["solve.py --rigorous"])
    (tmp_path / "pyproject.toml").write_text("second")
    assert quickstart("--rigorous") == (0, ["pip .[rigorous]", "compileall", "solve.py --rigorous"])


def test_a_failed_install_is_tried_again(quickstart):
    assert quickstart("mine.py", failing="pip") == (2, ["venv", "pip ."])
    assert quickstart("mine.py") == (0, ["pip .", "compileall", "solve.py mine.py"])
