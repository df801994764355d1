"""What the command line shows of a solution, a certificate and a run."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from rich.console import RenderableType

from casccd.certify.certificate import Certificate, Trajectory
from casccd.certify.display import certificate_blocks, design_table, number, run_sentence, verdict_sentence
from casccd.certify.tables import Cell, Table, as_rich
from casccd.modeling.problem import Problem
from casccd.optimize.display import solution_blocks
from casccd.optimize.solution import Solution
from casccd.report.quantities import quantities_of


def solution_summary(problem: Problem, solution: Solution, rounded: Mapping[str, Any] | None = None) -> RenderableType:
    """`rounded` is a certified design with few digits. All of them are shown."""
    *blocks, verdict = solution_blocks(solution, problem)
    if rounded:
        blocks.append(design_table(rounded, problem, "Rounded design, also certified", digits=None))
    return as_rich([*blocks, verdict])


def certificate_summary(problem: Problem, design: Mapping[str, Any] | None, certificate: Certificate) -> RenderableType:
    shown = [design_table(design, problem)] if design else []
    return as_rich([*shown, *certificate_blocks(certificate, problem), verdict_sentence(certificate)])


def trajectory_summary(problem: Problem, design: Mapping[str, Any] | None, run: Trajectory) -> RenderableType:
    """Each signal's range beside its limits."""
    rows: list[list[Cell]] = []
    for quantity in quantities_of(problem, design).values():
        values = quantity.along(problem, run)[1]
        if not np.isnan(values).all():
            ends = (number(end(values), quantity.unit, 6) for end in (np.nanmin, np.nanmax))
            rows.append([quantity.name, *ends, quantity.limits_in_words])
    title = f"Signals up to t = {number(run.time[-1], 's' if problem.dt else '')}"
    table = Table(title, ("", "lowest", "highest", "limit"), rows, numeric=[1, 2])
    return as_rich([table.compact(), run_sentence(run)])
