"""One start, from set-up to certificate. This is the unit of work that goes to an executor."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array
from casccd.optimize.diagnosis import closest_design, diagnose
from casccd.optimize.incumbent import Candidate, Search
from casccd.optimize.monitor import Monitor, Stopped
from casccd.optimize.prices import prices_of
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.optimize.starts.initial_designs import first_start, random_start
from casccd.optimize.strategies import strategy_for
from casccd.problem import Problem, loop_of
from casccd.results.solution import Price

# Fresh starts that the first start gets when it finds nothing, before the problem is called infeasible.
RETRIES = 3
# A fresh start that ends with the same worst excess, to this share, shows that more of them would not help.
_SAME_EXCESS = 1e-2
# IPOPT's linear solver is not safe to run in two threads at once.
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True, eq=False)
class Task:
    """Start number `index` of a seeded series. The first uses `start` if there is one, and retries if it fails."""

    problem: Problem
    method: str
    seed: int
    index: int
    start: Array | None = None
    deadline: float | None = None
    retries: int = 0
    explain: bool = False


@dataclass(frozen=True, eq=False)
class Outcome:
    candidate: Candidate
    prices: tuple[Price, ...]
    diagnosis: str
    iterations: int
    stopped: bool


def attempt(task: Task, monitor: Monitor | None = None) -> Outcome:
    monitor = monitor or Monitor(task.deadline)
    with _ONE_AT_A_TIME, _one_thread(task.method), monitor.catching_interrupts(), np.errstate(all="ignore"):
        search, before = Search(ScaledLoop(loop_of(task.problem)), monitor), monitor.iterations
        scaled, generator = search.scaled, np.random.default_rng([task.seed, task.index])
        if task.index > 0:
            start = random_start(scaled, generator)
        else:
            start = first_start(scaled) if task.start is None else task.start
        diagnosis, stopped = "", False
        try:
            if task.start is not None or not scaled.space.size:
                search.offer(start)
            if scaled.space.size:
                _search(task, search, start, generator)
            if task.explain and not _found(search):
                diagnosis = diagnose(search)
        except Stopped:
            stopped = True
        best = search.best or search.offer(start)
        return Outcome(best, prices_of(scaled, best), diagnosis, monitor.iterations - before, stopped)


def _search(task: Task, search: Search, start: Array, generator: np.random.Generator) -> None:
    strategy = strategy_for(loop_of(task.problem).kind, task.method)
    strategy(search, start)
    for retry in range(task.retries):
        if _found(search):
            return
        search.monitor.check()
        feasible = closest_design(search) if retry == 0 else None
        another = Search(search.scaled, search.monitor)
        try:
            strategy(another, random_start(search.scaled, generator) if feasible is None else feasible)
        finally:
            before, search.best = (
                search.best,
                min(filter(None, (search.best, another.best)), key=lambda c: c.rank, default=None),
            )
        if (
            feasible is None
            and before
            and another.best
            and np.isclose(before.rank[1], another.best.rank[1], rtol=_SAME_EXCESS)
        ):
            return


def _found(search: Search) -> bool:
    return search.best is not None and search.best.met


@contextmanager
def _one_thread(method: str) -> Iterator[None]:
    """Threads in the linear algebra gain little at these sizes, and would make a result depend on the machine."""
    with _libraries(method).limit(limits=1):
        yield


@cache
def _libraries(method: str) -> Any:
    from threadpoolctl import ThreadpoolController

    if method == "ipopt":
        ca.has_nlpsol("ipopt")  # Loads it, with its own BLAS, so that the controller finds that too.
    return ThreadpoolController()
