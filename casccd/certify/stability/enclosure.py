"""The loop's matrix over a piece of the parameter box, at an operating point that moves with the parameters."""

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from casccd.arrays import Array
from casccd.certify.intervals import Interval, Intervals
from casccd.certify.operations.kinks import Polyline
from casccd.certify.operations.rules import rule_of
from casccd.certify.uncertain.pieces import Piece
from casccd.certify.uncertain.spread import Spread
from casccd.compiled import Compiled
from casccd.loop.opening import Opening
from casccd.loop.operating_point import NoMargins, Tangent
from casccd.loop.tape import Operation

_INFLATIONS = 6
_BENT_AT_ZERO = ("abs", "signed_square", "sign", "positive", "nonnegative")
# An equilibrium is taken to be known to this share of each entry, and no better.
_ROUNDING = 1e-12


class Enclosure(NamedTuple):
    """`states` holds, for each value of the parameters, one equilibrium and no other."""

    matrix: Spread
    states: Piece


class Enclosures:
    def __init__(self, opening: Opening) -> None:
        self._opening = opening
        self._slopes = _Taylor(opening, ca.vertcat(opening.entries, opening.conditions))

    def __call__(self, centre: Tangent, piece: Piece) -> Enclosure:
        """From the tangent at the centre of the piece. Raises `Undecidable` where the piece may be too large."""
        opening = self._opening
        radius = np.maximum(piece.upper - centre.parameters, centre.parameters - piece.lower)
        moves = np.zeros((len(centre.z), len(radius)))
        error = np.zeros(len(centre.z))
        if opening.is_local:
            moves, error = self._equilibria(centre, radius)
        reach = np.abs(moves).sum(axis=1) + error
        value, in_z, in_parameters = self._slopes.at(centre)
        bounds = np.abs(in_z) @ error + self._slopes.bends(centre, reach, radius) @ np.append(reach, radius) / 2
        column = Spread(np.vstack([value, (in_z @ moves + in_parameters * radius).T]), bounds)
        highest = value + np.abs(column.terms[1:]).sum(axis=0) + bounds
        for i in np.flatnonzero(~(highest[opening.entries.shape[0] :] <= 0)):
            raise NoMargins(opening.obstacles[i])
        return Enclosure(opening.matrix(column), Piece(centre.z - reach, centre.z + reach))

    def _equilibria(self, centre: Tangent, radius: Array) -> tuple[Array, Array]:
        """(moves, error) such that z = centre + moves ξ ± error is an equilibrium for the parameters centre + radius ξ.

        With J the drift's slope at the centre, z ↦ z − J⁻¹ drift maps the box around all those into itself, and
        contracts there.
        """
        unknowns = self._opening.unknowns(centre.constants[: self._opening.loop.design.size])
        drift, in_z, in_parameters = self._drift.at(centre)
        block = np.ix_(unknowns, unknowns)
        inverse = np.zeros(in_z.shape)
        inverse[block] = np.linalg.inv(in_z[block])
        moves = -inverse @ in_parameters * radius
        error = np.zeros(len(drift))
        for _ in range(_INFLATIONS):
            reach = np.abs(moves).sum(axis=1) + error
            bends = np.abs(inverse) @ self._drift.bends(centre, reach, radius)
            rounding = _ROUNDING * (np.abs(in_z) @ (np.abs(centre.z) + reach))
            needed = np.abs(inverse) @ (np.abs(drift) + rounding) + bends @ np.append(reach, radius) / 2
            if not np.isfinite(needed).all():
                break
            if (needed <= error).all() and np.abs(np.linalg.eigvals(bends[:, : len(drift)])).max() < 1:
                return moves, error
            error = 1.5 * needed
        raise NoMargins("the operating point could not be followed over the parameters")

    @cached_property
    def _drift(self) -> "_Taylor":
        return _Taylor(self._opening, self._opening.drift)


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
        self._certain = np.delete(
            np.arange(opening.constants.shape[0]), loop.design.size + np.arange(loop.uncertain.size)
        )
        # The values are bounded too, so that a pole or a kink is noticed even where derivatives simplify it away.
        varying = [entry for entry in column.nonzeros() if not entry.is_constant()]
        bounded = ca.vertcat(*curvatures.nonzeros(), *varying, ca.SX(0))
        self._second = _SmoothIntervals(bounded, variables, opening.constants[self._certain.tolist(), 0], smooth=False)

    def at(self, centre: Tangent) -> tuple[Array, Array, Array]:
        """g, and its slopes in z and in the parameters."""
        value, nonzeros = self._first(centre.z, centre.constants)
        slopes = np.zeros(self._shape)
        slopes[self._places] = nonzeros
        return value, slopes[:, : len(centre.z)], slopes[:, len(centre.z) :]

    def bends(self, centre: Tangent, reach: Array, radius: Array) -> Array:
        """Where z is within `reach` of the centre, and the parameters within `radius`."""
        middle = np.append(centre.z, centre.parameters)
        widths = np.append(reach, radius)
        ranges = self._second(middle - widths, middle + widths, centre.constants[self._certain])
        curvatures = np.abs(ranges).max(axis=0).ravel()[: len(self._slope)]
        bends = np.zeros(self._shape)
        bends[self._places] = np.bincount(self._slope, curvatures * widths[self._variable], len(self._places[0]))
        return bends


class _SmoothIntervals(Intervals):
    """Refuses a box that holds a kink or a jump, because a bound on derivatives says nothing across them."""

    def _range(self, operation: Operation, operands: list[Interval], coefficients: Array) -> Interval:
        low, high = operands[0]
        knots = np.zeros(0)
        if operation.name in _BENT_AT_ZERO or (operation.name == "atan2" and operands[1][0] <= 0):
            knots = np.zeros(1)
        elif operation.name in ("clip", "table"):
            rule = rule_of(operation, self._tape, coefficients)
            assert isinstance(rule, Polyline)
            knots = rule.knots
        if low < high and ((low <= knots) & (knots <= high)).any():
            raise NoMargins("the operating point may lie on a kink or a jump of the model")
        return super()._range(operation, operands, coefficients)
