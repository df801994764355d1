"""A design as a table."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from casccd.errors import listing
from casccd.loop.closed_loop import Loop
from casccd.modeling.parameters import Variable
from casccd.results.blocks import Cell, Table
from casccd.results.numbers import entries

# A value within this share of its range from a bound is on it, as far as an interior-point method can tell.
_ON_BOUND = 1e-5
_AT_BOUNDS = ", at its lower bound", ", at its upper bound"
_AT_LAST_CHOICES = ", the lowest choice", ", the highest choice"


def design_table(
    design: Mapping[str, Any], loop: Loop | None = None, title: str = "Design", digits: int | None = 7
) -> Table:
    """One row for each scalar, and for each row of a matrix. The loop adds units, and which bounds are reached."""
    variables = {} if loop is None else {variable.name: variable for variable in loop.design}
    rows: list[list[Cell]] = []
    for name, given in design.items():
        variable = variables.get(name)
        if isinstance(given, str):
            rows.append([name, given + _numbers_of_part(variable, given, digits)])
            continue
        value = np.asarray(given, dtype=float)
        unit, remark = "", ""
        if variable is not None:
            value, unit = value.reshape(variable.shape), variable.unit
            remark = "" if value.shape else _end_reached(variable, float(value))
        if value.ndim == 2 and min(value.shape) > 1:
            rows += [[f"{name}[{i}]", f"{entries(row, digits)} {unit}".rstrip()] for i, row in enumerate(value)]
        else:
            rows.append([name, f"{entries(value, digits)} {unit}".rstrip() + remark])
    return Table(title, ("", ""), rows)


def _end_reached(variable: Variable, value: float) -> str:
    if variable.upper == variable.lower:
        return ""
    near = 0.0 if variable.catalogue else _ON_BOUND * float(variable.upper - variable.lower)
    words = _AT_LAST_CHOICES if variable.catalogue else _AT_BOUNDS
    ends = zip(words, (variable.lower, variable.upper), strict=True)
    return next((remark for remark, end in ends if abs(value - end) <= near), "")


def _numbers_of_part(variable: Variable | None, label: str, digits: int | None) -> str:
    """' (k = 82000 N/m, price = 12)'."""
    catalogue = None if variable is None else variable.catalogue
    if catalogue is None or label not in catalogue.values:
        return ""
    numbers = zip(catalogue.numbers(label).items(), catalogue.units, strict=True)
    return f" ({listing([f'{name} = {entries(value, digits)} {unit}'.rstrip() for (name, value), unit in numbers])})"
