"""The rule of each operation of a tape, at one design."""

import numpy as np

from casccd.arrays import Array
from casccd.certify.operations.base import Rule
from casccd.certify.operations.curves import CURVES, power_curve
from casccd.certify.operations.joint import Angle, Product, Select, Square
from casccd.certify.operations.kinks import Jump, Polyline
from casccd.loop.tape import Operation, Tape

_FIXED: dict[str, Rule] = {
    **CURVES,
    "multiply": Product(),
    "square": Square(),
    "select": Select(),
    "atan2": Angle(),
    "abs": Polyline.through(np.array([-1.0, 0.0, 1.0]), np.array([1.0, 0.0, 1.0])),
    "sign": Jump(below=-1.0),
    "positive": Jump(below=0.0),
    "nonnegative": Jump(below=0.0),
}


def rule_of(operation: Operation, tape: Tape, coefficients: Array) -> Rule:
    """For any operation but a sum or a difference. `coefficients` are the values of the tape's."""
    parameters = [float(coefficients[position - tape.variables]) for position in operation.parameters]
    if operation.name == "power":
        return power_curve(*parameters)
    if operation.name == "clip":
        return Polyline.clip(*parameters)
    if operation.name == "table":
        return Polyline.through(*np.reshape(parameters, (2, -1)))
    return _FIXED[operation.name]
