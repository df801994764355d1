"""Times the nonlinear models: the default search, and IPOPT beside SQP on one zonotope enclosure.

Each time runs from the problem to its certificate, in CPU seconds. Benchmarks from ARCH-COMP's reports on nonlinear
dynamics are slow, so they run only when they are named.
"""

import argparse
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import casadi as ca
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


def coupled_van_der_pol(
    dt: float, *, mu: float, coupling: tuple[float, float], least_x: float, duration: float, limit: float
) -> cc.Problem:
    parameters = cc.Parameters()
    b = parameters.uncertain("b", *coupling) if coupling[0] < coupling[1] else coupling[0]

    def rates(state: ca.SX, u: ca.SX, v: ca.SX) -> list[ca.SX]:
        x1, y1, x2, y2 = ca.vertsplit(state)
        return [y1, mu * (1 - x1**2) * y1 + b * (x2 - x1) - x1, y2, mu * (1 - x2**2) * y2 + b * (x1 - x2) - x2]

    return cc.Problem(
        parameters=parameters,
        plant=cc.NonlinearPlant(rates, states=["x1", "y1", "x2", "y2"]),
        dt=dt,
        horizon=round(duration / dt),
        operating_region=cc.Box([least_x, 2.35] * 2, [least_x + 0.3, 2.45] * 2),
        safe_set={"y1": (None, limit), "y2": (None, limit)},
        invariance="none",
        between_samples=True,
    )


def laub_loomis(dt: float) -> cc.Problem:
    """With the widest start, W = 0.1."""

    def rates(state: ca.SX, u: ca.SX, v: ca.SX) -> list[ca.SX]:
        x1, x2, x3, x4, x5, x6, x7 = ca.vertsplit(state)
        return [
            1.4 * x3 - 0.9 * x1,
            2.5 * x5 - 1.5 * x2,
            0.6 * x7 - 0.8 * x2 * x3,
            2 - 1.3 * x3 * x4,
            0.7 * x1 - x4 * x5,
            0.3 * x1 - 3.1 * x6,
            1.8 * x6 - 1.5 * x2 * x7,
        ]

    centre = np.array([1.2, 1.05, 1.5, 2.4, 1.0, 0.1, 0.45])
    return cc.Problem(
        plant=cc.NonlinearPlant(rates, states=[f"x{i}" for i in range(1, 8)]),
        dt=dt,
        horizon=round(20 / dt),
        operating_region=cc.Box(centre - 0.1, centre + 0.1),
        safe_set={"x4": (None, 5)},
        invariance="none",
        between_samples=True,
    )


_ARCH_COMP: dict[str, Callable[[float], cc.Problem]] = {
    "cvdp23": partial(coupled_van_der_pol, mu=1, coupling=(1, 3), least_x=1.25, duration=7, limit=2.75),
    "cvdp20": partial(coupled_van_der_pol, mu=2, coupling=(1, 1), least_x=1.55, duration=8, limit=4.05),
    "laub_loomis": laub_loomis,
}


def time_arch_comp(name: str, dt: float) -> None:
    """Laub-Loomis is also scored by the last width of x4, which has a time of its own."""
    problem = _ARCH_COMP[name](dt)
    began = time.process_time()
    certificate = cc.verify(problem)
    seconds = time.process_time() - began
    room = max(certificate.margins, key=lambda margin: margin.value)
    width = ""
    if name == "laub_loomis":
        began = time.process_time()
        lower, upper = cc.reach(problem).bounds("x4")
        width = f"{upper[-1] - lower[-1]:.4f} in {time.process_time() - began:.1f} s"
    print_row(name, certificate.verdict, f"{room.value:.4f}", f"{room.reached:.4f}", f"{seconds:.1f}", width)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=40.0, help="CPU seconds for each search")
    parser.add_argument("--arch-comp", nargs="+", choices=list(_ARCH_COMP), help="run these benchmarks instead")
    parser.add_argument("--dt", type=float, default=0.1, help="their sample time")
    arguments = parser.parse_args()
    if arguments.arch_comp:
        print_header("Benchmark", "Verdict", "Proved", "Reached", "Seconds", "Last width")
        for name in arguments.arch_comp:
            time_arch_comp(name, arguments.dt)
        return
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
