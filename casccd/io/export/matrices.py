"""A design's plant, controller and closed loop as matrices, for other tools."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array, symbolic
from casccd.errors import ModelError
from casccd.loop.evaluator import Evaluator
from casccd.loop.instance import Instances
from casccd.loop.kind import Kind
from casccd.loop.modes import ModeNumbers
from casccd.loop.sampling import sample
from casccd.modeling.plants import LinearPlant
from casccd.problem import Problem, loop_of, require_problem
from casccd.runs.simulation import parameter_values


@dataclass(frozen=True, eq=False)
class Affine:
    """(next state or its derivative, outputs) = `matrix` (states, inputs, 1). `dt` is 0 in continuous time."""

    matrix: Array
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    dt: float

    @property
    def blocks(self) -> dict[str, Array]:
        (top, bottom), n = np.vsplit(self.matrix, [len(self.states)]), len(self.states)
        return {
            "A": top[:, :n],
            "B": top[:, n:-1],
            "C": bottom[:, :n],
            "D": bottom[:, n:-1],
            "state_offset": top[:, -1:],
            "output_offset": bottom[:, -1:],
        }


class Designed:
    """A problem at one design, with uncertain and known parameters as given, or else in the middle of their ranges."""

    def __init__(
        self, problem: Problem, design: Mapping[str, Any] | None, parameters: Mapping[str, float] | None = None
    ) -> None:
        require_problem(problem)
        self.problem, self.loop = problem, loop_of(problem)
        self.instance = Instances(self.loop)(self.loop.design.pack(design), parameter_values(self.loop, parameters))

    @property
    def told(self) -> list[str]:
        """The names of the known parameters that the controller uses."""
        loop = self.loop
        if loop.command is None:
            return []
        law = ca.vertcat(loop.clipped, loop.law.next_memory(loop.u))
        return [each.name for each in loop.uncertain.known if ca.depends_on(law, each.symbol)]

    def numbers(self, matrix: Any) -> Array:
        return np.asarray(Evaluator(self.loop.constants, [matrix])(self.instance.constants)[0])

    def plant(self, mode: LinearPlant) -> Affine:
        """From (u, v) to (x, y), in the plant's own time base. `mode` is the plant, or one mode of it."""
        plant, size = self.problem.plant, len(mode.states)
        top = np.column_stack([self.numbers(part) for part in (mode.A, mode.B, mode.E, mode.offset)])
        outputs = np.column_stack([*map(self.numbers, (plant.C, plant.D, plant.F)), np.zeros(len(plant.outputs))])
        matrix = _finite(np.vstack([top, np.eye(size, top.shape[1]), outputs]), "plant")
        signals = plant.states, (*plant.inputs, *plant.disturbances), (*plant.states, *plant._output_labels)
        return Affine(matrix, *signals, self.loop.dt if mode.discrete else 0.0)

    def sampled(self, system: Affine) -> Affine:
        """The same with its inputs held over each step."""
        if system.dt:
            return system
        size, matrix = len(system.states), system.matrix.copy()
        matrix[:size] = np.hstack(sample(matrix[:size, :size], matrix[:size, size:], self.loop.dt))
        return Affine(_finite(matrix, "sampled plant"), system.states, system.inputs, system.outputs, self.loop.dt)

    def controller(self) -> Affine | None:
        """From the measured signals to the command before any clip. None unless that is affine."""
        law = self.loop.law
        if law.command is None:
            return None
        arguments, results = ca.vertcat(law.memory, law.measured), ca.densify(ca.vertcat(law.update, law.command))
        slope = ca.jacobian(results, arguments)
        if ca.depends_on(slope, arguments):
            return None
        matrix = self.numbers(ca.horzcat(slope, ca.substitute(results, arguments, ca.SX.zeros(arguments.shape[0]))))
        signals = law.memory_names, law.sensors.names, self.problem.plant.inputs
        return Affine(_finite(matrix, "controller"), *signals, self.loop.dt)

    def closed_loop(self) -> Affine | None:
        """From disturbances and sensor noise to (x, u, y), at the samples. None unless the loop is linear."""
        loop, plant = self.loop, self.problem.plant
        if loop_of(self.problem).kind not in (Kind.LINEAR, Kind.UNCERTAIN):
            return None
        assert isinstance(plant, LinearPlant)
        self.sampled(self.plant(plant))  # This refuses a plant that is not finite.
        size, outputs = len(plant.states), (*plant.states, *plant.inputs, *plant._output_labels)
        # The delay line is a part of the loop. The last input, kept for a rate limit alone, is not.
        delayed = [f"{plant.inputs[i]}_delayed_{lag}" for lag, i in loop.line.entries]
        states = (*plant.states, *loop.law.memory_names, *delayed)
        drive, update, signals = (
            self.numbers(loop.affine(part))
            for part in (ca.vertcat(loop.x, loop.received, loop.v, 1), loop.update, loop.signals)
        )
        step = ModeNumbers(loop).phased_steps(self.instance.constants)[0] @ drive
        matrix = np.vstack([step, update[: len(states) - size], signals[: len(outputs)]])
        matrix = np.delete(matrix, np.s_[len(states) : loop.z.shape[0]], axis=1)
        noise = [f"{name}_noise" for name in loop.law.sensors.names[: loop.noise_set.dim]]
        return Affine(_finite(matrix, "closed loop"), states, (*plant.disturbances, *noise), outputs, loop.dt)

    def clip(self) -> dict[str, Array]:
        """The actuator's limits, and the anti-windup gain as memory × inputs, as far as the controller has them."""
        law = self.loop.law
        limits = zip(("lower", "upper"), law.clip or (), strict=False)
        fields = {side: self.numbers(symbolic(limit)) for side, limit in limits}
        if law.anti_windup is not None:
            fields["anti_windup"] = _finite(self.numbers(law.anti_windup), "anti-windup gain")
        return fields

    def quadratic_program(self) -> dict[str, Array]:
        """An MPC's plan U minimises ½ Uᵀ H U + (G x + g)ᵀ U within [lower, upper]."""
        from casccd.loop.quadratic import QuadraticPrograms

        program = QuadraticPrograms(self.loop)(self.instance.constants)
        return {name: getattr(program, name) for name in ("H", "G", "g", "lower", "upper")}


def _finite(matrix: Array, what: str) -> Array:
    if not np.isfinite(matrix).all():
        raise ModelError(f"At this design, an entry of the {what} is NaN or infinite.")
    return matrix + 0.0
