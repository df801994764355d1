"""What the command line shows of a solution, a certificate and a run."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from rich.console import RenderableType

from casccd.problem import Problem, loop_of
from casccd.report.quantities import in_words, quantities_of
from casccd.results.blocks import Cell, Table, as_rich
from casccd.results.certificate import Certificate, certificate_blocks, verdict_sentence
from casccd.results.design import design_table
from casccd.results.numbers import number
from casccd.results.solution import Solution, solution_blocks
from casccd.results.trajectory import Trajectory, run_sentence


def solution_summary(problem: Problem, solution: Solution, rounded: Mapping[str, Any] | None = None) -> RenderableType:
    """`rounded` is a certified design with few digits. All of them are shown."""
    *blocks, verdict = solution_blocks(solution, loop_of(problem))
    if rounded:
        blocks.append(design_table(rounded, loop_of(problem), "Rounded design, also certified", digits=None))
    return as_rich([*blocks, verdict])


def certificate_summary(problem: Problem, design: Mapping[str, Any] | None, certificate: Certificate) -> RenderableType:
    shown = [design_table(design, loop_of(problem))] if design else []
    return as_rich([*shown, *certificate_blocks(certificate, loop_of(problem)), verdict_sentence(certificate)])


def trajectory_summary(problem: Problem, design: Mapping[str, Any] | None, run: Trajectory) -> RenderableType:
    """Each signal's range beside its limits."""
    rows: list[list[Cell]] = []
    for quantity in quantities_of(problem, design).values():
        time, values = quantity.along(problem, run)
        stretches = [(quantity.name, values, in_words(quantity.lower, quantity.upper, quantity.unit))]
        stretches += [
            (quantity.name + band.when, values[band.holds_at(time)], in_words(band.lower, band.upper, quantity.unit))
            for band in quantity.bands
        ]
        for name, seen, limits in stretches:
            if not np.isnan(seen).all():
                rows.append([name, *(number(end(seen), quantity.unit, 6) for end in (np.nanmin, np.nanmax)), limits])
    title = f"Signals up to t = {number(run.time[-1], 's' if problem.dt else '')}"
    table = Table(title, ("", "lowest", "highest", "limit"), rows, numeric=[1, 2])
    return as_rich([table.compact(), run_sentence(run)])
