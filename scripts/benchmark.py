"""IPOPT beside the SQP baseline, from the same start and on one thread each.

python scripts/benchmark.py speed      the bundled linear problems
python scripts/benchmark.py horizon    time per iteration and memory at ten times the horizon
python scripts/benchmark.py random     200 problems that are feasible by construction
python scripts/benchmark.py variants   the suspension between samples, with an uncertain mass, and by the tail
"""

import argparse
import dataclasses
import statistics
import sys

import casccd as cc
from casccd.optimize.starts.processes import local_processes
from measuring import CLOSE, Measured, measure, measure_alone, print_header, print_row
from random_problems import random_problem

LONGEST = 500.0  # Seconds for one solve. The baseline needs more on the longest chain.
LINEAR: list[tuple[str, dict[str, int]]] = [
    ("suspension", {}),
    ("suspension_as_printed", {}),
    ("mass_chain", {"masses": 4}),
    ("mass_chain", {"masses": 8}),
    ("full_car", {}),
    ("mass_chain", {"masses": 16}),
]


def side_by_side(problems: dict[str, cc.Problem]) -> None:
    print_header("Problem", "Method", "Cost", "Iterations", "Time, s", "Within 1e-4, s", "Peak MB", "Speed ratio")
    for name, problem in problems.items():
        ours, theirs = (measure_alone(problem, method, LONGEST) for method in ("ipopt", "slsqp"))
        best = min((run.cost for run in (ours, theirs) if run.solved), default=float("nan"))
        close = theirs.first_within(best)
        ratio = "over " * theirs.stopped + f"{theirs.seconds / ours.seconds:.1f}"
        ratio += f" ({close / ours.seconds:.1f})" if close else ""
        for run, label, method, last in ((ours, name, "IPOPT", ratio), (theirs, "", "SLSQP", "")):
            cost = f"{run.cost:.8g}" + (" (stopped)" if run.stopped else "" if run.solved else " (not certified)")
            within = "" if run is ours else f"{close:.3g}" if close else "never"
            print_row(label, method, cost, run.iterations, f"{run.seconds:.3g}", within, f"{run.peak_memory:.0f}", last)
    print("\nThe ratio in brackets is to the time at which the baseline first came within 1e-4.")


def speed(arguments: argparse.Namespace) -> None:
    labels = {" ".join([name, *map(str, knobs.values())]): (name, knobs) for name, knobs in LINEAR}
    chosen = {label: model for label, model in labels.items() if arguments.only in label}
    side_by_side({label: cc.load_model(name, **knobs) for label, (name, knobs) in chosen.items()})


def horizon(arguments: argparse.Namespace) -> None:
    print_header("Problem", "Horizons", "ms per iteration", "Ratio", "MB added by the solve", "Ratio", "Peak MB")
    for name, knobs in (LINEAR[0], LINEAR[3]):
        problem = cc.load_model(name, **knobs)
        horizons = int(problem.horizon), 10 * int(problem.horizon)
        runs = [measure_alone(dataclasses.replace(problem, horizon=steps), "ipopt") for steps in horizons]
        cells = []
        for short, long in ([1e3 * run.seconds / run.iterations for run in runs], [run.added_memory for run in runs]):
            cells += [f"{short:.1f}, {long:.1f}", f"{long / short:.1f}"]
        peaks = ", ".join(f"{run.peak_memory:.0f}" for run in runs)
        print_row(" ".join([name, *map(str, knobs.values())]), f"{horizons[0]}, {horizons[1]}", *cells, peaks)


def variants(arguments: argparse.Namespace) -> None:
    print_header("Suspension", "Cost", "Iterations", "Time, s")
    for knob, value in {"between_samples": True, "mass_spread": 35.0, "invariance": "tail"}.items():
        run = measure_alone(cc.load_model("suspension", **{knob: value}), "ipopt")
        print_row(
            f"`{knob}={value}`", f"{run.cost:.1f}" if run.solved else "none found", run.iterations, f"{run.seconds:.2g}"
        )


def both_methods(seed: int) -> tuple[Measured, Measured]:
    problem = random_problem(seed).problem
    ours, theirs = measure(problem, "ipopt"), measure(problem, "slsqp")
    costs = [f"{run.cost:.8g} in {run.iterations}" if run.solved else "none" for run in (ours, theirs)]
    print(f"seed {seed}: IPOPT {costs[0]}, SLSQP {costs[1]}", file=sys.stderr)
    return ours, theirs


def as_good(run: Measured, other: Measured) -> bool:
    return run.solved and (not other.solved or run.cost <= other.cost + CLOSE * abs(other.cost))


def random(arguments: argparse.Namespace) -> None:
    seeds = range(arguments.first, arguments.first + arguments.count)
    with local_processes(len(seeds)) as pool:
        pairs = list(pool.map(both_methods, seeds))
    print_header(
        "Method", "Certified", "Within 1e-4 of the other's cost, or lower", "Median iterations", "Total time, s"
    )
    for name, runs in (("IPOPT", pairs), ("SLSQP", [(theirs, ours) for ours, theirs in pairs])):
        own = [run for run, _ in runs]
        certified, good = sum(run.solved for run in own), sum(as_good(*pair) for pair in runs)
        iterations, seconds = statistics.median(run.iterations for run in own), sum(run.seconds for run in own)
        print_row(name, f"{certified} of {len(own)}", good, f"{iterations:.0f}", f"{seconds:.0f}")


def main() -> None:
    parts = {part.__name__: part for part in (speed, horizon, random, variants)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--only", default="", help="speed: the problems whose name holds this text")
    parser.add_argument("--count", type=int, default=200, help="random: how many problems")
    parser.add_argument("--first", type=int, default=0, help="random: the first seed")
    arguments = parser.parse_args()
    parts[arguments.part](arguments)


if __name__ == "__main__":
    main()
