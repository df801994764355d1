"""The rows and the headings of a delimited text."""

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence

from casccd.reading.cells import BadLine

# A tie goes to the first. A header of one column has no delimiter, so a comma below it is a decimal mark.
DELIMITERS = ("\t", ";", ",", "|", " ")
# How far down a header may be. Loggers write a few dozen lines of settings above it.
PREAMBLE = 500
_WITH_UNIT = re.compile(r"(.*?)[\s_/]*(?:\[([^\[\]]*)\]|\(([^()]*)\)|\{([^{}]*)\})")
# A spreadsheet's #N/A or #### is a broken value, and no comment.
_COMMENT = re.compile(r"\s*(?:#+\s+\w|#[a-z]|#\s*$|//|%\s)")
TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": "", "\ufeff": ""}
    | dict(zip("（）［］", "()[]", strict=True))
)


def split_unit(heading: str) -> tuple[str, str]:
    """('force', 'N') from 'force [N]' or 'force (N)'."""
    match = _WITH_UNIT.fullmatch(heading[:200])
    return (match[1], (match[2] or match[3] or match[4] or "").strip()) if match else (heading, "")


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def filled_rows(lines: Sequence[str], skip: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The line and the cells of each row that holds anything."""
    kept = ("\n" if is_comment(line) else f"{_spaced(line, delimiter)}\n" for line in lines[skip:])
    reader = csv.reader(kept, delimiter=delimiter, skipinitialspace=True)
    line = skip + 1
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                # A quote that is never closed would swallow the rest of the file.
                if reader.line_num + skip == len(lines) > line and "\n" in row[-1].strip():
                    raise csv.Error
                yield line, cells
            line = skip + reader.line_num + 1
    except csv.Error:
        raise BadLine(line, "a quote is not closed, or a cell is far too long.") from None


def _spaced(line: str, delimiter: str) -> str:
    return " ".join(line.split()) if delimiter == " " else line


def headings_in(line: str, delimiter: str) -> list[str]:
    line = _spaced(line.lstrip("#% "), delimiter)
    if delimiter == " ":  # A unit belongs to the name before it.
        line = re.sub(r" (?=[\[(])", "", line)
    try:
        return [
            cell.strip().strip("'") for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error:
        return []


def folded(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).casefold().strip())
