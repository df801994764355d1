"""The proof for one design: settle the limits and the return, lower the cost, and follow the tube past the horizon."""

from collections.abc import Callable
from functools import partial

import numpy as np

from casccd.arrays import Array
from casccd.certify.checker import Evidence
from casccd.certify.cost import total_cost
from casccd.certify.findings import Findings, summarise
from casccd.certify.nonlinear.confirmation import confirms
from casccd.certify.nonlinear.enclosure import SWAMPED, Model
from casccd.certify.nonlinear.refinement import PROOF_WORK, Refinement
from casccd.certify.nonlinear.step_size import ESCAPES
from casccd.certify.remainders.proof import Envelope, Remainders
from casccd.certify.remainders.starts import LaterStart
from casccd.loop.binding import limits_and_return, rests_on_tail
from casccd.loop.watched import cost_table_of
from casccd.modeling.plants import NonlinearPlant
from casccd.runs.cases import Cases, joined
from casccd.runs.nonlinear import cost_aims, face_instants, face_peaks
from casccd.runs.runner import Formulas

# Pieces are cut for the cost's sake while it exceeds the reached cost by this share of the tube's, for this much work,
# and this many at a time.
_COST_GAP = 0.02
_COST_WORK = 2e7
_COST_ROUND = 16
# Work for a pass of an enclosure that the verdict does not need.
_POLISHING_WORK = 1e7
# Steps at which each of the cost's rows is climbed, at the most. Each run counts at every step.
_COST_AIMS = 24
# A tube is followed for this many horizons or this many steps, whichever is more, and with this share of the budget.
_MOST_HORIZONS = 8
_MOST_STEPS = 600
_FOLLOW_SHARE = 0.3
# The uncertain parameters are cut for a tail's sake up to this many pieces.
_MOST_TAILS = 64

_UNPACED = "A disturbance's rate, unless it is zero, helps this proof only where the loop is nearly linear."


