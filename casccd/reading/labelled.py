"""A table whose rows have labels and whose headings are not known beforehand, such as a maker's list of parts."""

import itertools
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from casccd.arrays import Array
from casccd.errors import count, suggestion
from casccd.reading.cells import BadLine, is_number, read_numbers
from casccd.reading.rows import (
    DELIMITERS,
    PREAMBLE,
    TYPOGRAPHY,
    filled_rows,
    folded,
    headings_in,
    is_comment,
    split_unit,
)

# Headings of a column of labels, the likeliest first.
_LABELS = ("label", "part", "part_number", "part_no", "part_no.", "name", "designation", "model", "sku", "id")
# What stands under the labels' heading in a row of units.
_NO_UNIT = ("", "-", "[-]", "(-)", "unit", "units")
# Labels of a row that a spreadsheet worked out from the others.
_SUMMARIES = ("total", "totals", "sum", "subtotal", "grand_total", "average", "mean")
# A header has numbers within this many lines below it.
_LOOKAHEAD = 4

# $12, 12 € or 1.5 kg. A letter right after the digits is no unit: 22k may be 22,000, and 6204Z is a name.
_AMOUNT = re.compile(r"([$€£¥₹]) ?([-+.,\d].*)|([-+.,\d].*?)(?: ?([$€£¥₹%°])| ([^\d\s].*))")

_Row = tuple[int, list[str]]


@dataclass(frozen=True, eq=False)
class Labelled:
    """`numbers` and `units` have an entry for each column that was read, and `unread` says why any other was not."""

    labels: list[str]
    numbers: dict[str, Array]
    units: dict[str, str]
    unread: dict[str, str]


def read_labelled(text: str, wanted: Sequence[str] | None, decimal: str | None) -> Labelled:
    """The `wanted` columns, or else those that hold mostly numbers. Each of their cells must be a number."""
    lines = text.split("\n")
    header_line, delimiter, headings = _header(lines[:PREAMBLE])
    rows = _rows_below(lines, header_line, delimiter, headings)
    names, units = (list(part) for part in zip(*map(split_unit, headings), strict=True))
    key = _label_column(names, rows)
    if rows and _holds_units(rows[0][1], key):
        below = [split_unit(cell)[1] or cell for cell in rows.pop(0)[1]]
        units = [unit.strip("-") or above for unit, above in zip(below, units, strict=True)]
    if not rows:
        raise BadLine(header_line, "there are no rows below this header.")

    numbered = [line for line, _ in rows]
    columns = {i: [_plain(cells[i]) for _, cells in rows] for i, name in enumerate(names) if name}
    if key in columns and (folded(names[key]) in _LABELS or not all(map(is_number, columns[key]))):
        del columns[key]
    for i in columns.keys() - {key}:
        columns[i], units[i] = _without_unit(columns[i], units[i])
    read = [i for i, cells in columns.items() if _is_numeric(cells)]
    if wanted is not None:
        read = _named(wanted, {i: names[i] for i in columns}, header_line)
    for i, j in itertools.combinations(read, 2):
        if names[i] == names[j]:
            raise BadLine(header_line, f"two columns are named {names[i]!r}. Rename one.")
    labels = _labels(rows, key)
    # With no column of numbers, reading them all names the first cell that is none.
    cells = {names[i]: columns[i] for i in read or columns}
    try:
        numbers = read_numbers(cells, numbered, delimiter, decimal, 'decimal="{}"')
    except BadLine as error:
        if wanted is None and len(read) > 1:
            cause = error.cause.removesuffix(".")
            raise BadLine(error.line, f"{cause}. To read only some columns, name them in columns=.") from None
        raise
    return Labelled(
        labels=labels,
        numbers=numbers,
        units={names[i]: units[i] for i in read},
        unread={names[i]: _why_unread(cells, numbered) for i, cells in columns.items() if i not in read},
    )


def _header(lines: Sequence[str]) -> tuple[int, str, list[str]]:
    """The line, the delimiter and the headings of the first of the rows of text that look most like a header."""
    readings = []
    for delimiter in DELIMITERS:
        table = [(i, headings_in(_plain(line), delimiter)) for i, line in enumerate(lines) if line.strip()]
        plain = [cells for i, cells in table if not is_comment(lines[i])]
        passed = 0
        for i, cells in table:
            passed += not is_comment(lines[i])
            if len(cells) > 1 and any(cells[1:]) and not any(map(is_number, cells)):
                below = [row for row in plain[passed : passed + _LOOKAHEAD] if any(map(is_number, row))]
                fits = any(len(row) == len(cells) for row in below)
                # Spaces part the words of a title too, and a comment may have commas.
                score = fits, delimiter != " ", bool(below), not is_comment(lines[i]), sum(map(bool, cells))
                readings.append((score, (i + 1, delimiter, cells)))
    if not readings:
        raise BadLine(1, "there is no header. Name the labels and the columns in a first line, as in: label,k,price")
    return max(readings, key=lambda reading: reading[0])[1]


