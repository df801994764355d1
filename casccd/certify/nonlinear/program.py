"""A tape at one design, run on forms."""

from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from casccd.arrays import Array, Indices
from casccd.certify import intervals
from casccd.certify.intervals import Interval
from casccd.certify.nonlinear.arithmetic import function, product
from casccd.certify.nonlinear.forms import Forms, size, span
from casccd.compiled import Compiled
from casccd.loop.instance import Undecidable
from casccd.loop.tape import Name, Tape, record

# What the interpreter spends on one operation, in columns that it could have processed instead.
_OVERHEAD = 4000


@dataclass(eq=False)
class Ledger:
    """What running programs cost, and what they saw.

    `blame` holds, for each piece, how much of the remainders each column of `suspects` is thought to cause. `trouble`
    says why the first piece was lost.
    """

    suspects: slice
    blame: Array
    operations: int = 0
    work: int = 0
    trouble: str = ""

    def charge(self, operations: int, columns: int) -> None:
        self.operations += operations
        self.work += operations * (_OVERHEAD + columns)


@dataclass(frozen=True, eq=False)
class _Combination:
    """Σ weights · value, over the values `used`. Value 0 is the number 1."""

    used: Indices
    weights: Array

    @classmethod
    def of(cls, weights: Array) -> "_Combination":
        return cls(np.flatnonzero(weights), weights[weights != 0])

    def __call__(self, values: Forms) -> tuple[Array, Interval]:
        data = self.weights @ values.data[:, self.used]
        ends = values.low[:, self.used] * self.weights, values.high[:, self.used] * self.weights
        low, high = span(values.basis, data[:, None])
        low = np.maximum(low[:, 0], np.minimum(*ends).sum(axis=1))
        high = np.minimum(high[:, 0], np.maximum(*ends).sum(axis=1))
        return data, (np.minimum(low, high), np.maximum(low, high))  # Rounding may have crossed them.


@dataclass(frozen=True, eq=False)
class _Node:
    name: Name
    operands: list[_Combination] = field(default_factory=list)
    exponent: float = 1.0


class Recorded:
    """Makes the `Program` of an expression at each design."""

    def __init__(self, expression: ca.SX, variables: ca.SX, design: ca.SX) -> None:
        self._tape = record(expression, variables)
        self._coefficients = Compiled([design], [self._tape.coefficients])

    def __call__(self, design: Array) -> "Program":
        coefficients = self._coefficients(design)[0]
        if not np.isfinite(coefficients).all():
            raise Undecidable(
                "At this design, a coefficient of the plant, the controller or the cost is NaN or infinite."
            )
        return Program(self._tape, coefficients)


class Program:
    """The linear operations are folded into weights, so that they cancel exactly. Each other one adds one error."""

    def __init__(self, tape: Tape, coefficients: Array) -> None:
        self.nodes: list[_Node] = []
        count = 1 + tape.variables + tape.curved
        weights = [np.eye(1, count, 1 + i)[0] for i in range(tape.variables)]
        weights += [value * np.eye(1, count)[0] for value in coefficients]
        for operation in tape.operations:
            name, positions = operation
            first, last = weights[positions[0]], weights[positions[-1]]
            if not tape.is_linear(operation):
                operands = [_Combination.of(weights[at]) for at in positions if not tape.is_coefficient(at)]
                self.nodes.append(_Node(name, operands, last[0]))
                weights.append(np.eye(1, count, tape.variables + len(self.nodes))[0])
            elif name == "multiply":
                weights.append(first[0] * last if tape.is_coefficient(positions[0]) else last[0] * first)
            else:
                weights.append(first + last if name == "add" else first - last)
        self._results = np.array([weights[position] for position in tape.results]).reshape(-1, count)

    def __call__(self, given: Forms, ledger: Ledger) -> Forms:
        """The results. A piece that meets a pole, leaves a domain or overflows is NaN throughout."""
        pieces, inputs, width = given.data.shape
        count, basis = self._results.shape[1], given.basis
        data, ends = np.zeros((pieces, count, width + len(self.nodes))), np.ones((2, pieces, count))
        data[:, 0, 0], data[:, 1 : 1 + inputs, :width] = 1.0, given.data
        ends[:, :, 1 : 1 + inputs] = given.low, given.high
        values, alive = Forms(basis, data, ends[0], ends[1]), np.isfinite(given.high - given.low).all(axis=1)
        shares = np.zeros((pieces, len(self.nodes), ledger.blame.shape[1]))
        for i, node in enumerate(self.nodes):
            forms, ranges = zip(*(operand(values) for operand in node.operands), strict=True)
            row = 1 + inputs + i
            if node.name in ("multiply", "square"):
                data[:, row], left = product(basis, forms[0], forms[-1])
            else:
                data[:, row], left = function(basis, node.name, forms[0], ranges[0], node.exponent)
            exponent = [(np.array(node.exponent), np.array(node.exponent))] * (node.name == "power")
            data[:, row, width + i], ends[:, :, row] = left, intervals.RULES[node.name](*ranges, *exponent)
            for form, (low, high) in zip(forms, ranges, strict=True):
                shares[:, i] += np.abs(form[:, ledger.suspects]) / (high - low + 1e-300)[:, None]
            lost = alive & ~np.isfinite(ends[1, :, row] - ends[0, :, row] + left + data[:, row, 0])
            if lost.any():
                at = np.argmax(lost)
                reason = intervals.trouble(node.name, (ranges[0][0][at], ranges[0][1][at]), *exponent)
                ledger.trouble, alive = ledger.trouble or reason, alive & ~lost
                ledger.blame[lost] += np.nan_to_num(shares[lost, i])
        results = values.mapped(self._results)
        results.data[~alive] = results.low[~alive] = results.high[~alive] = np.nan
        if self.nodes:
            effects = (np.abs(results.data[..., width:]) / (size(results.data[..., 1:])[..., None] + 1e-300)).sum(
                axis=1
            )
            ledger.blame += np.nan_to_num(effects[:, None] @ shares, posinf=0.0)[:, 0]
        ledger.charge(len(self.nodes) + 1, pieces * width)
        return results
