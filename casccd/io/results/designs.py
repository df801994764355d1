"""A design in a file: a `result.json`, or an object of values typed by hand."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from casccd.errors import CasccdError, ModelError
from casccd.io.atomic import PathLike, as_path
from casccd.io.results.result_file import Origin, read_origin
from casccd.io.results.typed_json import read_object
from casccd.modeling.parameters import Design
from casccd.problem import Problem, loop_of


@dataclass(frozen=True)
class DesignFile:
    path: Path
    values: dict[str, Any]
    origin: Origin

    def design(self, problem: Problem) -> Design:
        """The values in the shapes of this problem's variables, if they fit it."""
        variables = loop_of(problem).design
        names = {variable.name for variable in variables}
        try:
            values = {name if name in names else name.strip(): value for name, value in self.values.items()}
            if len(values) < len(self.values):
                raise ModelError("a name is given twice, with other spaces around it.")
            numeric = names - {v.name for v in variables if v.catalogue and v.catalogue.columns}
            known = {name: _numbers(value, name) if name in numeric else value for name, value in values.items()}
            return variables.unpack(variables.pack(known))
        except ModelError as error:
            raise ModelError(f"{self.path}: {error}") from None


def read_design(path: PathLike) -> DesignFile:
    file = as_path(path)
    document = read_object(file)
    # A variable may be called "format" too, but then every value is a number or a list.
    if "format" in document and (len(document) == 1 or any(isinstance(v, dict | str) for v in document.values())):
        origin = read_origin(document, file)
        if not isinstance(document.get("design"), dict):
            raise CasccdError(f"{file} is damaged: 'design' must be an object of values.")
        return DesignFile(file, document["design"], origin)
    return DesignFile(file, document["design"] if isinstance(document.get("design"), dict) else document, Origin())


def _numbers(value: Any, name: str, depth: int = 0) -> Any:
    """Nested lists of finite floats. A number may stand in quotes."""
    if isinstance(value, list):
        if depth == 2:
            raise ModelError(f"{name!r} has more than two axes; a matrix has two.")
        return [_numbers(entry, name, depth + 1) for entry in value]
    try:
        if not isinstance(value, bool) and math.isfinite(number := float(value)):
            return number
    except (ValueError, TypeError, OverflowError):
        pass
    shown = "an object" if isinstance(value, dict) else json.dumps(value, ensure_ascii=False)[:40]
    hint = " Write it with a decimal point, and without thousands or a unit." if isinstance(value, str) else ""
    raise ModelError(f"{name!r} holds {shown}, which is not a finite number.{hint}")
