"""A real process on a real terminal."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

pty = pytest.importorskip("pty", reason="needs a POSIX terminal")


def test_a_terminal_shows_progress_and_ctrl_c_keeps_the_best_design():
    ours, theirs = pty.openpty()
    process = subprocess.Popen(
        [sys.executable, "scripts/solve.py", "mass_chain", "--set", "masses=8", "--method", "slsqp", "--json"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"TERM": "xterm", "COLUMNS": "100"},
        stdout=subprocess.PIPE,
        stderr=theirs,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # A background job would ignore it.
    )
    os.close(theirs)
    try:
        shown = b""
        while b"iteration" not in shown:
            shown += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        result = json.loads(process.communicate(timeout=120)[0])
    finally:
        process.kill()
        os.close(ours)
    assert process.returncode == 3 and result["status"] == "stopped" and result["design"]
