"""What a report follows over time: the loop's signals, and the combinations of them that have limits."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from casccd.arrays import Array
from casccd.loop.evaluator import Evaluator
from casccd.problem import Problem, loop_of
from casccd.results.numbers import number
from casccd.results.trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class Quantity:
    """`row`·s over the loop's signals s, and its limits at one design."""

    name: str
    unit: str
    row: Array
    lower: float = -np.inf
    upper: float = np.inf

    @property
    def limits(self) -> list[float]:
        return [end for end in (self.lower, self.upper) if np.isfinite(end)]

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def limits_in_words(self) -> str:
        if len(self.limits) < 2:
            return "".join(f"{'≤' if end == self.upper else '≥'} {number(end, self.unit)}" for end in self.limits)
        if self.lower == -self.upper:
            return f"within ±{number(self.upper, self.unit)}"
        return f"{number(self.lower)} to {number(self.upper, self.unit)}"

    def is_of_state(self, problem: Problem) -> bool:
        return not self.row[len(problem.plant.states) :].any()

    def along(self, problem: Problem, run: Trajectory) -> tuple[Array, Array]:
        """The times and the values on one run. What is not yet known at the last time is NaN there."""
        held = [run.inputs, run.outputs]
        if problem.input_rate_set is not None:
            before = np.vstack([np.full((run.substeps, run.inputs.shape[1]), np.nan), run.inputs])[: len(run.inputs)]
            held.append((run.inputs - before) / loop_of(problem).dt)
        later = np.pad(np.hstack(held), ((0, 1), (0, 0)), constant_values=np.nan)
        used = self.row != 0
        with np.errstate(all="ignore"):
            return run.time, np.hstack([run.states, later])[:, used] @ self.row[used]


def limit_values(problem: Problem, design: Mapping[str, Any] | None) -> Array:
    """The bound of each face, which may depend on the design."""
    loop = loop_of(problem)
    return Evaluator(loop.design.symbols, [loop.faces.bounds], [0])(loop.design.pack(design))[0]


def quantities_of(problem: Problem, design: Mapping[str, Any] | None) -> dict[str, Quantity]:
    """Every signal in the loop's order, then each slanted limit under the name that its margins have."""
    loop, faces = loop_of(problem), loop_of(problem).faces
    rows = {name: np.eye(1, len(loop.names), i)[0] for i, name in enumerate(loop.names)}
    units = dict(zip(loop.names, loop.units, strict=True))
    ends: dict[tuple[str, bool], float] = {}
    for i, bound in enumerate(limit_values(problem, design)):
        used = np.flatnonzero(faces.H[i])
        if faces.returning[i] or not used.size:
            continue
        if len(used) == 1:
            name, factor = loop.names[used[0]], faces.H[i, used[0]]
        else:
            name, factor = faces.names[i], 1.0 if faces.sides[i] == "upper" else -1.0
            rows.setdefault(name, faces.H[i] * factor)
        key = name, bool(factor > 0)
        ends[key] = min(ends.get(key, np.inf), bound / abs(factor))
    return {
        name: Quantity(name, units.get(name, ""), row, -ends.get((name, False), np.inf), ends.get((name, True), np.inf))
        for name, row in rows.items()
    }
