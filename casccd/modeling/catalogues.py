"""The values that a variable is confined to: a list of numbers, or the rows of a table of parts."""

import os
import reprlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array, as_number, as_numbers, read_only
from casccd.errors import CasccdError, ModelError, suggestion
from casccd.magnitudes import in_unit
from casccd.reading.cells import BadLine
from casccd.reading.labelled import Labelled, read_labelled
from casccd.reading.paths import as_path
from casccd.reading.rows import folded
from casccd.reading.text import read_text
from casccd.reading.units import conversion

# A number this close to one of a list, as a share of it, is that one: converting a unit rounds.
_SAME_NUMBER = 1e-14


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Where a design holds `values[i]`, the variable's entries are `rows[i]`.

    A choice's row is its number. A part's row is its `columns`, in alphabetical order, and then i, which no model can
    use: it tells apart two parts with the same numbers.
    """

    values: tuple[float, ...] | tuple[str, ...]
    rows: Array
    columns: tuple[str, ...] = ()
    units: tuple[str, ...] = ()

    def row_of(self, value: Any, what: str, unit: str = "") -> Array:
        """The entries for a design's value, if it is in the catalogue."""
        if self.columns:
            if not isinstance(value, str) or value not in self.values:
                hint = suggestion(value, map(str, self.values))
                raise ModelError(f"{what} is {reprlib.repr(value)}, which is not a label in its catalogue. {hint}")
            return self.rows[self.values.index(value)]
        number = as_number(in_unit(value, what, unit), what)
        row = self.rows[np.argmin(np.abs(self.rows[:, 0] - number))]
        if abs(row[0] - number) > _SAME_NUMBER * abs(number):
            raise ModelError(f"{what} is {number!r}, which is not one of its choices. The nearest is {row[0]:.15g}.")
        return row

    def position(self, entries: Array) -> int:
        """The row that has exactly these entries."""
        (position,) = np.flatnonzero((self.rows == entries).all(axis=1))
        return int(position)

    def numbers(self, label: str) -> dict[str, float]:
        """A part's number in each column."""
        return dict(zip(self.columns, self.rows[self.values.index(label), :-1].tolist(), strict=True))


class NoColumn(ModelError, KeyError):
    """It is a KeyError so that `in` and `get` work."""

    __str__ = ModelError.__str__


@dataclass(frozen=True, eq=False)
class Columns(Mapping[str, ca.SX]):
    """A part's symbol for each column. As in a recording, a heading may differ in letter case and in spacing."""

    part: str
    symbols: Mapping[str, ca.SX]
    unread: Mapping[str, str] = field(repr=False)

    def __getitem__(self, column: str) -> ca.SX:
        name = _matching(column, [*self.symbols, *self.unread])
        if name in self.symbols:
            return ca.SX(self.symbols[name])
        if name in self.unread:
            raise NoColumn(f"The column {name!r} of {self.part!r} was not read: {self.unread[name]}.")
        raise NoColumn(f"The catalogue of {self.part!r} has no column {column!r}. {suggestion(column, self.symbols)}")

    def __iter__(self) -> Iterator[str]:
        return iter(self.symbols)

    def __len__(self) -> int:
        return len(self.symbols)


def choices(name: str, values: Any, unit: str) -> Catalogue:
    """The distinct numbers, in rising order."""
    what = f"The values of {name!r}"
    if isinstance(values, str | Mapping):
        raise ModelError(f"{what} must be a list of numbers. For a table or a file of parts, use part().")
    if isinstance(values, Iterable) and not hasattr(values, "shape"):
        values = list(values)
    numbers = as_numbers(in_unit(values, what, unit), what)
    if numbers.ndim != 1:
        raise ModelError(f"{what} must be a flat list of numbers, not {reprlib.repr(values)}.")
    if not numbers.size:
        raise ModelError(f"{what} are an empty list. Give at least one number to choose.")
    distinct = np.unique(numbers) + 0.0
    return Catalogue(tuple(distinct.tolist()), read_only(distinct[:, None]))


