"""Times the checker and the search on the bundled loops that switch.

python scripts/benchmark_piecewise.py [MODEL ...]

`verify` runs on a design whose exact cost is known, and `solve` starts with no guess. Each time is also given as a
multiple of that of one solve of the linear suspension, in the same run.
"""

import argparse
import time
from typing import Any

import casccd as cc
from measuring import measure, print_header, print_row

KNOWN: dict[str, tuple[dict[str, Any], float]] = {
    "suspension_saturated": ({"ks": 46354.6, "cs": 1858.6, "K": [[204064, 2849.78, -290684, -17842.1]]}, 50939.37),
    "point_mass_mpc": ({"mass": 1.112, "rho": 0.22}, 21.1361),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", default=[*KNOWN, "suspension_bump_stop"])
    models = parser.parse_args().models
    unit = measure(cc.load_model("suspension"), "ipopt", repeat=True).seconds
    print_header("Model", "Call", "Result", "Cost", "Known cost", "Seconds", "× linear solve")

    def report(name: str, call: str, result: str, cost: float, seconds: float) -> None:
        known = KNOWN[name][1] if name in KNOWN else "none"
        print_row(f"`{name}`", call, result, f"{cost:.7g}", known, f"{seconds:.1f}", f"{seconds / unit:.0f}")

    for name in models:
        problem = cc.load_model(name)
        if name in KNOWN:
            began = time.perf_counter()
            certificate = cc.verify(problem, KNOWN[name][0])
            report(name, "verify", certificate.verdict, certificate.cost, time.perf_counter() - began)
        run = measure(problem, "ipopt")
        report(name, "solve", "solved" if run.solved else "not solved", run.cost, run.seconds)


if __name__ == "__main__":
    main()
