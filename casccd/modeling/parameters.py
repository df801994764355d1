"""The values to choose, and the constants that are known only to lie in a range."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from casccd.arrays import Array, MatrixLike, as_count, as_numbers, read_only
from casccd.capacity import MAX_UNCERTAIN, MAX_VARIABLES, require_at_most
from casccd.errors import ModelError, count, suggestion
from casccd.magnitudes import in_unit

Design: TypeAlias = dict[str, Any]
"""From each variable's name to a float or an array."""


@dataclass(frozen=True, eq=False)
class Variable:
    """One named scalar or matrix. The bounds and the guess have its shape."""

    name: str
    symbol: ca.SX
    lower: Array
    upper: Array
    guess: Array | None = None
    unit: str = ""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.lower.shape

    @property
    def labels(self) -> list[str]:
        """'ks', or 'K[0, 2]', for each entry, row by row."""
        return [f"{self.name}{list(at) if at else ''}" for at in np.ndindex(self.shape)]

    def checked(self, value: MatrixLike, what: str) -> Array:
        """The value in this variable's shape, if it lies within the bounds."""
        called = f"{what} {self.name!r}"
        array = _shaped(_numbers_in(value, called, self.unit), self.shape, called)
        for i in np.flatnonzero((array < self.lower) | (array > self.upper)):
            raise ModelError(
                f"{what} {self.labels[i]!r} is {float(array.flat[i])!r}, "
                f"outside its bounds [{self.lower.flat[i]:.12g}, {self.upper.flat[i]:.12g}]."
            )
        return array


class Variables(tuple[Variable, ...]):
    """Variables laid out as one vector: in the order declared, and each matrix row by row."""

    @property
    def symbols(self) -> ca.SX:
        return ca.vertcat(ca.SX(0, 1), *(ca.vec(variable.symbol.T) for variable in self))

    @property
    def lower(self) -> Array:
        return _joined([variable.lower for variable in self])

    @property
    def upper(self) -> Array:
        return _joined([variable.upper for variable in self])

    @property
    def middle(self) -> Array:
        return (self.lower + self.upper) / 2

    @property
    def guess(self) -> Array:
        """The guesses, with NaN where there is none."""
        return _joined([v.lower * np.nan if v.guess is None else v.guess for v in self])

    @property
    def size(self) -> int:
        return sum(variable.lower.size for variable in self)

    def pack(self, values: Mapping[str, Any] | None, what: str = "design") -> Array:
        """The vector of a dict that gives every variable a value within its bounds."""
        values = {} if values is None else values
        if not isinstance(values, Mapping):
            raise ModelError(f"The {what} must be a dict from names to values, not a {type(values).__name__}.")
        names = dict.fromkeys(variable.name for variable in self)
        for name in values:
            if name not in names:
                raise ModelError(
                    f"The {what} has {name!r}, which is not one of its variables. {suggestion(name, names)}"
                )
        missing = [repr(name) for name in names if name not in values]
        if missing:
            raise ModelError(f"The {what} has no value for {', '.join(missing)}.")
        return _joined([variable.checked(values[variable.name], f"In the {what},") for variable in self])

    def unpack(self, vector: Array) -> Design:
        parts = np.split(np.array(vector, dtype=float), np.cumsum([variable.lower.size for variable in self]))
        return {
            v.name: part.reshape(v.shape) if v.shape else float(part[0]) for v, part in zip(self, parts, strict=False)
        }


