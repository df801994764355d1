"""Finds the header of a delimited text, and the cells of the columns that are asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from casccd.errors import count, listing, suggestion
from casccd.reading.cells import BadLine, is_number
from casccd.reading.rows import DELIMITERS, PREAMBLE, TYPOGRAPHY, filled_rows, folded, headings_in, split_unit

# Headings of a time column, the likeliest first, with the unit that each implies.
_TIMES = {
    f"{name}{'_' * bool(unit)}{unit}": unit
    for name in ("time", "elapsed_time", "timestamp", "time_stamp", "datetime", "t")
    for unit in ("", "s", "sec", "ms", "us", "ns", "min")
} | {"seconds": "s"}


@dataclass
class Column:
    position: int
    unit: str
    cells: list[str] = field(default_factory=list)


@dataclass
class Sheet:
    """`columns` has one entry for each name asked for. `lines` holds the line of each of their cells."""

    header_line: int
    delimiter: str
    headings: list[str]
    columns: dict[str, Column]
    time: Column | None
    lines: list[int] = field(default_factory=list)

    @property
    def used(self) -> list[Column]:
        return [*self.columns.values(), *([self.time] if self.time else [])]

    @property
    def ignored(self) -> list[str]:
        positions = {column.position for column in self.used}
        return [heading for i, heading in enumerate(self.headings) if heading and i not in positions]


def read_sheet(text: str, names: Sequence[str]) -> Sheet:
    lines = text.translate(TYPOGRAPHY).split("\n")
    sheet = _find_header(lines[:PREAMBLE], names)
    used, width = sheet.used, len(sheet.headings)
    needed = 0
    for line, cells in filled_rows(lines, sheet.header_line, sheet.delimiter):
        # The first row shows how far the numbers go. Remarks to their right may be left off.
        needed = needed or 1 + max([c.position for c in used] + [i for i, c in enumerate(cells) if is_number(c)])
        if any(cells[width:]) or len(cells) < needed:
            split = sheet.delimiter == "," and len(cells) > width
            hint = " With decimal commas, part the columns by semicolons." if split else ""
            raise BadLine(line, f"the row has {count(len(cells), 'cell')} but the header has {width}.{hint}")
        sheet.lines.append(line)
        for column in used:
            column.cells.append(cells[column.position])
    return sheet


def _find_header(lines: Sequence[str], names: Sequence[str]) -> Sheet:
    """The line that names the most columns. A title may name one too, so the last before any number wins a tie."""
    best: Sheet | None = None
    best_score, settled = (0, 0, 0), False
    for number, line in enumerate(lines, 1):
        readings = [_as_header(number, delimiter, headings_in(line, delimiter), names) for delimiter in DELIMITERS]
        sheet = max(readings, key=_score)
        if sheet.columns and (_score(sheet)[:2] > best_score[:2] or (_score(sheet) >= best_score and not settled)):
            best, best_score, settled = sheet, _score(sheet), False
        elif best is not None:
            settled = settled or any(map(is_number, headings_in(line, best.delimiter)))
            if settled and best_score[:2] == (len(names), 1):
                break
    if best is None:
        return _without_header(lines, names)
    for name in names:
        if name not in best.columns:
            raise _missing(name, best.header_line, best.ignored)
    taken = {column.position: folded(split_unit(best.headings[column.position])[0]) for column in best.used}
    for position, heading in enumerate(best.headings):
        if position not in taken and (heading in names or folded(split_unit(heading)[0]) in taken.values()):
            raise BadLine(best.header_line, f"two columns are named {split_unit(heading)[0]!r}. Rename one.")
    return best


def _score(sheet: Sheet) -> tuple[int, int, int]:
    # Spaces part the words of a title too, so they delimit only where they bring out more columns.
    return len(sheet.columns), int(sheet.time is not None), len(sheet.headings) if sheet.delimiter != " " else 0


def _as_header(line: int, delimiter: str, headings: list[str], names: Sequence[str]) -> Sheet:
    """Exact names are matched first, since 'f' and 'F', or 'd[0]' and 'd[1]', may be two signals."""
    free = dict(enumerate(headings))
    found: dict[str, Column] = {}
    spellings = [{(text, ""): i for i, text in free.items()}, {split_unit(text): i for i, text in free.items()}]
    for fold in (str, folded):
        for spelling in spellings:
            index = {fold(text): (i, unit) for (text, unit), i in spelling.items() if i in free}
            for name in names:
                if name not in found and (match := index.pop(fold(name), None)):
                    found[name] = Column(*match)
                    del free[match[0]]
    others = {folded(text): Column(i, unit) for (text, unit), i in spellings[1].items() if i in free}
    heading = next((heading for heading in _TIMES if heading in others), None)
    time = None if heading is None else Column(others[heading].position, others[heading].unit or _TIMES[heading])
    return Sheet(line, delimiter, headings, {name: found[name] for name in names if name in found}, time)


def _without_header(lines: Sequence[str], names: Sequence[str]) -> Sheet:
    """One bare column of numbers can only be the one signal. Anything else needs its names."""
    filled = [(number, line.strip()) for number, line in enumerate(lines, 1) if line.strip()]
    if len(names) == 1 and filled and is_number(filled[0][1]) and not any("," in line for _, line in filled):
        return Sheet(0, "\t", [names[0]], {names[0]: Column(0, "")}, None)
    above: tuple[int, list[str]] = (filled[0][0] if filled else 1, [])
    for number, line in filled:
        cells = max((headings_in(line, delimiter) for delimiter in DELIMITERS[:-1]), key=len)
        if cells and all(is_number(cell) for cell in cells if cell):
            break
        above = number, cells
    if above[1]:
        raise _missing(names[0], *above)
    raise BadLine(above[0], f"there is no header. Name the columns in a first line, such as: time,{','.join(names)}")


def _missing(name: str, line: int, headings: Sequence[str]) -> BadLine:
    others = [split_unit(heading)[0][:40] for heading in headings if heading]
    near = suggestion(name, others)
    hint = f" Rename {near[13:-1]} if it is that." if near.startswith("Did") else ""
    if not "".join([name, *others]).isascii():
        hint += " If these names look garbled, give the file's code page, such as --encoding cp1251."
    return BadLine(
        line, f"no column is named {name!r}. Other columns: {listing(list(map(repr, others))) or 'none'}.{hint}"
    )
