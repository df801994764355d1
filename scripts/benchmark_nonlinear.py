"""Times the nonlinear models: the default search, and IPOPT beside SQP on one zonotope enclosure.

Each time runs from the problem to its certificate, in CPU seconds.
"""

import argparse
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

import casccd as cc
from casccd.arrays import Array
from casccd.models import cart_pole, cooling_loop
from casccd.optimize.incumbent import Search
from casccd.optimize.monitor import Monitor, Stopped
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.optimize.starts.initial_designs import first_start
from casccd.optimize.strategies.enclosure import search_enclosure, search_enclosure_by_differences, search_nonlinear
from casccd.problem import loop_of
from casccd.results.solution import Progress
from measuring import print_header, print_row

_CLOSE = 1e-3


def time_search(
    name: str, problem: cc.Problem, label: str, strategy: Callable[[Search, Array], None], limit: float
) -> None:
    began, trace = time.process_time(), list[tuple[float, Progress]]()

    def note(step: Progress) -> None:
        trace.append((time.process_time() - began, step))
        monitor.interrupted = trace[-1][0] > limit

    monitor = Monitor(progress=note)
    search = Search(ScaledLoop(loop_of(problem)), monitor)
    with np.errstate(all="ignore"), suppress(Stopped):
        strategy(search, first_start(search.scaled))
    seconds, best = f"{time.process_time() - began:.1f}" + " (stopped)" * monitor.interrupted, search.best
    assert best is not None and best.certificate.reached_cost is not None
    outcome = [f"{cost:.2f}" if best.met else "none" for cost in (best.certificate.cost, best.certificate.reached_cost)]
    on_enclosure = ["", ""]
    met = [(at, step.cost) for at, step in trace if step.violation <= _CLOSE / 10]
    if strategy is not search_nonlinear and met:
        last = met[-1][1]
        on_enclosure = [f"{last:.2f}", f"{next(at for at, cost in met if cost <= last * (1 + _CLOSE)):.1f}"]
    print_row(name, label, *outcome, len(trace), seconds, *on_enclosure)


def time_van_der_pol(limit: float) -> None:
    problem = cc.Problem(
        plant=cc.NonlinearPlant(lambda s, u, v: [s[1], (1 - s[0] ** 2) * s[1] - s[0]], states=["x", "y"]),
        dt=0.1,
        horizon=70,
        operating_region=cc.Box([1.25, 2.35], [1.55, 2.45]),
        safe_set={"y": (None, limit)},
        invariance="none",
        between_samples=True,
    )
    began = time.process_time()
    certificate = cc.verify(problem)
    room = certificate.margins[0]
    print_row(
        limit, certificate.verdict, f"{room.value:.4f}", f"{room.reached:.4f}", f"{time.process_time() - began:.1f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=40.0, help="CPU seconds for each search")
    arguments = parser.parse_args()
    searches = {
        "default": search_nonlinear,
        "zonotope, IPOPT": search_enclosure,
        "zonotope, SQP": search_enclosure_by_differences,
    }
    titles = "Model", "Search", "Proved cost", "Reached cost", "Iterations", "Seconds"
    print_header(*titles, "Zonotope's cost", "Within 0.1% of it at")
    for name, model in (("cooling_loop", cooling_loop), ("cart_pole", cart_pole)):
        for label, strategy in searches.items():
            time_search(name, model.problem(), label, strategy, arguments.limit)
    print()
    print_header("Van der Pol's limit on y", "Verdict", "Proved", "Reached", "Seconds")
    for limit in (2.75, 2.67):
        time_van_der_pol(limit)


if __name__ == "__main__":
    main()
