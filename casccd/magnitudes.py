"""Quantities with units, such as pint's 50 mm: converted where the model names a unit, and refused elsewhere.

No library of units is imported. A quantity is known by its attributes, and converts itself.
"""

import math
import traceback
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from casccd.errors import ModelError, count, listing

ARITHMETIC_HINT = (
    "A quantity with a unit cannot be combined with a symbol, which has none. "
    'Give its number in the model\'s units, as with quantity.m_as("m").'
)
_LIBRARIES = ("pint", "astropy", "unyt", "quantities")
_BARE = {int, float, np.float64, type(None)}
# Lists are searched this deep. A matrix has two axes, so anything deeper is refused for its shape.
_DEPTH = 4


def unit_of(value: object) -> Any:
    """The unit that a quantity carries, or None for anything else."""
    for holder in (value, getattr(value, "dtype", None)):  # A pandas column has its unit in its dtype.
        for attribute in ("units", "unit"):
            if (unit := getattr(holder, attribute, None)) is not None:
                return unit
    return None


def holds_quantity(value: Any, depth: int = _DEPTH) -> bool:
    """Whether the value is a quantity, or has one among its entries."""
    if unit_of(value) is not None:
        return True
    entries = _entries(value)
    if not depth or set(map(type, entries)) <= _BARE:
        return False
    distinct = {id(entry): entry for entry in entries}
    return any(holds_quantity(entry, depth - 1) for entry in distinct.values())


def in_unit(value: Any, name: str, unit: str | None, *, difference: bool = False) -> Any:
    """The value with each quantity in it replaced by its number in `unit`. Bare numbers are in that unit already.

    `unit` is empty where the model could name one and does not, and None where it cannot. A `difference`, such as a
    radius, is not converted between scales with different zeros.
    """
    if not holds_quantity(value):
        return value
    if unit_of(value) is None:
        return [in_unit(entry, name, unit, difference=difference) for entry in _entries(value)]
    if unit:
        return _converted(value, name, unit, difference=difference)
    if str(unit_of(value)) in ("", "dimensionless"):
        return getattr(value, "magnitude", value)
    fact = f"{name} has the unit '{unit_of(value)}'"
    bare = "the bare number in the model's units, as with quantity.m_as(unit)"
    if unit is None:
        raise ModelError(f"{fact}, and no unit is known to convert it to. Give {bare}.")
    raise ModelError(
        f"{fact}, but the model names no unit for it. Name one in the plant's units= or the variable's unit=, "
        f"or give {bare}."
    )


def in_signal_units(
    value: Any, name: str, signals: Sequence[str], units: Mapping[str, str], *, difference: bool = False
) -> Any:
    """A vector over `signals`, or a table with a column for each, with every quantity in the unit of its signal."""
    if not holds_quantity(value):
        return value
    if len({units.get(signal, "") for signal in signals}) == 1:
        return in_unit(value, f"{name} for {listing(signals)}", units.get(signals[0], ""), difference=difference)
    parts = [value] * len(signals) if size_of(value) == 1 else _rows(value)
    if len(parts) == len(signals) and all(size_of(part) == 1 for part in parts):
        return [
            in_signal_units(part, name, [signal], units, difference=difference)
            for part, signal in zip(parts, signals, strict=True)
        ]
    if any(size_of(part) != len(signals) for part in parts):
        raise ModelError(f"{name} must have {count(len(signals), 'entry')} in each row ({listing(signals)}).")
    return [in_signal_units(row, name, signals, units, difference=difference) for row in parts]


def size_of(value: Any) -> int:
    """The number of entries, whether or not they have units."""
    if hasattr(value, "shape"):
        return math.prod(value.shape)
    return sum(map(size_of, value)) if isinstance(value, list | tuple) else 1


def negated(value: Any) -> Any:
    return [negated(entry) for entry in value] if isinstance(value, list | tuple) else -value


def arose_in_units(error: BaseException) -> bool:
    """Whether the error passed through a library of units."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__))
    return any(module.partition(".")[0] in _LIBRARIES for module in modules)


def _entries(value: Any) -> Sequence[Any]:
    """The entries of a container that could hold quantities."""
    if hasattr(value, "__array__") and getattr(value, "dtype", None) == np.dtype(object):
        return np.atleast_1d(value).tolist()
    return value if isinstance(value, Sequence) and not isinstance(value, str | bytes | range) else ()


def _rows(value: Any) -> Sequence[Any]:
    return _entries(value) if unit_of(value) is None else [value[i] for i in range(value.shape[0])]


def _converted(quantity: Any, name: str, unit: str, *, difference: bool) -> Any:
    given = unit_of(quantity)
    try:
        number = _number_in(quantity, unit)
        shifted = difference and _number_in(type(quantity)(0.0, given), unit) != 0
    except Exception as error:  # Each library has errors of its own, and more for a unit that it cannot read.
        raise ModelError(
            f"{name} has the unit '{given}', which does not convert to the model's unit {unit!r}: "
            f"{str(error).rstrip('.') or 'that is not a known unit'}. Correct either unit, or give the bare number."
        ) from None
    if shifted:
        raise ModelError(
            f"{name} is a difference, but its unit '{given}' and the model's unit {unit!r} have different zeros. "
            f"Give the bare number in {unit!r}."
        )
    return number


def _number_in(quantity: Any, unit: str) -> Any:
    if hasattr(quantity, "to_value"):  # astropy and unyt
        return quantity.to_value(unit)
    if not hasattr(quantity, "m_as"):
        raise TypeError("only the quantities of pint, astropy and unyt are converted")
    number = quantity.m_as(unit)
    # pint takes a radian for 1, and so 1 Hz for 1 rad/s. Its root units still show the radian.
    roots = {type(quantity)(1.0, side).to_root_units().units for side in (quantity.units, unit)}
    if len(roots) > 1:
        raise TypeError("one of them counts an angle and the other does not")
    return number
