"""A search against a nonlinear loop's worst runs, tightened only as far as the checker's enclosure needs."""

import numpy as np

from casccd.arrays import Array
from casccd.certify.nonlinear.checker import NonlinearChecker
from casccd.errors import ModelError
from casccd.loop.binding import rests_on_tail
from casccd.loop.closed_loop import Loop
from casccd.loop.linearisation import linearised
from casccd.optimize.incumbent import Search
from casccd.optimize.nlp.result import NlpResult
from casccd.optimize.nlp.stages import BIASES
from casccd.optimize.oracles.nonlinear import WorstRuns
from casccd.optimize.strategies.rounds import first_lookahead
from casccd.symbolic.linear.decay import WithDecay
from casccd.symbolic.linear.tube import plan_tube
from casccd.symbolic.nonlinear.plan import Plan
from casccd.symbolic.tube import SmoothTube

# Descents for one tightening, and tightenings, at the most.
_DESCENTS = 8
_TIGHTENINGS = 8
# The work that the checker is given to show how closely it can follow. The proof itself may take many times as much.
_REHEARSAL = 1.4e7
# A known parameter spans many operating points, which no one enclosure holds. The checker is then shown this share of
# each range, which is about as narrow as a proof can cut them in a few seconds.
_NARROW = 0.12
# An enclosure never quite meets the runs, so this share of each limit is left free from the start.
_FIRST = 5e-4
# A tightening grows by this many times what should just do.
_SPARE = 1.1
# The gap shrinks as a design is tightened, so the first step is at most this share of the limit. A later one is at
# most this plus the tightening so far, and counts on at most this gain for each unit.
_STRIDE = 0.06
_MOST_GAIN = 4.0
_MOST_LOOKAHEAD = 2_000
# Where a tail is not proved, the linearised loop must shrink by this exponent over the steps that have limits.
_DECAY = 0.7


def search_trajectories(search: Search, start: Array) -> float:
    """Offer what is found. Give the least cost over the worst runs, or infinity if they always break a limit."""
    checker = search.checker
    steps = _first_steps(search.loop)
    assert isinstance(checker, NonlinearChecker)
    runs = WorstRuns(checker, Plan(search.loop, search.scales, steps, start))
    tightening: Array = np.zeros(len(search.scaled.limit_scales))
    design = start
    floor = np.inf
    tightening[: len(runs.plan.loop.faces)] = _FIRST
    if _decays_first(search.loop):
        tightening[-1] = _DECAY * search.loop.horizon / first_lookahead(search.loop)
    before = tightening, np.full(len(tightening), np.inf)
    try:
        for _ in range(_TIGHTENINGS):
            latest = _descend(search, runs, design, tightening, _biases(search.loop, is_first=floor == np.inf))
            if not latest.feasible and floor == np.inf and tightening[-1]:
                tightening[-1] = 0.0  # The loop may be slow by its nature.
                continue
            if not latest.feasible:
                break
            design = latest.design
            floor = min(floor, latest.cost)
            search.monitor.check()
            excess = _rehearse(search, checker, design, steps)
            if excess.max() > 0:
                tighter = _tightened(latest, tightening, excess, *before)
                before = tightening, excess
                tightening = tighter
                continue
            candidate = search.offer(latest)
            if candidate.met or steps == search.loop.horizon:
                return floor
            if candidate.excess.max() <= 0:  # No limit is passed, but the loop is too slow for a tail.
                tightening[-1] = max(2 * tightening[-1], _DECAY * search.loop.horizon / steps)
            elif 2 * steps > _MOST_LOOKAHEAD:
                return floor
            else:
                steps *= 2
                runs = WorstRuns(checker, Plan(search.loop, search.scales, steps, design))
        search.offer(latest)
    except ModelError:  # The loop, or its linearisation, is undefined at this design.
        search.offer(design)
    return floor


def _first_steps(loop: Loop) -> int:
    """Runs are dear. Where the loop is held to a decay from the start, they need only show each limit at work."""
    return loop.well_past_onsets(loop.span) + loop.horizon // 2 if _decays_first(loop) else first_lookahead(loop)


def _decays_first(loop: Loop) -> bool:
    """Whether to ask for a decay before any proof has failed: a slow tail over a known range takes long to fail."""
    if not (loop.uncertain.known and rests_on_tail(loop)):
        return False
    try:
        linearised(loop)
    except ModelError:
        return False  # A schedule with kinks has no linear loop to measure the decay on.
    return True


def _biases(loop: Loop, *, is_first: bool) -> tuple[float, ...]:
    """Over a known range the proof takes far more room than the second smoothing, so a finer one would gain nothing."""
    if loop.uncertain.known:
        return BIASES[:2] if is_first else BIASES[1:2]
    return BIASES[1:3] if is_first else BIASES[2:3]


def _tightened(descent: NlpResult, tightening: Array, excess: Array, earlier: Array, earlier_excess: Array) -> Array:
    """A secant step on each limit that the checker is over, from the room that the worst runs leave there."""
    gain = np.nan_to_num((earlier_excess - excess) / (tightening - earlier), nan=1.0, posinf=1.0)
    step = np.minimum(_SPARE * excess / np.clip(gain, 1.0, _MOST_GAIN), _STRIDE + tightening)
    return np.where(excess > 0, np.maximum(tightening, -descent.excess) + step, tightening)


def _descend(search: Search, runs: WorstRuns, design: Array, tightening: Array, biases: tuple[float, ...]) -> NlpResult:
    """Descend and hunt in turn, until the runs miss nothing."""
    runs.hunt(design, tightening)
    for _ in range(_DESCENTS):
        latest = search.descend(_tube(search, runs, tightening), design, biases=biases, tightening=tightening)
        design = latest.design
        if search.loop.uncertain.known:
            biases = biases[-1:]
        if not (latest.feasible and runs.hunt(design, tightening)):
            break
    return latest


def _tube(search: Search, runs: WorstRuns, tightening: Array) -> SmoothTube:
    """The last tightening is that of the row which holds the loop's growth over one horizon."""
    if not tightening[-1]:
        return runs.tube()
    plan, flow = plan_tube(linearised(search.loop), search.scales, runs.plan.steps)
    return WithDecay(runs.tube(), plan, flow, [runs.plan.loop.uncertain.middle])


def _rehearse(search: Search, checker: NonlinearChecker, design: Array, steps: int) -> Array:
    """How far the checker's enclosure is over each limit after a little work, as a share of that limit."""
    loop = search.loop
    refinement = checker.refinement(checker.instance(design))
    scales = search.scaled.limit_scales
    if loop.uncertain.known:
        steps = loop.span
    if steps > loop.horizon:
        refinement.cover.redo(steps)
    returns = refinement.returns() if loop.invariance == "return" else np.inf
    targets = np.minimum(refinement.limits(), returns)
    excess = refinement.probe(targets, _NARROW) if loop.uncertain.known else refinement.press(targets, _REHEARSAL)
    return np.pad(excess, (0, len(scales) - len(excess)), constant_values=-np.inf) / scales
