"""The loop's matrix over a piece of the parameter box, at an operating point that moves with the parameters.

Taylor's theorem gives an enclosure that is loose by the square of the piece's size. Across a kink in the parameters, as
a gain schedule has, plain intervals give one that is loose by the size itself.
"""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from casccd.arrays import Array
from casccd.certify.stability.smooth import OnKink, SmoothIntervals
from casccd.certify.uncertain.pieces import Piece
from casccd.certify.uncertain.spread import Spread
from casccd.compiled import Compiled
from casccd.loop.opening import Opening, slopes_of
from casccd.loop.operating_point import NoMargins, Tangent

_INFLATIONS = 6
# An equilibrium is taken to be known to this share of each entry, and no better.
_ROUNDING = 1e-12
_LOST = "the operating point could not be followed over the parameters"


class Enclosure(NamedTuple):
    """`states` holds, for each value of the parameters, one equilibrium and no other."""

    matrix: Spread
    states: Piece


class Enclosures:
    def __init__(self, opening: Opening) -> None:
        self._opening = opening
        self._column = ca.vertcat(opening.entries, opening.conditions)

    def __call__(self, centre: Tangent, piece: Piece) -> Enclosure:
        """From the tangent at the centre of the piece. Raises `Undecidable` where the piece may be too large."""
        opening = self._opening
        radius = np.maximum(piece.upper - centre.parameters, centre.parameters - piece.lower)
        column, reach = self._enclosed(centre, radius)
        highest = column.terms[0] + np.abs(column.terms[1:]).sum(axis=0) + column.error
        for i in np.flatnonzero(~(highest[opening.entries.shape[0] :] < 0)):
            raise NoMargins(opening.obstacles[i])
        return Enclosure(opening.matrix(column), Piece(centre.z - reach, centre.z + reach))

    def _enclosed(self, centre: Tangent, radius: Array) -> tuple[Spread, Array]:
        """The slopes and the conditions, and how far the equilibrium may be from the centre's."""
        if not self._opening.has_table:
            with suppress(OnKink):
                return self._by_taylor(centre, radius)
        return self._by_intervals(centre, radius)

    def _by_taylor(self, centre: Tangent, radius: Array) -> tuple[Spread, Array]:
        moves = np.zeros((len(centre.z), len(radius)))
        error = np.zeros(len(centre.z))
        if self._opening.is_local:
            moves, error = self._equilibria(centre, radius)
        reach = np.abs(moves).sum(axis=1) + error
        value, in_z, in_parameters = self._slopes.at(centre)
        bounds = np.abs(in_z) @ error + self._slopes.bends(centre, reach, radius) @ np.append(reach, radius) / 2
        return Spread(np.vstack([value, (in_z @ moves + in_parameters * radius).T]), bounds), reach

    def _by_intervals(self, centre: Tangent, radius: Array) -> tuple[Spread, Array]:
        reach = self._reach(centre, radius) if self._opening.is_local else np.zeros(len(centre.z))
        lower, upper = self._column_ranges.around(centre, reach, radius)
        terms = np.vstack([(upper + lower) / 2, np.zeros((len(radius), len(lower)))])
        return Spread(terms, (upper - lower) / 2), reach

    def _equilibria(self, centre: Tangent, radius: Array) -> tuple[Array, Array]:
        """(moves, error) such that z = centre + moves ξ ± error is an equilibrium for the parameters centre + radius ξ.

        With J the drift's slope at the centre, z ↦ z − J⁻¹ drift maps the box around all those into itself, and
        contracts there.
        """
        drift, in_z, in_parameters = self._drift.at(centre)
        inverse = self._inverse(centre, in_z)
        moves = -inverse @ in_parameters * radius
        error = np.zeros(len(drift))
        for _ in range(_INFLATIONS):
            reach = np.abs(moves).sum(axis=1) + error
            bends = np.abs(inverse) @ self._drift.bends(centre, reach, radius)
            rounding = _ROUNDING * (np.abs(in_z) @ (np.abs(centre.z) + reach))
            needed = np.abs(inverse) @ (np.abs(drift) + rounding) + bends @ np.append(reach, radius) / 2
            if not np.isfinite(needed).all():
                break
            if (needed <= error).all() and _contracts(bends[:, : len(drift)]):
                return moves, error
            error = 1.5 * needed
        raise NoMargins(_LOST)

    def _reach(self, centre: Tangent, radius: Array) -> Array:
        """The same argument for a box about the centre, with no derivative in the parameters."""
        size = len(centre.z)
        reach = np.zeros(size)
        drift = np.abs(self._drift_ranges.around(centre, reach, radius)).max(axis=0)[:size]
        for _ in range(_INFLATIONS):
            lower, upper = (end[size:].reshape(size, size) for end in self._drift_ranges.around(centre, reach, radius))
            slopes = (upper + lower) / 2
            inverse = self._inverse(centre, slopes)
            bends = np.abs(inverse) @ (upper - lower) / 2
            rounding = _ROUNDING * (np.abs(slopes) @ (np.abs(centre.z) + reach))
            needed = np.abs(inverse) @ (drift + rounding) + bends @ reach
            if not np.isfinite(needed).all():
                break
            if (needed <= reach).all() and _contracts(bends):
                return reach
            reach = 1.5 * needed
        raise NoMargins(_LOST)

    def _inverse(self, centre: Tangent, slopes: Array) -> Array:
        """Of the drift's slopes in the unknowns, with zeros for the other entries of z."""
        unknowns = self._opening.unknowns(centre.constants[: self._opening.loop.design.size])
        block = np.ix_(unknowns, unknowns)
        inverse = np.zeros(slopes.shape)
        inverse[block] = np.linalg.inv(slopes[block])
        return inverse

    @cached_property
    def _slopes(self) -> "_Taylor":
        return _Taylor(self._opening, self._column)

    @cached_property
    def _drift(self) -> "_Taylor":
        return _Taylor(self._opening, self._opening.drift)

    @cached_property
    def _column_ranges(self) -> SmoothIntervals:
        return SmoothIntervals(self._opening, self._column, in_parameters=False)

    @cached_property
    def _drift_ranges(self) -> SmoothIntervals:
        """The drift, and then its slopes in z, row by row."""
        drift = self._opening.drift
        loop = self._opening.loop
        column = ca.veccat(drift, slopes_of(loop, drift, loop.z).T)
        return SmoothIntervals(self._opening, column, in_parameters=False)


