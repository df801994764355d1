"""Several starts, in this process or on an executor. Where they run does not change the result."""

import dataclasses
import os
from collections.abc import Sequence
from concurrent.futures import Executor, wait

from casccd.optimize.monitor import Monitor
from casccd.optimize.starts.local_search import Outcome, Task, attempt
from casccd.optimize.starts.processes import local_processes
from casccd.problem import loop_of
from casccd.results.solution import Optimum

# Starting worker processes takes a second or two. They pay once the remaining starts would take this long here.
_WORTH_PROCESSES = 5.0
# Seconds to wait for running starts to hand in their best design, once the search is stopped.
_GRACE = 3.0
# Costs that differ by less than this share belong to one optimum.
_SAME_COST = 1e-4


def run_starts(first: Task, count: int, monitor: Monitor, executor: Executor | None) -> list[Outcome]:
    """The outcomes in the order of their starts. Once stopped, it leaves out those that did not finish."""
    others = [dataclasses.replace(first, index=i, start=None, retries=0, explain=False) for i in range(1, count)]
    if executor is not None and others:
        return _on(executor, [first, *others], monitor) or [attempt(first, monitor)]
    began = monitor.seconds
    outcomes = [attempt(first, monitor)]
    pays = len(others) > 1 and (os.cpu_count() or 1) > 1 and (monitor.seconds - began) * len(others) > _WORTH_PROCESSES
    if pays and not monitor.expired:
        pool = local_processes(len(others))
        try:
            return outcomes + _on(pool, others, monitor)
        finally:
            pool.shutdown(kill_workers=True)  # type: ignore[call-arg]
    return outcomes + [attempt(task, monitor) for task in others if not monitor.expired]


def distinct_optima(task: Task, outcomes: Sequence[Outcome]) -> tuple[Optimum, ...]:
    optima: list[Optimum] = []
    for candidate in sorted((o.candidate for o in outcomes if o.candidate.met and not o.stopped), key=lambda c: c.rank):
        cost = candidate.certificate.cost
        if optima and cost - optima[-1].cost <= _SAME_COST * abs(cost):
            optima[-1] = dataclasses.replace(optima[-1], starts=optima[-1].starts + 1)
        else:
            optima.append(Optimum(cost, loop_of(task.problem).design.unpack(candidate.design), 1))
    return tuple(optima)


def _on(executor: Executor, tasks: Sequence[Task], monitor: Monitor) -> list[Outcome]:
    futures = [executor.submit(attempt, task) for task in tasks]
    pending = set(futures)
    while pending and not monitor.expired:
        done, pending = wait(pending, timeout=0.1)
        for outcome in (future.result() for future in done):
            candidate = outcome.candidate
            monitor.iterations += outcome.iterations - 1
            monitor.iterated(
                f"start {len(futures) - len(pending)} of {len(futures)}",
                candidate.certificate.cost,
                candidate.excess.max(),
            )
    late = wait([future for future in pending if not future.cancel()], timeout=_GRACE).done
    finished = (set(futures) - pending) | {future for future in late if future.exception() is None}
    return [future.result() for future in futures if future in finished]
