"""Nominal co-design: the best design for a few chosen runs."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from casccd.arrays import Array
from casccd.certify.verification import verify
from casccd.conventional.nearest_parts import with_nearest_parts
from casccd.conventional.program import Program, Trial, rank
from casccd.conventional.result import ConventionalDesign, begin, ending
from casccd.conventional.runs import Aim, Case, Runs
from casccd.conventional.scenarios import Scenario, scenarios_for
from casccd.conventional.simultaneous import simultaneous
from casccd.conventional.weights import Weights
from casccd.errors import ModelError, count, suggestion
from casccd.optimize.monitor import Monitor
from casccd.problem import Problem, loop_of, require_problem

_FORMS = ("feedback", "simultaneous")
# Each round adds the worst step of every limit on every scenario, and few steps are ever active.
_ROUNDS = 60


@np.errstate(all="ignore")
def nominal_design(
    problem: Problem,
    scenarios: Scenario | Sequence[Scenario] | None = None,
    weights: Weights | None = None,
    *,
    form: Literal["feedback", "simultaneous"] = "feedback",
    start: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
) -> ConventionalDesign:
    """Minimise the design cost plus the mean quadratic cost of some scenarios, with the limits held on those alone.

    Parameters
    ----------
    scenarios
        By default four runs over the horizon, from corners of R(0), with seeded disturbances.
    weights
        The cost of a run is Σₖ weight · (signal − target)². Keys are signals, or "d/dt " and a state; each value is a
        weight or a pair (weight, target). By default the terms of the problem's own cost, squared and rescaled.
    form
        "feedback" chooses plant and controller together. "simultaneous" chooses the plant with open-loop inputs, and
        then takes the LQR gain of the same weights. It needs a state feedback whose gains are all free.
    start
        A design to begin from. None is needed.
    time_limit
        In seconds. The best design so far is returned.

    Returns
    -------
    ConventionalDesign
        Its `design`, with the `certificate` that says whether it is safe on every other run too.
    """
    require_problem(problem)
    if form not in _FORMS:
        raise ModelError(f"form cannot be {form!r}. {suggestion(form, _FORMS)}")
    chosen = scenarios_for(problem, scenarios)
    if loop_of(problem).design.listed.any():
        method = partial(nominal_design, scenarios=chosen, weights=weights, form=form)
        return with_nearest_parts(method, problem, start, time_limit)
    runs, design, monitor = begin(problem, weights, start, time_limit)
    quiet = np.zeros(runs.loop.noise_set.dim)
    cases = [Case.of(*scenario._arrays(problem), quiet) for scenario in chosen]
    where, remark = f"its {count(len(cases), 'scenario')}".replace("its 1 ", "its "), ""
    inputs: tuple[Array, ...] = ()
    if form == "feedback":
        starts = [design] if start is not None else _starts(runs, design)
        trial = min((_with_feedback(Program(runs, monitor), cases, each, monitor) for each in starts), key=rank)
    else:
        trial, inputs, remark = simultaneous(runs, cases, design, monitor)
        where += " with open-loop inputs"
    found = loop_of(problem).design.unpack(trial.design)
    return ConventionalDesign(
        design=found,
        certificate=verify(problem, found),
        objective=trial.objective,
        converged=trial.converged and trial.excess <= 0,
        message=f"{ending(trial.converged, trial.excess <= 0, monitor, where)} {remark}".rstrip(),
        scenarios=tuple(chosen),
        inputs=inputs,
    )


def _starts(runs: Runs, design: Array) -> list[Array]:
    """The design, and the same with a tenth of its gains: a short run has optima at both strong and weak feedback."""
    variables = runs.loop.design
    weak = np.where(runs.scaled.gains.variables, np.clip(design / 10, variables.lower, variables.upper), design)
    return [design] if np.array_equal(weak, design) else [design, weak]


def _with_feedback(program: Program, cases: Sequence[Case], design: Array, monitor: Monitor) -> Trial:
    """Solve with the limits at the steps found to matter so far, until no other step breaks one."""
    program.costed.append(cases)
    _limit_worst_steps(program, cases, design, -0.5)
    for _ in range(_ROUNDS):
        trial = program.solve(design)
        design = trial.design
        if not _limit_worst_steps(program, cases, design, 0.0):
            return trial
        if monitor.expired:
            break
    return program.trial(design)


def _limit_worst_steps(program: Program, cases: Sequence[Case], design: Array, above: float) -> bool:
    """Add each limit's worst step on each run, where its excess is `above` this. Says whether any was new."""
    runs, known = program.runs, {(case, aim.limit, aim.step) for case, aim in program.limited}
    coefficients, before = runs.coefficients(design), len(program.limited)
    for case in cases:
        excess = program.excess(design, np.arange(len(runs.H)), runs.outcome(coefficients, case)[1])
        excess = np.where(runs.binding(case.steps), excess, -np.inf)
        for limit, step in enumerate(excess.argmax(axis=0).tolist()):
            if excess[step, limit] > above and (case, limit, step) not in known:
                program.limited.append((case, Aim(limit, step)))
    return len(program.limited) > before
