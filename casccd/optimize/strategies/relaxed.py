"""A search on the linear loop with remainders that proofs for all time rest on.

It is as quick as any linear search, and knows what the proof needs: the design that it ends on has a tube that
settles within the limits, remainders and all. Each round fits the remainders anew at the last design.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from casccd.arrays import Array, Matrix, is_symbolic
from casccd.certify.remainders.proof import Envelope, Remainders
from casccd.certify.remainders.tube import where_begun
from casccd.errors import ModelError
from casccd.loop.closed_loop import Loop
from casccd.loop.faces import limit_faces, with_limits
from casccd.loop.instance import Instances
from casccd.loop.known import with_references
from casccd.loop.relaxation import Lines
from casccd.optimize.incumbent import Search
from casccd.optimize.nlp.result import NlpResult
from casccd.optimize.nlp.stages import BIASES
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.optimize.strategies.rounds import first_lookahead, worst_cases
from casccd.runs.cases import WorstCase
from casccd.sets import Box
from casccd.symbolic.linear.tube import linear_tube

_ROUNDS = 8
# The remainders are taken this many times as large as they were fitted, since they move with the design.
_SPARE = 1.01
# Where no ranges hold, the remainders are taken this many times as large as before, which asks for a sturdier design.
_STURDIER = 2.0
# Of the designs that get no ranges, one in so many goes to the checker, which takes far longer than a round.
_EVERY = 2
# The fits have settled once a round changes the cost by less than this share.
_SETTLED = 0.02
# A limit is left free by this many times what the proof finds beyond the search, and by this share more.
_TIGHTENING = 1.1
_LEAST_TIGHTENING = 2e-5
# Where the proof finds more than this share beyond the search at a later step, the search looks twice as far.
_LATE = 0.01
_MOST_LOOKAHEAD = 2_000
# A clip is worth letting act if twice its range would, at first order, save this share of the cost.
_DEAR = 0.1


def search_relaxed(search: Search, start: Array, saturate: Callable[[Array], object] | None = None) -> Array | None:
    """Offer what is found, and give the last design tried. A clip is kept from acting, so that it adds no remainder.

    Where that is dear, `saturate` first searches on from there with the clip free to act, which may spare a proof.
    """
    try:
        return _Rounds(search, start).run(saturate)
    except ModelError:
        return None  # A loop that has no relaxation is left to the other strategies.


class _Rounds:
    """`_envelope` is the proof's tube at `_design`, if it has one there."""

    def __init__(self, search: Search, start: Array) -> None:
        self._search = search
        self._remainders = Remainders(unclipped(search.loop, search.loop.law.clip))
        self._instance = Instances(self._remainders.loop)
        self._design = start
        self._envelope: Envelope | None = None
        self._steps = first_lookahead(search.loop)
        self._cases: list[WorstCase] = []

    def run(self, saturate: Callable[[Array], object] | None) -> Array:
        lines = self._first_lines()
        cost = np.inf
        kept = None
        without_ranges = 0
        try:
            for number in range(_ROUNDS):
                if not all(np.isfinite(part).all() for part in lines):
                    break
                result = self._descend(lines, BIASES[-2:] if number else BIASES)
                self._design = result.design
                instance = self._instance(result.design)
                self._envelope = self._remainders.envelope(instance)
                keeps = self._envelope is not None and self._envelope.keeps(instance.bounds)
                if keeps and result.feasible:
                    kept = result
                elif result.feasible and self._envelope is None:
                    # No one set of lines may fit a violent start. The checker encloses that, and fits the tail alone.
                    is_due = kept is None and without_ranges % _EVERY == 0
                    if is_due and self._search.offer(self._for_real_loop(result)).met:
                        break
                    without_ranges += 1
                settled = abs(result.cost - cost) <= _SETTLED * abs(result.cost) or not lines.errors.any()
                if (keeps and settled) or not (result.feasible or keeps):
                    break
                cost = result.cost
                lines = self._next_lines(lines)
            if saturate and kept and self._is_held_by_clip(kept):
                saturate(kept.design)
        finally:
            best = self._search.best
            if kept and not (best and best.met and best.certificate.cost < kept.cost):
                self._search.offer(self._for_real_loop(kept))
        return self._design

    def _is_held_by_clip(self, result: NlpResult) -> bool:
        """Whether a given clip has a high price. Beside other bends, one that acts seldom has a proof."""
        if self._remainders.relaxation.bends or any(map(is_symbolic, self._search.loop.input_limits)):
            return False
        saving = result.multipliers[self._of_clip] @ np.abs(self._instance(result.design).bounds[self._of_clip])
        return bool(saving > _DEAR * abs(result.cost))

    @property
    def _of_clip(self) -> slice:
        """The limits that stand for the clip."""
        faces = self._search.loop.faces
        own = int(np.count_nonzero(~faces.returning))
        return slice(own, own + len(self._remainders.loop.faces) - len(faces))

    def _first_lines(self) -> Lines:
        """Fitted to step 0, since the start may have no tube that settles."""
        instance = self._instance(self._design)
        fitters = self._remainders.fitters
        return fitters(instance).fit(fitters.first_guess(instance)).lines

    def _next_lines(self, lines: Lines) -> Lines:
        if self._envelope is None:
            return lines._replace(errors=_STURDIER * lines.errors)
        fitted = self._remainders.fitters(self._instance(self._design)).fit(self._envelope.ranges).lines
        return fitted._replace(errors=_SPARE * fitted.errors)

    def _descend(self, lines: Lines, biases: Sequence[float]) -> NlpResult:
        """On the linear loop with these lines, until its adversary has nothing to add."""
        linear, _ = self._remainders.relaxation.linear(lines)
        inner = _StandIn(ScaledLoop(linear), self._search)
        design = np.clip(self._design, *inner.scaled.space.bounds)
        self._cases = worst_cases(inner, design, self._cases) or self._cases
        tightening = self._tightening(inner)
        for _ in range(_ROUNDS):
            tube = linear_tube(linear, inner.scales, self._steps, self._cases)
            result = inner.descend(tube, design, biases=biases, tightening=tightening)
            design = result.design
            biases = BIASES[-2:]
            more = worst_cases(inner, design, self._cases) if result.feasible else None
            if more is None:
                break
            self._cases = more
        return result

    def _tightening(self, inner: Search) -> Array:
        """What the proof finds beyond the search at the present design: between samples, late, or between cases."""
        tightening = np.zeros(len(inner.scaled.limit_scales))
        if self._envelope is None:
            return tightening
        limits = np.flatnonzero(~inner.loop.faces.returning)
        sizes = inner.scales.faces
        bounds = self._instance(self._design).bounds
        late = self._envelope.onward(self._steps) - np.maximum(bounds, self._envelope.until(self._steps).max(axis=0))
        if (late / sizes)[limits].max(initial=0.0) > _LATE:
            self._steps = min(2 * self._steps, _MOST_LOOKAHEAD)
        measured = inner.scaled.oracle.measure(self._design, self._steps, self._cases)[1]
        searched = where_begun(measured, inner.loop.faces.first_steps).max(axis=0)
        beyond = np.maximum(self._envelope.onward(0) - searched, 0.0) / sizes
        # A limit that R(0) touches at step 0 can be left no room.
        tightening[limits] = np.where(beyond > 0, _TIGHTENING * beyond + _LEAST_TIGHTENING, 0.0)[limits]
        return tightening

    def _for_real_loop(self, result: NlpResult) -> NlpResult:
        """The result without the multipliers of the clip's limits."""
        return dataclasses.replace(result, multipliers=np.delete(result.multipliers, self._of_clip))


class _StandIn(Search):
    """A search on another loop with the same variables. If time is up, its iterates go to the real one's checker."""

    def __init__(self, scaled: ScaledLoop, real: Search) -> None:
        super().__init__(scaled, real.monitor)
        self._real = real
        scaled.stability = real.scaled.stability  # The margins are the real loop's, at its operating point.

    def salvage(self, designs: Sequence[Array], merits: Sequence[tuple[float, float]]) -> None:
        self._real.salvage(designs, merits)


def unclipped(loop: Loop, clip: tuple[Matrix, Matrix] | None) -> Loop:
    """The loop with no clip of its own, and with this one as limits on the inputs, after its other limits."""
    if clip is None:
        return loop
    columns = {name: loop.names.index(name) for name in loop.plant.inputs}
    limits = limit_faces(Box(*clip), "The clip", loop.plant.inputs, columns, loop.names)
    faces = with_limits(loop.faces, limits, loop.units, loop.plant)
    return with_references(dataclasses.replace(loop, law=dataclasses.replace(loop.law, clip=None), faces=faces))
