"""A problem, and a counterexample's numbers, as tables."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from casccd.arrays import Array, is_symbolic
from casccd.errors import ModelError, count, listing
from casccd.loop.evaluator import Evaluator
from casccd.modeling.catalogues import Catalogue
from casccd.modeling.controllers import Controller, Saturated
from casccd.modeling.parameters import Variable
from casccd.problem import Problem, loop_of
from casccd.report.quantities import quantities_of
from casccd.results.blocks import Cell, Table
from casccd.results.numbers import entries, number, value_text
from casccd.results.trajectory import Trajectory

_CLAIMS = {
    "return": "for all time, by a return to R(0) at the horizon",
    "tail": "for all time, by a bound on the tube's tail",
    "none": "over the horizon only",
}
# Longer tables would bury the page. result.json has every number.
_MOST_ROWS = 200
_LONGEST_FORMULA = 160


def problem_tables(problem: Problem, design: Mapping[str, Any] | None) -> Iterator[Table]:
    """Sets and limits that depend on design variables are shown at `design`."""
    yield _loop_table(problem)
    yield _signal_table(problem, design)
    if loop_of(problem).design or loop_of(problem).uncertain:
        yield _variable_table(problem)
    if problem.cost is not None:
        yield _cost_table(problem)


def run_table(problem: Problem, run: Trajectory) -> Table:
    """All that `simulate` needs to replay the run, with every digit."""
    rows: list[list[Cell]] = [["x0", entries(run.states[0], None)]]
    rows += [[name, entries(value, None)] for name, value in run.parameters.items()]
    rows += [["substeps", str(run.substeps)]] * (run.substeps > 1)
    columns = {
        **dict(zip(problem.plant.disturbances, run.disturbances.T, strict=True)),
        **{f"noise on {name}": row for name, row in zip(loop_of(problem).law.sensors.names, run.noise.T, strict=False)},
    }
    most = 10 * _MOST_ROWS
    rows += [[name, entries(values[:most], None) + " …" * (len(values) > most)] for name, values in columns.items()]
    return Table("", ("", ""), rows)


def _loop_table(problem: Problem) -> Table:
    plant = problem.plant
    when = "at every instant" if problem.between_samples else "at every sample"
    rows = [
        ["plant", f"{type(plant).__name__}, in {'discrete' if plant.discrete else 'continuous'} time"],
        ["controller", _controller_in_words(problem.controller)],
        ["sample time", number(problem.dt, "s") if problem.dt else ""],
        ["input delay", _delay_in_words(problem)],
        ["horizon", "chosen by the search" if problem.horizon == "auto" else count(loop_of(problem).horizon, "step")],
        ["limits must hold", f"{when}, {_CLAIMS[problem.invariance]}"],
        ["operating region", f"R(0) is a {type(problem.operating_region).__name__}"],
        ["disturbance set", "" if problem.disturbance_set is None else type(problem.disturbance_set).__name__],
        ["disturbance rates", _rates_in_words(problem)],
        ["stability margin", _margins_in_words(problem)],
        ["constraints", ", ".join(problem.constraints)],
    ]
    return Table("Loop", ("", ""), [row for row in rows if row[1]])


def _delay_in_words(problem: Problem) -> str:
    def samples(delay: Any) -> str:
        return count(delay, "sample") if isinstance(delay, int) else f"{delay:.12g} samples"

    if not isinstance(problem.input_delay, tuple):
        return samples(problem.input_delay) if problem.input_delay else ""
    pairs = zip(problem.plant.inputs, problem.input_delay, strict=True)
    return ", ".join(f"{name}: {samples(delay)}" for name, delay in pairs)


def _rates_in_words(problem: Problem) -> str:
    pace, plant = loop_of(problem).pace, problem.plant
    if pace is None:
        return ""
    words = []
    for channel, lower, upper in zip(pace.channels, pace.lower, pace.upper, strict=True):
        name = plant.disturbances[channel]
        rate = f"{_interval(lower, upper)} {plant.units.get(name, '')}".rstrip()
        words.append(f"{name}: {rate} per {'s' if problem.dt else 'step'}" if lower or upper else f"{name}: constant")
    return ", ".join(words)


def _margins_in_words(problem: Problem) -> str:
    return ", ".join(f"{least.name} ≥ {number(least.bound, least.unit)}" for least in loop_of(problem).least_margins)


def _controller_in_words(controller: Controller | None) -> str:
    if controller is None:
        return "none"
    if not isinstance(controller, Saturated):
        return type(controller).__name__
    words = f"Saturated {type(controller.controller).__name__}"
    return words if controller.anti_windup is None else f"{words}, with anti-windup by back-calculation"


def _signal_table(problem: Problem, design: Mapping[str, Any] | None) -> Table:
    loop, plant = loop_of(problem), problem.plant
    roles = {name: group[:-1] for group in ("states", "inputs", "outputs") for name in getattr(plant, group)}
    try:
        sets = Evaluator(loop.design.symbols, [loop.region, loop.disturbance_set])(loop.design.pack(design))
    except ModelError:  # A set is empty at this design, as its certificate says.
        sets = []
    ranges = {
        name: _interval(lower, upper)
        for names, given in zip((plant.states, plant.disturbances), sets, strict=False)
        for name, lower, upper in zip(names, *given.bounds(), strict=True)
    }
    rows = [
        [name, roles.get(name, "derived"), each.unit, ranges.get(name, ""), each.limits_in_words]
        for name, each in quantities_of(problem, design).items()
    ]
    rows += [[name, "disturbance", plant.units.get(name, ""), ranges.get(name, ""), ""] for name in plant.disturbances]
    varying = loop.region._is_symbolic or loop.disturbance_set._is_symbolic or is_symbolic(loop.faces.bounds)
    note = "A state's range is that of R(0). " + "Some ranges or limits depend on the design. " * varying
    note += f"{len(rows) - _MOST_ROWS:,} more signals are not listed." if len(rows) > _MOST_ROWS else ""
    return Table("Signals", ("", "role", "unit", "range", "limit"), rows[:_MOST_ROWS], note=note.strip()).compact()


def _variable_table(problem: Problem) -> Table:
    loop = loop_of(problem)
    rows = [
        _listed_row(each, each.catalogue)
        if each.catalogue
        else [
            each.name,
            "known" if each.known else role,
            " × ".join(map(str, each.shape)),
            _interval(each.lower, each.upper),
            each.unit,
        ]
        for role, variables in (("design", loop.design), ("uncertain", loop.uncertain))
        for each in variables
    ]
    return Table("Variables", ("", "role", "shape", "bounds", "unit"), rows).compact()


def _listed_row(variable: Variable, catalogue: Catalogue) -> list[str]:
    values = listing([value_text(value, None) for value in catalogue.values])
    return [variable.name, "part" if catalogue.columns else "choice", "", f"one of {values}", variable.unit]


def _cost_table(problem: Problem) -> Table:
    cost = loop_of(problem).cost
    formula = str(cost.design) if is_symbolic(cost.design) else number(cost.design[0])
    quantities = f"{count(cost.tracked, 'row')} of Q"
    rows = [
        ["design", formula if len(formula) <= _LONGEST_FORMULA else "an expression in the design variables"],
        ["terminal", f"{number(cost.terminal)} × the size of {quantities} over R(N)"],
        ["running", f"{number(cost.running)} × the size of {quantities} over each earlier R(k)"],
        ["control", f"{number(cost.control)} × the size of the inputs at each step"],
    ]
    return Table("Cost", ("", ""), rows, note="The size of a set is ‖half-widths‖₂ + ‖centre‖₂ of its bounding box.")


def _interval(lower: Array, upper: Array) -> str:
    low, high = float(np.min(lower)), float(np.max(upper))
    return f"±{number(high)}" if low == -high and high else f"{number(low)} to {number(high)}"
