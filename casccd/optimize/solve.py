"""`solve`: choose plant and controller together."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from casccd.arrays import as_count
from casccd.capacity import require_at_most
from casccd.errors import ModelError, suggestion
from casccd.optimize.monitor import Monitor, deadline_after
from casccd.optimize.starts.local_search import RETRIES, Outcome, Task
from casccd.optimize.starts.multistart import distinct_optima, run_starts
from casccd.problem import Problem, loop_of, require_problem, with_horizon
from casccd.results.solution import Progress, Solution, Status

METHODS = ("ipopt", "slsqp")
_MOST_STARTS = 10_000


def solve(
    problem: Problem,
    start: Mapping[str, Any] | None = None,
    starts: int = 1,
    method: str = "ipopt",
    seed: int = 0,
    time_limit: float | None = None,
    *,
    executor: Executor | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Solution:
    """Find the cheapest design that the checker proves to meet every constraint.

    Parameters
    ----------
    start
        A design to begin from. None is needed.
    starts, seed
        How many starts to run. All but the first are random, and the same seed gives the same result.
    method
        "ipopt", or "slsqp" for the baseline: SQP with finite differences.
    time_limit
        In seconds. Like Ctrl-C, it ends the search with the best certified design so far, as "stopped". The iteration
        under way and the last check run to their end.
    executor
        Where several starts run. By default in this process, or in local ones where that pays.
    progress
        Called after each iteration with its `phase`, `iteration`, `seconds`, `cost` and `violation`.

    Returns
    -------
    Solution
        The search is local: "solved" is a proof of safety and not of optimality, and "infeasible" means none found.
    """
    require_problem(problem)
    if method not in METHODS:
        raise ModelError(f"method cannot be {method!r}. {suggestion(method, METHODS)}")
    starts, seed = as_count(starts, "starts", least=1), as_count(seed, "seed")
    require_at_most(starts, _MOST_STARTS, "starts")
    first = None if start is None else loop_of(problem).design.pack(start, "start")
    monitor = Monitor(deadline_after(time_limit), progress)
    with monitor.catching_interrupts():
        for horizon in loop_of(problem).horizons:
            last = horizon == loop_of(problem).horizons[-1]
            task = Task(with_horizon(problem, horizon), method, seed, 0, first, monitor.deadline, RETRIES * last, last)
            outcomes = run_starts(task, starts, monitor, executor)
            if monitor.expired or any(outcome.candidate.met for outcome in outcomes):
                break
    best = min(outcomes, key=lambda outcome: outcome.candidate.rank)
    cut_short = len(outcomes) < starts or any(o.stopped for o in outcomes) or not (last or best.candidate.met)
    status = Status.STOPPED if cut_short else Status.SOLVED if best.candidate.met else Status.INFEASIBLE
    if status is Status.INFEASIBLE:
        best = outcomes[0]  # The one that was diagnosed.
    return Solution(
        status=status,
        message=_message(status, best, outcomes, monitor),
        design=loop_of(problem).design.unpack(best.candidate.design),
        cost=best.candidate.certificate.cost,
        certificate=best.candidate.certificate,
        prices=best.prices,
        optima=distinct_optima(task, outcomes),
        stats={
            "method": method,
            "seconds": monitor.seconds,
            "iterations": monitor.iterations,
            "starts": len(outcomes),
            "seed": seed,
        },
    )


def _message(status: Status, best: Outcome, outcomes: Sequence[Outcome], monitor: Monitor) -> str:
    if status is Status.SOLVED:
        found = sum(outcome.candidate.met for outcome in outcomes)
        return "The design meets every constraint." + (
            f" {found} of {len(outcomes)} starts found one." * (len(outcomes) > 1)
        )
    if status is Status.INFEASIBLE:
        return f"No safe design found. {best.diagnosis} The search is local, so this is not a proof that none exists."
    cause = "Interrupted." if monitor.interrupted else "The time limit was reached."
    if best.candidate.met:
        return f"{cause} This is the best certified design so far; it may not be optimal."
    return f"{cause} No design had been certified yet; this is the closest so far."