def parts(
    name: str, table: Any, columns: Any, units: Any, decimal: str | None, encoding: str | None
) -> tuple[Catalogue, list[str], dict[str, str]]:
    """The catalogue, its columns in the table's order, and why any other column was not read."""
    what = f"catalogue of {name!r}"
    units = {} if units is None else units
    if not isinstance(units, Mapping) or not _all_text([*units, *units.values()]):
        raise ModelError(f'units of {name!r} must be a dict from columns to units, such as {{"k": "N/m"}}.')
    if columns is not None and not (isinstance(columns, list | tuple) and columns and _all_text(columns)):
        raise ModelError(f'columns of {name!r} must be a list of names, such as ["k", "price"].')
    if isinstance(table, Mapping):
        read = _from_mapping(table, what, columns, units)
    elif isinstance(table, str | os.PathLike):
        read = _from_file(table, what, columns, units, decimal, encoding)
    else:
        hint = ' Convert a DataFrame with to_dict("index").' * hasattr(table, "to_dict")
        raise ModelError(
            f"The {what} must be a dict from labels to {{column: number}}, or the path of a CSV file, "
            f"not a {type(table).__name__}.{hint}"
        )
    ordered = tuple(sorted(read.numbers))
    rows = np.column_stack([*(read.numbers[column] for column in ordered), np.arange(len(read.labels))])
    shown = tuple(read.units.get(column, "") for column in ordered)
    return Catalogue(tuple(read.labels), read_only(rows + 0.0), ordered, shown), list(read.numbers), read.unread


def _from_mapping(table: Mapping[Any, Any], what: str, columns: Sequence[str] | None, units: Any) -> Labelled:
    if not table:
        raise ModelError(f"The {what} is empty. Give at least one part.")
    for label, row in table.items():
        if not isinstance(label, str) or not label.strip():
            raise ModelError(f"The {what} has the label {label!r}. A label must be text, and not blank.")
        if not isinstance(row, Mapping) or not row or not _all_text(row):
            raise ModelError(
                f'In the {what}, {label!r} must be a dict from columns to numbers, such as {{"k": 2.5}}, '
                f"not {reprlib.repr(row)}."
            )
    every = list(dict.fromkeys(column for row in table.values() for column in row))
    read = columns or every
    units = _by_column(units, read, what)

    def number(label: str, column: str) -> float:
        if table[label].get(column) is None:
            raise ModelError(f"In the {what}, {label!r} has no value for {column!r}.")
        cell = f"In the {what}, {column!r} of {label!r}"
        return as_number(in_unit(table[label][column], cell, units.get(column, "")), cell)

    numbers = {column: np.array([number(label, column) for label in table]) for column in read}
    unread = {column: "columns= leaves it out" for column in every if column not in read}
    return Labelled(list(map(str, table)), numbers, units, unread)


def _from_file(
    path: Any, what: str, columns: Sequence[str] | None, units: Any, decimal: str | None, encoding: str | None
) -> Labelled:
    """The file's table, with each column that is named in `units` converted from the unit in its heading."""
    if decimal not in (None, ".", ","):
        raise ModelError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    try:
        file = as_path(path)
        text = read_text(file, encoding)
        if not text.strip():
            raise CasccdError(f"{file} is empty.")
        read = read_labelled(text, columns, decimal)
    except BadLine as error:
        raise ModelError(f"In the {what}: {file}, {error}") from None
    except CasccdError as error:
        raise ModelError(f"In the {what}: {error}") from None
    units = _by_column(units, list(read.numbers), what)
    numbers = dict(read.numbers)
    for column, unit in units.items():
        factor = conversion(read.units[column], unit) if read.units[column] and unit else 1.0
        if factor is None:
            raise ModelError(
                f"In the {what}: {file} has {column!r} in {read.units[column][:40]!r}, which casccd cannot convert to "
                f"{unit!r}. Convert the column, or if the two are the same, write [{unit}]."
            )
        with np.errstate(over="ignore"):
            numbers[column] = as_numbers(numbers[column] * factor, f"In the {what}, {column!r}")
    return Labelled(read.labels, numbers, read.units | units, read.unread)


def _by_column(units: Mapping[str, str], columns: Sequence[str], what: str) -> dict[str, str]:
    """The units under the columns' own spelling."""
    for name in units:
        if _matching(name, columns) not in columns:
            raise ModelError(f"The {what} has no column of numbers {name!r}, as in units=. {suggestion(name, columns)}")
    return {_matching(name, columns): unit for name, unit in units.items()}


def _matching(name: str, columns: Sequence[str]) -> str:
    """The one column that is spelt like `name`. If there is none, or several, `name` as it is."""
    alike = [column for column in columns if folded(column) == folded(str(name))]
    return alike[0] if len(alike) == 1 else name


def _all_text(items: Iterable[Any]) -> bool:
    return all(isinstance(item, str) for item in items)
