"""Tables and sentences that read the same in a terminal, in a notebook and in a report. A user's text stays text."""

import io
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    import jinja2
    from rich.console import RenderableType
    from rich.text import Text

Tone = Literal["good", "bad", "doubtful", "plain"]

_TERMINAL_STYLES = {"good": "bold green", "bad": "bold red", "doubtful": "bold yellow", "plain": ""}
_TEXT_WIDTH = 110
# Rows of a table that fit on a screen beside the rest of a summary.
SCREEN_ROWS = 12
_HTML = """\
{% macro cell(value) %}{% if value is string %}{{ value }}{% else %}\
<strong style="color: {{ colours[value.tone] }}">{{ value.text }}</strong>{% endif %}{% endmacro %}
{% for block in blocks %}
{% if block.rows is defined %}
<div class="casccd-table" style="overflow-x: auto">
{% if block.title %}<p class="title"><strong>{{ block.title }}</strong></p>{% endif %}
<table>
{% if block.columns | select | list %}<thead><tr>{% for name in block.columns %}\
<th style="text-align: {{ block.side(loop.index0) }}">{{ name }}</th>{% endfor %}</tr></thead>{% endif %}
<tbody>
{% for row in block.rows %}<tr>{% for value in row %}\
<td style="text-align: {{ block.side(loop.index0) }}">{{ cell(value) }}</td>{% endfor %}</tr>
{% endfor %}
</tbody></table></div>
{% if block.note %}<p class="note"><small>{{ block.note }}</small></p>{% endif %}
{% else %}
<p>{% if block.lead %}{{ cell(block.lead) }} {% endif %}{{ block.text }}</p>
{% endif %}
{% endfor %}"""
# Each can be read on a light and on a dark notebook.
_COLOURS = {"good": "#1a8a42", "bad": "#d6382f", "doubtful": "#b07000", "plain": "inherit"}


@dataclass(frozen=True)
class Marked:
    """Words that stand out."""

    text: str
    tone: Tone


Cell = str | Marked


@dataclass(frozen=True)
class Sentence:
    lead: Marked | None
    text: str


@dataclass(frozen=True)
class Table:
    """A column named in `numeric` is set flush right. The header is left out if every name is empty."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    numeric: Sequence[int] = ()
    note: str = ""

    def side(self, column: int) -> Literal["left", "right"]:
        return "right" if column in self.numeric else "left"

    def compact(self) -> "Table":
        """The table without the columns that are empty in every row."""
        kept = [i for i in range(len(self.columns)) if any(row[i] for row in self.rows)]
        return Table(
            self.title,
            [self.columns[i] for i in kept],
            [[row[i] for i in kept] for row in self.rows],
            [place for place, i in enumerate(kept) if i in self.numeric],
            self.note,
        )


Block = Sentence | Table


class Displayed(ABC):
    """A result that `print`, IPython and Jupyter show in full. Its `repr` stays one line."""

    @abstractmethod
    def _blocks(self) -> list[Block]: ...

    def __str__(self) -> str:
        return as_text(self._blocks())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return as_html(self._blocks())


def printable(text: str) -> str:
    """The text with its control characters spelt out, so that none reaches a terminal."""
    return "".join(char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in text)


def as_rich(blocks: Iterable[Block]) -> "RenderableType":
    from rich.console import Group
    from rich.padding import Padding
    from rich.table import Table as Grid
    from rich.text import Text

    parts: list[RenderableType] = []
    for block in blocks:
        if isinstance(block, Sentence):
            lead = [_styled(block.lead), Text(" ")] if block.lead else []
            parts += [Text.assemble(*lead, _styled(block.text)), Text()]
            continue
        grid = Grid(box=None, show_header=any(block.columns), header_style="dim", pad_edge=False)
        for i, name in enumerate(block.columns):
            grid.add_column(_styled(name), justify=block.side(i), overflow="fold")
        for row in block.rows:
            grid.add_row(*map(_styled, row))
        body: list[RenderableType] = [grid, Text(printable(block.note), style="dim")] if block.note else [grid]
        parts += [Text(printable(block.title), style="bold")] if block.title else []
        parts += [*(Padding.indent(part, 2) for part in body), Text()]
    return Group(*parts[:-1])


def as_text(blocks: Iterable[Block]) -> str:
    from rich.console import Console

    page = io.StringIO()
    console = Console(file=page, width=_TEXT_WIDTH, color_system=None, force_jupyter=False, legacy_windows=False)
    console.print(as_rich(blocks))
    return "\n".join(line.rstrip() for line in page.getvalue().splitlines())


def as_html(blocks: Iterable[Block]) -> str:
    return _template().render(blocks=list(blocks), colours=_COLOURS)


def _styled(cell: Cell) -> "Text":
    from rich.text import Text

    if isinstance(cell, str):
        return Text(printable(cell))
    return Text(printable(cell.text), style=_TERMINAL_STYLES[cell.tone])


@cache
def _template() -> "jinja2.Template":
    import jinja2

    return jinja2.Environment(autoescape=True, trim_blocks=True).from_string(_HTML)
