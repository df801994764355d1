"""The numbers in a table's cells, whichever way their locale writes them."""

import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from casccd.arrays import Array
from casccd.errors import CasccdError


def _number(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d++|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _number(".", ","), ",": _number(",", ".")}
_AS_PYTHON = {
    mark: str.maketrans({mark: ".", "d": "e", "D": "e"} | dict.fromkeys(f"{group} '’")) for mark, group in (".,", ",.")
}
_CLOCK = re.compile(r"(?:(\d{1,6}):)?(\d{1,2}):(\d\d(?:[.,]\d+)?)", re.ASCII)
_MARKS = {".": "point", ",": "comma"}


class BadLine(CasccdError):
    """A fault at one line of a file, whose name the caller adds."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def read_numbers(
    columns: dict[str, list[str]], lines: Sequence[int], delimiter: str, decimal: str | None, option: str
) -> dict[str, Array]:
    """Each column's numbers. One decimal mark serves the whole table; it is `decimal`, or the one that fits.

    `option` is how a user gives the mark, with {} in its place.
    """
    misfits = {mark: _first_misfit(columns, mark) for mark in decimal or ".,"}
    fitting = [mark for mark, misfit in misfits.items() if misfit is None]
    if not fitting:
        mark, (row, name) = max(((m, at) for m, at in misfits.items() if at), key=lambda pair: pair[1][0])
        raise BadLine(lines[row], _fault(name, columns[name][row], mark, option if decimal else ""))
    mark = fitting[0] if len(fitting) == 1 else _customary_mark(columns, lines, delimiter, option)
    texts = {name: "\n".join(cells).translate(_AS_PYTHON[mark]) for name, cells in columns.items()}
    numbers = {name: np.array(text.split("\n"), dtype=float) for name, text in texts.items()}
    for name, values in numbers.items():
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            raise BadLine(lines[row], f"{name!r} is {columns[name][row][:40]!r}, which is too large.")
    return numbers


def read_clock(cells: Sequence[str], lines: Sequence[int]) -> Array:
    """Seconds, from times such as 12:00:01.25 or 2025-03-01T12:00:01.25."""
    seconds = np.zeros(len(cells))
    for row, cell in enumerate(cells):
        try:
            if _CLOCK.fullmatch(cells[0]) and (clock := _CLOCK.fullmatch(cell)):
                seconds[row] = 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
            else:
                seconds[row] = (datetime.fromisoformat(cell) - datetime.fromisoformat(cells[0])).total_seconds()
        except (ValueError, TypeError):
            wanted = "Give seconds, 12:00:01.25 or 2025-03-01T12:00:01.25, the same way on every line."
            raise BadLine(lines[row], f"the time {cell[:40]!r} cannot be read. {wanted}") from None
    return seconds


def _first_misfit(columns: dict[str, list[str]], mark: str) -> tuple[int, str] | None:
    fits = _NUMBER[mark].fullmatch
    rows = {name: next((i for i, cell in enumerate(cells) if not fits(cell)), None) for name, cells in columns.items()}
    return min(((row, name) for name, row in rows.items() if row is not None), default=None)


def _fault(name: str, cell: str, mark: str, option: str) -> str:
    if not cell:
        return f"{name!r} has no value."
    if is_number(cell):
        source = f"{option.format(mark)} asks for" if option else "the file's other numbers have"
        return f"{name!r} is {cell[:40]!r}, but {source} a decimal {_MARKS[mark]}."
    return f"{name!r} is {cell[:40]!r}, which is not a number."


def _customary_mark(columns: dict[str, list[str]], lines: Sequence[int], delimiter: str, option: str) -> str:
    """Where every mark has three digits after it, it may be a decimal mark or part the thousands."""
    customary = "," if delimiter == ";" else "."
    other = "." if customary == "," else ","
    for name, cells in columns.items():
        for line, cell in zip(lines, cells, strict=True):
            if other in cell:
                raise BadLine(
                    line,
                    f"{name!r} is {cell!r}, which may mean {cell.replace(',', '.')} or {cell.replace(other, '')}, and "
                    "no other number in the file settles it. "
                    f"Give the decimal mark: {option.format('.')} or {option.format(',')}",
                )
    return customary
