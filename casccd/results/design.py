"""A design as a table."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from casccd.loop.closed_loop import Loop
from casccd.results.blocks import Cell, Table
from casccd.results.numbers import entries

# A value within this share of its range from a bound is on it, as far as an interior-point method can tell.
_ON_BOUND = 1e-5


def design_table(
    design: Mapping[str, Any], loop: Loop | None = None, title: str = "Design", digits: int | None = 7
) -> Table:
    """One row for each scalar, and for each row of a matrix. The loop adds units, and which bounds are reached."""
    variables = {} if loop is None else {variable.name: variable for variable in loop.design}
    rows: list[list[Cell]] = []
    for name, given in design.items():
        variable, value = variables.get(name), np.asarray(given, dtype=float)
        unit, remark = "", ""
        if variable is not None:
            value, unit = value.reshape(variable.shape), variable.unit
            if not value.shape and (span := variable.upper - variable.lower) > 0:
                ends = {", at its lower bound": variable.lower, ", at its upper bound": variable.upper}
                remark = next((words for words, end in ends.items() if abs(value - end) <= _ON_BOUND * span), "")
        if value.ndim == 2 and min(value.shape) > 1:
            rows += [[f"{name}[{i}]", f"{entries(row, digits)} {unit}".rstrip()] for i, row in enumerate(value)]
        else:
            rows.append([name, f"{entries(value, digits)} {unit}".rstrip() + remark])
    return Table(title, ("", ""), rows)
