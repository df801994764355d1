"""An expression as a list of elementary operations, which is what every enclosure walks."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from casccd.arrays import Array, Mask, symbolic
from casccd.errors import ModelError
from casccd.loop.closed_loop import Loop
from casccd.loop.recorder import Name, Place, Recorder, Value
from casccd.modeling.controllers import NonlinearFeedback, Saturated
from casccd.modeling.plants import NonlinearPlant


class Operation(NamedTuple):
    """`operands` and `parameters` are positions among a tape's values.

    Parameters are always coefficients: a power's exponent, a clip's two limits, or a table's grid and then its values.
    """

    name: Name
    operands: tuple[int, ...]
    parameters: tuple[int, ...]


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

    def accepts(self, coefficients: Array) -> bool:
        """Whether these values of the coefficients are finite. Only the limit of a clip may be infinite."""
        return bool((np.isfinite(coefficients) | (np.isinf(coefficients) & self._only_limits)).all())

    @cached_property
    def _only_limits(self) -> Mask:
        others = set(self.results)
        for operation in self.operations:
            others.update(operation.operands)
            if operation.name != "clip":
                others.update(operation.parameters)
        return ~np.isin(self.variables + np.arange(self.coefficients.shape[0]), list(others))


def record(expression: ca.SX, variables: ca.SX, what: str = "The model", *, smooth: bool = False) -> Tape:
    """The tape of `expression` in the symbols `variables`.

    An operation on them that has no enclosure is refused. With `smooth`, so is one with a kink or a jump.
    """
    known = {symbol.element_hash() for symbol in variables.nonzeros()}
    others = [symbol for symbol in ca.symvar(expression) if symbol.element_hash() not in known]
    graph = ca.Function("tape", [variables, ca.vertcat(ca.SX(0, 1), *others)], [ca.densify(ca.vec(expression))])
    recorder = Recorder(what, smooth=smooth)
    work: dict[int, Value] = {}
    results: dict[int, Place] = {}
    for i, node in enumerate(ca.vertsplit(graph.instructions_sx())):
        code = graph.instruction_id(i)
        sources = graph.instruction_input(i)
        targets = graph.instruction_output(i)
        if code == ca.OP_OUTPUT:
            results[targets[1]] = recorder.place(work[sources[0]])
        elif code == ca.OP_INPUT:
            work[targets[0]] = others[sources[1]] if sources[0] else Place("variable", sources[1])
        elif code == ca.OP_CONST:
            work[targets[0]] = ca.SX(graph.instruction_constant(i))
        else:
            outputs = _outputs(recorder, code, node, [work[source] for source in sources])
            work |= {target: output for target, output in zip(targets, outputs, strict=True) if target >= 0}
    return _numbered(recorder, variables.shape[0], [results[i] for i in range(len(results))])


def is_smooth(expression: ca.SX, variables: ca.SX) -> bool:
    """Whether every operation on the `variables` has an enclosure, and neither a kink nor a jump."""
    try:
        record(expression, variables, smooth=True)
    except ModelError:
        return False
    return True


def holds_table(expression: ca.SX, variables: ca.SX) -> bool:
    """Whether something that holds the `variables` is looked up in a table. A table's slopes have no enclosure."""
    return any(operation.name == "table" for operation in record(expression, variables).operations)


def require_supported(loop: Loop) -> None:
    """Refuse, by name, any operation without an enclosure that acts on a signal or an uncertain parameter.

    The entries of matrices are enclosed by their second derivatives in the uncertain parameters, so must be smooth.
    """
    plant = loop.plant
    law = loop.law
    uncertain = loop.uncertain.symbols
    if isinstance(plant, NonlinearPlant):
        record(plant.f(loop.x, loop.u, loop.v), ca.vertcat(loop.x, loop.u, loop.v, uncertain), "f(x, u, v)")
    if loop.uncertain.known and law.command is not None:
        _require_smooth_schedule(loop)
    if law.command is not None:
        record(law.command, ca.vertcat(law.measured, law.memory, uncertain), "law(y)")
    if loop.uncertain:
        parts = {name: getattr(plant, name, None) for name in ("A", "B", "E", "offset", "C", "D", "F")}
        parts |= {"Q": loop.cost.rows, "The cost's x_ref or u_ref": loop.cost.targets}
        for name, part in parts.items():
            if isinstance(part, ca.SX):
                record(part, uncertain, name, smooth=True)


def _require_smooth_schedule(loop: Loop) -> None:
    """A linear controller's gains and references are entries of matrices. Its clip need only have an enclosure."""
    law = loop.law
    known = loop.uncertain.known.symbols
    controller = loop.specification.controller
    if isinstance(controller, Saturated):
        assert law.clip is not None
        record(ca.vertcat(*map(symbolic, law.clip)), known, "Saturated's limit")
        record(ca.SX(0, 1) if law.anti_windup is None else law.anti_windup, known, "Saturated's anti_windup")
        controller = controller.controller
    if isinstance(controller, NonlinearFeedback):
        return
    try:
        record(ca.vertcat(law.command, law.update), known, "The controller", smooth=True)
    except ModelError as error:
        raise ModelError(f"{error} For a schedule with kinks, write the law as a NonlinearFeedback.") from None


def _outputs(recorder: Recorder, code: int, node: ca.SX, operands: list[Value]) -> list[Value]:
    """What one of CasADi's instructions gives. If no operand varies, those are coefficients."""
    fixed = all(isinstance(operand, ca.SX) for operand in operands)
    if code != ca.OP_CALL:
        return [node if fixed else recorder.apply(code, operands)]
    function = node.which_function()
    if fixed:
        return [node.get_output(i) for i in range(function.nnz_out())]
    return recorder.call(function, operands)


def _numbered(recorder: Recorder, variables: int, results: list[Place]) -> Tape:
    """The tape of those coefficients and entries that the results need."""
    needed = set(results)
    for number, entry in reversed(list(enumerate(recorder.entries))):
        if Place("operation", number) in needed:
            needed.update(entry.operands, entry.parameters)
    coefficients = sorted(place for place in needed if place.group == "coefficient")
    entries = sorted(place for place in needed if place.group == "operation")
    order = [*(Place("variable", i) for i in range(variables)), *coefficients, *entries]
    position = {place: i for i, place in enumerate(order)}

    def positions(places: tuple[Place, ...]) -> tuple[int, ...]:
        return tuple(position[place] for place in places)

    kept = (recorder.entries[place.number] for place in entries)
    return Tape(
        variables=variables,
        coefficients=ca.vertcat(ca.SX(0, 1), *(recorder.coefficients[place.number] for place in coefficients)),
        operations=tuple(Operation(e.name, positions(e.operands), positions(e.parameters)) for e in kept),
        results=positions(tuple(results)),
    )
