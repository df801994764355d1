"""Rounds of search and check. Where the checker disagrees, add worst cases, look further ahead or tighten."""

from collections.abc import Callable, Sequence

import numpy as np

from casccd.arrays import Array
from casccd.loop.binding import rests_on_tail
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Undecidable
from casccd.optimize.baseline.slsqp import Baseline
from casccd.optimize.incumbent import Candidate, Search
from casccd.optimize.nlp.result import NlpResult
from casccd.optimize.nlp.stages import BIASES
from casccd.runs.cases import WorstCase
from casccd.symbolic.linear.tube import linear_tube
from casccd.symbolic.tube import SmoothTube

Optimiser = Callable[[Array | NlpResult, Array], NlpResult]
"""From a start and a tightening to where the descent ends."""
Prepare = Callable[[int, Sequence[WorstCase]], Optimiser]
"""From the last step that has limits, and the worst cases, to an optimiser."""

_ROUNDS = 30
# For a proof by the tail, limits first hold for this many horizons, and at the most for this many steps.
_FIRST_LOOKAHEAD, _MOST_LOOKAHEAD = 4, 2_000
# An excess below this share of a limit is cheaper to tighten away than to look further for.
_SMALL_EXCESS = 3e-4


def search_linear(search: Search, start: Array) -> None:
    run_rounds(
        search, start, with_ipopt(search, lambda steps, cases: linear_tube(search.loop, search.scales, steps, cases))
    )


def search_by_differences(search: Search, start: Array) -> None:
    def prepare(steps: int, cases: Sequence[WorstCase]) -> Optimiser:
        baseline = Baseline(search, steps, cases)
        return lambda start, tightening: baseline.run(
            start.design if isinstance(start, NlpResult) else start, tightening
        )

    run_rounds(search, start, prepare)


def with_ipopt(search: Search, build: Callable[[int, Sequence[WorstCase]], SmoothTube]) -> Prepare:
    """IPOPT's stages on the tubes that `build` makes. A start that is a descent's end skips the coarse stages."""

    def prepare(steps: int, cases: Sequence[WorstCase]) -> Optimiser:
        tube, used = build(steps, cases), False

        def optimise(start: Array | NlpResult, tightening: Array) -> NlpResult:
            nonlocal used
            biases = BIASES if not isinstance(start, NlpResult) else BIASES[-2:] if used else BIASES[1:]
            used = True
            return search.descend(tube, start, biases=biases, tightening=tightening)

        return optimise

    return prepare


def run_rounds(search: Search, start: Array, prepare: Prepare) -> None:
    steps, tightening = first_lookahead(search.loop), np.zeros(len(search.scaled.limit_scales))
    cases = _worst_cases(search, start, []) or []
    optimise, latest = prepare(steps, cases), None
    for round_ in range(_ROUNDS):
        latest = optimise(latest or start, tightening)
        more = _worst_cases(search, latest.design, cases) if latest.feasible and round_ < _ROUNDS - 3 else None
        if more is not None:
            optimise = prepare(steps, cases := more)
            continue
        candidate = search.offer(latest)
        if candidate.met or not latest.feasible:
            return
        if (more := _worst_cases(search, latest.design, cases)) is not None:
            optimise = prepare(steps, cases := more)  # The proof came upon a case that the adversary had missed.
        elif _fails_later(candidate, steps) and search.loop.horizon < steps < _MOST_LOOKAHEAD:
            optimise = prepare(steps := min(2 * steps, _MOST_LOOKAHEAD), cases)
        elif 0 < candidate.excess.max() < 1:
            tightening = tightened(tightening, candidate, latest)
        else:
            return


def first_lookahead(loop: Loop) -> int:
    """The last step whose limits the search holds."""
    return max(_FIRST_LOOKAHEAD * loop.horizon, 20) if rests_on_tail(loop) else loop.horizon


def tightened(tightening: Array, candidate: Candidate, descent: NlpResult) -> Array:
    """For each limit that the checker found broken, a little more than the gap between its tube and the search's."""
    gap = candidate.excess - np.where(np.isfinite(descent.excess), descent.excess, -tightening)
    return np.where(candidate.excess > 0, np.maximum(1.1 * gap, tightening + 1.1 * candidate.excess) + 2e-6, tightening)


def _fails_later(candidate: Candidate, steps: int) -> bool:
    """Whether the design's trouble lies past the steps that the search held."""
    broken = [room for room in candidate.certificate.margins if room.margin < 0]
    late = any(room.step is None or room.step >= steps for room in broken)
    return candidate.excess.max() <= 0 or (late and candidate.excess.max() > _SMALL_EXCESS)


def _worst_cases(search: Search, design: Array, known: Sequence[WorstCase]) -> list[WorstCase] | None:
    try:
        return search.checker.worst_cases(design, known)
    except Undecidable:
        return None
