"""Time and memory of `reach` in one direction, beside a plain NumPy loop over the steps.

python scripts/benchmark_reach.py [FOLDER]

FOLDER may hold ARCH-COMP systems as .npz files. Without it, the systems are heated rods of the same sizes.
Both sides start from the matrices, so each time includes the matrix exponential, and ours includes making the Problem.
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import expm

import casccd as cc

System = dict[str, Any]
REPEATS = 3


def rod(cells: int, steps: int) -> System:
    """Heat enters at one end, and the temperature is watched in the middle."""
    A = np.eye(cells, k=1) + np.eye(cells, k=-1) - 2.01 * np.eye(cells)
    return {
        "A": A, "E": np.eye(cells, 1), "output": np.eye(cells)[cells // 2], "dt": 0.5, "horizon": steps,
        "x0_lower": np.full(cells, 0.9), "x0_upper": np.full(cells, 1.1), "v_lower": np.zeros(1), "v_upper": np.ones(1),
    }  # fmt: skip


def ours(system: System) -> Any:
    problem = cc.Problem(
        plant=cc.LinearPlant(system["A"], E=system["E"]),
        dt=system["dt"],
        horizon=int(system["horizon"]),
        operating_region=cc.Box(system["x0_lower"], system["x0_upper"]),
        disturbance_set=cc.Box(system["v_lower"], system["v_upper"]),
        invariance="none",
    )
    return cc.reach(problem).support(system["output"])


def plain(system: System) -> Any:
    states, pushes = system["E"].shape
    whole = expm(np.pad(np.hstack([system["A"], system["E"]]), ((0, pushes), (0, 0))) * system["dt"])
    F, E = whole[:states, :states].copy(), whole[:states, states:].copy()
    (x_centre, x_radius), (v_centre, v_radius) = (
        (
            (system[f"{name}_upper"] + system[f"{name}_lower"]) / 2,
            (system[f"{name}_upper"] - system[f"{name}_lower"]) / 2,
        )
        for name in ("x0", "v")
    )
    row, forced, values = system["output"], 0.0, np.empty(system["horizon"] + 1)
    for k in range(len(values)):
        values[k] = row @ x_centre + np.abs(row) @ x_radius + forced
        pushed = row @ E
        forced += pushed @ v_centre + np.abs(pushed) @ v_radius
        row = row @ F
    return values


def seconds(method: Callable[[System], Any], system: System) -> float:
    began = time.process_time()
    method(system)
    return time.process_time() - began


def megabytes(method: Callable[[System], Any], system: System) -> float:
    tracemalloc.start()
    method(system)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path)
    folder = parser.parse_args().folder
    if folder is None:
        systems = {f"rod of {cells}": rod(cells, 2000) for cells in (48, 125, 270, 1000)}
    else:
        systems = {path.stem: dict(np.load(path)) for path in sorted(folder.glob("*.npz"))}
        if not systems:
            parser.error(f"{folder} has no .npz files")
    systems["rod of 270, long"] = rod(270, 20_000)

    print(
        "| System | States | Steps | reach (s) | NumPy loop (s) | Ratio | reach (MB) | NumPy loop (MB) | Difference |"
    )
    print("|---|" + "---:|" * 8)
    for name, system in systems.items():
        expected = plain(system)
        difference = np.abs(ours(system) - expected).max() / np.abs(expected).max()
        mine, theirs = np.min([[seconds(method, system) for method in (ours, plain)] for _ in range(REPEATS)], axis=0)
        print(
            f"| {name} | {len(system['A'])} | {system['horizon']} | {mine:.3f} | {theirs:.3f} | {mine / theirs:.2f} "
            f"| {megabytes(ours, system):.1f} | {megabytes(plain, system):.1f} | {difference:.0e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