class Parameters:
    """Declares a model's variables. Each call returns a CasADi symbol to use in the plant, the controller or a set."""

    def __init__(self) -> None:
        self._design = Variables()
        self._uncertain = Variables()
        self._names: set[str] = set()
        self._entries = 0  # Of the design variables. Counting them anew for each declaration would be quadratic.
        self._frozen = False

    def design(
        self,
        name: str,
        lower: MatrixLike,
        upper: MatrixLike,
        guess: MatrixLike = None,
        shape: int | Sequence[int] | None = None,
        unit: str = "",
    ) -> ca.SX:
        """Declare a value for the solver to choose.

        Parameters
        ----------
        name
            Its key in a design.
        lower, upper
            Finite bounds: numbers, or arrays of the variable's shape. Equal bounds fix an entry.
        guess
            Where the search starts. It is optional.
        shape
            For a vector or a matrix. By default, the shape of the bounds.
        unit
            Shown beside the value. Bounds, guesses and values that are quantities are converted to it.
        """
        variable = self._declare(name, lower, upper, shape, unit, self._entries)
        if guess is not None:
            guess = _numbers_in(guess, f"The guess for {name!r}", unit)
            guess = variable.checked(np.full(variable.shape, guess) if guess.ndim == 0 else guess, "The guess for")
            variable = Variable(name, variable.symbol, variable.lower, variable.upper, guess, unit)
        self._design = Variables((*self._design, variable))
        self._names.add(name)
        self._entries += variable.lower.size
        return ca.SX(variable.symbol)

    def uncertain(self, name: str, lower: float, upper: float, unit: str = "") -> ca.SX:
        """Declare a constant that is known only to lie in [lower, upper]. The proof covers the whole range."""
        require_at_most(self._uncertain.size + 1, MAX_UNCERTAIN, "The number of uncertain parameters")
        variable = self._declare(name, lower, upper, (), unit, 0)
        self._names.add(name)
        self._uncertain = Variables((*self._uncertain, variable))
        return ca.SX(variable.symbol)

    def __repr__(self) -> str:
        return f"Parameters(design={[v.name for v in self._design]}, uncertain={[v.name for v in self._uncertain]})"

    def _snapshot(self) -> "Parameters":
        """A copy that takes no more declarations, for a Problem to keep."""
        copy = Parameters()
        copy._design, copy._uncertain, copy._frozen = self._design, self._uncertain, True
        return copy

    def _declare(self, name: str, lower: MatrixLike, upper: MatrixLike, shape: Any, unit: str, taken: int) -> Variable:
        if self._frozen:
            raise ModelError("A Problem cannot be changed. Declare every variable before making it.")
        if not isinstance(name, str) or not name.strip() or not isinstance(unit, str):
            raise ModelError(f"A variable's name and unit must be text, not {name!r} and {unit!r}.")
        if name in self._names:
            raise ModelError(f"The variable {name!r} is declared twice.")
        bounds = {
            "lower": _numbers_in(lower, f"The lower bound of {name!r}", unit),
            "upper": _numbers_in(upper, f"The upper bound of {name!r}", unit),
        }
        if shape is None:
            shape = max((bound.shape for bound in bounds.values()), key=len)
        axes = shape if isinstance(shape, Sequence) else (shape,)
        shape = tuple(as_count(axis, f"Each axis of the shape of {name!r}", least=1) for axis in axes)
        if len(shape) > 2:
            raise ModelError(f"The shape of {name!r} has {len(shape)} axes; a matrix has two.")
        require_at_most(taken + math.prod(shape), MAX_VARIABLES, "The number of design variables")
        low, high = (
            np.full(shape, bound) if bound.ndim == 0 else _shaped(bound, shape, f"The {side} bound of {name!r}")
            for side, bound in bounds.items()
        )
        # CasADi reads a name that begins with a bracket as a list of names.
        symbol = ca.SX.sym(f"_{name}" if name.startswith("[") else name, *shape)
        variable = Variable(name, symbol, read_only(low), read_only(high), None, unit)
        for i in np.flatnonzero(low > high):
            raise ModelError(
                f"The bounds of {variable.labels[i]!r} are reversed: "
                f"lower is {low.flat[i]:g} and upper is {high.flat[i]:g}."
            )
        return variable


def _numbers_in(value: MatrixLike, what: str, unit: str) -> Array:
    return as_numbers(in_unit(value, what, unit), what)


def _shaped(array: Array, shape: tuple[int, ...], what: str) -> Array:
    """The array in this shape. A flat list is read row by row; a transposed matrix is refused."""
    if array.size == math.prod(shape) and (array.ndim < 2 or array.squeeze().shape == tuple(n for n in shape if n > 1)):
        return array.reshape(shape)
    given = " × ".join(map(str, array.shape)) if array.ndim == 2 else count(array.size, "number")
    raise ModelError(f"{what} is {given} but must be {' × '.join(map(str, shape)) or 'one number'}.")


def _joined(arrays: Sequence[Array]) -> Array:
    return np.concatenate([np.zeros(0), *(array.ravel() for array in arrays)])
