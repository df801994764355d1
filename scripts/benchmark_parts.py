"""Counts the searches that the suspension takes with catalogues of springs and dampers. Times are CPU seconds.

python scripts/benchmark_parts.py [--rows N] [--seeds N] [--exhaustive]

The catalogues are made up: rates in equal ratios, and prices that rise with the rate and scatter by 30%.
--exhaustive also solves every pair by itself, to show what the branching missed.
"""

import argparse
import dataclasses
import itertools
import time
from typing import Any

import numpy as np
from casccd.models.suspension import quarter_car

import casccd as cc
from measuring import print_header, print_row

Table = dict[str, dict[str, float]]


def car(p: cc.Parameters, spring: Any, damper: Any) -> cc.Problem:
    problem = quarter_car(p, spring["rate"], damper["rate"], p.design("K", -1e6, 1e6, shape=(1, 4)), 0.05, 4000.0)
    assert problem.cost is not None
    return dataclasses.replace(
        problem, cost=dataclasses.replace(problem.cost, design=spring["price"] + damper["price"])
    )


def table(lowest: float, each: float, rows: int, generator: np.random.Generator) -> Table:
    """Rates over one decade, at about `each` for a unit of rate."""
    rates = np.geomspace(lowest, 10 * lowest, rows)
    prices = each * rates * generator.uniform(0.7, 1.3, rows)
    return {
        f"no. {i}": {"rate": rate, "price": price} for i, (rate, price) in enumerate(zip(rates, prices, strict=True))
    }


def with_choices(springs: Any, dampers: Any) -> cc.Problem:
    p = cc.Parameters()
    ks, cs = p.choice("ks", springs), p.choice("cs", dampers)
    return car(p, {"rate": ks, "price": 1e-2 * ks}, {"rate": cs, "price": 1e-1 * cs})


def with_parts(springs: Table, dampers: Table) -> cc.Problem:
    p = cc.Parameters()
    return car(p, p.part("spring", springs), p.part("damper", dampers))


def best_of_all(build: Any, springs: Any, dampers: Any) -> list[float]:
    def singles(catalogue: Any) -> list[Any]:
        return [{key: catalogue[key]} if isinstance(catalogue, dict) else [key] for key in catalogue]

    solutions = (cc.solve(build(*pair)) for pair in itertools.product(singles(springs), singles(dampers)))
    return sorted(solution.cost for solution in solutions if solution.status == "solved")[:4]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=50)
    parser.add_argument("--seeds", type=int, default=3, help="pairs of catalogues of parts")
    parser.add_argument("--exhaustive", action="store_true")
    arguments = parser.parse_args()
    rows = arguments.rows
    cases: dict[str, Any] = {"choices": (with_choices, np.geomspace(1e4, 1e5, rows), np.geomspace(1e3, 1e4, rows))}
    for seed in range(arguments.seeds):
        generator = np.random.default_rng(seed)
        cases[f"parts, seed {seed}"] = with_parts, table(1e4, 1e-2, rows, generator), table(1e3, 1e-1, rows, generator)
    print_header("Catalogues", "Combinations", "Searches", "Seconds", "Best costs", "Of every pair")
    for name, (build, springs, dampers) in cases.items():
        began = time.process_time()
        solution = cc.solve(build(springs, dampers))
        seconds = time.process_time() - began
        found = [solution.cost, *(other.cost for other in solution.runners_up)]
        every = best_of_all(build, springs, dampers) if arguments.exhaustive else []
        costs = (", ".join(f"{cost:.1f}" for cost in costs) for costs in (found, every))
        print_row(name, solution.stats["combinations"], solution.stats["searches"], f"{seconds:.1f}", *costs)


if __name__ == "__main__":
    main()
