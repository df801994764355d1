"""Recorded disturbances."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from casccd.arrays import Array
from casccd.errors import CasccdError, ModelError, count, listing
from casccd.io.atomic import PathLike, as_path
from casccd.io.recordings.delimited import Column, Sheet, read_sheet
from casccd.io.recordings.resampling import resample
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instances
from casccd.problem import Problem, loop_of, require_problem
from casccd.reading.cells import BadLine, is_number, read_clock, read_numbers
from casccd.reading.rows import split_unit
from casccd.reading.text import read_text
from casccd.reading.units import conversion
from casccd.results.numbers import amount
from casccd.sets import ConvexSet

# An interval this many times the usual one is a dropout, and not jitter.
_GAP = 10


@dataclass(frozen=True, eq=False)
class Recording:
    """`values` has one row for each step. `notes` say how the file was read, and `warnings` what to beware of."""

    values: Array
    inside: bool
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def read_disturbance(
    path: PathLike,
    problem: Problem,
    design: Mapping[str, Any] | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Array:
    """The disturbance in a CSV file, with one row for each step, as `simulate` takes it.

    Columns are found by the plant's names. With a `time` column, each row holds until the next, and each step takes
    the mean over its interval. It warns if the recording leaves the disturbance set, where no proof covers it.

    Parameters
    ----------
    design
        Needed only where the disturbance set depends on design variables.
    decimal, encoding
        "." or ",", and a code page such as "cp1251", for a file that does not show which it has.
    """
    recording = read_recording(path, problem, design, decimal, encoding)
    for warning in recording.warnings:
        warnings.warn(warning, stacklevel=2)
    return recording.values


def read_recording(
    path: PathLike, problem: Problem, design: Mapping[str, Any] | None, decimal: str | None, encoding: str | None
) -> Recording:
    require_problem(problem)
    file, loop, names = as_path(path), loop_of(problem), problem.plant.disturbances
    if not names:
        raise ModelError("The plant has no disturbances, so there is nothing to read for it. Give it an E.")
    if decimal not in (None, ".", ","):
        raise CasccdError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    allowed = loop.disturbance_set
    if allowed._is_symbolic:
        allowed = Instances(loop)(loop.design.pack(design)).disturbance_set
    units = [problem.plant.units.get(name, "") for name in names]
    try:
        sheet = read_sheet(read_text(file, encoding), names)
        time, rows = _numbers(sheet, units, decimal)
    except BadLine as error:
        raise CasccdError(f"{file}, {error}") from None
    dt = loop.dt
    values = rows if time is None else resample(time, rows, dt)
    if not len(values):
        raise CasccdError(f"{file} covers less than half a step of {dt:g} s. Check the unit of its time column.")
    notes = []
    if time is None and sheet.ignored:
        unread = listing([repr(heading) for heading in sheet.ignored])
        notes.append(f"No column is named 'time', so each row is one step of {dt:g} s. Not read: {unread}.")
    elif not np.array_equal(values, rows):
        notes.append(f"{count(len(rows), 'row')} became {count(len(values), 'step')} of {dt:g} s, by each step's mean.")
    outside = [*_outside(allowed, rows, sheet, units), *_too_fast(loop, values)]
    return Recording(values, not outside, tuple(notes), (*outside, *_gaps(time, sheet.lines)))


def _numbers(sheet: Sheet, units: Sequence[str], decimal: str | None) -> tuple[Array | None, Array]:
    """The times in seconds, if there are any, and the rows in the model's units."""
    wanted = [*units, *["s"] * (sheet.time is not None)]
    _take_unit_row(sheet, wanted)
    if not sheet.lines:
        raise BadLine(sheet.header_line, "there are no rows below this header.")
    columns = {sheet.headings[column.position]: column for column in sheet.used}
    clock = sheet.time if sheet.time is not None and ":" in sheet.time.cells[0] else None
    cells = {heading: column.cells for heading, column in columns.items() if column is not clock}
    numbers = read_numbers(cells, sheet.lines, sheet.delimiter, decimal, "--decimal {}")
    table = np.empty((len(sheet.lines), len(wanted)))
    for values, (heading, column), unit in zip(table.T, columns.items(), wanted, strict=True):
        if column is clock:
            values[:] = read_clock(column.cells, sheet.lines)
        else:
            with np.errstate(over="ignore"):
                values[:] = numbers[heading] * _factor(sheet, column, unit)
    for row in np.flatnonzero((np.abs(table) > 1e300).any(axis=1)):
        raise BadLine(sheet.lines[row], "a number is too large to compute with.")
    if sheet.time is None:
        return None, table
    for row in np.flatnonzero(np.diff(table[:, -1]) <= 0):
        earlier, later = sheet.time.cells[row : row + 2]
        raise BadLine(sheet.lines[row + 1], f"the time goes from {earlier} to {later}, but it must increase.")
    return table[:, -1], table[:, :-1]


