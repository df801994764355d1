"""`compare`: the conventional designs beside ours, all judged by the one checker."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from casccd.arrays import as_count
from casccd.certify.certificate import Certificate, Verdict
from casccd.certify.display import SCREEN_ROWS, VERDICT_TONES, entries, number, share
from casccd.certify.tables import Block, Cell, Displayed, Marked, Table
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
from casccd.modeling.parameters import Design
from casccd.modeling.problem import Problem, require_problem
from casccd.optimize.solution import Solution, Status
from casccd.optimize.solver import solve

METHODS = {
    "nominal": "Plant and controller are chosen for the scenarios alone.",
    "simultaneous": "The plant is chosen with open-loop inputs on the scenarios, and an LQR gain then closes the loop.",
    "min-max": "Plant and controller are chosen for the worst disturbances from one initial state.",
    "linearised": "The set-based design of the model's linearisation, checked on the model itself.",
    "set-based": "Plant and controller are chosen for every state in R(0) and every disturbance.",
    "baseline": "The set-based problem, solved by SQP with finite differences.",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Entry:
    """One method's design and the checker's certificate for it.

    If the method failed, `message` says why and there is neither. `seconds` includes the check. The set-based method
    and the baseline keep their whole `solution`.
    """

    method: str
    design: Design | None = None
    certificate: Certificate | None = None
    message: str = ""
    seconds: float = 0.0
    solution: Solution | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Displayed):
    """`entries` maps each method's name to its `Entry`. The conventional designs were made for `scenarios`."""

    entries: Mapping[str, Entry]
    scenarios: tuple[Scenario, ...]
    _problem: Problem = field(kw_only=True)

    def __repr__(self) -> str:
        verdicts = (f"{name} {_verdict(entry).text}" for name, entry in self.entries.items())
        return f"<Comparison: {', '.join(verdicts)}>"

    def _blocks(self) -> list[Block]:
        remarks = [[name, _remark(entry)] for name, entry in self.entries.items()]
        return [Table("Methods", ("", ""), remarks), *self._overview()[::-1]]

    def _overview(self) -> list[Block]:
        rows = [
            [name, _verdict(entry), *_findings(entry.certificate), f"{entry.seconds:.1f} s"]
            for name, entry in self.entries.items()
        ]
        note = "Each cost is that of the design's tube. Only a safe design's cost is a fair figure."
        columns = ("method", "verdict", "cost", "tightest limit", "margin", "time")
        table = Table("Verdicts", columns, rows, numeric=[2, 4, 5], note=note).compact()
        designs = self._designs()
        return [table, designs] if len(designs.columns) > 1 else [table]

    def _designs(self) -> Table:
        """The variables that fit on a line. The report has the others."""
        variables, found = self._problem._loop.design, {n: e.design for n, e in self.entries.items() if e.design}
        shown, room = [], SCREEN_ROWS - 4
        for variable in variables:
            if variable.lower.size <= room:
                shown.append(variable)
                room -= variable.lower.size
        columns = ["method", *(f"{each.name} ({each.unit})" if each.unit else each.name for each in shown)]
        rows = [[name, *(entries(design[each.name], 5) for each in shown)] for name, design in found.items()]
        note = f"{len(variables) - len(shown)} more not shown." if len(shown) < len(variables) else ""
        scalars = [1 + i for i, each in enumerate(shown) if not each.shape]
        return Table("Designs", columns, rows, numeric=scalars, note=note).compact()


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


def _verdict(entry: Entry) -> Marked:
    if entry.certificate is None:
        return Marked("failed", "doubtful")
    return Marked(entry.certificate.verdict, VERDICT_TONES[entry.certificate.verdict])


def _findings(certificate: Certificate | None) -> list[Cell]:
    """The cost, and the limit with the least room. For an unsafe design, the one that its counterexample breaks."""
    if certificate is None:
        return ["", "", ""]
    run = certificate.counterexample
    room = run.violation if run else min(certificate.margins, key=share, default=None)
    return [number(certificate.cost), *(("", "") if room is None else (room.name, number(room.margin, room.unit, 3)))]


def _remark(entry: Entry) -> str:
    if entry.certificate is None or (entry.solution and entry.certificate.verdict is not Verdict.SAFE):
        return entry.message
    return f"{entry.message} The checker: {entry.certificate.reason}"
