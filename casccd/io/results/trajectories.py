"""Where a replay starts, and its table."""

import csv
import io

import numpy as np

from casccd.arrays import Array
from casccd.loop.evaluator import Evaluator
from casccd.loop.linearisation import centre
from casccd.modeling.parameters import Design
from casccd.problem import Problem, loop_of
from casccd.results.trajectory import Trajectory
from casccd.sets import ConvexSet


def region_at(problem: Problem, design: Design) -> tuple[ConvexSet, Array]:
    """R(0) at this design, and its centre."""
    loop = loop_of(problem)
    region, middle = Evaluator(loop.design.symbols, [loop.region, centre(loop.region)], [1])(loop.design.pack(design))
    return region, middle


def trajectory_csv(problem: Problem, run: Trajectory) -> str:
    """One row for each step, and a last with the final state alone."""
    plant = problem.plant
    others = (*plant.states, *plant.inputs, *plant.disturbances)
    units = [plant.units.get(name) for name in (*others, *plant.outputs)]
    names = (*others, *plant._output_labels)
    headings = [f"{name} [{unit}]" if unit else name for name, unit in zip(names, units, strict=True)]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["time [s]" if problem.dt else "time", *map(as_cell, headings)])
    steps = np.column_stack([run.time[:-1], run.states[:-1], run.inputs, run.disturbances, run.outputs])
    writer.writerows(row.tolist() for row in steps)
    writer.writerow([float(run.time[-1]), *run.states[-1].tolist(), *[""] * (len(names) - len(plant.states))])
    return text.getvalue()


def as_cell(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
