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

# The nearest part is often a size too small, and an engineer then tries the next. So many combinations are tried.
_NEIGHBOURS = 8


def with_nearest_parts(
    method: Callable[..., ConventionalDesign],
    problem: Problem,
    start: Mapping[str, Any] | None,
    time_limit: float | None,
) -> ConventionalDesign:
    """Run `method` on the relaxation, and again with rows fixed: the nearest for which it finds a design."""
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
    relaxed, continuous = run(whole, None if start is None else variables.pack(start, "start"))
    tries = (run(single, continuous) for single in whole.around(continuous, _NEIGHBOURS))
    result, values = next(tries)
    if relaxed.converged and not result.converged:
        result, values = next((pair for pair in tries if pair[0].converged), (result, values))
    design = variables.unpack(values)
    message = f"{result.message} Its choices and parts are rounded from its continuous optimum."
    return dataclasses.replace(result, design=design, certificate=verify(problem, design), message=message)
