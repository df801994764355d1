"""From a fresh clone to a certified design, with nothing but Python.

    python3 scripts/quickstart.py [MODEL] [OPTIONS OF casccd solve]
    python3 scripts/quickstart.py --test [ARGUMENTS OF pytest]

It installs the checkout into .venv, once, and then solves MODEL (`suspension` by default) or runs the tests.
"""

import hashlib
import os
import signal
import subprocess
import sys
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
ENVIRONMENT = CHECKOUT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
OLDEST = (3, 11)


def main(arguments: "list[str]") -> int:
    if arguments[:1] in (["-h"], ["--help"]):
        print(__doc__)
        return 0
    if sys.version_info < OLDEST:
        return refuse(f"casccd needs Python {OLDEST[0]}.{OLDEST[1]} or later, and this is {sys.version.split()[0]}.")
    testing = "--test" in arguments
    arguments = [argument for argument in arguments if argument != "--test"]
    if not works() and not create():
        return refuse(f"Could not make {ENVIRONMENT}. On Debian and Ubuntu, install the package python3-venv first.")
    if not install("dev" if testing else "rigorous" if "--rigorous" in arguments else ""):
        return refuse("The install failed, for the reason above. Run this again once that is mended.")
    # Ctrl-C is for the child, which stops with its best design so far.
    signal.signal(signal.SIGINT, lambda number, frame: None)
    if testing:
        return subprocess.call([str(PYTHON), "-m", "pytest", *arguments], cwd=CHECKOUT)
    return subprocess.call([str(PYTHON), str(CHECKOUT / "scripts" / "solve.py"), *arguments])


def works() -> bool:
    """Whether the environment has Python and pip. A set-up that was cut short leaves it without pip."""
    return PYTHON.exists() and any(PYTHON.parent.glob("pip*"))


def create() -> bool:
    print(f"Making {ENVIRONMENT}", file=sys.stderr)
    for stamp in ENVIRONMENT.glob("casccd-*.stamp"):
        stamp.unlink()
    return quietly([sys.executable, "-m", "venv", str(ENVIRONMENT)])


def install(extra: str) -> bool:
    """Install the checkout, unless a stamp shows that it is there with these same dependencies."""
    wanted = hashlib.sha256(os.fsencode(CHECKOUT) + (CHECKOUT / "pyproject.toml").read_bytes()).hexdigest()[:16]
    if any((ENVIRONMENT / f"casccd-{wanted}-{done}.stamp").exists() for done in (extra, "dev")):
        return True
    print("Installing casccd and its dependencies. This is needed once.", file=sys.stderr)
    pip = [str(PYTHON), "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    if not quietly([*pip, "--editable", f".[{extra}]" if extra else "."]):
        return False
    # pip compiles what it copies, but not a checkout, and Python may have been told not to keep bytecode itself.
    quietly([str(PYTHON), "-m", "compileall", "-q", "casccd", "models"])
    for done in (extra, ""):
        (ENVIRONMENT / f"casccd-{wanted}-{done}.stamp").touch()
    return True


def quietly(command: "list[str]") -> bool:
    """Run a step of the set-up. It prints to standard error, which leaves standard output to --json."""
    return subprocess.call(command, cwd=CHECKOUT, stdout=sys.stderr) == 0


def refuse(message: str) -> int:
    print(f"Error: {message}", file=sys.stderr)
    return 2


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
