"""Min-max co-design: the best design for the worst disturbances from one initial state."""

from collections.abc import Mapping
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from casccd.arrays import Array, as_count
from casccd.capacity import MAX_HORIZON, require_at_most
from casccd.certify.verification import verify
from casccd.conventional.nearest_parts import with_nearest_parts
from casccd.conventional.program import Program
from casccd.conventional.result import ConventionalDesign, begin, ending
from casccd.conventional.runs import Aim
from casccd.conventional.scenarios import Scenario, default_steps, scenarios_for
from casccd.conventional.weights import Weights
from casccd.conventional.worst_sequences import WorstSequences
from casccd.errors import ModelError, count
from casccd.loop.instance import Undecidable
from casccd.problem import Problem, loop_of, require_problem

_ROUNDS = 60
# A sequence counts as worse if it costs this share more. Long sequences have countless near ties.
_WORSE = 1e-4
# New cases for the cost in each round, and old ones from which the adversary climbs again.
_NEW = 2
_REVISITED = 3


@np.errstate(all="ignore")
def minmax_design(
    problem: Problem,
    x0: ArrayLike | None = None,
    weights: Weights | None = None,
    *,
    steps: int | None = None,
    start: Mapping[str, Any] | None = None,
    seed: int = 0,
    time_limit: float | None = None,
) -> ConventionalDesign:
    """Minimise the design cost plus the worst quadratic cost from one state, with the limits held for every sequence.

    Worst cases are added until none is worse. On a linear loop the worst case of each limit is exact, and so is that
    of the cost where at most 4,096 sequences of vertices exist. All else is a local search; `message` says which.
    Sensor noise counts as a disturbance, and uncertain parameters take the middle of their range.

    Parameters
    ----------
    x0
        The initial state. By default a corner of R(0).
    weights
        As for `nominal_design`.
    steps
        The length of each run. By default the horizon.
    start
        A design to begin from. None is needed.
    seed
        For the starts of the local search.
    time_limit
        In seconds. The design of the last round is returned.

    Returns
    -------
    ConventionalDesign
        Its `design`, with the `certificate` that says whether it is safe from every other state too.
    """
    require_problem(problem)
    loop = loop_of(problem)
    if loop.disturbance_set._is_symbolic or loop.noise_set._is_symbolic:
        raise ModelError("Min-max co-design needs disturbance and noise sets that do not depend on design variables.")
    first = scenarios_for(problem, None if x0 is None else Scenario(x0))[0]._arrays(problem)[0]
    steps = default_steps(problem) if steps is None else as_count(steps, "steps", least=1)
    require_at_most(steps, MAX_HORIZON, "steps")
    if loop.design.listed.any():
        method = partial(minmax_design, x0=first, weights=weights, steps=steps, seed=seed)
        return with_nearest_parts(method, problem, start, time_limit)
    runs, design, monitor = begin(problem, weights, start, time_limit)
    adversary = WorstSequences(runs, design, x0=first, steps=steps, seed=as_count(seed, "seed"))
    program, converged = Program(runs, monitor), False
    _add_worse_cases(program, adversary, design, above=-0.5)
    for _ in range(_ROUNDS):
        trial = program.solve(design)
        design = trial.design
        if not _add_worse_cases(program, adversary, design, above=max(trial.excess, 0.0) * 1.01):
            converged = trial.converged
            break
        if monitor.expired:
            break
    trial, found, coefficients = program.trial(design), loop.design.unpack(design), runs.coefficients(design)
    cases = [*(group[0] for group in program.costed), *(case for case, _ in program.limited)]
    cases.sort(key=lambda case: -runs.value(coefficients, case, Aim()))
    where = f"the worst sequences of {count(steps, 'step')} from its one initial state"
    return ConventionalDesign(
        design=found,
        certificate=verify(problem, found),
        objective=trial.objective,
        converged=converged and trial.excess <= 0,
        message=f"{ending(converged, trial.excess <= 0, monitor, where)} {adversary.exactness}",
        scenarios=tuple(Scenario(first, case.w[:-1, : loop.v.shape[0]]) for case in cases),
    )


def _add_worse_cases(program: Program, adversary: WorstSequences, design: Array, above: float) -> bool:
    """Add the sequences that cost more than any known, or pass a limit by a share `above` this. Says if any did."""
    runs = program.runs
    coefficients = runs.coefficients(design)
    known = [(runs.value(coefficients, case, Aim()), case) for (case,) in program.costed]
    known.sort(key=lambda pair: -pair[0])
    limits = np.flatnonzero(runs.binding(adversary.steps).any(axis=0)).tolist()
    earlier = [[pair for pair in program.limited if pair[1].limit == limit][-_REVISITED:] for limit in limits]
    try:
        adversary.move_to(design)
        dearest = adversary.dearest([case for _, case in known[:_REVISITED]])
        furthest = adversary.furthest(limits, list(chain(*earlier))) if limits else []
    except Undecidable:
        if not known:
            raise
        return False
    bar = known[0][0] * (1 + _WORSE) if known else -np.inf
    dearer = [[case] for cost, case in dearest[:_NEW] if cost > bar]
    excesses = program.excess(design, np.array(limits, dtype=int), np.array([value for value, _, _ in furthest]))
    further = [(case, aim) for (_, case, aim), excess in zip(furthest, excesses, strict=True) if excess > above]
    program.costed += dearer
    program.limited += further
    return bool(dearer or further)
