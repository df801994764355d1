"""A loop with each operation that is not linear, called a bend, replaced by a line and a remainder:

    result = slopes · operands + offset + error · e,   |e| ≤ 1.

Each e is one more thing for nature to pick, so the new loop is linear. While every operand is where its line was
fitted, each run of the real loop is one of its runs.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from casccd.arrays import Mask, Matrix, simplest, symbolic
from casccd.loop.closed_loop import Loop
from casccd.loop.felt import PERIODIC, Felt, everything, sources
from casccd.loop.kind import Kind
from casccd.loop.tape import Operation, Tape, record
from casccd.modeling.plants import LinearPlant, unused_name
from casccd.sets import Box, ConvexSet, Ellipsoid, Zonotope


class Bend(NamedTuple):
    """`rows` are the places of its operands among those of all bends. A `ripple` may be anything in [−1, 1]."""

    tape: Tape
    operation: Operation
    rows: slice
    ripple: bool


class Lines(NamedTuple):
    """A slope for each operand, and an offset and an error for each bend. They are numbers or symbols."""

    slopes: Matrix
    offsets: Matrix
    errors: Matrix


class Written(NamedTuple):
    """The loop's expressions with something in place of each bend. `rates` is in (x, u, v), where u is the input that
    the plant receives. The others are in (z, w, u)."""

    command: ca.SX
    update: ca.SX
    rates: ca.SX
    operands: ca.SX


class Relaxation:
    """`bends` lists the controller's and then the plant's, each after those that it uses.

    Uncertain parameters count as coefficients, so the linear loop depends on them as any uncertain linear loop does.
    The states and inputs outside `felt` get no dynamics, so the linear loop says nothing of the signals outside it.
    """

    def __init__(self, loop: Loop, felt: Felt | None = None) -> None:
        self.loop = loop
        self.felt = felt = felt or everything(loop)
        self._variables = ca.vertcat(loop.z, loop.w, loop.u)
        of_plant, of_memory = np.split(felt.states, [loop.x.shape[0]])
        control = ca.vertcat(_only(felt.inputs, loop.clipped), _only(of_memory, loop.update))
        self._control = record(control, self._variables)
        self._plant = record(_only(of_plant, loop.dynamics(loop.u)), self._variables)
        unfelt = np.concatenate([~felt.states, np.zeros(loop.w.shape[0], dtype=bool), ~felt.inputs])
        # On the plant's tape u stands for what it receives, which after a delay is an entry of the memory.
        received = record(ca.vertcat(loop.z, loop.w, loop.applied), self._variables)
        unfelt_by_plant = sources(received)[list(received.results)][:, unfelt].any(axis=1)
        self.bends: list[Bend] = []
        self.operand_count = 0
        for tape, unknown in ((self._control, unfelt), (self._plant, unfelt_by_plant)):
            reaching = sources(tape)
            for operation in tape.operations:
                if not tape.is_linear(operation):
                    first = self.operand_count
                    self.operand_count += len(operation.operands)
                    ripple = operation.name in PERIODIC and bool(reaching[operation.operands[0], unknown].any())
                    self.bends.append(Bend(tape, operation, slice(first, self.operand_count), ripple))

    def written(self, result: Callable[[int, ca.SX], ca.SX]) -> Written:
        """With `result`(its number, its operands) for each bend."""
        loop = self.loop
        operands: list[ca.SX] = []

        def bend(arguments: ca.SX) -> ca.SX:
            operands.append(arguments)
            return result(len(operands) - 1, arguments)

        control = _rewritten(self._control, self._variables, bend)
        rates = _rewritten(self._plant, self._variables, bend)
        of_control = _column(operands[: self._control.curved])
        of_plant = ca.substitute(_column(operands[self._control.curved :]), loop.u, loop.applied)
        command, update = ca.vertsplit(control, [0, loop.u.shape[0], control.shape[0]])
        return Written(command, update, rates, ca.vertcat(of_control, of_plant))

    def moving(self) -> Mask:
        """The operands that change within a step. Their remainders do too."""
        loop = self.loop
        changing = ca.vertcat(loop.x, loop.v) if loop.between_samples else loop.x
        changing = ca.vertcat(changing, loop.line.phases[-1].stale)
        operands = self.written(lambda _, arguments: ca.sumsqr(arguments)).operands
        moving = np.zeros(self.operand_count, dtype=bool)
        if not loop.plant.discrete:
            for bend in self.bends[self._control.curved :]:
                moving[bend.rows] = ca.depends_on(operands[bend.rows], changing)
        return moving

    def linear(self, lines: Lines) -> tuple[Loop, ca.SX]:
        """The linear loop, and the operands in its (z, w, u).

        The controller's remainders follow its noise, and the plant's follow its disturbances.
        """
        loop = self.loop
        slopes, offsets, errors = map(symbolic, lines)
        picks = ca.SX.sym("remainder", len(self.bends))
        of_control, of_plant = ca.vertsplit(picks, [0, self._control.curved, len(self.bends)])

        def line(i: int, operands: ca.SX) -> ca.SX:
            return ca.dot(slopes[self.bends[i].rows], operands) + offsets[i] + errors[i] * picks[i]

        written = self.written(line)
        sensors = dataclasses.replace(
            loop.law.sensors,
            noise=ca.vertcat(loop.law.sensors.noise, of_control),
            noise_set=_with_cube(loop.noise_set, of_control.shape[0]),
        )
        linear = dataclasses.replace(
            loop,
            kind=Kind.UNCERTAIN if loop.uncertain else Kind.LINEAR,
            plant=self._linear_plant(written.rates, of_plant),
            law=dataclasses.replace(loop.law, sensors=sensors, clip=None),
            v=ca.vertcat(loop.v, of_plant),
            command=written.command,
            update=written.update,
            disturbance_set=_with_cube(loop.disturbance_set, of_plant.shape[0]),
        )
        return linear, written.operands

    def _linear_plant(self, rates: ca.SX, remainders: ca.SX) -> LinearPlant:
        loop = self.loop
        plant = loop.plant
        inflow = ca.vertcat(loop.v, remainders)
        arguments = ca.vertcat(loop.x, loop.u, inflow)
        count = remainders.shape[0]
        names = [unused_name(f"remainder {i + 1}", (*loop.names, *plant.disturbances)) for i in range(count)]
        matrices = {
            "A": ca.jacobian(rates, loop.x),
            "B": ca.jacobian(rates, loop.u),
            "E": ca.jacobian(rates, inflow),
            "C": symbolic(plant.C),
            "D": symbolic(plant.D),
            "F": ca.horzcat(symbolic(plant.F), ca.SX(len(plant.outputs), count)),
        }
        return LinearPlant(
            **{name: simplest(matrix) for name, matrix in matrices.items() if matrix.numel()},
            offset=ca.substitute(rates, arguments, ca.SX.zeros(arguments.shape)),
            discrete=plant.discrete,
            states=plant.states,
            inputs=plant.inputs,
            disturbances=(*plant.disturbances, *names),
            outputs=plant.outputs,
        )


def _rewritten(tape: Tape, variables: ca.SX, bend: Callable[[ca.SX], ca.SX]) -> ca.SX:
    """The tape's results, with `bend`(operands) for each operation that is not linear."""
    values = [*variables.nonzeros(), *ca.densify(tape.coefficients).nonzeros()]
    values = [ca.SX(value) for value in values]
    for operation in tape.operations:
        operands = [values[position] for position in operation.operands]
        if not tape.is_linear(operation):
            values.append(bend(_column(operands)))
        elif operation.name == "add":
            values.append(operands[0] + operands[1])
        elif operation.name == "subtract":
            values.append(operands[0] - operands[1])
        else:
            values.append(operands[0] * operands[1])
    return _column([values[position] for position in tape.results])


