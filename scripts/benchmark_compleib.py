"""Designs static output feedback for the plants of COMPleib that need stabilising. Times are CPU seconds.

python scripts/benchmark_compleib.py FILE [NAME]... [--limit SECONDS]

FILE is an .npz with `names`, and NAME_A, NAME_B, NAME_C and NAME_dt for each. A NAME_K is a gain that is known to work:
the search does not see it, and its cost is shown beside the search's.
"""

import argparse
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

import casccd as cc
from measuring import print_header, print_row

_CLOSE = 1.01


def problem_of(data: Mapping[str, Any], name: str) -> cc.Problem:
    A, B, C = (data[f"{name}_{matrix}"] for matrix in "ABC")
    states, inputs = B.shape
    parameters = cc.Parameters()
    K = parameters.design("K", -1e4, 1e4, shape=(inputs, len(C)))
    return cc.Problem(
        parameters=parameters,
        plant=cc.LinearPlant(A, B, E=B, C=C),
        controller=cc.OutputFeedback(K),
        dt=float(data[f"{name}_dt"]),
        horizon=100,
        operating_region=cc.Box.symmetric(np.ones(states)),
        disturbance_set=cc.Box.symmetric(np.full(inputs, 0.01)),
        safe_set=cc.Box.symmetric(np.full(states, 1e4)),
        cost=cc.TubeCost(control=0.1),
        invariance="tail",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file")
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--limit", type=float, default=40.0, help="seconds for each search")
    arguments = parser.parse_args()
    data = dict(np.load(arguments.file))
    names = arguments.names or data["names"].tolist()
    witnessed = matched = certified = 0
    print_header("Plant", "Status", "Cost", "Over the witness's", "Iterations", "Seconds")
    for name in names:
        problem = problem_of(data, name)
        began = time.process_time()
        solution = cc.solve(problem, time_limit=arguments.limit)
        seconds = time.process_time() - began
        is_safe = solution.certificate.verdict == "safe"
        certified += is_safe
        ratio = ""
        if f"{name}_K" in data:
            share = solution.cost / cc.verify(problem, {"K": data[f"{name}_K"]}).cost
            witnessed += 1
            matched += is_safe and share <= _CLOSE
            ratio = f"{share:.3f}"
        status = solution.status if is_safe else "none"
        print_row(name, status, f"{solution.cost:.6g}", ratio, solution.stats["iterations"], f"{seconds:.1f}")
    print(f"\nCertified: {certified} of {len(names)}. Within 1% of the witness, or cheaper: {matched} of {witnessed}.")


if __name__ == "__main__":
    main()
