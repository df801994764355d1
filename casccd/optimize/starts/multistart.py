"""Several starts, in this process or on an executor. Where they run does not change the result."""

import dataclasses
import os
from collections.abc import Sequence
from concurrent.futures import Executor, wait

from casccd.loop.closed_loop import Loop
from casccd.optimize.monitor import Monitor
from casccd.optimize.starts.local_search import SearchJob, SearchResult, local_search
from casccd.optimize.starts.processes import local_processes
from casccd.results.solution import Optimum

# Starting worker processes takes a second or two. They pay once the remaining starts would take this long here.
_WORTH_PROCESSES = 5.0
# Seconds to wait for running starts to hand in their best design, once the search is stopped.
_GRACE = 3.0
# Costs that differ by less than this share belong to one optimum.
SAME_COST = 1e-4


def run_starts(first: SearchJob, count: int, monitor: Monitor, executor: Executor | None) -> list[SearchResult]:
    """Run the job `first`, and random starts up to `count` in all.

    The results are in the order of their starts. Once stopped, it leaves out those that did not finish.
    """
    others = [dataclasses.replace(first, index=index, start=None, last_resort=False) for index in range(1, count)]
    if executor is not None and others:
        results = _run_on(executor, [first, *others], monitor)
        return results or [local_search(first, monitor)]  # Even a stopped search has a design to report.

    began = monitor.seconds
    results = [local_search(first, monitor)]
    if _processes_pay(len(others), seconds_each=monitor.seconds - began) and not monitor.expired:
        pool = local_processes(len(others))
        try:
            return results + _run_on(pool, others, monitor)
        finally:
            pool.shutdown(kill_workers=True)  # type: ignore[call-arg]
    return results + [local_search(job, monitor) for job in others if not monitor.expired]


def distinct_optima(loop: Loop, results: Sequence[SearchResult]) -> tuple[Optimum, ...]:
    """The local optima that the finished searches found, the cheapest first, with how many starts reached each."""
    certified = [result.candidate for result in results if result.candidate.met and not result.stopped]
    optima: list[Optimum] = []
    for candidate in sorted(certified, key=lambda candidate: candidate.rank):
        cost = candidate.certificate.cost
        if optima and cost - optima[-1].cost <= SAME_COST * abs(cost):
            optima[-1] = dataclasses.replace(optima[-1], starts=optima[-1].starts + 1)
        else:
            optima.append(Optimum(cost, loop.design.unpack(candidate.design), starts=1))
    return tuple(optima)


def _processes_pay(jobs: int, *, seconds_each: float) -> bool:
    cores = os.cpu_count() or 1
    return jobs > 1 and cores > 1 and jobs * seconds_each > _WORTH_PROCESSES


def _run_on(executor: Executor, jobs: Sequence[SearchJob], monitor: Monitor) -> list[SearchResult]:
    """The results of the jobs that finish before the search is stopped, or just after."""
    futures = [executor.submit(local_search, job) for job in jobs]
    pending = set(futures)
    while pending and not monitor.expired:
        done, pending = wait(pending, timeout=0.1)
        phase = f"start {len(futures) - len(pending)} of {len(futures)}"
        for future in done:
            _report(future.result(), phase, monitor)

    running = [future for future in pending if not future.cancel()]
    late = wait(running, timeout=_GRACE).done
    finished = set(futures) - pending
    finished |= {future for future in late if future.exception() is None}
    return [future.result() for future in futures if future in finished]


def _report(result: SearchResult, phase: str, monitor: Monitor) -> None:
    """Count the iterations of a search that ran elsewhere, and show its last as progress."""
    monitor.iterations += result.iterations - 1
    monitor.iterated(phase, result.candidate.certificate.cost, result.candidate.excess.max())
