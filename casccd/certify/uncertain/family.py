"""The linear loops of one design, one for each value of the uncertain parameters."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from casccd.arrays import Array
from casccd.certify.linear.checker import LinearChecker
from casccd.certify.linear.system import System
from casccd.certify.uncertain.enclosure import Enclosures
from casccd.certify.uncertain.pieces import Piece, split_weights
from casccd.loop.binding import limits_and_return, rests_on_tail
from casccd.loop.instance import Instance, Undecidable
from casccd.runs.parameter_search import ParameterSearch, Seen

# For a proof by the tail, the search for bad values looks this many horizons ahead.
_LOOKAHEAD = 8


class Family:
    """`instance` gives the design, and the bounds that the faces are held against."""

    def __init__(self, checker: LinearChecker, enclosures: Enclosures, instance: Instance) -> None:
        self.checker = checker
        self.loop = checker.loop
        self.instance = instance
        self.box = Piece(self.loop.uncertain.lower, self.loop.uncertain.upper)
        self._enclosures = enclosures

    def at(self, point: Array) -> System:
        instance = self.checker.instance(self.instance.design, point)
        return self.checker.system(dataclasses.replace(instance, bounds=self.instance.bounds))

    def over(self, piece: Piece) -> System:
        """A system whose bounds hold for every value in the piece. Raises `Undecidable` at a pole."""
        return self._enclosures(self.at(piece.centre), piece.lower, piece.upper)

    def table_over(self, piece: Piece, parts: int) -> Array:
        """Bounds for every value in the piece at steps 0 … N: on the faces, and then the cost table."""
        loop = self.loop
        try:
            bounds = self.checker.face_bounds(self.over(piece), parts)
        except Undecidable:
            return np.full((loop.horizon + 1, len(loop.faces) + 2 * loop.cost.rows.shape[0]), np.inf)
        return np.hstack([bounds.advance(loop.horizon + 1), bounds.cost_table])

    @cached_property
    def weights(self) -> Array:
        """How much a unit of each parameter's width loosens a bound."""
        if self.loop.uncertain.size == 1:
            return np.ones(1)
        return split_weights(self.box, lambda piece: self.table_over(piece, 0))

    def search(self, hints: Sequence[Array]) -> ParameterSearch:
        """A search of the box for the values that are worst for each face."""
        loop = self.loop
        bounds = self.instance.bounds
        steps = loop.last_onset + loop.horizon * _LOOKAHEAD if rests_on_tail(loop) else loop.horizon
        binding = limits_and_return(loop, steps)
        sizes = self._face_sizes()

        def look(point: Array) -> Seen:
            values, cost_table = self.checker.tables(self.at(point), steps)
            peaks = np.where(binding, np.nan_to_num(values, nan=np.inf, posinf=np.inf), -np.inf).max(axis=0)
            return Seen((peaks - bounds) / sizes, cost_table)

        return ParameterSearch(self.box.lower, self.box.upper, look, hints)

    def _face_sizes(self) -> Array:
        """How far each face has room to move, at the middle of the box."""
        bounds = self.instance.bounds
        usual = self.checker.tables(self.at(self.box.centre), self.loop.horizon)[0]
        room = np.nan_to_num(np.abs(bounds - usual.min(axis=0)) + np.ptp(usual, axis=0), posinf=0.0)
        level = np.where(bounds == 0, np.inf, np.abs(bounds) + np.abs(usual[0]))
        return np.where(room > 0, np.minimum(room, level), 1.0)
