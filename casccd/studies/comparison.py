"""`compare`: the conventional designs beside ours, all judged by the one checker."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from casccd.arrays import as_count
from casccd.certify.verification import verify
from casccd.conventional.minmax import minmax_design
from casccd.conventional.nominal import nominal_design
from casccd.conventional.regulator import has_free_gain
from casccd.conventional.result import ConventionalDesign
from casccd.conventional.scenarios import Scenario, scenarios_for
from casccd.conventional.weights import Weights, checked_weights
from casccd.errors import CasccdError, ModelError, suggestion
from casccd.loop.kind import Kind
from casccd.loop.linearisation import linearised
from casccd.optimize.monitor import deadline_after
from casccd.optimize.solve import solve
from casccd.problem import Problem, loop_of, problem_of, require_problem
from casccd.results.solution import Solution, Status
from casccd.studies.entries import METHODS, Comparison, Entry

_Method = Callable[..., ConventionalDesign | Solution]
# Seconds that a rival gets by default. On a large or nonlinear model it can otherwise run for a great many minutes.
_PATIENCE = 60.0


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
        In seconds, for each method's search. By default the set-based one has no limit and the others have 60 s; the
        baseline has twice the set-based time if that is more.
    progress
        Called with each method's name before it runs.

    Returns
    -------
    Comparison
        Its `entries` hold each method's `design`, `certificate`, `message` and `seconds`. A method that fails has
        only a message, and the others still run. Ctrl-C ends the comparison with the entries made so far.
    """
    require_problem(problem)
    names, seed = _chosen(problem, methods), as_count(seed, "seed")
    deadline_after(time_limit)
    runs = scenarios_for(problem, scenarios, seed)
    if weights is not None:
        checked_weights(loop_of(problem), weights)
    x0, v = runs[0]._arrays(problem)
    calls: dict[str, _Method] = {
        "nominal": partial(nominal_design, problem, runs, weights),
        "simultaneous": partial(nominal_design, problem, runs, weights, form="simultaneous"),
        "min-max": partial(minmax_design, problem, x0, weights, steps=len(v), seed=seed),
        "linearised": lambda time_limit: solve(
            problem_of(linearised(loop_of(problem))), seed=seed, time_limit=time_limit
        ),
        "set-based": partial(solve, problem, seed=seed),
        "baseline": partial(solve, problem, method="slsqp", seed=seed),
    }
    results: dict[str, Entry] = {}
    interrupted = False
    for name in names:
        if progress is not None:
            progress(name)
        allowed = _patience(name, results) if time_limit is None else time_limit
        results[name], interrupted = _entry(problem, name, calls[name], allowed)
        if interrupted:
            break
    return Comparison(results, tuple(runs), interrupted, _problem=problem)


def _chosen(problem: Problem, methods: Sequence[str] | None) -> list[str]:
    if methods is None:
        applies = {
            "simultaneous": has_free_gain(loop_of(problem)),
            "linearised": loop_of(problem).kind is Kind.NONLINEAR,
        }
        return [name for name in METHODS if applies.get(name, True)]
    names = list(methods) if isinstance(methods, list | tuple) else [methods]
    for name in names or [None]:
        if not isinstance(name, str) or name not in METHODS:
            raise ModelError(f"{name!r} is not a method to compare. {suggestion(name, METHODS)}")
    return [name for name in METHODS if name in names]


def _patience(name: str, done: Mapping[str, Entry]) -> float | None:
    if name == "set-based":
        return None
    return max(_PATIENCE, 2 * done["set-based"].seconds) if "set-based" in done else _PATIENCE


def _entry(problem: Problem, name: str, call: _Method, time_limit: float | None) -> tuple[Entry, bool]:
    """The method's entry, and whether Ctrl-C ended it."""
    began, interrupted = time.perf_counter(), False
    try:
        result = call(time_limit=time_limit)
        entry = Entry(method=name, design=result.design, certificate=result.certificate, message=result.message)
        in_time = time_limit is None or time.perf_counter() - began < time_limit
        if isinstance(result, ConventionalDesign):
            entry = replace(entry, stopped=not (result.converged or in_time))
        else:
            entry = replace(entry, stopped=result.status is Status.STOPPED)
            interrupted = entry.stopped and in_time  # `solve` takes a Ctrl-C itself.
            if name == "linearised":
                message = f"On the linearisation: {result.message}"
                entry = replace(entry, certificate=verify(problem, result.design), message=message)
            else:
                entry = replace(entry, solution=result)
    except KeyboardInterrupt:
        entry, interrupted = Entry(method=name, message="Interrupted.", stopped=True), True
    except Exception as error:
        cause = str(error) if isinstance(error, CasccdError) else f"{type(error).__name__}: {error}"
        entry = Entry(method=name, message=f"The method failed. {cause}")
    return replace(entry, seconds=time.perf_counter() - began), interrupted
