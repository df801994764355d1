"""One local search, from scaling to certificate. This is the unit of work that goes to an executor."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array
from casccd.errors import ModelError
from casccd.loop.binding import rests_on_tail
from casccd.loop.kind import Kind
from casccd.loop.linearisation import linearised
from casccd.optimize.diagnosis import closest_design, diagnose
from casccd.optimize.incumbent import Candidate, Search
from casccd.optimize.monitor import Monitor, Stopped
from casccd.optimize.prices import prices_of
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.optimize.starts.creeping import hold_on_to_start
from casccd.optimize.starts.growth import can_grow, grow
from casccd.optimize.starts.initial_designs import first_start, random_start
from casccd.optimize.starts.stabilising import stabilised
from casccd.optimize.strategies import Strategy, strategy_for
from casccd.problem import Problem, loop_of
from casccd.results.solution import Price

# Fresh starts after a search that finds nothing, before the problem is called infeasible.
_FRESH_STARTS = 3
# A fresh start that ends with the same worst excess, to this share, shows that more of them would not help.
_SAME_EXCESS = 1e-2
# IPOPT's linear solver is not safe to run in two threads at once.
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchJob:
    """What a local search needs. It holds a `Problem` because that, unlike a `Loop`, can go to another process.

    `index` is its place in a seeded series. Number 0 begins at `start`, or at a start of its own choosing, and the
    others at random. A job that is the `last_resort` does not just fail: it tries fresh starts, then diagnoses.
    """

    problem: Problem
    method: str
    seed: int
    index: int = 0
    start: Array | None = None
    deadline: float | None = None
    last_resort: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchResult:
    """The best candidate of one local search. `stopped` says that the clock or Ctrl-C cut it short."""

    candidate: Candidate
    prices: tuple[Price, ...]
    diagnosis: str
    iterations: int
    stopped: bool


def local_search(job: SearchJob, monitor: Monitor | None = None) -> SearchResult:
    """Run one job. On an executor there is no `monitor` to share, so it makes its own."""
    monitor = monitor or Monitor(job.deadline)
    with _ONE_AT_A_TIME, _one_thread(job.method), monitor.catching_interrupts(), np.errstate(all="ignore"):
        iterations_before = monitor.iterations
        scaled = ScaledLoop(loop_of(job.problem))
        search = Search(scaled, monitor)
        generator = np.random.default_rng([job.seed, job.index])
        start = _start_of(job, scaled, generator)
        diagnosis = ""
        stopped = False
        try:
            _optimise(job, search, start, generator)
            if job.last_resort and not search.found:
                diagnosis = diagnose(search)
        except Stopped:
            stopped = True
        best = search.best or search.offer(start)
        return SearchResult(
            candidate=best,
            prices=prices_of(scaled, best),
            diagnosis=diagnosis,
            iterations=monitor.iterations - iterations_before,
            stopped=stopped,
        )


def _start_of(job: SearchJob, scaled: ScaledLoop, generator: np.random.Generator) -> Array:
    if job.start is not None:
        return job.start
    if scaled.loop.kind is Kind.NONLINEAR and rests_on_tail(scaled.loop):
        # The search will begin on a linear loop, whose tube ranks starts far sooner than an enclosure does.
        with suppress(ModelError):
            scaled = ScaledLoop(linearised(scaled.loop))
    return random_start(scaled, generator) if job.index else first_start(scaled)


def _optimise(job: SearchJob, search: Search, start: Array, generator: np.random.Generator) -> None:
    if search.scaled.space.size == 0:
        search.offer(start)
        return
    if job.start is not None:
        search.offer(start)  # The result is then never worse than the user's own design.
    strategy = strategy_for(search.loop.kind, job.method)
    if job.start is None and job.index == 0 and can_grow(search.scaled):
        grow(search, strategy)
    else:
        strategy(search, start)
    hold_on_to_start(search, strategy, start)
    if job.last_resort:
        _try_fresh_starts(search, strategy, generator)


def _try_fresh_starts(search: Search, strategy: Strategy, generator: np.random.Generator) -> None:
    """While nothing is found, search again: from the least-violation design if it is feasible, else at random."""
    for number in range(_FRESH_STARTS):
        if search.found:
            return
        search.monitor.check()
        feasible_design = closest_design(search) if number == 0 else None
        if feasible_design is not None:
            _search_afresh(search, strategy, feasible_design)
            continue
        before = search.best
        start = stabilised(search.scaled, random_start(search.scaled, generator), generator, search.monitor)
        after = _search_afresh(search, strategy, start)
        if before and after and np.isclose(before.rank[1], after.rank[1], rtol=_SAME_EXCESS):
            return


def _search_afresh(search: Search, strategy: Strategy, start: Array) -> Candidate | None:
    """The best candidate of a new search from `start`. `search` gets it too, even if the new one is stopped."""
    fresh = Search(search.scaled, search.monitor)
    try:
        strategy(fresh, start)
        hold_on_to_start(fresh, strategy, start)
    finally:
        search.keep_if_better(fresh.best)
    return fresh.best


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