def _take_unit_row(sheet: Sheet, wanted: Sequence[str]) -> None:
    """Loggers often give the units in a row of their own. Any other text there is a broken value, and stays."""
    firsts = [column.cells[0] for column in sheet.used if column.cells]
    units = [split_unit(cell)[1] or cell for cell in firsts]
    if any(map(is_number, units)) or not any(
        unit != cell or (unit and conversion(unit, target))
        for cell, unit, target in zip(firsts, units, wanted, strict=False)
    ):
        return
    del sheet.lines[0]
    for column, unit in zip(sheet.used, units, strict=True):
        column.unit = unit.strip("-") or column.unit
        del column.cells[0]


def _factor(sheet: Sheet, column: Column, unit: str) -> float:
    factor = conversion(column.unit, unit) if column.unit and unit else 1.0
    if factor is None:
        name = split_unit(sheet.headings[column.position])[0]
        raise BadLine(
            sheet.header_line,
            f"{name!r} is in {column.unit[:40]!r}, which casccd cannot convert to the model's {unit!r}. "
            f"Convert the column, or if the two are the same, write [{unit}].",
        )
    return factor


def _outside(allowed: ConvexSet, rows: Array, sheet: Sheet, units: Sequence[str]) -> list[str]:
    with np.errstate(all="ignore"):
        outside = np.flatnonzero(~allowed.contains(rows))
        if not outside.size:
            return []
        lower, upper = allowed.bounds()
        excess = np.maximum(rows - upper, lower - rows)[outside] / np.where(upper > lower, upper - lower, 1.0)
    worst, i = divmod(int(np.argmax(excess)), len(units))
    peak = ""
    if excess[worst, i] > 0:
        peak = (
            f" {list(sheet.columns)[i]!r} reaches {amount(rows[outside[worst], i], units[i])} at line "
            f"{sheet.lines[outside[worst]]}, and the set spans {amount(lower[i])} to {amount(upper[i], units[i])}."
        )
    return [
        f"The recording leaves the disturbance set in {outside.size:,} of {count(len(rows), 'row')}, first at line "
        f"{sheet.lines[outside[0]]}.{peak} The proof does not cover this run."
    ]


def _too_fast(loop: Loop, values: Array) -> list[str]:
    if loop.pace is None:
        return []
    broken = loop.pace.too_fast(values)
    if not broken.any():
        return []
    step, i = np.argwhere(broken)[0]
    channel = loop.pace.channels[i]
    rate = (values[step + 1, channel] - values[step, channel]) / loop.dt
    steps = count(int(broken.any(axis=1).sum()), "step")
    return [
        f"The recording changes faster than disturbance_rate_set allows in {steps}, "
        f"first at step {step + 1:,}, where {loop.plant.disturbances[channel]!r} has the rate {amount(rate)}. "
        "The proof does not cover this run."
    ]


def _gaps(time: Array | None, lines: Sequence[int]) -> list[str]:
    if time is None or len(time) < 3:
        return []
    intervals = np.diff(time)
    row = int(np.argmax(intervals))
    if intervals[row] <= _GAP * np.median(intervals):
        return []
    return [f"The recording has a gap of {intervals[row]:.6g} s after line {lines[row]}, whose values hold through it."]
