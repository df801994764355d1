"""An expression as a list of elementary operations, which is what every enclosure walks."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import casadi as ca

from casccd.errors import ModelError
from casccd.loop.closed_loop import Loop
from casccd.modeling.plants import NonlinearPlant

Name = Literal["add", "subtract", "multiply", "square", "power", "exp", "log", "sin", "cos", "tanh"]

_DIRECT: dict[int, Name] = {
    ca.OP_ADD: "add", ca.OP_SUB: "subtract", ca.OP_MUL: "multiply", ca.OP_SQ: "square", ca.OP_EXP: "exp",
    ca.OP_LOG: "log", ca.OP_SIN: "sin", ca.OP_COS: "cos", ca.OP_TANH: "tanh",
}  # fmt: skip
_WITH_NUMBER: dict[int, tuple[Name, float]] = {
    ca.OP_NEG: ("multiply", -1.0), ca.OP_TWICE: ("multiply", 2.0), ca.OP_INV: ("power", -1.0),
    ca.OP_SQRT: ("power", 0.5),
}  # fmt: skip
_SPELLED = {
    ca.OP_LT: "'<'", ca.OP_LE: "'<='", ca.OP_EQ: "'=='", ca.OP_NE: "'!='", ca.OP_IF_ELSE_ZERO: "'if_else'",
    ca.OP_CALL: "a call to a casadi.Function",
}  # fmt: skip
_SWITCHING = {ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX, ca.OP_SIGN, ca.OP_LT, ca.OP_LE, ca.OP_IF_ELSE_ZERO}


class Operation(NamedTuple):
    """The operands are positions among a tape's values. The exponent of a power is always a coefficient."""

    name: Name
    operands: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Tape:
    """The values are numbered: first the `variables`, then the `coefficients`, then one for each operation.

    A coefficient is a part of the expression that holds no variable, and may be made with any operation. `results`
    holds the position of each entry of the expression, column by column.
    """

    variables: int
    coefficients: ca.SX
    operations: tuple[Operation, ...]
    results: tuple[int, ...]

    def is_coefficient(self, position: int) -> bool:
        return 0 <= position - self.variables < self.coefficients.shape[0]

    def is_linear(self, operation: Operation) -> bool:
        scales = operation.name == "multiply" and any(map(self.is_coefficient, operation.operands))
        return scales or operation.name in ("add", "subtract")

    @cached_property
    def curved(self) -> int:
        """The number of operations that are not linear."""
        return sum(not self.is_linear(operation) for operation in self.operations)


def record(expression: ca.SX, variables: ca.SX, what: str = "The model") -> Tape:
    """The tape of `expression` in the symbols `variables`. An operation on them that has no enclosure is refused."""
    known = {symbol.element_hash(): i for i, symbol in enumerate(variables.nonzeros())}
    others = [symbol for symbol in ca.symvar(expression) if symbol.element_hash() not in known]
    graph = ca.Function("tape", [variables, ca.vertcat(ca.SX(0, 1), *others)], [ca.densify(ca.vec(expression))])
    nodes = iter(ca.vertsplit(graph.instructions_sx()))
    recorder = _Recorder(what)
    work: dict[int, _Value] = {}
    results: dict[int, _Value] = {}
    for i in range(graph.n_instructions()):
        code, sources, targets = graph.instruction_id(i), graph.instruction_input(i), graph.instruction_output(i)
        node = next(nodes)
        if code == ca.OP_OUTPUT:
            results[targets[1]] = work[sources[0]]
        elif code == ca.OP_INPUT:
            work[targets[0]] = others[sources[1]] if sources[0] else ("variable", sources[1])
        elif code == ca.OP_CONST:
            work[targets[0]] = ca.SX(graph.instruction_constant(i))
        elif not all(isinstance(work[source], ca.SX) for source in sources):
            work[targets[0]] = recorder.apply(code, [work[source] for source in sources])
        elif code == ca.OP_CALL:
            work |= {target: node.get_output(j) for j, target in enumerate(targets) if target >= 0}
        else:
            work[targets[0]] = node
    return recorder.tape(variables.shape[0], [results[i] for i in range(len(results))])


