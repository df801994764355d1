"""What goes to standard output, and what to standard error."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from casccd.errors import CasccdError


def show(*renderables: Any) -> None:
    """Print results. Text stays text: it is never read as markup."""
    from rich.console import Console

    console = Console(markup=False, highlight=False, emoji=False)
    with console.capture() as captured:
        for renderable in renderables:
            console.print(renderable, soft_wrap=isinstance(renderable, str))
    _write(captured.get())


def show_written(paths: Sequence[Path]) -> None:
    """Name the files that went into one folder."""
    if len(paths) == 1:
        show(f"Wrote {paths[0]}.")
    elif paths:
        show(f"Wrote {', '.join(path.name for path in paths[:-1])} and {paths[-1].name} to {paths[0].parent}.")


def note(text: str) -> None:
    """Print a warning or an error."""
    print(text, file=sys.stderr)


def show_json(document: Any) -> None:
    """Print strict JSON. Arrays and dataclasses are taken as they are."""
    from casccd.io.results.strict_json import dumps

    _write(dumps(document))


def _write(text: str) -> None:
    """A reader that has left, as `head` does, changes neither the work that remains nor the exit code."""
    try:
        sys.stdout.write(text)
        sys.stdout.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            raise CasccdError(f"Cannot write to standard output: {error.strerror}.") from None


@contextlib.contextmanager
def stdout_reserved(active: bool) -> Iterator[None]:
    """Send whatever a model, a solver or a child process prints to standard error."""
    if not active:
        yield
        return
    sys.stdout.flush()
    original, saved = sys.stdout, os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        original.flush()
        if os.name == "posix":
            import ctypes

            ctypes.CDLL(None).fflush(None)  # Compiled libraries have a buffer of their own.
        os.dup2(saved, 1)
        os.close(saved)


@contextlib.contextmanager
def status_line(text: str) -> Iterator[Callable[[str], None]]:
    """A line of progress on standard error, if that is a terminal. Yields the function that rewrites it."""
    if not sys.stderr.isatty():
        yield lambda text: None
        return
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    spinner = Spinner("line", Text(text))
    with Live(spinner, console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()):
        yield lambda text: spinner.update(text=Text(text))
