"""How much the arithmetic of one matrix product or one formula may be off, in units of the relative rounding error.

Arithmetic that floating point gets exactly counts for nothing. So a state that never changes, a copy or a halving adds
no doubt, and a limit that is met exactly can still be proved.
"""

import casadi as ca
import numpy as np

from casccd.arrays import Array, Mask
from casccd.compiled import Batched

_WHOLE_NUMBERS = 2.0**53
_LARGEST = np.finfo(float).max
# Values of operations that are held at once: 2 MB for each array of that size.
_ENTRIES = 250_000
_SUMS = [ca.OP_ADD, ca.OP_SUB]
_PRODUCTS = [ca.OP_MUL, ca.OP_SQ]
_QUOTIENTS = [ca.OP_DIV, ca.OP_INV]
_NEVER_ROUNDED = {
    ca.OP_NEG, ca.OP_TWICE, ca.OP_FABS, ca.OP_SIGN, ca.OP_FMIN, ca.OP_FMAX, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_LT, ca.OP_LE,
    ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND, ca.OP_OR, ca.OP_IF_ELSE_ZERO,
}  # fmt: skip


def product_roundoff(matrix: Array, rows: Array) -> Array:
    """|M| |x| for each row x, with zero for each entry of M x that is exact."""
    sizes = np.abs(rows) @ np.abs(matrix).T
    return np.where(_fits(sizes, _fineness(rows) @ _fineness(matrix).T), 0.0, sizes)


def dot_roundoff(left: Array, right: Array) -> Array:
    """|a|·|b| over the last axis, or zero where a·b is exact."""
    sizes = weighed(left, right)
    fineness = (_fineness(left) * _fineness(right)).max(axis=-1, initial=0.0)
    return np.where(_fits(sizes, fineness), 0.0, sizes)


def weighed(adjoints: Array, errors: Array) -> Array:
    """Σ |adjoint · error| over the last axis. What has no effect adds nothing, even if it has overflowed."""
    return np.where((adjoints != 0) & (errors != 0), np.abs(adjoints * errors), 0.0).sum(axis=-1)


class Roundoff:
    """Σ |adjoint · value| over the operations of an expression that round.

    Each operation's result gets a symbolic nudge. The derivative in that nudge, at zero, is the operation's adjoint.
    """

    def __init__(self, expression: ca.SX, arguments: ca.SX, shared: ca.SX) -> None:
        nudged = _Nudged(expression, arguments, shared)
        nudges = _column(nudged.nudges)
        adjoint = ca.SX.sym("adjoint", expression.numel())
        pulls = ca.gradient(ca.dot(adjoint, _column(nudged.results)), nudges)
        table = ca.vertcat(pulls, _column(nudged.values), _column(nudged.lefts), _column(nudged.rights))
        self._table = Batched([arguments, adjoint, ca.vertcat(shared, nudges)], table)
        self._codes = np.array(nudged.codes, dtype=int)

    def __call__(self, arguments: Array, adjoints: Array, shared: Array) -> Array:
        """For each row of arguments and adjoints, on any leading axes."""
        felt = adjoints.any(axis=-1)
        totals = np.zeros(felt.shape)
        if len(self._codes):
            count = 1 + np.count_nonzero(felt) * len(self._codes) // _ENTRIES
            chunks = zip(np.array_split(arguments[felt], count), np.array_split(adjoints[felt], count), strict=True)
            totals[felt] = np.concatenate([self._totals(*chunk, shared) for chunk in chunks])
        return totals

    def _totals(self, arguments: Array, adjoints: Array, shared: Array) -> Array:
        table = self._table(arguments, adjoints, np.append(shared, np.zeros(len(self._codes))))
        pulls, values, lefts, rights = np.split(table, 4, axis=1)
        totals = np.zeros(len(table))
        for code in np.unique(self._codes):
            alike = self._codes == code
            totals += weighed(pulls[:, alike], _sizes(code, values[:, alike], lefts[:, alike], rights[:, alike]))
        return totals


class _Nudged:
    """An expression written out again from CasADi's instructions, with a record of each operation that may round."""

    def __init__(self, expression: ca.SX, arguments: ca.SX, shared: ca.SX) -> None:
        self.codes: list[int] = []
        self.nudges: list[ca.SX] = []
        self.values: list[ca.SX] = []
        self.lefts: list[ca.SX] = []
        self.rights: list[ca.SX] = []
        self.results = [ca.SX(0)] * expression.numel()
        graph = ca.Function("graph", [arguments, shared], [ca.densify(ca.vec(expression))])
        inputs = ca.vertsplit(arguments), ca.vertsplit(shared)
        work: dict[int, ca.SX] = {}
        for i, node in enumerate(ca.vertsplit(graph.instructions_sx())):
            code = graph.instruction_id(i)
            sources = graph.instruction_input(i)
            targets = graph.instruction_output(i)
            if code == ca.OP_OUTPUT:
                self.results[targets[1]] = work[sources[0]]
            elif code == ca.OP_INPUT:
                work[targets[0]] = inputs[sources[0]][sources[1]]
            elif code == ca.OP_CONST:
                work[targets[0]] = ca.SX(graph.instruction_constant(i))
            elif code == ca.OP_CALL:
                work |= {target: node.get_output(j) for j, target in enumerate(targets) if target >= 0}
            else:
                work[targets[0]] = self._apply(code, [work[source] for source in sources])

    def _apply(self, code: int, operands: list[ca.SX]) -> ca.SX:
        value = ca.SX.binary(code, *operands) if len(operands) == 2 else ca.SX.unary(code, *operands)
        if code in _NEVER_ROUNDED:
            return value
        self.codes.append(code)
        self.nudges.append(ca.SX.sym("nudge"))
        self.values.append(value)
        self.lefts.append(ca.SX(1) if code == ca.OP_INV else operands[0])
        self.rights.append(operands[-1])
        return ca.SX.binary(ca.OP_ADD, value, self.nudges[-1])


def _sizes(code: int, values: Array, lefts: Array, rights: Array) -> Array:
    """What the error of each operation is relative to, or zero where it is exact."""
    sizes = np.abs(values)
    if code in _SUMS:
        sizes = np.abs(lefts) + np.abs(rights)
        exact = _fits(sizes, np.maximum(_fineness(lefts), _fineness(rights)))
    elif code in _PRODUCTS:
        exact = _fits(sizes, _fineness(lefts) * _fineness(rights))
    elif code in _QUOTIENTS:
        exact = (values * rights == lefts) & _fits(np.abs(lefts), _fineness(values) * _fineness(rights))
    else:
        exact = (lefts == 0) | ((lefts == 1) & (values == 1) & (code == ca.OP_SQRT or code == ca.OP_CONSTPOW))
    return np.where(exact, 0.0, sizes)


def _fits(sizes: Array, fineness: Array) -> Mask:
    """Whether sums of whole multiples of 1 / `fineness` are exact up to these sizes."""
    return sizes * fineness < _WHOLE_NUMBERS


def _fineness(numbers: Array) -> Array:
    """The least power of two that makes each number whole when multiplied by it. It is zero for zero."""
    mantissas, exponents = np.frexp(numbers)
    whole = (mantissas * _WHOLE_NUMBERS).astype(np.int64)
    lowest_bits = np.ldexp(whole & -whole, exponents - 53)
    return np.where(numbers == 0, 0.0, np.minimum(1 / lowest_bits, _LARGEST))


def _column(entries: list[ca.SX]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *entries)
