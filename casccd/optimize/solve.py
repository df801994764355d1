"""`solve`: choose plant and controller together."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from casccd.arrays import as_count
from casccd.capacity import require_at_most
from casccd.certify.stability.margins import with_stability
from casccd.errors import ModelError, suggestion
from casccd.optimize.catalogues.branching import Branching
from casccd.optimize.monitor import Monitor, deadline_after
from casccd.optimize.own_stability import instability_warning
from casccd.optimize.starts.local_search import SearchJob, SearchResult
from casccd.optimize.starts.multistart import distinct_optima, run_starts
from casccd.problem import Problem, loop_of, with_horizon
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
        How many starts to run. All but the first are random, and the same seed gives the same result. With choices or
        parts, each search of the branching has so many.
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
    loop = loop_of(problem)
    if method not in METHODS:
        raise ModelError(f"method cannot be {method!r}. {suggestion(method, METHODS)}")
    starts = as_count(starts, "starts", least=1)
    seed = as_count(seed, "seed")
    require_at_most(starts, _MOST_STARTS, "starts")
    given_start = None if start is None else loop.design.pack(start, "start")
    monitor = Monitor(deadline_after(time_limit), progress)

    with monitor.catching_interrupts():
        for horizon in loop.horizons:
            is_last_horizon = horizon == loop.horizons[-1]
            job = SearchJob(
                problem=with_horizon(problem, horizon),
                method=method,
                seed=seed,
                start=given_start,
                deadline=monitor.deadline,
                last_resort=is_last_horizon,
            )
            branching = Branching(job, starts, monitor, executor) if loop.design.listed.any() else None
            results = branching.run() if branching else run_starts(job, starts, monitor, executor)
            if monitor.expired or any(result.candidate.met for result in results):
                break

    status = _status(results, starts, is_last_horizon=is_last_horizon)
    reported = _reported(status, results)
    warning = instability_warning(loop, reported.candidate.design) if reported.candidate.met else ""
    return Solution(
        status=status,
        message=_message(status, reported, results, monitor) + warning,
        design=loop.design.unpack(reported.candidate.design),
        cost=reported.candidate.certificate.cost,
        certificate=with_stability(reported.candidate.certificate, loop, reported.candidate.design),
        prices=reported.prices,
        optima=distinct_optima(loop, results),
        stats={
            "method": method,
            "seconds": monitor.seconds,
            "iterations": monitor.iterations,
            "starts": len(results),
            "seed": seed,
            **(branching.stats if branching else {}),
        },
        runners_up=branching.runners_up if branching else (),
    )


def _status(results: Sequence[SearchResult], starts: int, *, is_last_horizon: bool) -> Status:
    """A problem is called infeasible only once every start and every horizon has been tried to its end."""
    if len(results) < starts or any(result.stopped for result in results):
        return Status.STOPPED
    if any(result.candidate.met for result in results):
        return Status.SOLVED
    return Status.INFEASIBLE if is_last_horizon else Status.STOPPED


def _reported(status: Status, results: Sequence[SearchResult]) -> SearchResult:
    """The best result. Of an infeasible problem it is the first, since only that one has a diagnosis."""
    if status is Status.INFEASIBLE:
        return results[0]
    return min(results, key=lambda result: result.candidate.rank)


def _message(status: Status, best: SearchResult, results: Sequence[SearchResult], monitor: Monitor) -> str:
    if status is Status.SOLVED:
        if len(results) == 1:
            return "The design meets every constraint."
        found = sum(result.candidate.met for result in results)
        return f"The design meets every constraint. {found} of {len(results)} starts found one."
    if status is Status.INFEASIBLE:
        return f"No safe design found. {best.diagnosis} The search is local, so this is not a proof that none exists."
    cause = "Interrupted." if monitor.interrupted else "The time limit was reached."
    if best.candidate.met:
        return f"{cause} This is the best certified design so far; it may not be optimal."
    return f"{cause} No design had been certified yet; this is the closest so far."
