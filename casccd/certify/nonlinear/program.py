"""A tape at one design, run on forms."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from casccd.arrays import Array, Indices, Mask
from casccd.certify.nonlinear.arithmetic import apply
from casccd.certify.nonlinear.forms import Forms, size, span
from casccd.certify.operations.base import Interval, Rule, between
from casccd.certify.operations.joint import Select
from casccd.certify.operations.rules import rule_of
from casccd.compiled import Compiled
from casccd.loop.instance import Undecidable
from casccd.loop.recorder import Name
from casccd.loop.tape import Tape, record

# Keeps a share finite where the whole is zero.
_TINY = 1e-300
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
class Combination:
    """Σ weights · value, over the values `used`. Those are numbered: 1, the tape's variables, the nodes' results.

    A value whose weight cancels to zero is still used: where it is undefined, so is the sum.
    """

    used: Indices
    weights: Array

    @classmethod
    def of(cls, terms: dict[int, float]) -> "Combination":
        used = sorted(terms)
        return cls(np.array(used, dtype=np.intp), np.array([terms[value] for value in used], dtype=float))

    def dense(self, count: int) -> Array:
        """The weight of each of the first `count` values."""
        weights = np.zeros(count)
        weights[self.used] = self.weights
        return weights

    def __call__(self, values: Forms) -> tuple[Array, Interval]:
        """The form of the sum, and the part of its range that interval arithmetic allows too."""
        data = self.weights @ values.data[:, self.used]
        least, most = between(values.low[:, self.used] * self.weights, values.high[:, self.used] * self.weights)
        low, high = span(values.basis, data[:, None])
        low = np.maximum(low[:, 0], least.sum(axis=1))
        high = np.minimum(high[:, 0], most.sum(axis=1))
        return data, between(low, high)  # Rounding may have crossed them.


@dataclass(frozen=True, eq=False)
class Node:
    """An operation that is not linear. Each method holds while lows[i] ≤ operand i ≤ highs[i], for every i."""

    name: Name
    rule: Rule
    operands: tuple[Combination, ...]

    def range(self, lows: ArrayLike, highs: ArrayLike) -> tuple[float, float]:
        """low ≤ value ≤ high. One of them is NaN or infinite at a pole or outside the domain."""
        with np.errstate(all="ignore"):
            low, high = self.rule.range(*_intervals(lows, highs))
        return low.item(), high.item()

    def fit(self, lows: ArrayLike, highs: ArrayLike) -> tuple[Array, float, float]:
        """(slopes, offset, error), with |value − slopes · operands − offset| ≤ error.

        The error is infinite at a pole or outside the domain.
        """
        with np.errstate(all="ignore"):
            line = self.rule.fit(*_intervals(lows, highs))
        slopes = np.concatenate(line.slopes)
        if not np.isfinite([*self.range(lows, highs), *slopes, *line.offset, *line.error]).all():
            return np.zeros(len(slopes)), 0.0, np.inf
        return slopes, line.offset.item(), line.error.item()

    def trouble(self, lows: ArrayLike, highs: ArrayLike) -> str:
        """Why the range or the error is not finite."""
        return self.rule.trouble(*_intervals(lows, highs))


class Recorded:
    """Makes the `Program` of an expression at each design."""

    def __init__(self, expression: ca.SX, variables: ca.SX, design: ca.SX) -> None:
        self._tape = record(expression, variables)
        self._coefficients = Compiled([design], [self._tape.coefficients])

    def __call__(self, design: Array) -> "Program":
        coefficients = self._coefficients(design)[0]
        if not self._tape.accepts(coefficients):
            raise Undecidable(
                "At this design, a coefficient of the plant, the controller or the cost is NaN or infinite."
            )
        return Program(self._tape, coefficients)


class Program:
    """An expression as `results` @ (1, the tape's variables, the result of each of the `nodes`).

    The linear operations are folded into weights, so that they cancel exactly. Each node adds one error to the forms.
    """

    def __init__(self, tape: Tape, coefficients: Array) -> None:
        self.nodes: list[Node] = []
        sums = [{1 + i: 1.0} for i in range(tape.variables)]
        sums += [{0: value} for value in coefficients.tolist()]
        for operation in tape.operations:
            terms = [sums[position] for position in operation.operands]
            if not tape.is_linear(operation):
                rule = rule_of(operation, tape, coefficients)
                self.nodes.append(Node(operation.name, rule, tuple(map(Combination.of, terms))))
                sums.append({tape.variables + len(self.nodes): 1.0})
            elif operation.name == "add":
                sums.append(_plus(terms[0], 1.0, terms[1]))
            elif operation.name == "subtract":
                sums.append(_plus(terms[0], -1.0, terms[1]))
            else:
                factor, varying = terms if tape.is_coefficient(operation.operands[0]) else terms[::-1]
                sums.append(_plus({}, factor[0], varying))
        count = 1 + tape.variables + len(self.nodes)
        results = [Combination.of(sums[position]) for position in tape.results]
        self.results = np.array([result.dense(count) for result in results]).reshape(-1, count)
        self._needed = sorted({value for position in tape.results for value in sums[position]})

    def __call__(self, given: Forms, ledger: Ledger) -> Forms:
        """The results. A piece that meets a pole, leaves a domain or overflows is NaN throughout."""
        pieces, inputs, width = given.data.shape
        values = self._start(given)
        faults = _Faults(pieces, self.results.shape[1], len(self.nodes))
        shares = np.zeros((pieces, len(self.nodes), ledger.blame.shape[1]))
        for i, node in enumerate(self.nodes):
            row = 1 + inputs + i
            forms, ranges = zip(*(operand(values) for operand in node.operands), strict=True)
            form, left = apply(node.rule, given.basis, forms, ranges)
            low, high = node.rule.range(*ranges)
            values.data[:, row] = form
            values.data[:, row, width + i] = left
            values.low[:, row] = low
            values.high[:, row] = high
            faults.note(node, ranges, values, broken=~np.isfinite(high - low + left + form[:, 0]))
            for operand, (least, most) in zip(forms, ranges, strict=True):
                shares[:, i] += np.abs(operand[:, ledger.suspects]) / (most - least + _TINY)[:, None]

        alive = np.isfinite(given.high - given.low).all(axis=1)
        culprits = faults.first(self._needed)
        lost = alive & (culprits < len(self.nodes))
        if lost.any():
            piece = np.flatnonzero(lost)[np.argmin(culprits[lost])]
            culprit = culprits[piece]
            lows, highs = np.array(faults.ranges[culprit])[..., piece].T
            ledger.trouble = ledger.trouble or self.nodes[culprit].trouble(lows, highs)
            ledger.blame[lost] += np.nan_to_num(shares[lost, culprits[lost]])

        results = values.mapped(self.results)
        for part in (results.data, results.low, results.high):
            part[lost | ~alive] = np.nan
        if self.nodes:
            radii = size(results.data[..., 1:])[..., None]
            effects = (np.abs(results.data[..., width:]) / (radii + _TINY)).sum(axis=1)
            ledger.blame += np.nan_to_num(effects[:, None] @ shares, posinf=0.0)[:, 0]
        ledger.charge(len(self.nodes) + 1, pieces * width)
        return results

    def _start(self, given: Forms) -> Forms:
        """The number 1 and the variables, with a row and an error's column left free for each node."""
        pieces, inputs, width = given.data.shape
        count = self.results.shape[1]
        data = np.zeros((pieces, count, width + len(self.nodes)))
        low, high = np.ones((2, pieces, count))
        data[:, 0, 0] = 1.0
        data[:, 1 : 1 + inputs, :width] = given.data
        low[:, 1 : 1 + inputs] = given.low
        high[:, 1 : 1 + inputs] = given.high
        return Forms(given.basis, data, low, high)


class _Faults:
    """For each piece and value, the number of the first node that leaves it undefined, or else the count of nodes.

    A fault passes to every value that uses the undefined one, except through a branch that is not taken. `ranges` has
    those of each node's operands.
    """

    def __init__(self, pieces: int, values: int, nodes: int) -> None:
        self.ranges: list[Sequence[Interval]] = []
        self._none = nodes
        self._first_row = values - nodes
        self._culprits = np.full((pieces, values), nodes)
        self._any = False

    def first(self, among: Indices | list[int]) -> Indices:
        return self._culprits[:, among].min(axis=1, initial=self._none)

    def note(self, node: Node, ranges: Sequence[Interval], values: Forms, *, broken: Mask) -> None:
        """Take in the next node. Where it is `broken`, its row of `values` is zeroed, so that no NaN spreads."""
        number = len(self.ranges)
        self.ranges.append(ranges)
        self._any = self._any or bool(broken.any())
        if not self._any:
            return
        inherited = [self.first(operand.used) for operand in node.operands]
        if isinstance(node.rule, Select):
            for branch, taken in enumerate(Select.taken(ranges[0]), start=1):
                inherited[branch][~taken] = self._none
        row = self._first_row + number
        self._culprits[:, row] = np.min([*inherited, np.where(broken, number, self._none)], axis=0)
        for part in (values.data, values.low, values.high):
            part[broken, row] = 0.0


def _plus(first: dict[int, float], factor: float, second: dict[int, float]) -> dict[int, float]:
    """first + factor · second, for sums that map the number of a value to its weight."""
    return first | {value: first.get(value, 0.0) + factor * weight for value, weight in second.items()}


def _intervals(lows: ArrayLike, highs: ArrayLike) -> list[Interval]:
    """One interval for each operand, as a batch of one piece."""
    ends = np.array([lows, highs], dtype=float).reshape(2, -1, 1)
    return list(zip(ends[0], ends[1], strict=True))