def _rows_below(lines: Sequence[str], header_line: int, delimiter: str, headings: list[str]) -> list[_Row]:
    """Each row with one cell for each heading. A header that is repeated on every page is left out."""
    width = len(headings)
    rows = []
    for line, cells in filled_rows(lines, header_line, delimiter):
        if any(cells[width:]):
            hint = " With decimal commas, part the columns by semicolons." * (delimiter == ",")
            raise BadLine(line, f"the row has {count(len(cells), 'cell')} but the header has {width}.{hint}")
        cells = (cells + [""] * width)[:width]
        if [_plain(cell) for cell in cells] != headings:
            rows.append((line, cells))
    return rows


def _label_column(names: Sequence[str], rows: Sequence[_Row]) -> int:
    """The column that is headed as one of labels, or else the first with a different text in each row, or the first."""
    headings = [folded(name) for name in names]
    for heading in _LABELS:
        if heading in headings:
            return headings.index(heading)
    for i in range(len(names)):
        column = [_plain(cells[i]) for _, cells in rows]
        if (
            not _is_numeric(_without_unit(column, "")[0])
            and all(column[1:])
            and (i == 0 or len(set(column)) == len(column))
        ):
            return i
    return 0


def _holds_units(cells: Sequence[str], key: int) -> bool:
    return cells[key].casefold() in _NO_UNIT and not any(is_number(_plain(cell)) for cell in cells)


def _labels(rows: Sequence[_Row], key: int) -> list[str]:
    lines: dict[str, int] = {}
    for line, cells in rows:
        label = _as_typed(cells[key])
        if not label:
            raise BadLine(line, "the row has no label.")
        if label in lines:
            raise BadLine(line, f"the label {label!r} is on line {lines[label]} too. Give each row its own.")
        if folded(label).rstrip(":") in _SUMMARIES or sum(map(bool, cells)) == 1 < len(cells) - 1:
            raise BadLine(
                line, f"{label[:40]!r} is no part with numbers of its own. Fill it in, or begin it with '# '."
            )
        lines[label] = line
    return list(lines)


def _as_typed(label: str) -> str:
    """The label as a keyboard writes what it looks like: with plain spaces, and each accent joined to its letter."""
    return unicodedata.normalize("NFC", re.sub("[\u00a0\u202f\u2009]", " ", label))


def _without_unit(cells: list[str], heading_unit: str) -> tuple[list[str], str]:
    """The bare numbers and their unit, if every cell has the same one and the heading has no other."""
    matches = [_AMOUNT.fullmatch(cell[:200]) for cell in cells]
    amounts = [(match[2] or match[3], match[1] or match[4] or match[5]) for match in matches if match]
    units = {unit for _, unit in amounts} | ({heading_unit} - {""})
    if len(amounts) == len(cells) and len(units) == 1 and all(is_number(number) for number, _ in amounts):
        return [number for number, _ in amounts], units.pop()
    return cells, heading_unit


def _named(wanted: Sequence[str], names: dict[int, str], header_line: int) -> list[int]:
    found = []
    for name in dict.fromkeys(wanted):
        exact = [i for i in names if names[i] == name]
        matches = exact or [i for i in names if folded(names[i]) == folded(name)]
        if not matches:
            raise BadLine(header_line, f"no column is named {name!r}. {suggestion(name, names.values())}")
        found += matches
    return found


def _is_numeric(cells: Sequence[str]) -> bool:
    """Whether at least half of what a column holds is numbers. The rest is then a fault, and not a remark."""
    numbers = sum(map(is_number, cells))
    return numbers > 0 and 2 * numbers >= sum(map(bool, cells))


def _why_unread(cells: Sequence[str], lines: Sequence[int]) -> str:
    for line, cell in zip(lines, cells, strict=True):
        if not is_number(cell):
            return f"on line {line} it holds {cell[:40]!r}, which is not a number"
    return "columns= leaves it out"


def _plain(text: str) -> str:
    return text.translate(TYPOGRAPHY)
