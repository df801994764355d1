"""The list of commands, and how a refusal ends the program."""

import atexit
import contextlib
import functools
import gc
import io
import sys
import traceback
from collections.abc import Callable, Sequence
from typing import Annotated, Any, NoReturn

import typer

import casccd
from casccd.cli.compare import compare
from casccd.cli.export import export
from casccd.cli.models import models, new
from casccd.cli.options import Exit
from casccd.cli.simulate import simulate
from casccd.cli.solve import solve
from casccd.cli.sweep import sweep
from casccd.cli.terminal import note, show_json
from casccd.cli.verify import verify
from casccd.errors import CasccdError

COMMANDS: list[Callable[..., None]] = [solve, verify, simulate, compare, sweep, export, models, new]
_ALLOCATIONS_PER_COLLECTION = 100_000


class _Ended(Exception):
    """A command ended without a result."""

    def __init__(self, message: str, code: Exit) -> None:
        super().__init__(message)
        self.code = code


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run one command, and exit with its code."""
    if arguments is None:
        arguments = sys.argv[1:]
        # Nearly every object here belongs to an imported library. Searching those for cycles, as they load and again
        # at exit, takes a fifth of a short solve.
        gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A legacy console lacks some of the symbols in our messages.
            stream.reconfigure(errors="backslashreplace")
    try:
        code = _app()(list(arguments) or ["--help"], prog_name="casccd", standalone_mode=False)
    except Exception as error:
        message, code = _ending(error)
        note(f"Error: {message}" if code == Exit.BAD_INPUT else message)
        if "--json" in arguments:
            with contextlib.suppress(CasccdError):
                show_json({"error": message})
    sys.exit(int(code or 0))


def _ending(error: Exception) -> tuple[str, Exit]:
    if isinstance(error, _Ended):
        return str(error), error.code
    if isinstance(error, CasccdError):
        return str(error), Exit.BAD_INPUT
    if hasattr(error, "format_message"):  # Typer's usage errors, whose classes it does not export.
        command = getattr(getattr(error, "ctx", None), "command_path", "casccd")
        return f"{error.format_message()}\nSee `{command} --help`.", Exit.BAD_INPUT
    if isinstance(error, MemoryError):
        return "The machine ran out of memory. Try a shorter horizon.", Exit.UNKNOWN
    # Python's own exit code, 1, would read as "unsafe".
    traceback.print_exception(error)
    return f"casccd failed, which is a bug in it: {type(error).__name__}: {error}", Exit.UNKNOWN


def _interruptible(command: Callable[..., None]) -> Callable[..., None]:
    """Typer would end with a code of its own on Ctrl-C."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        try:
            command(**options)
        except KeyboardInterrupt:
            raise _Ended("Stopped by Ctrl-C.", Exit.UNKNOWN) from None

    return run


def _version(asked: bool) -> None:
    if asked:
        print(f"casccd {casccd.__version__}")
        raise typer.Exit


def _casccd(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    """Choose a plant and its controller together, with a proof that every limit holds.

    Exit codes: 0 safe or solved; 1 unsafe or infeasible; 2 bad input; 3 unknown or stopped.
    """


def _app() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_casccd)
    for command in COMMANDS:
        app.command()(_interruptible(command))
    return app
