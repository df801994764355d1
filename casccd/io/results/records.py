"""Turns parsed JSON back into dataclasses, guided by their annotations."""

import dataclasses
import functools
import reprlib
import types
import typing
from collections.abc import Collection, Mapping
from enum import Enum
from typing import Any, Literal

import numpy as np

from casccd.errors import CasccdError
from casccd.io.results.strict_json import NOT_FINITE
from casccd.modeling.parameters import Design

_WORDS = {int: "a whole number", bool: "true or false", str: "text"}
_hints = functools.cache(typing.get_type_hints)


def restore(kind: Any, value: Any, where: str, parts: Collection[str] = ()) -> Any:
    """`value` as a `kind`. A field that is absent takes its default, and one that is unknown is passed over.

    In a design, the variables named in `parts` hold labels.
    """
    origin, arguments = typing.get_origin(kind) or kind, typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        return None if value is None and type(None) in arguments else restore(arguments[0], value, where)
    if kind == Design:
        items = _expect(dict, "an object", value, where).items()
        return {name: _design_value(item, f"{where}.{name}", is_label=name in parts) for name, item in items}
    if dataclasses.is_dataclass(kind):
        return _record(kind, _expect(dict, "an object", value, where), where, parts)
    if origin in (Mapping, dict):
        items = _expect(dict, "an object", value, where).items()
        return {key: restore(arguments[1], item, f"{where}.{key}") for key, item in items}
    if origin is tuple:
        items = enumerate(_expect(list, "a list", value, where))
        return tuple(restore(arguments[0], item, f"{where}[{i}]", parts) for i, item in items)
    if origin is Literal or (isinstance(kind, type) and issubclass(kind, Enum)):
        choices = arguments or tuple(kind)
        if value not in choices:
            raise _mismatch(" or ".join(repr(str(choice)) for choice in choices), value, where)
        return choices[choices.index(value)]
    if origin is np.ndarray:
        return _array(value, where)
    if kind is float:
        return _number(value, where)
    if kind is int and type(value) is float and value.is_integer():  # Tools without integers write 20.0.
        return int(value)
    if kind is Any:
        return NOT_FINITE.get(value, value) if isinstance(value, str) else value
    return _expect(kind, _WORDS[kind], value, where)


def _design_value(value: Any, where: str, *, is_label: bool) -> Any:
    if is_label:
        return restore(str, value, where)
    array = _array(value, where)
    return array if array.ndim else float(array)


def _record(kind: Any, given: dict[str, Any], where: str, parts: Collection[str]) -> Any:
    fields = {}
    for field in dataclasses.fields(kind):
        place = f"{where}.{field.name}".lstrip(".")
        if field.name in given and field.name[0] != "_":
            fields[field.name] = restore(_hints(kind)[field.name], given[field.name], place, parts)
        elif field.default is field.default_factory is dataclasses.MISSING:
            raise CasccdError(f"{place!r} is missing.")
    return kind(**fields)


def _number(value: Any, where: str) -> float:
    if isinstance(value, str) and value in NOT_FINITE:
        return NOT_FINITE[value]
    if type(value) is float or (type(value) is int and value.bit_length() < 1024):
        return float(value)
    raise _mismatch("a number", value, where)


def _array(value: Any, where: str) -> Any:
    def numbers(item: Any, depth: int) -> Any:
        return [numbers(entry, depth - 1) for entry in item] if depth and type(item) is list else _number(item, where)

    try:
        return np.array(numbers(value, 2), dtype=float)
    except ValueError:
        raise CasccdError(f"The rows of {where!r} do not all have the same length.") from None


def _expect(kind: type, wanted: str, value: Any, where: str) -> Any:
    if type(value) is not kind:
        raise _mismatch(wanted, value, where)
    return value


def _mismatch(wanted: str, value: Any, where: str) -> CasccdError:
    return CasccdError(f"{where!r} must be {wanted}, not {reprlib.repr(value)}.")
