"""How a conventional design comes by its choices and parts: it takes those nearest to its continuous optimum."""

import dataclasses
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from casccd.arrays import Array
from casccd.certify.verification import verify
from casccd.conventional.result import ConventionalDesign
from casccd.optimize.catalogues.selection import Selection
from casccd.optimize.monitor import deadline_after
from casccd.problem import Problem, loop_of


def with_nearest_parts(
    method: Callable[..., ConventionalDesign],
    problem: Problem,
    start: Mapping[str, Any] | None,
    time_limit: float | None,
) -> ConventionalDesign:
    """Run `method` on the relaxation, and again with the nearest rows fixed."""
    variables = loop_of(problem).design
    deadline = deadline_after(time_limit)

    def run(selection: Selection, begin: Array | None) -> tuple[ConventionalDesign, Array]:
        relaxed = selection.relaxed()
        free = loop_of(relaxed).design
        result = method(
            relaxed,
            start=None if begin is None else free.unpack(np.clip(begin, free.lower, free.upper)),
            time_limit=None if deadline is None else max(deadline - time.time(), 0.0),
        )
        return result, free.pack(result.design)

    whole = Selection.whole(problem)
    _, continuous = run(whole, None if start is None else variables.pack(start, "start"))
    result, values = run(whole.nearest(continuous), continuous)
    design = variables.unpack(values)
    message = f"{result.message} Its choices and parts are those nearest to its continuous optimum."
    return dataclasses.replace(result, design=design, certificate=verify(problem, design), message=message)
