"""Times one solve, for the benchmarks."""

import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casccd as cc
from casccd.optimize.starts.processes import local_processes

CLOSE = 1e-4
# A solve that is quicker than this is repeated until this much time is spent, and its best time is taken.
_REPEAT_SECONDS = 3.0


@dataclass(frozen=True)
class Measured:
    """`trace` holds (seconds, cost, violation) for each iteration. Memory is the process's, in MB."""

    solved: bool
    stopped: bool
    cost: float
    seconds: float
    iterations: int
    peak_memory: float
    added_memory: float
    trace: Sequence[tuple[float, float, float]]

    def first_within(self, best: float) -> float | None:
        """When an iterate first had a cost within 1e-4 of `best`, and no limit broken by more than that share."""
        close = (at for at, cost, violation in self.trace if cost <= best + CLOSE * abs(best) and violation <= CLOSE)
        return next(close, None)


def measure(problem: cc.Problem, method: str, time_limit: float | None = None, repeat: bool = False) -> Measured:
    """The time runs from the problem to its certificate, graphs included. Loading the libraries is not counted."""
    _load_libraries(method)
    before, runs = _peak_memory(), list[Measured]()
    while not runs or (repeat and sum(run.seconds for run in runs) < _REPEAT_SECONDS):
        steps: list[Any] = []
        began = time.perf_counter()
        solution = cc.solve(problem, method=method, time_limit=time_limit, progress=steps.append)
        seconds, peak = time.perf_counter() - began, runs[0].peak_memory if runs else _peak_memory()
        trace = [(step.seconds, step.cost, step.violation) for step in steps]
        ending, iterations = (solution.status == "solved", solution.status == "stopped"), solution.stats["iterations"]
        runs.append(Measured(*ending, solution.cost, seconds, iterations, peak, peak - before, trace))
    return min(runs, key=lambda run: run.seconds)


def measure_alone(problem: cc.Problem, method: str, time_limit: float | None = None) -> Measured:
    """In a new process, so that the peak memory is this solve's own."""
    with local_processes(1) as pool:
        return pool.submit(measure, problem, method, time_limit, True).result()


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*titles: str) -> None:
    print_row(*titles)
    print("|---" * len(titles) + "|")


def _load_libraries(method: str) -> None:
    p = cc.Parameters()
    lag = cc.Problem(
        parameters=p,
        plant=cc.LinearPlant(-1, 1),
        controller=cc.StateFeedback(p.design("K", -1, 0)),
        dt=0.5,
        horizon=2,
        operating_region=cc.Box(-1, 1),
        cost=cc.TubeCost(),
    )
    cc.solve(lag, method=method)


def _peak_memory() -> float:
    if sys.platform == "win32":
        return float("nan")
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
