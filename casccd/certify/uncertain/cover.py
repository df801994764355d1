"""Covers the box of uncertain parameters with pieces, each narrow enough for its enclosure to be a proof."""

import dataclasses
import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from casccd.arrays import Array
from casccd.certify.findings import Findings, merged
from casccd.certify.linear.between import FEWEST_PARTS
from casccd.certify.linear.checker import LinearChecker
from casccd.certify.linear.system import System
from casccd.certify.uncertain.pieces import Piece
from casccd.loop.instance import Undecidable
from casccd.results.trajectory import Trajectory

PIECES = 4_000
# A piece narrower than this share of the box is not split: its slack is down to rounding.
_NARROWEST = 1e-7


class Result(NamedTuple):
    """`cost_table` holds the upper bounds of the cost's rows, then their lower bounds negated."""

    piece: Piece
    parts: int
    findings: Findings
    cost_table: Array


class Cover:
    """`reached` is what the exact tubes showed at the worst values found, with steps cut into `parts`."""

    def __init__(
        self, checker: LinearChecker, at: Callable[[Array], System], over: Callable[[Piece], System],
        reached: Findings, parts: int, weights: Array,
    ) -> None:  # fmt: skip
        self._checker, self._at, self._over = checker, at, over
        self._weights, self._bounds = weights, at(checker.loop.uncertain.middle).instance.bounds
        self._expect(reached, parts)
        self.surprises: list[Array] = []
        self._middle_peaks: dict[int, Array] = {}
        self._proved: list[Result] = []
        self._open: list[tuple[float, int, Result]] = []
        self._made, self._trouble = 0, ""
        self.counterexample: Trajectory | None = None

    @property
    def results(self) -> list[Result]:
        """Every piece, proved or not. Together they are always the whole box."""
        return self._proved + [result for *_, result in self._open]

    @property
    def doubt(self) -> str:
        pieces = f"The box of uncertain parameters was cut into {len(self.results):,} pieces. {self._trouble}"
        return pieces.rstrip() if self._open else ""

    def split(self, box: Piece) -> None:
        """Split the widest unproved piece, until none is left, a counterexample turns up or the budget is spent."""
        self._examine(box, min(self._parts, FEWEST_PARTS))
        narrowest = _NARROWEST * self._width(box)
        while self._open and self._made < PIECES and -self._open[0][0] > narrowest:
            piece, parts, findings, _ = self._open[0][2]
            centre = self._at(piece.centre)
            exact = self._follow(centre, parts)[0]
            if parts >= self._parts and not self._passes(exact) and not self._learn_from(centre):
                return
            heapq.heappop(self._open)
            if parts < self._parts and self._too_coarse(parts, findings, exact):
                self._examine(piece, min(2 * parts, self._parts))
            else:
                for half in piece.halves(self._weights):
                    self._examine(half, parts)

    def _too_coarse(self, parts: int, findings: Findings, exact: Findings) -> bool:
        """Whether the parts of a step, more than the width of the piece, are why its bound is over."""
        for level in {parts, self._parts} - self._middle_peaks.keys():
            self._middle_peaks[level] = self._follow(self._at(self._checker.loop.uncertain.middle), level)[0].peaks
        from_parts, from_width = (
            self._middle_peaks[parts] - self._middle_peaks[self._parts],
            findings.peaks - exact.peaks,
        )
        over = self._asked & ~(findings.peaks <= self._bounds)
        return bool((from_parts > from_width / 2)[over].any() or (from_width < 1e-4 * np.abs(self._bounds))[over].any())

    def _learn_from(self, point: System) -> bool:
        """Take in a value that is worse than any seen. False if no proof can cover it."""
        findings, _, self.counterexample, parts = self._checker.examine(point)
        self.surprises.append(point.instance.parameters)
        self._expect(merged([self.reached, findings]), max(parts, self._parts))
        return self._passes(findings)

    def _expect(self, reached: Findings, parts: int) -> None:
        loop = self._checker.loop
        self.reached, self._parts = reached, parts
        # Where the exact tubes return at the horizon, a piece that does not is only too wide.
        returns = reached.returns_at == loop.horizon and loop.invariance == "return"
        self._asked = ~loop.faces.returning | returns
        self._extra = 0 if returns and not loop.remembers else 4 * reached.followed

    def _passes(self, findings: Findings) -> bool:
        return findings.proof is not None and bool((findings.peaks <= self._bounds)[self._asked].all())

    def _examine(self, piece: Piece, parts: int) -> None:
        self._made += 1
        try:
            findings, table = self._follow(self._over(piece), parts)
        except Undecidable as reason:
            self._trouble, checker = str(reason), self._checker
            findings = dataclasses.replace(self.reached, peaks=self._bounds + np.inf, proof=None, returns_at=None)
            table = np.full((checker.loop.horizon + 1, 2 * checker.loop.cost.rows.shape[0]), np.inf)
        result = Result(piece, parts, findings, table)
        if self._passes(findings):
            self._proved.append(result)
        else:
            heapq.heappush(self._open, (-self._width(piece), self._made, result))

    def _follow(self, system: System, parts: int) -> tuple[Findings, Array]:
        outlook = self._checker.outlook(system, parts)
        findings = self._checker.follow(system, outlook, self._extra, patient=False)
        table = np.hstack([outlook.cost_box[1], -outlook.cost_box[0]])
        return findings, np.where(np.isfinite(table), table, np.inf)

    def _width(self, piece: Piece) -> float:
        return float((self._weights * (piece.upper - piece.lower)).max())
