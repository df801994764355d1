"""Runs a sweep's jobs on an executor, so that a job that kills its process takes no other job with it."""

import dataclasses
from collections import deque
from collections.abc import Generator, Iterable, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, as_completed, wait
from contextlib import closing
from typing import Any

from casccd.errors import CasccdError
from casccd.optimize.starts.processes import local_processes
from casccd.studies.points import Failure, Job, Solved, described

Outcomes = Generator[tuple[int, Solved | Failure], None, None]
"""Each job's number and its outcome, as they finish. Closing the generator gives up the rest."""

_DIED = Failure("The process that was solving this point died. It may have run out of memory.")


def run_jobs(jobs: Mapping[int, Job], executor: Executor | None) -> Outcomes:
    with closing(_locally(jobs) if executor is None else _elsewhere(jobs, executor)) as outcomes:
        for number, outcome in outcomes:
            yield number, jobs[number].confirmed(outcome)


def _locally(jobs: Mapping[int, Job]) -> Outcomes:
    """One pool of one process for each core. In a shared pool, one death fails every job and does not say whose."""
    import loky

    waiting = deque(jobs)
    running: dict[Future[Any], tuple[int, Any]] = {}
    pools: list[Any] = []

    def feed(pool: Any) -> None:
        if not waiting:
            return
        if pool is None:
            pools.append(pool := local_processes(1))
        try:
            future = pool.submit(jobs[waiting[0]])
        except BrokenExecutor:
            feed(None)
        else:
            running[future] = waiting.popleft(), pool

    try:
        for _ in range(loky.cpu_count()):
            feed(None)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                number, pool = running.pop(future)
                error = future.exception()
                feed(pool)
                yield number, future.result() if error is None else _failure(error)
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=True)


def _elsewhere(jobs: Mapping[int, Job], executor: Executor) -> Outcomes:
    """All at once, and then a second try for what went wrong for a reason that may lie with the executor."""
    rebuilt, lost, stranded = (dict[int, Job]() for _ in range(3))
    for number, result in _submitted(jobs, executor):
        if isinstance(result, BaseException):
            (stranded if isinstance(result, BrokenExecutor) else lost)[number] = jobs[number]
        elif isinstance(result, Failure) and result.unbuilt:
            # The model may need a module or a file that only this machine has. A Problem needs neither.
            if isinstance(problem := jobs[number].build(), Failure):
                yield number, problem
            else:
                rebuilt[number] = dataclasses.replace(jobs[number], model=problem)
        else:
            yield number, result
    # Lost jobs go one at a time: a cluster blames a worker's death on every job that the worker held.
    for batch in (rebuilt, *({number: job} for number, job in lost.items())):
        for number, result in _submitted(batch, executor):
            if isinstance(result, BrokenExecutor):
                stranded[number] = batch[number]
            else:
                yield number, _failure(result) if isinstance(result, BaseException) else result
    yield from _locally(stranded)


def _submitted(jobs: Mapping[int, Job], executor: Executor) -> Iterable[tuple[int, Any]]:
    """Each job's result, or the error that took its place."""
    futures: dict[Future[Any], int] = {}
    try:
        for number, job in jobs.items():
            try:
                futures[executor.submit(_run, job)] = number
            except BrokenExecutor as error:
                yield number, error
            except Exception as error:
                raise CasccdError(f"The executor does not take the sweep's work. {described(error)}") from error
        for future in as_completed(futures):
            yield futures[future], CancelledError() if future.cancelled() else future.exception() or future.result()
    finally:
        for future in futures:
            future.cancel()


def _run(job: Job) -> Solved | Failure:
    return job()


def _failure(error: BaseException) -> Failure:
    if isinstance(error, CancelledError):
        return Failure("The executor cancelled this point.")
    died = isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"
    return _DIED if died else Failure(described(error))
