"""Turns a failure in a model file into a message that shows the user's line."""

import contextlib
import sys
import traceback
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

from casccd.errors import CasccdError, ModelError
from casccd.magnitudes import ARITHMETIC_HINT, arose_in_units

_BRANCH_FIX = (
    "Python's `if`, `and`, `or`, min() and max() cannot act on a symbol, which has no value yet. Use casadi.fmin, "
    "casadi.fmax or casadi.if_else on design variables, a PiecewiseAffinePlant or Saturated to switch on the state, "
    "and two constraints for a <= x <= b."
)
_FLOAT_FIX = (
    "The math module and float() cannot act on a symbol, which has no value yet. Use casadi.sin, casadi.sqrt and the "
    "like, and build a matrix from lists in place of filling a NumPy array."
)


def run_model_code(call: Callable[[], Any], path: str, source: str) -> Any:
    """The result of `call`, which runs the code in `source`. A failure is placed at the line that caused it."""
    failure: BaseException | None = None
    with _conversions(path) as converted:
        try:
            result = call()
        except (Exception, SystemExit) as error:
            failure = error
    if converted:
        raise _placed(_FLOAT_FIX, converted[0], path, source) from failure
    if failure is not None:
        raise _placed(*_diagnosis(failure, path), path, source) from failure
    return result


def _diagnosis(error: BaseException, path: str) -> tuple[str, int | None]:
    """The cause, and the deepest line of the file that led to it."""
    chain = [error]
    while chain[-1].__cause__ is not None and chain[-1].__cause__ not in chain:
        chain.append(chain[-1].__cause__)
    frames = [step for link in chain for step in traceback.walk_tb(link.__traceback__)]
    line = next((number for frame, number in reversed(frames) if frame.f_code.co_filename == path), None)
    if isinstance(error, SyntaxError) and error.filename == path:
        return f"{type(error).__name__}: {error.msg}", error.lineno
    if any("truth value" in str(link) and "casadi" in str(link).lower() for link in chain):
        return ARITHMETIC_HINT if any(map(arose_in_units, chain)) else _BRANCH_FIX, line
    return _cause(error), line


def _placed(cause: str, line: int | None, path: str, source: str) -> ModelError:
    lines = source.split("\n")
    if line is None or not 0 < line <= len(lines):
        return ModelError(f"{path}: {cause}")
    return ModelError(f"{path}, line {line}:\n    {lines[line - 1].strip()}\n{cause}")


def _cause(error: BaseException) -> str:
    if isinstance(error, CasccdError):
        return str(error)
    if isinstance(error, SystemExit):
        return "The model ends the program. It should only define problem()."
    # CasADi puts its own C++ stack above the sentence that matters.
    text = str(error).strip()
    return f"{type(error).__name__}: {text.rsplit('.cpp:', 1)[-1].lstrip('0123456789: ') if '.cpp:' in text else text}"


@contextlib.contextmanager
def _conversions(path: str) -> Iterator[list[int]]:
    """Collects the lines at which a symbol becomes a float.

    CasADi answers NaN there in silence. It fails only later, or never: max(0, math.sqrt(k)) is 0, a wrong model.
    """
    lines: list[int] = []

    def watch(frame: FrameType, event: str, result: Any) -> None:
        if event == "return" and frame.f_code.co_name == "__float__" and result != result:
            caller = frame.f_back
            if caller and caller.f_code.co_filename == path and type(frame.f_locals.get("self")).__name__ == "SX":
                lines.append(caller.f_lineno)

    if sys.getprofile() is not None:  # Python has room for one profiler, and the user's comes first.
        yield lines
        return
    sys.setprofile(watch)
    try:
        yield lines
    finally:
        sys.setprofile(None)