class Proof:
    """Two tubes hold every run, and the lower bound counts.

    The refinement's enclosure follows a transient closely. The `envelope` is the tube of a linear loop with remainders,
    which is looser at first but lasts for all time. It is made only if the enclosure does not do by itself.
    """

    def __init__(self, model: Model, formulas: Formulas, remainders: Callable[[], Remainders]) -> None:
        self.envelope: Envelope | None = None
        self._remainders = remainders
        self._loop = model.loop
        self._instance = model.instance
        self._has_tried_envelope = False
        if rests_on_tail(model.loop) or model.loop.pace is not None:
            self._try_envelope()
        self._only_polishes = self._envelope_suffices()
        self.refinement = Refinement(model, formulas, _POLISHING_WORK if self._only_polishes else np.inf)
        self._cover = self.refinement.cover

    def evidence(self) -> Evidence:
        """Do all the work."""
        refinement = self.refinement
        loop = self._loop
        first = refinement.adversaries[0]
        # In a second round, each climb starts from the best that any climb of the first came upon.
        for _ in range(1 if self._only_polishes else 2):
            first.climb(*cost_aims(first, _COST_AIMS))
        refinement.survey()
        if self._is_over(self._face_table()) and not self._is_over(face_peaks(first)):
            self._try_envelope()
        if refinement.settle(self._unmet(refinement.limits())):
            if not self._only_polishes and (loop.invariance == "return" or loop.restarts):
                refinement.settle(self._unmet(refinement.returns()))
            refinement.doubt = ""
            refinement.spent = False
            self._lower_cost()
        findings = self._follow()
        table = self._cover.table[: findings.followed + 1]
        defined = self._has_whole_envelope or (table.size and np.isfinite(table).all())
        integrated = isinstance(loop.plant, NonlinearPlant) and not loop.plant.discrete
        drifts = loop.pace is not None and loop.pace.drifts
        return Evidence(
            instance=self._instance,
            findings=findings,
            cost_table=self._cost_table(table),
            runs=_worst_runs(refinement),
            doubt=f"{_doubt(refinement)} {_UNPACED if drifts else ''}".strip(),
            # Where no limit binds, nothing else objects to a loop that is undefined.
            undefined="" if defined else self._cover.trouble,
            confirm=partial(confirms, refinement.model, refinement.scale) if integrated else None,
        )

    def _try_envelope(self) -> None:
        if not self._has_tried_envelope:
            self._has_tried_envelope = True
            self.envelope = self._remainders().envelope_of_limits(self._instance)

    @property
    def _has_whole_envelope(self) -> bool:
        return self.envelope is not None and self.envelope.is_whole

    def _envelope_suffices(self) -> bool:
        """Whether it proves all that the problem asks, so that the enclosure can only lower the cost."""
        bounds = self._instance.bounds
        if self.envelope is None or not self.envelope.is_whole or not self.envelope.keeps(bounds):
            return False
        returns = (self.envelope.until(self._loop.horizon)[-1] <= bounds)[self._loop.faces.returning].all()
        return bool(returns or self._loop.invariance != "return")

    def _is_over(self, table: Array) -> bool:
        return bool((table > self.refinement.limits()).any())

    def _unmet(self, targets: Array) -> Array:
        """Those that the envelope leaves to the enclosure."""
        if self.envelope is None:
            return targets
        return np.where(self.envelope.until(self._cover.steps) <= targets, np.inf, targets)

    def _face_table(self) -> Array:
        table = self._cover.table[:, : len(self._loop.faces)]
        return table if self.envelope is None else np.minimum(table, self.envelope.until(self._cover.steps))

    def _cost_table(self, watched: Array) -> Array:
        table = cost_table_of(self._loop, watched)
        return table if self.envelope is None else np.minimum(table, self.envelope.cost_table)

    def _lower_cost(self) -> None:
        """Cut the pieces that raise the cost most above the reached one, until a round gains little."""
        cover = self._cover
        design_cost = self._instance.design_cost
        reached = self.refinement.adversaries[0].at_samples

        def cost_of(table: Array) -> float:
            return total_cost(self._loop.cost, design_cost, self._cost_table(table))

        floor = cost_of(reached)
        allowed = _COST_GAP * (floor - float(design_cost.sum()))
        stop = min(cover.work + _COST_WORK, cover.most_work / 2)
        gap = cost_of(cover.table) - floor
        while cover.work < stop and gap > allowed:
            gaps = np.array([cost_of(np.maximum(leaf.table, reached)) for leaf in cover.leaves]) - floor
            widest = np.argsort(-gaps, kind="stable")[:_COST_ROUND]
            chosen = [cover.leaves[i] for i in widest if gaps[i] >= gaps.max() / 3]
            if 2 * sum(leaf.work for leaf in chosen) > _COST_WORK or not cover.split(chosen):
                return
            before = gap
            gap = cost_of(cover.table) - floor
            if before - gap < gap / 20:
                return

    def _follow(self) -> Findings:
        """Follow the tube until it returns, settles, passes a limit or has cost too much.

        Every piece is followed to the same step, and it is their union that must return into the whole of R(0).
        """
        refinement = self.refinement
        loop = self._loop
        cover = self._cover
        bounds = self._instance.bounds
        while True:
            so_far = self._findings()
            if so_far.proof is not None or refinement.breach is not None or not so_far.keeps_limits(loop, bounds):
                return so_far
            if rests_on_tail(loop) or cover.steps > loop.horizon or cover.trouble:
                tail = self._tail()
                if tail is not None:
                    return self._findings(tail)
            if cover.trouble:
                return so_far
            if cover.work > _FOLLOW_SHARE * PROOF_WORK:
                refinement.doubt = "The budget for following it ran out."
                return so_far
            if 2 * cover.steps > max(_MOST_HORIZONS * loop.span, _MOST_STEPS):
                return so_far
            cover.redo(2 * cover.steps)
            longer = self._findings()
            if longer.proof is None or not longer.keeps_limits(loop, bounds):
                refinement.settle(self._unmet(refinement.limits()))

    def _findings(self, tail: Array | None = None) -> Findings:
        return summarise(self._loop, self._instance.bounds, self._face_table(), tail)

    def _tail(self) -> Array | None:
        """A bound within the limits on the last step and all later ones. The cheapest way is tried first."""
        cover = self._cover
        limits = np.where(self._loop.faces.returning, np.inf, self._instance.bounds)
        self._try_envelope()
        if self.envelope is not None and (self.envelope.onward(cover.steps) <= limits).all():
            return self.envelope.onward(cover.steps)
        sets = [leaf.last for leaf in cover.leaves if leaf.last is not None]
        if len(sets) < len(cover.leaves):
            return None
        start = LaterStart.of(sets, self._loop.uncertain.middle, cover.steps)
        later = self._remainders().envelope_of_limits(self._instance, start)
        if later is not None and (later.onward(0) <= limits).all():
            return later.onward(0)
        return self._periodic_tail(limits)

    def _periodic_tail(self, limits: Array) -> Array | None:
        """For a loop whose disturbances sweep it over curves that no one line fits.

        Without a bound, the parameters are cut for the next try.
        """
        cover = self._cover
        tails = cover.tails(limits, _FOLLOW_SHARE * PROOF_WORK)
        failed = [leaf for leaf, tail in zip(cover.leaves, tails, strict=True) if not np.isfinite(tail).all()]
        if not failed:
            return tails.max(axis=0)
        if cover.steps > self._loop.horizon and len(cover.leaves) < _MOST_TAILS:
            cover.split(failed, among=slice(cover.model.domain.starts, None))
        return None


def _worst_runs(refinement: Refinement) -> Cases:
    """Any that break a limit, then those that take each face highest, then those that set the cost."""
    loop = refinement.loop
    faces = np.arange(len(loop.faces))
    batches = [] if refinement.breach is None else [refinement.breach]
    for adversary in refinement.adversaries:
        peaks = np.where(limits_and_return(loop, adversary.steps), face_peaks(adversary), -np.inf)
        batches.append(adversary.holders(face_instants(adversary, peaks.argmax(axis=0), faces), faces))
    first = refinement.adversaries[0]
    steps, columns = np.indices(cost_table_of(loop, first.at_samples).shape).reshape(2, -1)
    batches.append(first.holders(steps * first.parts, len(faces) + columns))
    batches.append(first.runs[:1])
    return joined(batches).distinct()


def _doubt(refinement: Refinement) -> str:
    """A piece that is too wide is swamped or escapes. Once the budget is spent, that is its effect and no cause."""
    trouble = refinement.cover.trouble
    if not refinement.spent:
        return trouble or refinement.doubt
    return refinement.doubt if trouble in ("", SWAMPED, ESCAPES) else f"{refinement.doubt} {trouble}"
