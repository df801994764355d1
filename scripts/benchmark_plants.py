"""Solves real plants with no guess, and verifies each result from scratch. Times are CPU seconds.

python scripts/benchmark_plants.py [MODEL]... [--limit SECONDS]

A model is a bundled one or a file. If its module has a `WITNESS`, a design that is known to work, that is verified too.
"""

import argparse
import runpy
import time
from pathlib import Path
from typing import Any

import casccd as cc
from measuring import print_header, print_row

_BUNDLED = ("reactor", "arm", "cruise", "motor", "lane", "pitch")


def verified(model: str, design: dict[str, Any] | None) -> str:
    if design is None:
        return ""
    problem = cc.load_model(model)
    began = time.process_time()
    certificate = cc.verify(problem, design)
    return f"{certificate.verdict}, {certificate.cost:.6g}, in {time.process_time() - began:.1f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", default=_BUNDLED, metavar="MODEL")
    parser.add_argument("--limit", type=float, default=120.0, help="seconds for each search")
    arguments = parser.parse_args()
    print_header("Model", "Status", "Cost", "Reached cost", "Iterations", "Seconds", "Verified again", "Witness")
    for model in arguments.models:
        problem = cc.load_model(model)
        began = time.process_time()
        solution = cc.solve(problem, time_limit=arguments.limit)
        seconds = time.process_time() - began
        reached = solution.certificate.reached_cost or solution.cost
        witness = runpy.run_path(model).get("WITNESS") if Path(model).is_file() else None
        search = solution.status, f"{solution.cost:.6g}", f"{reached:.6g}", solution.stats["iterations"]
        checks = verified(model, solution.design), verified(model, witness)
        print_row(Path(model).stem, *search, f"{seconds:.1f}", *checks)


if __name__ == "__main__":
    main()
