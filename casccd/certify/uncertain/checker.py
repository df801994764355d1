"""The checker of a linear loop with uncertain parameters.

Corners and samples only ever yield counterexamples. The proof covers the box with pieces, and runs the linear tube on
an enclosure of each.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from casccd.arrays import Array
from casccd.certify.conclusion import conclude
from casccd.certify.findings import merged
from casccd.certify.linear.between import FEWEST_PARTS
from casccd.certify.linear.checker import MEASURED_PARTS, LinearChecker
from casccd.certify.linear.system import System
from casccd.certify.tube_cost import cost_terms
from casccd.certify.uncertain.adversary import Adversary, Seen
from casccd.certify.uncertain.cover import Cover
from casccd.certify.uncertain.enclosure import Enclosures
from casccd.certify.uncertain.pieces import Piece, split_weights, tighten
from casccd.loop.binding import binding_limits, rests_on_tail
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Undecidable
from casccd.results.certificate import Certificate
from casccd.runs.cases import WorstCase

# Enclosures spent on bringing the cost, or a drawn tube, within its tolerance.
_POLISH = 200
_COST_TOLERANCE, _TUBE_TOLERANCE = 1e-4, 3e-3
# Before any proof, the worst values for this many faces are checked exactly.
_EXAMINED = 8
# A case joins the search if it is this much worse than the known ones: as a share of a limit, or of the cost.
_WORSE_LIMIT, _WORSE_COST = 2e-5, 3e-4
# For a proof by the tail, the adversary looks this many horizons ahead.
_LOOKAHEAD = 8


class UncertainChecker(LinearChecker):
    def __init__(self, loop: Loop) -> None:
        super().__init__(loop)
        self._box = Piece(self.loop.uncertain.lower, self.loop.uncertain.upper)
        self._hints: list[Array] = []

    def certify(self, design: Array) -> Certificate:
        nominal, adversary = self.instance(design), self._adversary(design, ())
        worst = [adversary.worst_for(face) for face in np.argsort(-adversary.excesses.max(axis=0))[:_EXAMINED]]
        points = np.unique(worst or [self._box.centre], axis=0)
        exact = [self.examine(self._at(design, point)) for point in points]
        reached, parts = merged([findings for findings, *_ in exact]), max(parts for *_, parts in exact)
        run = next((run for _, _, run, _ in exact if run is not None), None)
        if run is not None or reached.proof is None:
            # No proof is tried, so the cost and the margins are those of the values that were.
            return conclude(self.loop, nominal, reached, self._terms(design, adversary.cost_table), run)

        weights = self._weights(design)
        cover = Cover(self, partial(self._at, design), partial(self._over, design), reached, parts, weights)
        cover.split(self._box)
        self._hints += cover.surprises
        table, inner = tighten(
            [(result.piece, result.cost_table) for result in cover.results],
            adversary.cost_table,
            lambda piece: self._tables(design, piece, MEASURED_PARTS * bool(parts))[1],
            lambda point: adversary.at(point).cost_table,
            weights,
            _COST_TOLERANCE,
            0 if cover.doubt else _POLISH * min(len(weights), 3) // (6 if parts else 1),
        )
        findings, terms = merged([result.findings for result in cover.results]), self._terms(design, table)
        # Between samples, the tube at one value is an enclosure too, so it says nothing of what is reached.
        gap: dict[str, Any] = (
            {} if parts else {"reached": cover.reached.peaks, "reached_cost": sum(self._terms(design, inner).values())}
        )
        return conclude(self.loop, nominal, findings, terms, cover.counterexample, doubt=cover.doubt, **gap)

    def support(self, design: Array, directions: Array, steps: int) -> Array:
        parts = FEWEST_PARTS * self.loop.between_samples

        def exact(point: Array) -> Array:
            return self.support_of(self._at(design, point), directions, steps, parts)

        def bound(piece: Piece) -> Array:
            try:
                return np.nan_to_num(
                    self.support_of(self._over(design, piece), directions, steps, parts), nan=np.inf, posinf=np.inf
                )
            except Undecidable:
                return np.full((steps + 1, len(directions)), np.inf)

        reached = np.max(
            [exact(point) for point in Adversary(self._box, lambda _: Seen(np.zeros(0), np.zeros(0)), ()).points],
            axis=0,
        )
        return tighten(
            [(self._box, bound(self._box))], reached, bound, exact, self._weights(design), _TUBE_TOLERANCE, _POLISH
        )[0]

    def measure(self, design: Array, steps: int, cases: Sequence[WorstCase] = ()) -> tuple[float, Array]:
        points = [case.parameters for case in cases] or [self._box.centre]
        values, lower, upper = zip(*(self.tables(self.instance(design, point), steps) for point in points), strict=True)
        table = np.hstack([np.max(upper, axis=0), -np.min(lower, axis=0)])
        return sum(self._terms(design, table).values()), np.max(values, axis=0)

    def worst_cases(self, design: Array, known: Sequence[WorstCase]) -> list[WorstCase] | None:
        chosen = [case.parameters for case in known]
        adversary = self._adversary(design, chosen)
        worst = adversary.excesses.max(axis=0)
        if self.loop.invariance != "return":
            worst[self.loop.faces.returning] = -np.inf
        for face in np.argsort(-worst):
            covered = max((adversary.at(point).excess[face] for point in chosen), default=-np.inf)
            if worst[face] > max(covered, -3 * _WORSE_LIMIT) + _WORSE_LIMIT and len(chosen) < len(known) + 3:
                chosen.append(adversary.worst_for(face))
        chosen = chosen or [self._box.centre]

        def cost_with(point: Array) -> float:
            return sum(
                self._terms(design, np.max([adversary.at(p).cost_table for p in (*chosen, point)], axis=0)).values()
            )

        for _ in range(2):
            dearest = max(adversary.points, key=cost_with)
            if cost_with(dearest) > cost_with(chosen[0]) + _WORSE_COST * abs(cost_with(chosen[0])):
                chosen.append(dearest)
        return [WorstCase(point) for point in chosen] if len(chosen) > len(known) else None

    def _adversary(self, design: Array, hints: Sequence[Array]) -> Adversary:
        loop, faces, bounds = self.loop, self.loop.faces, self.instance(design).bounds
        steps = loop.horizon * (_LOOKAHEAD if rests_on_tail(loop) else 1)
        binding = binding_limits(loop, steps)
        binding[loop.horizon] |= faces.returning
        usual = self.tables(self.instance(design), loop.horizon)[0]
        sizes = np.nan_to_num(np.abs(bounds - usual.min(axis=0)) + np.ptp(usual, axis=0), posinf=0.0)
        sizes = np.where(sizes > 0, np.minimum(sizes, np.abs(bounds) + np.abs(usual[0]) + (bounds == 0) * sizes), 1.0)

        def look(point: Array) -> Seen:
            values, lower, upper = self.tables(self.instance(design, point), steps)
            peaks = np.where(binding, np.nan_to_num(values, nan=np.inf, posinf=np.inf), -np.inf).max(axis=0)
            return Seen((peaks - bounds) / sizes, np.hstack([upper, -lower]))

        return Adversary(self._box, look, [*hints, *self._hints])

    def _weights(self, design: Array) -> Array:
        if self.loop.uncertain.size == 1:
            return np.ones(1)

        def bound(piece: Piece) -> Array:
            return np.hstack(self._tables(design, piece, 0))

        return split_weights(self._box, bound, lambda point: bound(Piece(point, point)))

    def _tables(self, design: Array, piece: Piece, parts: int) -> tuple[Array, Array]:
        """Over a piece and up to the horizon: the bounds on the faces, and on the cost's rows."""
        steps = self.loop.horizon + 1
        try:
            outlook = self.outlook(self._over(design, piece), parts)
            return outlook.advance(steps), np.hstack([outlook.cost_box[1], -outlook.cost_box[0]])
        except Undecidable:
            return np.full((steps, len(self.loop.faces)), np.inf), np.full(
                (steps, 2 * self.loop.cost.rows.shape[0]), np.inf
            )

    def _terms(self, design: Array, table: Array) -> dict[str, float]:
        upper, negated = np.split(table, 2, axis=1)
        return cost_terms(self.loop.cost, self.instance(design).design_cost, -negated, upper)

    def _at(self, design: Array, point: Array) -> System:
        return self.system(self.instance(design, point))

    def _over(self, design: Array, piece: Piece) -> System:
        return self._enclosures(self._at(design, piece.centre), *piece)

    @cached_property
    def _enclosures(self) -> Enclosures:
        return Enclosures(self.loop, self.matrices)
