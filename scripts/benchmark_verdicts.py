"""Compares the checker's verdicts on random loops with an independent simulator and adversary.

python scripts/benchmark_verdicts.py [--loops 5000] [--first SEED] [--workers N] [--kind KIND] [--stop-at-first]
                                     [--timing] [--settling]

Each finding is printed with its seed, and any finding makes the exit status 1. `--first SEED --loops 1` prints that
loop in full. The loops and the checks are those of tests/differential. Progress goes to standard error. Ctrl-C or
SIGTERM ends the run with the table of the loops so far, and a second one ends it at once.
"""

import argparse
import importlib
import itertools
import multiprocessing
import signal
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any

from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
# Imported by name, so that mypy does not follow into the tests, which have no annotations.
combinations = importlib.import_module("tests.differential.combinations")
signed = importlib.import_module("tests.differential.signed_trial")
timing = importlib.import_module("tests.differential.timing")
trials = importlib.import_module("tests.differential.trial")

COLUMNS = ("loops", "safe", "unsafe", "unknown", "refused", "false verdicts", "other findings", "raw exceptions")
PROGRESS_EVERY = 100
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# Seconds between two looks for a signal, while waiting for the workers.
POLL = 0.5


class Interruption:
    """Notes a signal and raises nothing: CasADi would turn an exception into an error of its own, and so a finding."""

    def __init__(self) -> None:
        self.number = 0
        for number in STOP_SIGNALS:
            signal.signal(number, self._note)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.number = number
        for each in STOP_SIGNALS:
            signal.signal(each, signal.SIG_DFL)


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--loops", type=int, default=5000)
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--workers", type=int, default=1, metavar="N")
    parser.add_argument("--kind", choices=list(combinations.KINDS), help="skip the seeds of other kinds")
    parser.add_argument(
        "--timing", action="store_true", help="only loops with a rate, or a fractional or unequal delay"
    )
    parser.add_argument("--settling", action="store_true", help="loops with a Settling, many with a known parameter")
    parser.add_argument("--stop-at-first", action="store_true", help="stop at the first loop with a finding")
    options = parser.parse_args()
    if options.loops < 1 or options.workers < 1 or options.first < 0:
        parser.error("--loops and --workers must be at least 1, and --first at least 0.")
    return options


def timed_trial(trial: Callable[[int], Any], seed: int) -> tuple[Any, float]:
    start = time.process_time()
    return trial(seed), time.process_time() - start


def start_worker() -> None:
    threadpool_limits(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def run(
    trial: Callable[[int], Any], seeds: Iterable[int], workers: int, interruption: Interruption
) -> Iterator[tuple[Any, float]]:
    if workers == 1:
        threadpool_limits(1)
        yield from map(partial(timed_trial, trial), itertools.takewhile(lambda _: not interruption.number, seeds))
        return
    with multiprocessing.get_context("spawn").Pool(workers, initializer=start_worker) as pool:
        results = pool.imap_unordered(partial(timed_trial, trial), seeds)
        while not interruption.number:
            try:
                yield results.next(POLL)
            except multiprocessing.TimeoutError:
                continue
            except StopIteration:
                return


def column_of(finding: str) -> str:
    if finding.startswith("false"):
        return "false verdicts"
    return "raw exceptions" if finding.startswith("raw exception") else "other findings"


def counts_of(outcome: Any, seconds: float) -> Counter[str]:
    """What one loop adds to the table. It counts once in a column, however many findings it has."""
    counts = Counter(["loops", outcome.verdict, *set(map(column_of, outcome.findings))])
    counts["milliseconds"] = round(1000 * seconds)
    counts["with findings"] = bool(outcome.findings)
    if outcome.roomy:
        counts.update(["roomy", f"roomy {outcome.verdict}"])
    return counts


def share(part: int, whole: int) -> str:
    return f"{part / whole:.1%}" if whole else "none"


def print_progress(counts: Counter[str], loops: int) -> None:
    seconds = counts["milliseconds"] / counts["loops"] / 1000
    done = f"{counts['loops']:,} of {loops:,} loops"
    print(f"{done}, {counts['with findings']} with findings, {seconds:.2f} s a loop", file=sys.stderr)


def print_table(tallies: dict[str, Counter[str]]) -> None:
    headings = ["kind", *COLUMNS, "unknown of all", "unknown with room", "seconds a loop"]
    print("\n| " + " | ".join(headings) + " |")
    print("|---" * len(headings) + "|")
    for kind, counts in tallies.items():
        if counts:
            cells = [kind, *(str(counts[column]) for column in COLUMNS)]
            cells.append(share(counts["unknown"], counts["loops"]))
            cells.append(share(counts["roomy unknown"], counts["roomy"]))
            cells.append(f"{counts['milliseconds'] / counts['loops'] / 1000:.2f}")
            print("| " + " | ".join(cell.rjust(len(title)) for cell, title in zip(cells, headings, strict=True)) + " |")


def main() -> int:
    options = arguments()
    seeds = (seed for seed in itertools.count(options.first) if options.kind in (None, combinations.kind_of_seed(seed)))
    if options.timing:
        seeds = (seed for seed in seeds if timing.with_timing(trials.draw(seed)).features & set(timing.TIMING))
    tallies: dict[str, Counter[str]] = {kind: Counter() for kind in (*combinations.KINDS, "all")}
    total = tallies["all"]
    interruption = Interruption()
    trial = signed.signed_trial if options.settling else trials.trial
    for outcome, seconds in run(trial, itertools.islice(seeds, options.loops), options.workers, interruption):
        if options.loops == 1:
            print(outcome)
        for finding in outcome.findings:
            print(f"seed {outcome.loop.seed} ({outcome.loop.kind}, {outcome.verdict}) {finding}", flush=True)
        for row in (outcome.loop.kind, "all"):
            tallies[row].update(counts_of(outcome, seconds))
        if total["loops"] % PROGRESS_EVERY == 0:
            print_progress(total, options.loops)
        if total["with findings"] and options.stop_at_first:
            break
    if interruption.number:
        print(f"Stopped after {total['loops']:,} of {options.loops:,} loops.", file=sys.stderr)
    print_table(tallies)
    if total["with findings"]:
        return 1
    return 128 + interruption.number if interruption.number else 0


if __name__ == "__main__":
    sys.exit(main())
