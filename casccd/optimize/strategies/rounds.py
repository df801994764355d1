"""Rounds of search and check. Where the checker disagrees, add worst cases, look further ahead or tighten."""

from collections.abc import Callable, Sequence

import numpy as np

from casccd.arrays import Array
from casccd.loop.binding import rests_on_tail
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Undecidable
from casccd.optimize.baseline.slsqp import Baseline
from casccd.optimize.incumbent import Candidate, Search
from casccd.optimize.monitor import Stopped
from casccd.optimize.nlp.result import NlpResult
from casccd.optimize.nlp.stages import BIASES
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.runs.cases import WorstCase
from casccd.symbolic.linear.tube import linear_tube
from casccd.symbolic.tube import SmoothTube

Optimiser = Callable[[Array | NlpResult, Array], NlpResult]
"""From a start and a tightening to where the optimiser ends."""
Prepare = Callable[[int, Sequence[WorstCase]], Optimiser]
"""From the last step that has limits, and the worst cases, to an optimiser."""

_ROUNDS = 30
# For a proof by the tail, limits first hold for this many horizons, and at the most for this many steps.
_FIRST_LOOKAHEAD = 4
_MOST_LOOKAHEAD = 2_000


def search_linear(search: Search, start: Array) -> None:
    """The strategy for a linear loop: IPOPT on its smoothed tube."""

    def build(steps: int, cases: Sequence[WorstCase]) -> SmoothTube:
        return linear_tube(search.loop, search.scales, steps, cases)

    run_rounds(search, start, with_ipopt(search, build))


def search_stand_in(search: Search, linear: Loop, start: Array) -> Search:
    """The finished search of a linear loop with the same variables. If it is stopped, `search` is offered its best."""
    inner = Search(ScaledLoop(linear), search.monitor)
    try:
        search_linear(inner, np.clip(start, *inner.scaled.space.bounds))
    except Stopped:
        if inner.best is not None:
            search.offer(inner.best.design)
        raise
    return inner


def search_by_differences(search: Search, start: Array) -> None:
    """The baseline's strategy: the same rounds, with SLSQP on a numeric tube."""

    def prepare(steps: int, cases: Sequence[WorstCase]) -> Optimiser:
        def optimise(start: Array | NlpResult, tightening: Array) -> NlpResult:
            def run(origin: Array | NlpResult) -> NlpResult:
                design = origin.design if isinstance(origin, NlpResult) else origin
                return Baseline(search, steps, cases).run(design, tightening)

            return search.holding_margins(run, start)

        return optimise

    run_rounds(search, start, prepare)


def with_ipopt(search: Search, build: Callable[[int, Sequence[WorstCase]], SmoothTube]) -> Prepare:
    """IPOPT's stages on the tubes that `build` makes. The closer a start is to the optimum, the fewer it needs."""

    def prepare(steps: int, cases: Sequence[WorstCase]) -> Optimiser:
        tube = build(steps, cases)
        tube_is_new = True

        def optimise(start: Array | NlpResult, tightening: Array) -> NlpResult:
            nonlocal tube_is_new
            biases: Sequence[float]
            if not isinstance(start, NlpResult):
                biases = BIASES
            elif tube_is_new:
                biases = BIASES[1:]
            else:
                biases = BIASES[-2:]
            tube_is_new = False
            return search.descend(tube, start, biases=biases, tightening=tightening)

        return optimise

    return prepare


def run_rounds(search: Search, start: Array, prepare: Prepare) -> None:
    """Optimise and check in turn, until a design is certified or nothing is left to correct."""
    steps = first_lookahead(search.loop)
    tightening: Array = np.zeros(len(search.scaled.limit_scales))
    cases = worst_cases(search, start, []) or []
    optimise = prepare(steps, cases)
    result: Array | NlpResult = start
    for _ in range(_ROUNDS):
        result = optimise(result, tightening)
        more_cases = worst_cases(search, result.design, cases) if result.feasible else None
        if more_cases is None:
            candidate = search.offer(result)
            if candidate.met or not result.feasible:
                return
            # The proof may have come upon a case that the adversary had missed.
            more_cases = worst_cases(search, result.design, cases)

        if more_cases is not None:
            cases = more_cases
            optimise = prepare(steps, cases)
        elif search.loop.horizon < steps < _MOST_LOOKAHEAD and _fails_later(search.loop, candidate, steps):
            steps = min(2 * steps, _MOST_LOOKAHEAD)
            optimise = prepare(steps, cases)
        elif 0 < candidate.excess.max() < 1:
            tightening = _tightened(tightening, candidate, result)
        else:
            return
    search.offer(result)  # The adversary may have taken every round, and left no design checked.


def first_lookahead(loop: Loop) -> int:
    """The last step whose limits the search holds."""
    return max(_FIRST_LOOKAHEAD * loop.horizon, 2 * loop.last_onset, 20) if rests_on_tail(loop) else loop.horizon


def _tightened(tightening: Array, candidate: Candidate, result: NlpResult) -> Array:
    """For each limit that the checker found broken, a little more than the gap between its tube and the search's."""
    in_search = np.where(np.isfinite(result.excess), result.excess, -tightening)
    gap = candidate.excess - in_search
    enough = np.maximum(1.1 * gap, tightening + 1.1 * candidate.excess) + 2e-6
    return np.where(candidate.excess > 0, enough, tightening)


def _fails_later(loop: Loop, candidate: Candidate, steps: int) -> bool:
    """Whether the design's trouble lies past the steps that the search held."""
    if candidate.excess.max() <= 0:
        return True  # No limit is broken, so it is the proof of the tail that failed.
    margins = candidate.certificate.margins
    broken = [margin for margin in margins[: len(margins) - len(loop.least_margins)] if margin.margin < 0]
    return any(margin.step is None or margin.step >= steps for margin in broken)


def worst_cases(search: Search, design: Array, known: Sequence[WorstCase]) -> list[WorstCase] | None:
    """The known cases with those that the adversary adds at this design, or None if it adds none."""
    try:
        return search.scaled.oracle.worst_cases(design, known)
    except Undecidable:
        return None
