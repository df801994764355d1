"""Reads a JSON object as programs write it, and as people type it."""

import ast
import json
import re
import warnings
from pathlib import Path
from typing import Any

from casccd.errors import CasccdError
from casccd.reading.text import read_text

# Nobody types more than this, and Python's parser takes a hundred times a text's size in memory.
_LONGEST_TYPED = 1_000_000
_WORD_PROCESSOR = str.maketrans({"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'", "−": "-", "\u00a0": " "})
_STRING_OR_COMMENT = re.compile(r"""("(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')|(?://|\#)[^\n]*+|/\*(?s:.*?)(?:\*/|\Z)""")
_CONSTANTS = {"true": True, "false": False, "null": None}


def read_object(path: Path) -> dict[str, Any]:
    """The object in a file. It may have comments, trailing commas, single quotes and bare names, but no name twice."""
    text = read_text(path)
    if not text.strip():
        raise CasccdError(f"{path} is empty.")
    try:
        try:
            value = json.loads(text, object_pairs_hook=_unique)
        except json.JSONDecodeError as error:
            value = _typed(text, error)
    except CasccdError as error:
        raise CasccdError(f"{path}: {error}") from None
    except (RecursionError, ValueError):
        raise CasccdError(f"{path} nests too deeply, or holds a number with too many digits.") from None
    if not isinstance(value, dict):
        raise CasccdError(f'{path} must hold a JSON object, such as {{"k": 2.5, "K": [1, 2]}}.')
    return value


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in pairs:
        if name in found:
            raise CasccdError(f"{name!r} is given twice.")
        found[name] = value
    return found


def _typed(text: str, error: json.JSONDecodeError) -> Any:
    """What people add to JSON is nearly all Python's syntax for a literal. It is parsed, and never run."""
    line = error.lineno
    if len(text) <= _LONGEST_TYPED:
        bare = _STRING_OR_COMMENT.sub(lambda m: m[1] or "\n" * m[0].count("\n"), text.translate(_WORD_PROCESSOR))
        try:
            with warnings.catch_warnings(action="ignore"):
                return _literal(ast.parse(f"({bare}\n)", mode="eval").body)
        except (SyntaxError, MemoryError) as failure:
            line = max(line, getattr(failure, "lineno", None) or 0)
    lines = text.rstrip().split("\n")
    line = min(line, len(lines))
    hint = " Write decimals with a point, and no thousands." if re.search(r":\s*-?[\d.]+,\d", lines[line - 1]) else ""
    cause = error.msg.removesuffix(" at").lower() if line == error.lineno else "a value, a comma or a bracket is wrong"
    raise CasccdError(f"line {line} is not valid JSON ({cause}): {lines[line - 1].strip()[:80]!r}.{hint}")


def _literal(node: ast.expr | None) -> Any:
    match node:
        case ast.Dict(keys, values) if all(isinstance(key, ast.Constant | ast.Name) for key in keys):
            names = [key.id if isinstance(key, ast.Name) else str(_literal(key)) for key in keys]
            return _unique(list(zip(names, map(_literal, values), strict=True)))
        case ast.List(entries):
            return [_literal(entry) for entry in entries]
        case ast.Constant(int() | float() | str() | None as value):
            return value
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, ast.Constant(int() | float() as number)):
            return -number if isinstance(sign, ast.USub) else number
        case ast.Name(name) if name in _CONSTANTS:
            return _CONSTANTS[name]
    raise SyntaxError("not a literal", ("", getattr(node, "lineno", 1), 1, ""))
