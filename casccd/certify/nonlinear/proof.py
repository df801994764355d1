"""The trial of one design: settle the limits and the return, lower the cost, and follow the tube past the horizon."""

import numpy as np

from casccd.arrays import Array
from casccd.certify.conclusion import conclude, undecided
from casccd.certify.findings import Findings, summarise
from casccd.certify.nonlinear.columns import cost_aims, table_cost
from casccd.certify.nonlinear.refinement import PROOF_WORK, Contest
from casccd.loop.binding import binding_limits
from casccd.results.certificate import Certificate, Verdict

# Pieces are cut for the cost's sake while it exceeds the reached cost by this share of the tube's, for this much work,
# and this many at a time.
_COST_GAP, _COST_WORK, _COST_ROUND = 0.02, 2e7, 16
# Steps at which each of the cost's rows is climbed, at the most. Each run counts at every step.
_COST_AIMS = 24
# A tube is followed for this many horizons or this many steps, whichever is more, and with this share of the budget.
_MOST_HORIZONS, _MOST_STEPS, _FOLLOW_SHARE = 8, 600, 0.3
# The uncertain parameters are cut for a tail's sake up to this many pieces.
_MOST_TAILS = 64


class Trial:
    """Made with all its work done. `certificate` is the outcome, and `contest` holds the pieces behind it."""

    def __init__(self, contest: Contest) -> None:
        self.contest, self._loop, self._model, self._cover = contest, contest.loop, contest.model, contest.cover
        self._faces, self._bounds = contest.model.loop.faces, contest.model.instance.bounds
        for column, step in cost_aims(self._model.loop, self._model.horizon, _COST_AIMS):
            contest.adversaries[0].climb(column, step, at_sample=True)
        contest.survey()
        if contest.settle(contest.limits()):
            contest.settle(contest.returns())
            contest.doubt = ""
            self._lower_cost()
        findings = self._follow()
        self.certificate = self._conclude(findings)
        table = self._cover.table[: findings.followed + 1]
        if (
            self.certificate.verdict is Verdict.SAFE
            and self._cover.trouble
            and not (table.size and np.isfinite(table).all())
        ):
            # Where no limit binds, nothing else objects to a loop that is undefined.
            self.certificate = undecided(self._loop, self._cover.trouble)

    def _lower_cost(self) -> None:
        """Cut the pieces that raise the proved cost most above the reached one, until a round gains little."""
        cover, reached = self._cover, self.contest.adversaries[0].at_samples
        stop, floor, cost, before = cover.work + _COST_WORK, self._cost(reached), self._cost(cover.table), np.inf
        allowed = _COST_GAP * (floor - float(self._model.instance.design_cost.sum()))
        while cover.work < stop and cost - floor > allowed and not before - cost < (cost - floor) / 20:
            gaps = np.array([self._cost(np.maximum(leaf.table, reached)) for leaf in cover.leaves]) - floor
            order = np.argsort(-gaps, kind="stable")[:_COST_ROUND]
            if not cover.split([cover.leaves[i] for i in order if gaps[i] >= gaps.max() / 3]):
                return
            cost, before = self._cost(cover.table), cost

    def _cost(self, table: Array) -> float:
        return sum(self._terms(table).values())

    def _terms(self, table: Array) -> dict[str, float]:
        return table_cost(self._model.loop, self._model.instance.design_cost, table[: self._model.horizon + 1])

    def _follow(self) -> Findings:
        """Follow the tube until it returns, settles, passes a limit or has cost too much.

        Every piece is followed to the same step, and it is their union that must return into the whole of R(0).
        """
        loop, contest, cover, horizon = self._loop, self.contest, self._cover, self._model.horizon
        remembers, limits = self._model.loop.remembers, ~self._faces.returning
        if loop.invariance == "none":
            return summarise(loop, self._bounds, self._values, None, "horizon")
        while True:
            if (returned := self._returned()) is not None:
                return returned
            so_far = summarise(loop, self._bounds, self._values, self._returns_at(), None)
            if contest.counterexample or cover.trouble or not (so_far.peaks <= self._bounds)[limits].all():
                return so_far
            if (remembers or loop.invariance == "tail" or cover.steps > horizon) and (settled := self._settled()):
                return settled
            if cover.work > _FOLLOW_SHARE * PROOF_WORK or 2 * cover.steps > max(_MOST_HORIZONS * horizon, _MOST_STEPS):
                return so_far
            cover.redo(2 * cover.steps)
            returned = self._returned()
            if returned is None or not (returned.peaks <= self._bounds)[limits].all():
                contest.settle(contest.limits())

    @property
    def _values(self) -> Array:
        return self._cover.table[:, : len(self._faces)]

    def _returns_at(self) -> int | None:
        returning, horizon = self._faces.returning, self._model.horizon
        inside = np.flatnonzero((self._values[horizon:, returning] <= self._bounds[returning]).all(axis=1))
        return horizon + int(inside[0]) if inside.size else None

    def _returned(self) -> Findings | None:
        """The findings up to a return that restarts the loop. With memory, a return of x alone does not."""
        returns_at = self._returns_at()
        if returns_at is None or self._model.loop.remembers:
            return None
        return summarise(self._loop, self._bounds, self._values[: returns_at + 1], returns_at, "return")

    def _settled(self) -> Findings | None:
        """The findings with a tail that keeps the limits. Without one, the parameters are cut for the next try."""
        cover, faces = self._cover, self._faces
        tails = cover.tails(np.where(faces.returning, np.inf, self._bounds), _FOLLOW_SHARE * PROOF_WORK)
        failed = [leaf for leaf, tail in zip(cover.leaves, tails, strict=True) if not np.isfinite(tail).all()]
        if not failed:
            return summarise(self._loop, self._bounds, self._values, self._returns_at(), "tail", tails.max(axis=0))
        if cover.steps > self._model.horizon and len(cover.leaves) < _MOST_TAILS:
            cover.split(failed, slice(self._model.domain.starts, None))
        return None

    def _conclude(self, findings: Findings) -> Certificate:
        contest, reached = self.contest, np.full(len(self._faces), -np.inf)
        for adversary in contest.adversaries:
            binding = binding_limits(self._loop, adversary.steps)
            binding[self._model.horizon] |= self._faces.returning
            reached = np.maximum(reached, np.where(binding, contest.reached(adversary), -np.inf).max(axis=0))
        return conclude(
            self._loop, self._model.instance, findings, self._terms(self._cover.table), contest.counterexample,
            doubt=self._cover.trouble or contest.doubt, reached=reached,
            reached_cost=self._cost(contest.adversaries[0].at_samples),
        )  # fmt: skip
