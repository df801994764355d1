"""What a report follows over time: the loop's signals, and the combinations of them that have limits."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array, Mask
from casccd.loop.evaluator import Evaluator
from casccd.problem import Problem, loop_of
from casccd.results.numbers import number
from casccd.results.trajectory import Trajectory

# Two times that differ by less than this share are the same but for rounding.
_SAME_TIME = 1e-12


@dataclass(frozen=True)
class Band:
    """The limits of a `Settling`, which hold from the time `start` on. `when` says so, as ' from 0.3 s' does."""

    when: str
    start: float
    lower: float
    upper: float

    @property
    def limits(self) -> list[float]:
        return _finite(self.lower, self.upper)

    def holds_at(self, time: Array) -> Mask:
        return time >= self.start * (1 - _SAME_TIME)


@dataclass(frozen=True, eq=False)
class Quantity:
    """`row`·s over the loop's signals s, and its limits at one `design`. Those that begin later are its `bands`."""

    name: str
    unit: str
    row: Array
    lower: float = -np.inf
    upper: float = np.inf
    bands: tuple[Band, ...] = ()
    design: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def limits(self) -> list[float]:
        return _finite(self.lower, self.upper)

    @property
    def margin_names(self) -> list[str]:
        """What a certificate calls its limits."""
        return [self.name, *(self.name + band.when for band in self.bands)]

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def limits_in_words(self) -> str:
        later = [in_words(band.lower, band.upper, self.unit) + band.when for band in self.bands]
        return "; ".join(filter(None, [in_words(self.lower, self.upper, self.unit), *later]))

    def is_of_state(self, problem: Problem) -> bool:
        return not self.row[len(problem.plant.states) :].any()

    def along(self, problem: Problem, run: Trajectory) -> tuple[Array, Array]:
        """The times and the values on one run. What is not yet known at the last time is NaN there."""
        held = [run.inputs, run.outputs]
        if problem.input_rate_set is not None:
            before = np.vstack([np.full((run.substeps, run.inputs.shape[1]), np.nan), run.inputs])[: len(run.inputs)]
            held.append((run.inputs - before) / loop_of(problem).dt)
        later = np.pad(np.hstack(held), ((0, 1), (0, 0)), constant_values=np.nan)
        references = np.tile(self._references(problem, run), (len(run.time), 1))
        used = self.row != 0
        with np.errstate(all="ignore"):
            return run.time, np.hstack([run.states, later, references])[:, used] @ self.row[used]

    def _references(self, problem: Problem, run: Trajectory) -> Array:
        """The last of the loop's signals, which depend on the run's known parameters."""
        loop = loop_of(problem)
        if not self.row[len(loop.names) - loop.references.shape[0] :].any():
            return np.zeros(loop.references.shape[0])
        symbols = ca.vertcat(loop.design.symbols, loop.uncertain.symbols)
        parameters = loop.uncertain.pack(run.parameters, "trajectory's parameter set")
        return Evaluator(symbols, [loop.references], [0])(np.append(self.design, parameters))[0]


def in_words(lower: float, upper: float, unit: str) -> str:
    """'within ±2 m', '≥ 1 m', or nothing where there is no limit."""
    ends = _finite(lower, upper)
    if len(ends) < 2:
        return "".join(f"{'≤' if end == upper else '≥'} {number(end, unit)}" for end in ends)
    if lower == -upper:
        return f"within ±{number(upper, unit)}"
    return f"{number(lower)} to {number(upper, unit)}"


def limit_values(problem: Problem, design: Mapping[str, Any] | None) -> Array:
    """The bound of each face, which may depend on the design."""
    loop = loop_of(problem)
    return Evaluator(loop.design.symbols, [loop.faces.bounds], [0])(loop.design.pack(design))[0]


def quantities_of(problem: Problem, design: Mapping[str, Any] | None) -> dict[str, Quantity]:
    """Every signal in the loop's order, then each slanted limit under the name that its margins have.

    A limit that holds a known parameter is a slanted one, on the signal less its reference.
    """
    loop, faces = loop_of(problem), loop_of(problem).faces
    signals = loop.names[: len(loop.names) - loop.references.shape[0]]
    rows = {name: np.eye(1, len(loop.names), i)[0] for i, name in enumerate(signals)}
    units = dict(zip(loop.names, loop.units, strict=True))
    # By name, and then by when and from which sample they hold: the upper bounds on the negative and on the quantity.
    ends: dict[str, dict[tuple[str, float], list[float]]] = defaultdict(dict)
    for i, bound in enumerate(limit_values(problem, design)):
        used = np.flatnonzero(faces.H[i])
        if faces.returning[i] or not used.size:
            continue
        if len(used) == 1:
            name, factor = loop.names[used[0]], faces.H[i, used[0]]
        else:
            name, factor = faces.subjects[i], 1.0 if faces.sides[i] == "upper" else -1.0
            rows.setdefault(name, faces.H[i] * factor)
            units.setdefault(name, faces.units[i])
        pair = ends[name].setdefault((faces.whens[i], faces.onsets[i]), [np.inf, np.inf])
        side = int(factor > 0)
        pair[side] = min(pair[side], bound / abs(factor))

    def quantity(name: str) -> Quantity:
        negated, upper = ends[name].get(("", 0.0), (np.inf, np.inf))
        bands = [Band(when, onset * loop.dt, -low, high) for (when, onset), (low, high) in ends[name].items() if when]
        return Quantity(name, units[name], rows[name], -negated, upper, tuple(bands), values)

    values = loop.design.pack(design)
    return {name: quantity(name) for name in rows}


def _finite(*ends: float) -> list[float]:
    return [end for end in ends if np.isfinite(end)]
