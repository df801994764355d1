"""A sweep of the suspension's force limit in local processes, beside the same solves one after another.

python scripts/benchmark_sweep.py [--points N]

The serial side is a plain loop over `solve`, in this process, after a first solve that loads the libraries. The
sweep is the default one, saving each point. Its start-up is measured as the time of a sweep with one point for each
core, less that of one solve. It needs idle cores to mean anything.
"""

import argparse
import tempfile
import time
from collections.abc import Sequence

import loky
import numpy as np

import casccd as cc

REPEATS = 3


def serial(forces: Sequence[float]) -> tuple[float, list[float | None]]:
    began = time.perf_counter()
    costs: list[float | None] = [cc.solve(cc.load_model("suspension", force=force)).cost for force in forces]
    return time.perf_counter() - began, costs


def swept(forces: Sequence[float]) -> tuple[float, list[float | None]]:
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        costs = [point.cost for point in cc.sweep("suspension", {"force": forces}, out=folder).points]
        return time.perf_counter() - began, costs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--points", type=int, default=20)
    forces = np.linspace(3000, 6000, parser.parse_args().points).tolist()
    cores = min(loky.cpu_count(), len(forces))
    serial(forces[:1])
    rounds = []
    for _ in range(REPEATS):
        (alone, expected), (together, costs) = serial(forces), swept(forces)
        if None in costs or not np.allclose(np.array(costs), np.array(expected), rtol=1e-9):
            raise SystemExit(f"The sweep's costs differ from the loop's: {costs} and {expected}")
        rounds.append((alone, together, swept(forces[:cores])[0] - serial(forces[:cores])[0] / cores))
    alone, together, start_up = np.median(rounds, axis=0)
    print("| Points | Cores | Serial (s) | Sweep (s) | Of which start-up (s) | Ratio | Ratio without start-up |")
    print("|" + "---:|" * 7)
    print(
        f"| {len(forces)} | {cores} | {alone:.2f} | {together:.2f} | {start_up:.2f} | {together / alone:.2f} "
        f"| {(together - start_up) / alone:.2f} |"
    )


if __name__ == "__main__":
    main()
