"""A sweep's points as a table, for a screen and for a CSV file."""

import csv
import io
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from casccd.errors import count, listing
from casccd.io.results.strict_json import plain
from casccd.io.results.trajectories import as_cell
from casccd.results.blocks import Block, Cell, Displayed, Marked, Sentence, Table, Tone
from casccd.results.numbers import number
from casccd.studies.points import FAILED, Point

_TONES: dict[str, Tone] = {"solved": "good", "infeasible": "bad", "stopped": "doubtful", FAILED: "doubtful"}
# What fits a screen: columns of the design, and different causes of failure.
_MOST_VARIABLES, _MOST_CAUSES = 3, 5


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Displayed):
    """`over` maps each swept knob to its values. `points` holds every combination, the last knob changing fastest."""

    over: Mapping[str, tuple[Any, ...]]
    points: tuple[Point, ...]

    def __repr__(self) -> str:
        return f"<Sweep of {', '.join(self.over)}: {self._tally()}>"

    def to_csv(self) -> str:
        """One row for each point. The cost, the design and the prices are empty unless the point is solved."""
        groups: dict[str, list[Mapping[str, Any]]] = {
            "knob": [point.knobs for point in self.points],
            "result": [{"status": point.status, "cost": point.cost} for point in self.points],
            "design": [design_entries(point) for point in self.points],
            "price": [_prices(point) for point in self.points],
            "note": [{"message": p.message, "file": p.file and "/".join(p.file.parts[-2:])} for p in self.points],
        }
        columns = [
            (group, name) for group, rows in groups.items() for name in {name: 0 for row in rows for name in row}
        ]
        shared = Counter(name for _, name in columns)
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(
            as_cell(f"{name} ({group})" if shared[name] > 1 and group in ("knob", "design") else name)
            for group, name in columns
        )
        for i in range(len(self.points)):
            writer.writerow(_cell(groups[group][i].get(name)) for group, name in columns)
        return text.getvalue()

    def _tally(self) -> str:
        seen = Counter(point.status for point in self.points)
        return ", ".join(f"{seen[status]:,} {status}" for status in _TONES if seen[status])

    def _blocks(self) -> list[Block]:
        designs = [design_entries(point) for point in self.points]
        shown = list({name: 0 for design in designs for name in design if "[" not in name})[:_MOST_VARIABLES]
        rows: list[list[Cell]] = [
            [
                *map(knob_text, point.knobs.values()),
                Marked(point.status, _TONES[point.status]),
                "" if point.cost is None else number(point.cost, digits=5),
                *(_shown(design.get(name, "")) for name in shown),
                listing(_active(point), 3),
            ]
            for point, design in zip(self.points, designs, strict=True)
        ]
        columns = (*self.over, "status", "cost", *shown, "active limits")
        numeric = [i for i in range(len(columns) - 1) if i != len(self.over)]
        causes = {point.message: point for point in reversed(self.points) if point.status == FAILED}
        failures = [
            Sentence(Marked(f"Failed at {knobs_text(point.knobs)}.", "doubtful"), message)
            for message, point in list(causes.items())[::-1][:_MOST_CAUSES]
        ]
        reused = sum(point.reused for point in self.points)
        tally = f"{count(len(self.points), 'point')}: {self._tally()}." + f" {reused:,} from an earlier run." * (
            reused > 0
        )
        return [Table("", columns, rows, numeric).compact(), *failures, Sentence(None, tally)]


def design_entries(point: Point) -> dict[str, float | str]:
    """'ks' or 'K[0, 2]', and its value or the label of its part, for a solved point."""
    design = point.solution.design if point.solution is not None and point.cost is not None else {}
    return {
        f"{name}{list(at) if at else ''}": value if isinstance(value, str) else float(entry)
        for name, value in design.items()
        for at, entry in np.ndenumerate(value)
    }


def knob_text(value: Any) -> str:
    return f"{value:.8g}" if isinstance(value, float) else str(value)


def knobs_text(knobs: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={knob_text(value)}" for name, value in knobs.items())


def _shown(entry: float | str) -> str:
    return entry if isinstance(entry, str) else number(entry, digits=5)


def _priced(point: Point) -> list[tuple[str, float]]:
    prices = point.solution.prices if point.solution is not None and point.cost is not None else ()
    return [(price.name, price.saving) for price in prices if price.kind != "return"]


def _active(point: Point) -> list[str]:
    return sorted(dict(_priced(point)))


def _prices(point: Point) -> dict[str, float]:
    """What the cost falls by for each unit that a limit is loosened by, on all its active sides."""
    priced = _priced(point)
    return {f"price of {name}": sum(saving for other, saving in priced if other == name) for name, _ in priced}


def _cell(value: Any) -> Any:
    return value if value is None or isinstance(value, int | float) else as_cell(str(plain(value)))
