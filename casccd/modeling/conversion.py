"""Puts the sets and limits that were given as quantities into the units of the plant's signals."""

from collections.abc import Mapping, Sequence
from typing import Any

from casccd.magnitudes import in_unit
from casccd.sets import Box


def converted_set(given: Any, what: str, signals: Sequence[str], units: Mapping[str, str]) -> Any:
    """A Box over `signals`, or a dict of limits by name, in the signals' units. Anything else stays as it is."""
    if isinstance(given, Box):
        return given._in_units(what, signals, units)
    if isinstance(given, Mapping):
        return {name: _converted_limits(limits, what, name, units) for name, limits in given.items()}
    return given


def _converted_limits(limits: Any, what: str, name: str, units: Mapping[str, str]) -> Any:
    if isinstance(limits, Box):
        return limits._in_units(what, [name], units)
    return in_unit(limits, f"In {what}, a limit of {name!r}", units.get(name, ""))