def _contracts(bound: Array) -> bool:
    return bool(np.abs(np.linalg.eigvals(bound)).max() < 1)


class _Taylor:
    """Taylor's theorem for a column g in y = (z, parameters), on a box with the centre c and the half-widths r:

    |∇g(y) − ∇g(c)| ≤ bends   and   |g(y) − g(c) − ∇g(c) (y − c)| ≤ bends r / 2,   with bends = max |∇²g| r.
    """

    def __init__(self, opening: Opening, column: ca.SX) -> None:
        loop = opening.loop
        variables = ca.vertcat(loop.z, loop.uncertain.symbols)
        slopes = ca.jacobian(column, variables)
        self._shape = slopes.shape
        self._places = tuple(np.array(axis, dtype=int) for axis in slopes.sparsity().get_triplet())
        self._first = Compiled([loop.z, opening.constants], [ca.densify(column), slopes])
        curvatures = ca.jacobian(ca.vertcat(ca.SX(0, 1), *slopes.nonzeros()), variables)
        self._slope, self._variable = (np.array(axis, dtype=int) for axis in curvatures.sparsity().get_triplet())
        # The values are bounded too, so that a pole or a kink is noticed even where derivatives simplify it away.
        varying = [entry for entry in column.nonzeros() if not entry.is_constant()]
        self._second = SmoothIntervals(opening, ca.vertcat(*curvatures.nonzeros(), *varying, ca.SX(0)))

    def at(self, centre: Tangent) -> tuple[Array, Array, Array]:
        """g, and its slopes in z and in the parameters."""
        value, nonzeros = self._first(centre.z, centre.constants)
        slopes = np.zeros(self._shape)
        slopes[self._places] = nonzeros
        return value, slopes[:, : len(centre.z)], slopes[:, len(centre.z) :]

    def bends(self, centre: Tangent, reach: Array, radius: Array) -> Array:
        """Where z is within `reach` of the centre, and the parameters within `radius`."""
        widths = np.append(reach, radius)
        curvatures = np.abs(self._second.around(centre, reach, radius)).max(axis=0)[: len(self._slope)]
        bends = np.zeros(self._shape)
        bends[self._places] = np.bincount(self._slope, curvatures * widths[self._variable], len(self._places[0]))
        return bends