def _only(kept: Mask, column: ca.SX) -> ca.SX:
    """The column with zero for each entry that is not `kept`."""
    return _column([column[i] if keep else ca.SX(0) for i, keep in enumerate(kept)])


def _column(parts: Sequence[ca.SX]) -> ca.SX:
    return ca.densify(ca.vertcat(ca.SX(0, 1), *parts))


def _with_cube(given: ConvexSet, count: int) -> ConvexSet:
    """A set that holds `given` × [−1, 1]^count. An ellipsoid or a polytope gives way to its bounding box."""
    if not count:
        return given

    def followed(vector: Matrix, value: float) -> Matrix:
        return simplest(ca.vertcat(symbolic(vector), ca.DM.ones(count) * value), vector=True)

    if isinstance(given, Zonotope):
        if given._is_symbolic:
            return Zonotope(followed(given.center, 0.0), ca.diagcat(symbolic(given.generators), ca.SX.eye(count)))
        return Zonotope(followed(given.center, 0.0), block_diag(given.generators, np.eye(count)))
    if isinstance(given, Box):
        lower, upper = given.lower, given.upper
    elif isinstance(given, Ellipsoid):
        reach = ca.sqrt(ca.diag(symbolic(given.shape)))
        lower = symbolic(given.center) - reach
        upper = symbolic(given.center) + reach
    else:
        lower, upper = given.bounds()
    return Box(followed(lower, -1.0), followed(upper, 1.0))
