"""The proof for one design: settle the limits and the return, lower the cost, and follow the tube past the horizon."""

from functools import partial

import numpy as np

from casccd.arrays import Array
from casccd.certify.checker import Evidence
from casccd.certify.cost import total_cost
from casccd.certify.findings import Findings, summarise
from casccd.certify.nonlinear.confirmation import confirms
from casccd.certify.nonlinear.enclosure import SWAMPED
from casccd.certify.nonlinear.refinement import PROOF_WORK, Refinement
from casccd.certify.nonlinear.step_size import ESCAPES
from casccd.loop.binding import limits_and_return
from casccd.loop.watched import cost_table_of
from casccd.modeling.plants import NonlinearPlant
from casccd.runs.cases import Cases, joined
from casccd.runs.nonlinear import cost_aims, face_instants, face_peaks

# Pieces are cut for the cost's sake while it exceeds the reached cost by this share of the tube's, for this much work,
# and this many at a time.
_COST_GAP = 0.02
_COST_WORK = 2e7
_COST_ROUND = 16
# Steps at which each of the cost's rows is climbed, at the most. Each run counts at every step.
_COST_AIMS = 24
# A tube is followed for this many horizons or this many steps, whichever is more, and with this share of the budget.
_MOST_HORIZONS = 8
_MOST_STEPS = 600
_FOLLOW_SHARE = 0.3
# The uncertain parameters are cut for a tail's sake up to this many pieces.
_MOST_TAILS = 64


def prove(refinement: Refinement) -> Evidence:
    """Do all the work. The refinement is left with the pieces behind the evidence."""
    loop = refinement.loop
    cover = refinement.cover
    first = refinement.adversaries[0]
    for _ in range(2):  # In the second round, each climb starts from the best that any climb of the first came upon.
        first.climb(*cost_aims(first, _COST_AIMS))
    refinement.survey()
    if refinement.settle(refinement.limits()):
        refinement.settle(refinement.returns())
        refinement.doubt = ""
        refinement.spent = False
        _lower_cost(refinement)
    findings = _follow(refinement)
    table = cover.table[: findings.followed + 1]
    integrated = isinstance(loop.plant, NonlinearPlant) and not loop.plant.discrete
    return Evidence(
        instance=refinement.model.instance,
        findings=findings,
        cost_table=cost_table_of(loop, table),
        runs=_worst_runs(refinement),
        doubt=_doubt(refinement),
        # Where no limit binds, nothing else objects to a loop that is undefined.
        undefined="" if table.size and np.isfinite(table).all() else cover.trouble,
        confirm=partial(confirms, refinement.model, refinement.scale) if integrated else None,
    )


def _lower_cost(refinement: Refinement) -> None:
    """Cut the pieces that raise the cost of the enclosure most above the reached one, until a round gains little."""
    loop = refinement.loop
    cover = refinement.cover
    design_cost = refinement.model.instance.design_cost
    reached = refinement.adversaries[0].at_samples

    def cost_of(table: Array) -> float:
        return total_cost(loop.cost, design_cost, cost_table_of(loop, table))

    floor = cost_of(reached)
    allowed = _COST_GAP * (floor - float(design_cost.sum()))
    stop = cover.work + _COST_WORK
    gap = cost_of(cover.table) - floor
    while cover.work < stop and gap > allowed:
        gaps = np.array([cost_of(np.maximum(leaf.table, reached)) for leaf in cover.leaves]) - floor
        widest = np.argsort(-gaps, kind="stable")[:_COST_ROUND]
        if not cover.split([cover.leaves[i] for i in widest if gaps[i] >= gaps.max() / 3]):
            return
        before = gap
        gap = cost_of(cover.table) - floor
        if before - gap < gap / 20:
            return


def _follow(refinement: Refinement) -> Findings:
    """Follow the tube until it returns, settles, passes a limit or has cost too much.

    Every piece is followed to the same step, and it is their union that must return into the whole of R(0).
    """
    loop = refinement.loop
    cover = refinement.cover
    bounds = refinement.model.instance.bounds
    while True:
        so_far = _findings(refinement)
        failed = refinement.breach is not None or cover.trouble or not so_far.keeps_limits(loop, bounds)
        if so_far.proof is not None or failed:
            return so_far
        if loop.remembers or loop.invariance == "tail" or cover.steps > loop.horizon:
            tail = _tail(refinement)
            if tail is not None:
                return _findings(refinement, tail)
        if cover.work > _FOLLOW_SHARE * PROOF_WORK:
            refinement.doubt = "The budget for following it ran out."
            return so_far
        if 2 * cover.steps > max(_MOST_HORIZONS * loop.horizon, _MOST_STEPS):
            return so_far
        cover.redo(2 * cover.steps)
        longer = _findings(refinement)
        if longer.proof is None or not longer.keeps_limits(loop, bounds):
            refinement.settle(refinement.limits())


def _findings(refinement: Refinement, tail: Array | None = None) -> Findings:
    values = refinement.cover.table[:, : len(refinement.loop.faces)]
    return summarise(refinement.loop, refinement.model.instance.bounds, values, tail)


def _tail(refinement: Refinement) -> Array | None:
    """A bound on the tail that keeps the limits. Without one, the parameters are cut for the next try."""
    cover = refinement.cover
    limits = np.where(refinement.loop.faces.returning, np.inf, refinement.model.instance.bounds)
    tails = cover.tails(limits, _FOLLOW_SHARE * PROOF_WORK)
    failed = [leaf for leaf, tail in zip(cover.leaves, tails, strict=True) if not np.isfinite(tail).all()]
    if not failed:
        return tails.max(axis=0)
    if cover.steps > refinement.loop.horizon and len(cover.leaves) < _MOST_TAILS:
        cover.split(failed, among=slice(refinement.model.domain.starts, None))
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
