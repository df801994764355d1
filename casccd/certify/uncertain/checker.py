"""The checker of a linear loop with uncertain parameters.

Corners and samples only ever yield counterexamples. The proof covers the box with pieces, and runs the linear tube on
an enclosure of each.
"""

import dataclasses
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from casccd.arrays import Array
from casccd.certify.checker import Evidence
from casccd.certify.findings import Findings, merged, summarise
from casccd.certify.linear.checker import FEWEST_PARTS, STEADY_PARTS, LinearChecker
from casccd.certify.uncertain.cover import PIECES, Cover
from casccd.certify.uncertain.enclosure import Enclosures
from casccd.certify.uncertain.family import Family
from casccd.certify.uncertain.pieces import Piece, bring_under, tighten
from casccd.loop.binding import limits_along
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instance, Undecidable
from casccd.loop.watched import cost_table_of
from casccd.runs.parameter_search import ParameterSearch, spread_points

# Enclosures spent on bringing the cost, or a drawn tube, within its tolerance.
_POLISH = 200
_COST_TOLERANCE = 1e-4
_TUBE_TOLERANCE = 3e-3
# Before any proof, the worst values for this many faces are checked exactly.
_EXAMINED = 8
_NO_PROOF_TRIED = "That is so at single values of the uncertain parameters, and past the horizon no others were tried."


class UncertainChecker(LinearChecker):
    def __init__(self, loop: Loop) -> None:
        super().__init__(loop)
        self.hints: list[Array] = []
        """Bad values that earlier proofs came upon and the search for them had missed."""

    def family(self, instance: Instance) -> Family:
        return Family(self, self._enclosures, instance)

    def examine(self, instance: Instance) -> Evidence:
        family = self.family(instance)
        search = family.search(self.hints)
        faces = np.argsort(-search.excesses.max(axis=0))[:_EXAMINED]
        worst = [search.worst_for(face) for face in faces] or [family.box.centre]
        cover = Cover(family, np.unique(worst, axis=0))
        doubt = ""
        if cover.breach is not None:
            findings = cover.at_points
            cost_table = search.cost_table
        elif cover.at_points.proof is None:
            findings, cost_table = self._within_horizon(family, search, cover.at_points)
            unproved = next(tube for tube in cover.tubes if tube.findings.proof is None)
            doubt = f"{_NO_PROOF_TRIED} {self.doubt_about(unproved)}".rstrip()
        else:
            self.hints += cover.split()
            findings = merged([piece.findings for piece in cover.pieces])
            cost_table = self._tight_cost_table(family, search, cover)
            doubt = cover.doubt
        return Evidence(
            instance=instance,
            findings=findings,
            cost_table=cost_table,
            attained_cost_table=self._attained_cost_table(family, search),
            runs=self.worst_runs(cover.tubes) if cover.breach is None else cover.breach,
            doubt=doubt,
        )

    def support(self, design: Array, directions: Array, steps: int) -> Array:
        family = self.family(self.instance(design))
        box = family.box
        parts = FEWEST_PARTS if self.loop.between_samples else 0

        def at_point(point: Array, rows: Array = directions) -> Array:
            return self.support_of(family.at(point), rows, steps, parts)

        def over_piece(piece: Piece, rows: Array = directions) -> Array:
            try:
                bounds = self.support_of(family.over(piece), rows, steps, parts)
            except Undecidable:
                return np.full((steps + 1, len(rows)), np.inf)
            return np.nan_to_num(bounds, nan=np.inf, posinf=np.inf)

        reached = np.max([at_point(point) for point in spread_points(box.lower, box.upper)], axis=0)
        table = tighten(
            [(box, over_piece(box))],
            reached=reached,
            over_piece=over_piece,
            at_point=at_point,
            weights=family.weights,
            tolerance=_TUBE_TOLERANCE,
            budget=_POLISH,
        )
        # The tolerance is a share of a signal's whole range, which may be far more than the room at a limit.
        limits = limits_along(self.loop, family.instance.bounds, directions, steps)
        loose = (table > limits).any(axis=0) & (reached <= limits).all(axis=0)
        if loose.any():
            table[:, loose] = bring_under(
                limits[:, loose],
                (box, table[:, loose]),
                over_piece=partial(over_piece, rows=directions[loose]),
                at_point=partial(at_point, rows=directions[loose]),
                weights=family.weights,
                budget=PIECES,
            )
        return table

    def _tight_cost_table(self, family: Family, search: ParameterSearch, cover: Cover) -> Array:
        """The cost table over the whole box. Where the proof has failed, no more is spent on it."""
        between = self.loop.between_samples
        budget = _POLISH * min(self.loop.uncertain.size, 3)
        if between:
            budget //= 6
        return tighten(
            [(piece.box, piece.cost_table) for piece in cover.pieces],
            reached=search.cost_table,
            over_piece=lambda box: cost_table_of(self.loop, family.table_over(box, STEADY_PARTS if between else 0)),
            at_point=lambda point: search.at(point).cost_table,
            weights=family.weights,
            tolerance=_COST_TOLERANCE,
            budget=0 if cover.doubt else budget,
        )

    def _within_horizon(self, family: Family, search: ParameterSearch, at_points: Findings) -> tuple[Findings, Array]:
        """Where single values have no proof, the findings and the cost table still hold the box up to the horizon."""
        loop = self.loop
        parts = STEADY_PARTS if loop.between_samples else 0

        def at_point(point: Array) -> Array:
            return np.hstack(self.tables(family.at(point), loop.horizon))

        table = tighten(
            [(family.box, family.table_over(family.box, parts))],
            reached=np.max([at_point(point) for point in search.points], axis=0),
            over_piece=lambda piece: family.table_over(piece, parts),
            at_point=at_point,
            weights=family.weights,
            tolerance=_COST_TOLERANCE,
            budget=_POLISH // 6 if parts else _POLISH,
        )
        whole = summarise(loop, family.instance.bounds, table[:, : len(loop.faces)])
        return dataclasses.replace(merged([at_points, whole]), proof=None), cost_table_of(loop, table)

    def _attained_cost_table(self, family: Family, search: ParameterSearch) -> Array:
        """Between samples, the tube at one value is an enclosure too, so those that set the cost are done again."""
        if not self.loop.between_samples or not search.cost_table.size:
            return search.cost_table
        points = search.points
        setting = np.unique(np.argmax([search.at(point).cost_table for point in points], axis=0))
        tables: Sequence[Array] = [self.attained_cost_table(family.at(points[i]), STEADY_PARTS) for i in setting]
        return np.max(tables, axis=0)

    @cached_property
    def _enclosures(self) -> Enclosures:
        return Enclosures(self.loop, self.matrices)
