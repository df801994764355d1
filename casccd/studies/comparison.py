"""`compare`: the conventional designs beside ours, all judged by the one checker."""

import time
from collections.abc import Callable, Sequence
from typing import Any

from casccd.arrays import as_count
from casccd.certify.verification import verify
from casccd.conventional.minmax import minmax_design
from casccd.conventional.nominal import nominal_design
from casccd.conventional.regulator import has_free_gain
from casccd.conventional.result import ConventionalDesign, deadline_after
from casccd.conventional.scenarios import Scenario, scenarios_for
from casccd.conventional.weights import Weights, checked_weights
from casccd.errors import CasccdError, ModelError, suggestion
from casccd.modeling.kind import Kind
from casccd.modeling.linearisation import linearised
from casccd.modeling.problem import Problem, require_problem
from casccd.optimize.solution import Solution, Status
from casccd.optimize.solver import solve
from casccd.studies.entries import METHODS, Comparison, Entry


def compare(
    problem: Problem,
    scenarios: Scenario | Sequence[Scenario] | None = None,
    weights: Weights | None = None,
    *,
    methods: Sequence[str] | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> Comparison:
    """Design by several methods, and put every design through the checker.

    Parameters
    ----------
    scenarios, weights
        As for `nominal_design`. Min-max takes the initial state and the length of the first scenario.
    methods
        Some of "nominal", "simultaneous", "min-max", "linearised", "set-based" and "baseline". By default all that
        apply: "simultaneous" needs a free state feedback, and "linearised" a nonlinear model.
    seed
        For the default scenarios and the searches.
    time_limit
        In seconds, for each method.
    progress
        Called with each method's name before it runs.

    Returns
    -------
    Comparison
        Its `entries` hold each method's `design`, `certificate`, `message` and `seconds`. A method that fails has
        only a message, and the others still run.
    """
    require_problem(problem)
    names, seed = _chosen(problem, methods), as_count(seed, "seed")
    deadline_after(time_limit)
    runs = scenarios_for(problem, scenarios, seed)
    if weights is not None:
        checked_weights(problem._loop, weights)
    x0, v = runs[0]._arrays(problem)
    common: dict[str, Any] = {"time_limit": time_limit}
    calls: dict[str, Callable[[], ConventionalDesign | Solution]] = {
        "nominal": lambda: nominal_design(problem, runs, weights, **common),
        "simultaneous": lambda: nominal_design(problem, runs, weights, form="simultaneous", **common),
        "min-max": lambda: minmax_design(problem, x0, weights, steps=len(v), seed=seed, **common),
        "linearised": lambda: solve(linearised(problem), seed=seed, **common),
        "set-based": lambda: solve(problem, seed=seed, **common),
        "baseline": lambda: solve(problem, method="slsqp", seed=seed, **common),
    }
    results = {}
    for name in names:
        if progress is not None:
            progress(name)
        results[name] = _entry(problem, name, calls[name], time_limit)
    return Comparison(results, tuple(runs), _problem=problem)


def _chosen(problem: Problem, methods: Sequence[str] | None) -> list[str]:
    if methods is None:
        applies = {"simultaneous": has_free_gain(problem._loop), "linearised": problem._kind is Kind.NONLINEAR}
        return [name for name in METHODS if applies.get(name, True)]
    names = list(methods) if isinstance(methods, list | tuple) else [methods]
    for name in names or [None]:
        if not isinstance(name, str) or name not in METHODS:
            raise ModelError(f"{name!r} is not a method to compare. {suggestion(name, METHODS)}")
    return [name for name in METHODS if name in names]


def _entry(
    problem: Problem, name: str, call: Callable[[], ConventionalDesign | Solution], time_limit: float | None
) -> Entry:
    began = time.perf_counter()
    try:
        result = call()
        message, certificate = result.message, result.certificate
        solution = result if isinstance(result, Solution) else None
        in_time = time_limit is None or time.perf_counter() - began < time_limit
        if solution and solution.status is Status.STOPPED and in_time:
            raise KeyboardInterrupt  # `solve` took a Ctrl-C that was meant for the whole comparison.
        if name == "linearised":
            message, certificate, solution = f"On the linearisation: {message}", verify(problem, result.design), None
    except Exception as error:
        cause = str(error) if isinstance(error, CasccdError) else f"{type(error).__name__}: {error}"
        return Entry(method=name, message=f"The method failed. {cause}", seconds=time.perf_counter() - began)
    seconds = time.perf_counter() - began
    return Entry(
        method=name, design=result.design, certificate=certificate, message=message, seconds=seconds, solution=solution
    )