def require_supported(loop: Loop) -> None:
    """Refuse, by name, any operation without an enclosure that acts on a signal or an uncertain parameter."""
    plant, law, uncertain = loop.plant, loop.law, loop.uncertain.symbols
    if isinstance(plant, NonlinearPlant):
        record(plant.f(loop.x, loop.u, loop.v), ca.vertcat(loop.x, loop.u, loop.v, uncertain), "f(x, u, v)")
    if law.command is not None:
        record(law.command, ca.vertcat(law.measured, law.memory), "law(y)")
    if loop.uncertain:
        parts = {name: getattr(plant, name, None) for name in ("A", "B", "E", "offset", "C", "D", "F")}
        for name, part in (parts | {"Q": loop.cost.rows, "The cost's x_ref or u_ref": loop.cost.targets}).items():
            if isinstance(part, ca.SX):
                record(part, uncertain, name)


_Value: TypeAlias = ca.SX | tuple[str, int]
"""A coefficient, or the group and the number of a value that varies."""


class _Recorder:
    """Writes CasADi's operations with the few that a tape has, and each of them once."""

    def __init__(self, what: str) -> None:
        self._what = what
        self._coefficients: list[ca.SX] = []
        self._numbers: dict[tuple[bool, float], int] = {}
        self._operations: dict[tuple[Name, tuple[tuple[str, int], ...]], int] = {}

    def apply(self, code: int, operands: list[_Value]) -> _Value:
        if code in _DIRECT:
            return self._add(_DIRECT[code], *operands)
        if code in _WITH_NUMBER:
            name, number = _WITH_NUMBER[code]
            return self._add(name, operands[0], ca.SX(number))
        if code == ca.OP_DIV:
            top, bottom = operands
            return self._add(
                "multiply", top, 1 / bottom if isinstance(bottom, ca.SX) else self.apply(ca.OP_INV, [bottom])
            )
        if code in (ca.OP_POW, ca.OP_CONSTPOW):
            base, exponent = operands
            if isinstance(exponent, ca.SX):
                return self._add("power", base, exponent)
            logarithm = ca.log(base) if isinstance(base, ca.SX) else self._add("log", base)
            return self._add("exp", self._add("multiply", exponent, logarithm))
        known = (repr(key[3:].lower()) for key in dir(ca) if key.startswith("OP_") and getattr(ca, key) == code)
        advice = " For switching, use a PiecewiseAffinePlant or Saturated, or round it off with tanh."
        raise ModelError(
            f"{self._what} uses {_SPELLED.get(code) or next(known)} on a signal or an uncertain parameter, and casccd "
            "has no enclosure for that. It has + − × ÷, powers, sqrt, exp, log, sin, cos and tanh."
            + advice
            * (code in _SWITCHING)
        )

    def tape(self, variables: int, results: list[_Value]) -> Tape:
        places = [self._place(result) for result in results]
        first = {"variable": 0, "coefficient": variables, "operation": variables + len(self._coefficients)}
        return Tape(
            variables,
            ca.vertcat(ca.SX(0, 1), *self._coefficients),
            tuple(Operation(name, tuple(first[group] + i for group, i in on)) for name, on in self._operations),
            tuple(first[group] + i for group, i in places),
        )

    def _add(self, name: Name, *operands: _Value) -> _Value:
        places = [self._place(operand) for operand in operands]
        key = name, tuple(sorted(places) if name in ("add", "multiply") else places)
        if name == "multiply" and places[0] == places[1]:
            key = "square", (places[0],)
        return "operation", self._operations.setdefault(key, len(self._operations))

    def _place(self, value: _Value) -> tuple[str, int]:
        if not isinstance(value, ca.SX):
            return value
        key = (True, float(value)) if value.is_constant() else (False, value.element_hash())
        if key not in self._numbers:
            self._numbers[key] = len(self._coefficients)
            self._coefficients.append(value)
        return "coefficient", self._numbers[key]
