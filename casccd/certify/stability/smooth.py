"""Interval arithmetic for slopes, which say nothing across a kink or a jump."""

import casadi as ca
import numpy as np

from casccd.arrays import Array
from casccd.certify.intervals import Interval, Intervals
from casccd.certify.operations.kinks import Polyline
from casccd.certify.operations.rules import rule_of
from casccd.errors import ModelError
from casccd.loop.instance import Undecidable
from casccd.loop.opening import Opening
from casccd.loop.operating_point import LONG, ON_KINK, SHORT, NoMargins, Tangent
from casccd.loop.tape import Operation, is_smooth, record

_BENT_AT_ZERO = ("abs", "signed_square", "sign", "positive", "nonnegative")
# A range within this share of its values is no jump.
_ROUNDING = 1e-9


class OnKink(NoMargins):
    """A box holds a kink or a jump."""


class SmoothIntervals(Intervals):
    """Of a column over boxes of (z, parameters). It refuses a kink or a jump in z, and by default any other."""

    def __init__(self, opening: Opening, column: ca.SX, *, in_parameters: bool = True) -> None:
        loop = opening.loop
        variables = ca.vertcat(loop.z, loop.uncertain.symbols)
        self._certain = np.delete(
            np.arange(opening.constants.shape[0]), loop.design.size + np.arange(loop.uncertain.size)
        )
        super().__init__(ca.densify(column), variables, opening.constants[self._certain.tolist(), 0], smooth=False)
        tape = self._tape
        self._watched = set(range(variables.shape[0] if in_parameters else loop.z.shape[0]))
        for position, operation in enumerate(tape.operations, tape.variables + tape.coefficients.shape[0]):
            if self._watched.intersection(operation.operands):
                self._watched.add(position)

    def around(self, centre: Tangent, reach: Array, radius: Array) -> Interval:
        """Where z is within `reach` of the centre, and the parameters within `radius`."""
        middle = np.append(centre.z, centre.parameters)
        widths = np.append(reach, radius)
        lower, upper = self(middle - widths, middle + widths, centre.constants[self._certain])
        return lower.ravel(), upper.ravel()

    def _range(self, operation: Operation, operands: list[Interval], coefficients: Array) -> Interval:
        low, high = operands[0]
        knots = np.zeros(0)
        if operation.name in _BENT_AT_ZERO or (operation.name == "atan2" and operands[1][0] <= 0):
            knots = np.zeros(1)
        elif operation.name in ("clip", "table"):
            rule = rule_of(operation, self._tape, coefficients)
            assert isinstance(rule, Polyline)
            knots = rule.knots
        if self._watched.intersection(operation.operands) and low < high and ((low <= knots) & (knots <= high)).any():
            raise OnKink("the operating point may lie on a kink or a jump of the model")
        return super()._range(operation, operands, coefficients)


class Switches(Intervals):
    """Finds a kink or a jump at an operating point in whatever direction it lies, as in one quadrant alone."""

    _outward = 0.0  # Rounding would look like a jump, since it does not shrink with the box.

    def __init__(self, opening: Opening) -> None:
        z = opening.loop.z
        rough = [entry for entry in ca.vertcat(opening.entries, opening.drift).nonzeros() if _is_rough(entry, z)]
        super().__init__(ca.vertcat(ca.SX(1, 1), *rough), z, opening.constants, smooth=False)

    def require_none(self, tangent: Tangent, sizes: Array) -> None:
        """The range of a slope that is continuous shrinks with the box."""
        reach = np.outer([SHORT, LONG], sizes)
        try:
            lower, upper = self(tangent.z - reach, tangent.z + reach, tangent.constants)
        except Undecidable:
            return  # A branch that is not taken may be undefined here.
        short, long = upper - lower
        if (short > long / 10 + _ROUNDING * np.abs(upper[0])).any():
            raise OnKink(ON_KINK)


def _is_rough(entry: ca.SX, z: ca.SX) -> bool:
    """Whether it has a kink or a jump, and an enclosure. The slope of a table has none."""
    if entry.is_constant() or is_smooth(entry, z):
        return False
    try:
        record(entry, z)
    except ModelError:
        return False
    return True
