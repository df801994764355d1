"""A model's knobs: the keyword arguments of its `problem()`, and their values as typed on a command line."""

import ast
import contextlib
import inspect
import math
import re
import types
import typing
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from casccd.errors import ModelError, listing, suggestion

_FLAGS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
_WANTED = {bool: "true or false", int: "a whole number", float: "a finite number", list: "a list such as [1, 2]"}
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+")
# What a knob may hold when its model does not say.
_ANYTHING = (int, float, bool, type(None), list, str)


class Knobs:
    """The knobs of one `problem` function."""

    def __init__(self, function: Callable[..., Any], model: str) -> None:
        parameters = inspect.signature(function).parameters.values()
        self._model = model
        self._open = any(p.kind is p.VAR_KEYWORD for p in parameters)
        self._named = {p.name: p for p in parameters if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD)}
        self._hints = {name: p.annotation for name, p in self._named.items() if p.annotation is not p.empty}
        with contextlib.suppress(Exception):  # Annotations that do not resolve leave the default to decide.
            self._hints = typing.get_type_hints(function)

    @property
    def defaults(self) -> dict[str, Any]:
        return {name: p.default for name, p in self._named.items() if p.default is not p.empty}

    def takes(self, name: str) -> bool:
        return self._open or name in self._named

    def require_known(self, name: str) -> None:
        if not self.takes(name):
            raise ModelError(f"{self._model} has no knob {name!r}. {suggestion(name, self._named)}")

    def require_complete(self, values: Mapping[str, Any]) -> None:
        for name in values:
            self.require_known(name)
        missing = [name for name in self._named if name not in self.defaults and name not in values]
        if missing:
            raise ModelError(f"{self._model} has no default for {listing(missing)}. Set it: --set {missing[0]}=VALUE.")

    def parse(self, assignments: Iterable[str]) -> dict[str, Any]:
        """The values of texts such as "stroke=0.04"."""
        values: dict[str, Any] = {}
        for assignment in assignments:
            name, equals, text = (part.strip() for part in assignment.partition("="))
            if not (name and equals):
                raise ModelError(f"--set needs KNOB=VALUE, not {assignment!r}. {suggestion(name, self._named)}")
            if name in values:
                raise ModelError(f"The knob {name!r} is set twice.")
            values[name] = self.value(name, text)
        return values

    def value(self, name: str, text: str) -> Any:
        """The text as the type that the knob's annotation asks for, or else the type of its default."""
        self.require_known(name)
        kinds, choices = self._kinds(name)
        for choice in choices:
            if text == str(choice):
                return choice
        for kind in kinds:
            with contextlib.suppress(ValueError, KeyError, SyntaxError, TypeError, RecursionError, MemoryError):
                value = _READERS[kind](text)
                return tuple(value) if kind is list and isinstance(self.defaults.get(name), tuple) else value
        wanted = [_WANTED.get(kind, "none") for kind in kinds if kind is not int or float not in kinds]
        hint = " Write decimals with a point." if _DECIMAL_COMMA.fullmatch(text) else ""
        raise ModelError(
            f"The knob {name!r} must be {' or '.join([*wanted, *map(repr, choices)])}, not {text!r}.{hint}"
        )

    def _kinds(self, name: str) -> tuple[list[type], list[Any]]:
        """The types to try, in order, and the values of any Literal."""
        hint, default = self._hints.get(name), self.defaults.get(name)
        options = typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, types.UnionType) else (hint,)
        choices = [c for o in options if typing.get_origin(o) is typing.Literal for c in typing.get_args(o)]
        given = [list if (kind := typing.get_origin(o) or o) is tuple else kind for o in options]
        kinds = [kind for kind in _ANYTHING if kind in given]
        if kinds or choices:
            return kinds, choices
        if isinstance(default, bool | str):
            return [bool if isinstance(default, bool) else str], []
        if isinstance(default, int | float):  # Without an annotation, force=4000 does not mean whole newtons.
            return [int, float] if isinstance(default, int) else [float], []
        return [list] if isinstance(default, list | tuple) else list(_ANYTHING), []


def finite_number(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def _whole(text: str) -> int:
    if not (value := finite_number(text)).is_integer():
        raise ValueError(text)
    return int(text) if text.lstrip("+-").isdigit() else int(value)


def _sequence(text: str) -> list[Any]:
    def plain(item: Any) -> Any:
        if isinstance(item, list | tuple):
            return [plain(entry) for entry in item]
        if not isinstance(item, int | float | str) or (isinstance(item, float) and not math.isfinite(item)):
            raise ValueError(text)
        return item

    if not text.startswith(("[", "(")):  # Bare, 0,5 is as likely a decimal comma as two numbers.
        raise ValueError(text)
    with warnings.catch_warnings(action="ignore"):
        value = plain(ast.literal_eval(text))
    return value if isinstance(value, list) else [value]


_READERS: dict[type, Callable[[str], Any]] = {
    int: _whole,
    float: finite_number,
    bool: lambda text: _FLAGS[text.lower()],
    type(None): lambda text: {"none": None, "null": None}[text.lower()],
    list: _sequence,
    str: str,
}
