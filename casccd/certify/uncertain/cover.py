"""Covers the box of uncertain parameters with pieces, each narrow enough for its enclosure to be a proof."""

import dataclasses
import heapq
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from casccd.arrays import Array, Mask
from casccd.certify.findings import Findings, merged
from casccd.certify.linear.checker import FEWEST_PARTS, FollowedTube
from casccd.certify.linear.system import System
from casccd.certify.uncertain.family import Family
from casccd.certify.uncertain.pieces import Piece
from casccd.loop.instance import Undecidable
from casccd.runs.cases import Cases

PIECES = 4_000
# A piece narrower than this share of the box is not split: its slack is down to rounding.
_NARROWEST = 1e-7


class Enclosed(NamedTuple):
    """`findings` and `cost_table` hold for every value in `box`. Each step was cut into `parts`."""

    box: Piece
    parts: int
    findings: Findings
    cost_table: Array


class Cover:
    """It begins with the `tubes` at single values, which say what a proof must show and whether there can be one.

    `at_points` is what those tubes showed together, and `breach` holds runs from one of them that break a limit.
    """

    def __init__(self, family: Family, points: Iterable[Array]) -> None:
        self._family = family
        self._loop = family.loop
        self._bounds = family.instance.bounds
        self.tubes: list[FollowedTube] = []
        self.breach: Cases | None = None
        self.doubt = ""
        self._middle_peaks: dict[int, Array] = {}
        self._proved: list[Enclosed] = []
        self._open: list[tuple[float, int, Enclosed]] = []
        self._made = 0
        self._trouble = ""
        for point in points:
            self._take_in(family.at(point))

    @property
    def pieces(self) -> list[Enclosed]:
        """Every piece, proved or not. Together they are always the whole box."""
        return self._proved + [piece for _, _, piece in self._open]

    def split(self) -> list[Array]:
        """Split the widest unproved piece until none is left, or `doubt` says why not. Give the bad values met."""
        known = len(self.tubes)
        self._enclose(self._family.box, min(self._parts, FEWEST_PARTS))
        while self._open and not self.doubt:
            obstacle = self._refine_widest()
            if obstacle:
                self.doubt = f"{obstacle} The box of uncertain parameters was cut into {len(self.pieces):,} pieces."
        if self.doubt and any(not np.isfinite(piece.findings.peaks).all() for piece in self.pieces):
            self.doubt = f"{self.doubt} {self._trouble}".rstrip()
        return [tube.system.instance.parameters for tube in self.tubes[known:]]

    def _refine_widest(self) -> str:
        """Halve that piece, or cut its steps finer. If neither can help, say why."""
        piece = self._open[0][2]
        if self._made >= PIECES:
            return "The budget of pieces ran out."
        if self._width(piece.box) <= _NARROWEST * self._width(self._family.box):
            return "A piece that is as narrow as pieces get still fails."
        centre = self._family.at(piece.box.centre)
        at_centre = self._follow(centre, piece.parts).findings
        coarse = piece.parts < self._parts
        # No piece is tighter than its centre. So one whose centre fails is cut finer, until the centre is examined.
        if not coarse and not self._passes(at_centre) and not self._passes(self._take_in(centre)):
            return "The bound at a single value fails too."
        heapq.heappop(self._open)
        if piece.parts < self._parts and (not self._passes(at_centre) or self._too_coarse(piece, at_centre)):
            self._enclose(piece.box, min(2 * piece.parts, self._parts))
        else:
            for half in piece.box.halves(self._family.weights):
                self._enclose(half, piece.parts)
        return ""

    def _too_coarse(self, piece: Enclosed, at_centre: Findings) -> bool:
        """Whether the parts of a step, more than the width of the piece, are why its bound is over."""
        for parts in {piece.parts, self._parts} - self._middle_peaks.keys():
            middle = self._family.at(self._family.box.centre)
            self._middle_peaks[parts] = self._follow(middle, parts).findings.peaks
        from_parts = self._middle_peaks[piece.parts] - self._middle_peaks[self._parts]
        from_width = piece.findings.peaks - at_centre.peaks
        over = self._asked & ~(piece.findings.peaks <= self._bounds)
        narrow = from_width < 1e-4 * np.abs(self._bounds)
        return bool(((from_parts > from_width / 2) | narrow)[over].any())

    def _take_in(self, system: System) -> Findings:
        """Follow the tube at one value, and ask no more of the pieces than all such tubes show."""
        loop = self._loop
        tube, breach = self._family.checker.decide(system)
        self.tubes.append(tube)
        self.breach = breach if self.breach is None else self.breach
        self.at_points = merged([tube.findings for tube in self.tubes])
        self._parts: int = max(tube.parts for tube in self.tubes)
        # Where those tubes return at the horizon, a piece that does not is only too wide.
        returns = self.at_points.returns_at == loop.horizon and loop.invariance == "return"
        self._asked: Mask = ~loop.faces.returning | returns
        self._extra: int = 0 if returns and not (system.remembers or loop.last_onset) else 4 * self.at_points.followed
        return tube.findings

    def _passes(self, findings: Findings) -> bool:
        return findings.proof is not None and bool((findings.peaks <= self._bounds)[self._asked].all())

    def _enclose(self, box: Piece, parts: int) -> None:
        self._made += 1
        try:
            tube = self._follow(self._family.over(box), parts)
            piece = Enclosed(box, parts, tube.findings, tube.cost_table)
        except Undecidable as reason:
            self._trouble = str(reason)
            nothing = dataclasses.replace(self.at_points, peaks=self._bounds + np.inf, proof=None, returns=frozenset())
            piece = Enclosed(box, parts, nothing, np.full(self.tubes[0].cost_table.shape, np.inf))
        if self._passes(piece.findings):
            self._proved.append(piece)
        else:
            heapq.heappush(self._open, (-self._width(box), self._made, piece))

    def _follow(self, system: System, parts: int) -> FollowedTube:
        """Where single values return, a piece is given the time to do so too."""
        return self._family.checker.follow(system, parts, self._extra, patient=self.at_points.proof == "return")

    def _width(self, box: Piece) -> float:
        return float((self._family.weights * (box.upper - box.lower)).max())
