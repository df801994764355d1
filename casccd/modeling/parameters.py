"""The values to choose, and the constants that are known only to lie in a range."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from casccd.arrays import Array, Indices, Mask, MatrixLike, as_count, as_numbers, read_only
from casccd.capacity import MAX_UNCERTAIN, MAX_VARIABLES, require_at_most
from casccd.errors import ModelError, count, suggestion
from casccd.magnitudes import in_unit
from casccd.modeling.catalogues import Catalogue, Columns, choices, parts
from casccd.reading.paths import PathLike

Design: TypeAlias = dict[str, Any]
"""From each variable's name to a float, an array or the label of a part."""


@dataclass(frozen=True, eq=False)
class Variable:
    """One named scalar or matrix. The bounds and the guess have its shape.

    `known` marks a constant whose value, anywhere in its range, the controller is told. A variable with a `catalogue`
    takes only the rows of that, and its bounds are the box around them. One that is `of_controller` was declared by the
    controller, and not by the user.
    """

    name: str
    symbol: ca.SX
    lower: Array
    upper: Array
    guess: Array | None = None
    unit: str = ""
    known: bool = False
    catalogue: Catalogue | None = None
    of_controller: bool = False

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
        if self.catalogue:
            return self.catalogue.row_of(value, called, self.unit).reshape(self.shape)
        array = _shaped(_numbers_in(value, called, self.unit), self.shape, called)
        outside = np.flatnonzero((array < self.lower) | (array > self.upper))
        if outside.size:
            i = outside[0]
            raise ModelError(
                f"{what} {self.labels[i]!r} is {float(array.flat[i])!r}, "
                f"outside its bounds [{self.lower.flat[i]:.12g}, {self.upper.flat[i]:.12g}]."
            )
        return array

    def value(self, entries: Array) -> Any:
        """What a design holds for these entries."""
        if self.catalogue:
            return self.catalogue.values[self.catalogue.position(entries)]
        return entries.reshape(self.shape) if self.shape else float(entries[0])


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
        return _joined([np.full(v.shape, np.nan) if v.guess is None else v.guess for v in self])

    @property
    def known(self) -> "Variables":
        """Those that the controller is told."""
        return Variables(variable for variable in self if variable.known)

    @property
    def size(self) -> int:
        return sum(variable.lower.size for variable in self)

    @property
    def places(self) -> list[Indices]:
        """Where each variable's entries are in the vector."""
        ends = np.cumsum([variable.lower.size for variable in self])
        return [np.arange(end - variable.lower.size, end) for variable, end in zip(self, ends, strict=True)]

    @property
    def listed(self) -> Mask:
        """The entries that come from a catalogue."""
        return _joined([np.full(v.shape, v.catalogue is not None) for v in self]) > 0

    @property
    def example(self) -> Design:
        """Some design: the middle of each range, and the first of each catalogue."""
        entries = [v.catalogue.rows[0] if v.catalogue else (v.lower + v.upper) / 2 for v in self]
        return self.unpack(_joined(entries))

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
        """The dict from names to values that `pack` would turn into this vector."""
        entries = np.asarray(vector, dtype=float)
        return {variable.name: variable.value(entries[at]) for variable, at in zip(self, self.places, strict=True)}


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
        variable = self._declare(name, lower, upper, shape=shape, unit=unit, taken=self._entries)
        if guess is not None:
            guess = _numbers_in(guess, f"The guess for {name!r}", unit)
            if guess.ndim == 0:
                guess = np.full(variable.shape, guess)
            variable = dataclasses.replace(variable, guess=variable.checked(guess, "The guess for"))
        return self._add(variable)

    def choice(self, name: str, values: MatrixLike, unit: str = "", *, guess: Any = None) -> ca.SX:
        """Declare a value for the solver to choose from a list of numbers. The design holds the number."""
        catalogue = choices(name, values, unit)
        variable = self._declare(name, catalogue.rows[0], catalogue.rows[-1], shape=(), unit=unit, taken=self._entries)
        return self._add(_confined(variable, catalogue, guess))

    def part(
        self,
        name: str,
        table: Mapping[str, Mapping[str, Any]] | PathLike,
        *,
        columns: Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        guess: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> Mapping[str, ca.SX]:
        """Declare one row of a catalogue for the solver to choose. The design holds its label.

        Parameters
        ----------
        table
            From labels to ``{column: number}``, or the path of a CSV file with a row for each part.
        columns
            Those to read. By default all, but for a file's columns of text.
        units
            From columns to the units that the model has them in. Quantities, and a file's columns whose headings give
            another unit, are converted. Other numbers are taken as they stand.
        guess
            The label at which the search starts. It is optional.
        decimal, encoding
            "." or ",", and a code page such as "cp1251", for a file that does not show which it has.

        Returns
        -------
        Mapping
            From each column to its symbol.
        """
        catalogue, order, unread = parts(name, table, columns, units, decimal, encoding)
        rows = catalogue.rows
        variable = self._declare(name, rows.min(axis=0), rows.max(axis=0), shape=None, unit="", taken=self._entries)
        # The names appear in formulas. CasADi reads one that begins with a bracket as a list of names.
        symbols = {column: ca.SX.sym(f"{name.lstrip('[')}.{column}") for column in catalogue.columns}
        variable = dataclasses.replace(variable, symbol=ca.vertcat(*symbols.values(), ca.SX.sym("row")))
        self._add(_confined(variable, catalogue, guess))
        return Columns(name, {column: symbols[column] for column in order}, unread)

    def uncertain(self, name: str, lower: float, upper: float, unit: str = "") -> ca.SX:
        """Declare a constant that is known only to lie in [lower, upper]. The proof covers the whole range."""
        return self._constant(name, lower, upper, unit, known=False)

    def known(self, name: str, lower: float, upper: float, unit: str = "") -> ca.SX:
        """Declare a constant in [lower, upper] that the controller knows. The proof covers the whole range."""
        return self._constant(name, lower, upper, unit, known=True)

    def __repr__(self) -> str:
        uncertain = [v.name for v in self._uncertain if not v.known]
        known = [v.name for v in self._uncertain if v.known]
        also = f", known={known}" if known else ""
        return f"Parameters(design={[v.name for v in self._design]}, uncertain={uncertain}{also})"

    def _add(self, variable: Variable) -> ca.SX:
        self._design = Variables((*self._design, variable))
        self._names.add(variable.name)
        self._entries += variable.lower.size
        return ca.SX(variable.symbol)

    def _constant(self, name: str, lower: float, upper: float, unit: str, *, known: bool) -> ca.SX:
        require_at_most(self._uncertain.size + 1, MAX_UNCERTAIN, "The number of uncertain parameters")
        variable = self._declare(name, lower, upper, shape=(), unit=unit, taken=0)
        self._names.add(name)
        self._uncertain = Variables((*self._uncertain, dataclasses.replace(variable, known=known)))
        return ca.SX(variable.symbol)

    def _snapshot(self) -> "Parameters":
        """A copy that takes no more declarations, for a Problem to keep."""
        copy = Parameters()
        copy._design = self._design
        copy._uncertain = self._uncertain
        copy._frozen = True
        return copy

    def _declare(
        self, name: str, lower: MatrixLike, upper: MatrixLike, *, shape: Any, unit: str, taken: int
    ) -> Variable:
        """A new, checked variable. `taken` entries already count towards the limit on design variables."""
        if self._frozen:
            raise ModelError("A Problem cannot be changed. Declare every variable before making it.")
        if not isinstance(name, str) or not name.strip() or not isinstance(unit, str):
            raise ModelError(f"A variable's name and unit must be text, not {name!r} and {unit!r}.")
        if name in self._names:
            raise ModelError(f"The variable {name!r} is declared twice.")
        low = _numbers_in(lower, f"The lower bound of {name!r}", unit)
        high = _numbers_in(upper, f"The upper bound of {name!r}", unit)
        if shape is None:
            shape = max(low.shape, high.shape, key=len)
        shape = _as_shape(shape, name)
        require_at_most(taken + math.prod(shape), MAX_VARIABLES, "The number of design variables")
        variable = Variable(
            name=name,
            # CasADi reads a name that begins with a bracket as a list of names.
            symbol=ca.SX.sym(f"_{name}" if name.startswith("[") else name, *shape),
            lower=_bound(low, shape, f"The lower bound of {name!r}"),
            upper=_bound(high, shape, f"The upper bound of {name!r}"),
            unit=unit,
        )
        _require_ordered_bounds(variable)
        return variable


def with_those_of_controller(parameters: Parameters, variables: Sequence[Variable]) -> Parameters:
    """A copy with the variables that a controller declares, in place of those of any earlier controller."""
    own = [variable for variable in parameters._design if not variable.of_controller]
    taken = {variable.name for variable in (*own, *parameters._uncertain)}
    for variable in variables:
        if variable.name in taken:
            raise ModelError(f"The controller declares a variable {variable.name!r}. Give yours another name.")
    design = Variables((*own, *variables))
    require_at_most(design.size, MAX_VARIABLES, "The number of design variables")
    return with_design(parameters, design)


def with_design(parameters: Parameters, design: Variables) -> Parameters:
    """A copy whose design variables, which must have the same symbols, are these."""
    copy = parameters._snapshot()
    copy._design = design
    return copy


def chosen_parts(variables: Variables, design: Mapping[str, Any]) -> dict[str, dict[str, float]]:
    """The numbers of each part in a design. A label that is not in today's catalogue has none."""
    catalogues = {variable.name: variable.catalogue for variable in variables if variable.catalogue}
    return {
        name: catalogues[name].numbers(label) if name in catalogues and label in catalogues[name].values else {}
        for name, label in design.items()
        if isinstance(label, str)
    }


def _confined(variable: Variable, catalogue: Catalogue, guess: Any) -> Variable:
    variable = dataclasses.replace(variable, catalogue=catalogue)
    return variable if guess is None else dataclasses.replace(variable, guess=variable.checked(guess, "The guess for"))


def _as_shape(given: Any, name: str) -> tuple[int, ...]:
    axes = given if isinstance(given, Sequence) else (given,)
    shape = tuple(as_count(axis, f"Each axis of the shape of {name!r}", least=1) for axis in axes)
    if len(shape) > 2:
        raise ModelError(f"The shape of {name!r} has {len(shape)} axes; a matrix has two.")
    return shape


def _bound(given: Array, shape: tuple[int, ...], what: str) -> Array:
    """A bound for each entry of a variable. One number stands for all of them."""
    return read_only(np.full(shape, given) if given.ndim == 0 else _shaped(given, shape, what))


def _require_ordered_bounds(variable: Variable) -> None:
    reversed_at = np.flatnonzero(variable.lower > variable.upper)
    if reversed_at.size:
        i = reversed_at[0]
        raise ModelError(
            f"The bounds of {variable.labels[i]!r} are reversed: "
            f"lower is {variable.lower.flat[i]:g} and upper is {variable.upper.flat[i]:g}."
        )


def _numbers_in(value: MatrixLike, what: str, unit: str) -> Array:
    return as_numbers(in_unit(value, what, unit), what)


def _shaped(array: Array, shape: tuple[int, ...], what: str) -> Array:
    """The array in this shape. A flat list is read row by row; a transposed matrix is refused."""
    flat = array.ndim < 2 and array.size == math.prod(shape)
    long_axes = tuple(length for length in shape if length > 1)
    if flat or array.squeeze().shape == long_axes:
        return array.reshape(shape)
    given = " × ".join(map(str, array.shape)) if array.ndim == 2 else count(array.size, "number")
    wanted = " × ".join(map(str, shape)) or "one number"
    raise ModelError(f"{what} is {given} but must be {wanted}.")


def _joined(arrays: Sequence[Array]) -> Array:
    return np.concatenate([np.zeros(0), *(array.ravel() for array in arrays)])
