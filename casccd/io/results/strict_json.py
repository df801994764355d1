"""JSON that any parser reads: NaN and the infinities are written as strings."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any

from casccd.magnitudes import unit_of

NOT_FINITE = {"NaN": math.nan, "Infinity": math.inf, "-Infinity": -math.inf}


def plain(value: Any) -> Any:
    """The value in JSON's own types. A dataclass becomes an object of its public fields, and an array nested lists."""
    if hasattr(value, "tolist"):
        if unit_of(value) is not None:  # A list would lose the unit.
            return str(value)
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else json.dumps(value)
    if value is None or isinstance(value, int):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if dataclasses.is_dataclass(value):
        return {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value) if f.name[0] != "_"}
    return str(value)


def dumps(value: Any) -> str:
    """One document in ASCII, indented, with each row of numbers on one line. Every float round-trips."""
    return _laid_out(plain(value), "") + "\n"


def _laid_out(value: Any, indent: str) -> str:
    inner = indent + "  "
    if isinstance(value, dict) and value:
        rows, ends = [f"{json.dumps(key)}: {_laid_out(item, inner)}" for key, item in value.items()], "{}"
    elif isinstance(value, list) and any(isinstance(item, dict | list) and item for item in value):
        rows, ends = [_laid_out(item, inner) for item in value], "[]"
    else:
        return json.dumps(value, allow_nan=False)
    return f"{ends[0]}\n{inner}" + f",\n{inner}".join(rows) + f"\n{indent}{ends[1]}"
