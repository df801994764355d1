"""A user's function, run once on symbols and kept as an expression, so that a problem pickles."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import casadi as ca

from casccd.arrays import MatrixLike, as_vector, symbolic
from casccd.errors import ModelError
from casccd.magnitudes import ARITHMETIC_HINT, arose_in_units

BRANCH_HINT = "Python's `if`, min() and max() cannot act on a symbol. For switching, use a PiecewiseAffinePlant."


@dataclass(frozen=True, eq=False)
class Traced:
    """The expression `result` in the symbols `arguments`. A call puts other expressions in their place."""

    arguments: tuple[ca.SX, ...]
    result: ca.SX

    def __call__(self, *arguments: ca.SX) -> ca.SX:
        values = ca.vertcat(*(ca.SX(argument) for argument in arguments))
        return ca.substitute(self.result, ca.vertcat(*self.arguments), values)


def trace(function: Callable[..., MatrixLike], sizes: Mapping[str, int], what: str) -> Traced:
    """Run `function` on one symbolic vector for each entry of `sizes`."""
    if not callable(function):
        raise ModelError(f"{what} must be a function of ({', '.join(sizes)}), not {function!r}.")
    arguments = tuple(ca.SX.sym(name, size) for name, size in sizes.items())
    try:
        result = function(*(ca.SX(argument) for argument in arguments))
    except ModelError:
        raise
    except Exception as error:
        lengths = ", ".join(f"{name} of length {size}" for name, size in sizes.items())
        raise ModelError(f"{what} failed when called with {lengths}: {_cause(error)}") from error
    return Traced(arguments, ca.densify(symbolic(as_vector(result, f"The result of {what}"))))


def _cause(error: Exception) -> str:
    """The last line of the error, or a hint if the function branched on a symbol."""
    if "truth value" not in str(error):
        return str(error).strip().rsplit("\n", 1)[-1]
    return ARITHMETIC_HINT if arose_in_units(error) else BRANCH_HINT
