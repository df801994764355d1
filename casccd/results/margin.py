"""The room left at a limit, in the user's names, signs and units."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from casccd.results.blocks import SCREEN_ROWS, Cell, Marked, Table
from casccd.results.numbers import amount, number


@dataclass(frozen=True)
class Margin:
    """The room left at one side of one limit, where there is least, in the signal's own units.

    `margin` is `bound − value` for the upper side and `value − bound` for the lower: negative means over the limit.
    `step` is None for a constraint on the design alone, and for a bound on all steps past those computed. `time` is
    set where the value belongs to an instant. `reached`, where the tube is an enclosure, is the nearest that any
    trajectory was found to come.
    """

    name: str
    side: str
    step: int | None
    bound: float
    value: float
    margin: float
    unit: str = ""
    time: float | None = None
    reached: float | None = None


def margin(
    name: str,
    side: str,
    value: float,
    bound: float,
    *,
    step: int | None = None,
    unit: str = "",
    time: float | None = None,
    reached: float = np.nan,
) -> Margin:
    """The margin of value ≤ bound, where a lower side holds both negated. A NaN leaves no room."""
    sign = 1.0 if side == "upper" else -1.0
    undefined = np.isnan(value) or np.isnan(bound)
    return Margin(
        name=name,
        side=side,
        step=step,
        bound=sign * float(bound) + 0.0,
        value=sign * float(value) + 0.0,
        margin=-np.inf if undefined else float(bound) - float(value),
        unit=unit,
        time=time,
        reached=sign * float(reached) if np.isfinite(reached) else None,
    )


def excess_sentence(over: Margin, verb: str = "reaches") -> str:
    """'force' reaches 5,210 N at step 0, past its upper limit of 4,000 N by 1,210 N."""
    when = "" if over.step is None else f" at step {over.step}"
    when += "" if over.time is None else f" (t = {over.time:.6g})"
    return (
        f"{over.name!r} {verb} {amount(over.value, over.unit, 8)}{when}, past its {over.side} limit of "
        f"{amount(over.bound, over.unit, 8)} by {amount(-over.margin, over.unit, 3)}"
    )


def share(room: Margin) -> float:
    """The margin as a share of the limit's size."""
    size = abs(room.bound) or abs(room.value)
    return room.margin / size if 0 < size < np.inf else room.margin


def margin_table(title: str, margins: Sequence[Margin], most: int = SCREEN_ROWS) -> Table:
    """The tightest first. The two sides of a limit share a row where they are mirror images."""
    rows: list[list[Cell]] = []
    for room, mirrored in sorted(_unmirrored(margins), key=lambda pair: share(pair[0])):
        sign = "±" if mirrored else ""
        relation = "within ±" if mirrored else "≤ " if room.side == "upper" else "≥ "
        left = number(room.margin, room.unit, 3)
        rows.append(
            [
                room.name,
                relation + number(room.bound, room.unit),
                sign + number(room.value, room.unit),
                "" if room.reached is None else sign + number(room.reached, room.unit),
                left if room.margin >= 0 else Marked(left, "bad"),
                "" if room.step is None else f"{room.step:,}",
            ]
        )
    hidden = len(rows[most:])
    note = f"… and {hidden:,} with more room." if hidden else ""
    worst = "proved" if any(room.reached is not None for room in margins) else "worst"
    columns = ("", "limit", worst, "reached", "margin", "step")
    return Table(title, columns, rows[:most], numeric=range(2, 6), note=note).compact()


def _unmirrored(margins: Sequence[Margin]) -> Iterator[tuple[Margin, bool]]:
    """Each margin, less the lower sides that only repeat an upper one, and whether it stands for both."""

    def key(room: Margin) -> tuple[Any, ...]:
        sign = 1.0 if room.side == "upper" else -1.0
        reached = None if room.reached is None else number(sign * room.reached)
        return room.name, room.step, sign * room.bound, number(sign * room.value), reached, room.margin >= 0

    uppers, lowers = (
        {key(room) for room in margins if room.side == side and room.bound and room.value * room.bound >= 0}
        for side in ("upper", "lower")
    )
    for room in margins:
        mirrored = key(room) in uppers and key(room) in lowers
        if room.side == "upper" or not mirrored:
            yield room, mirrored
