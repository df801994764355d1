"""Shows that the differential test can fail: plants unsound faults in the checker, and counts the loops to catch each.

python scripts/plant_faults.py [--loops 300] [--first SEED] [FAULT ...]

Each fault goes into a temporary copy of the package, with the checker's own audit switched off. benchmark_verdicts.py
then runs on that copy, on seeds of the fault's kind, until its first finding. A missed fault makes the exit status 1.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BENCHMARK = "scripts/benchmark_verdicts.py"
FINDING = re.compile(r"^seed (?P<seed>\d+) \(.*?\) (?P<text>.*)", re.MULTILINE)
LOOPS = re.compile(r"^\| +all \| +(?P<count>\d+) \|", re.MULTILINE)
# These show that the edit broke the package, and not that a wrong bound was noticed.
CRASHES = ("raw exception", "late refusal", "reason")


@dataclass(frozen=True)
class Edit:
    """`old` occurs exactly once in the package."""

    old: str
    new: str


@dataclass(frozen=True)
class Fault:
    kind: str
    summary: str
    edit: Edit


AUDIT_OFF = (
    Edit("audit.contradiction()", "''"),
    Edit("audit.counterexample()", "None if findings.keeps_limits(loop, instance.bounds) else audit.counterexample()"),
)

FAULTS = {
    "noise": Fault(
        "linear",
        "the tube drops the sensor noise",
        Edit("(self.noise, self.instance.noise_set), ", ""),
    ),
    "memory": Fault(
        "linear",
        "a return counts although the controller has memory",
        Edit("elif returns and loop.restarts", "elif returns"),
    ),
    "last-output": Fault(
        "linear",
        "the outputs at the last step are not checked",
        Edit("table[steps] |= faces.on_output & ~faces.returning", "pass"),
    ),
    "bulge": Fault(
        "linear",
        "the bulge between nodes is dropped",
        Edit("nodes[:, 1:]) + above", "nodes[:, 1:])"),
    ),
    "inflow": Fault(
        "uncertain",
        "the tail's box forgets the inflow",
        Edit("_next_radius, size, inflow,", "_next_radius, size, 0 * inflow,"),
    ),
    "taylor": Fault(
        "uncertain",
        "the enclosure drops its Taylor error",
        Edit("= errors[entries]", "= 0.0"),
    ),
    "product": Fault(
        "nonlinear",
        "a product drops its remainder",
        Edit("return result, radius(left)", "return result, 0 * radius(left)"),
    ),
    "varying": Fault(
        "nonlinear",
        "the flow holds the disturbance from sample to sample",
        Edit("model.v.generators.shape[1] if model.between_samples else 0", "0"),
    ),
    "remainder": Fault(
        "nonlinear",
        "the relaxed loop halves its remainders",
        Edit("errors[i] * picks[i]", "errors[i] / 2 * picks[i]"),
    ),
    "ranges": Fault(
        "nonlinear",
        "the operands may leave the ranges of their lines",
        Edit("return _is_within(fit, found, -room)", "return True"),
    ),
    "clip": Fault(
        "piecewise",
        "a clip loses its upper piece",
        Edit("self._pieces if hull.meets(piece.H, piece.f)]", "self._pieces[:2] if hull.meets(piece.H, piece.f)]"),
    ),
    "walk": Fault(
        "piecewise",
        "the MPC's walk stops at the first region's neighbours",
        Edit("queue.append(neighbour)", "queue.extend([neighbour] if len(found) == 1 else [])"),
    ),
}


@dataclass(frozen=True)
class Result:
    loops: int
    seed: int | None = None
    finding: str = ""

    @property
    def caught(self) -> bool:
        return self.seed is not None


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("faults", nargs="*", metavar="FAULT", help=f"any of {', '.join(FAULTS)}; all by default")
    parser.add_argument("--loops", type=int, default=300, help="the most to try for one fault")
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    options = parser.parse_args()
    if options.loops < 1 or options.first < 0:
        parser.error("--loops must be at least 1, and --first at least 0.")
    if unknown := [name for name in options.faults if name not in FAULTS]:
        parser.error(f"{unknown[0]!r} is not a fault. The faults are {', '.join(FAULTS)}.")
    return options


def place_of(edit: Edit, root: Path) -> Path:
    """The file of the package under `root` that the edit changes."""
    counts = {path: path.read_text(encoding="utf-8").count(edit.old) for path in (root / "casccd").rglob("*.py")}
    total = sum(counts.values())
    if total != 1:
        raise LookupError(f"{edit.old!r} must occur once in the package, and occurs {total} times.")
    return max(counts, key=counts.__getitem__)


def plant(fault: Fault, copy: Path) -> None:
    """Fill the empty folder `copy` with the faulty package and all that the benchmark needs."""
    for folder in ("casccd", "scripts", "tests/differential"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for edit in (*AUDIT_OFF, fault.edit):
        path = place_of(edit, copy)
        path.write_text(path.read_text(encoding="utf-8").replace(edit.old, edit.new), encoding="utf-8")


def benchmark(root: Path, kind: str, first: int, loops: int) -> Result:
    """Run the benchmark under `root` until its first finding. It imports the package that is beside it."""
    options = [f"--kind={kind}", f"--first={first}", f"--loops={loops}", "--stop-at-first"]
    command = [sys.executable, "-X", "utf8", str(root / BENCHMARK), *options]
    run = subprocess.run(command, capture_output=True, encoding="utf-8")
    tried = LOOPS.search(run.stdout)
    if tried is None:
        raise RuntimeError(f"The benchmark printed no table:\n{run.stderr}")
    found = FINDING.search(run.stdout)
    if found is None:
        return Result(int(tried["count"]))
    return Result(int(tried["count"]), int(found["seed"]), found["text"])


def hunt(fault: Fault, first: int, loops: int) -> Result:
    """The first finding that is no crash, on a seed where the package without the fault has none."""
    tried = 0
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        plant(fault, copy)
        while tried < loops:
            result = benchmark(copy, fault.kind, first, loops - tried)
            tried += result.loops
            if result.seed is None:
                break
            if benchmark(ROOT, fault.kind, result.seed, 1).finding:
                print(f"Seed {result.seed} has a finding without any fault, and does not count.", file=sys.stderr)
            elif not result.finding.startswith(CRASHES):
                return Result(tried, result.seed, result.finding)
            first = result.seed + 1
    return Result(tried)


def print_row(*cells: object) -> None:
    print("| " + " | ".join("" if cell is None else str(cell) for cell in cells) + " |", flush=True)


def main() -> int:
    options = arguments()
    names = options.faults or list(FAULTS)
    headings = ("fault", "kind", "caught", "seed", "loops", "finding")
    print_row(*headings)
    print("|---" * len(headings) + "|")
    caught = 0
    for name in names:
        fault = FAULTS[name]
        result = hunt(fault, options.first, options.loops)
        answer = "yes" if result.caught else "no"
        print_row(f"{name}: {fault.summary}", fault.kind, answer, result.seed, result.loops, result.finding)
        caught += result.caught
    print(f"\nCaught {caught} of {len(names)}.")
    return int(caught < len(names))


if __name__ == "__main__":
    sys.exit(main())
