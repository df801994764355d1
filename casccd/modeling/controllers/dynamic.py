"""Controllers with memory, which starts at zero."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca

from casccd.arrays import MatrixLike, is_symbolic
from casccd.errors import ModelError
from casccd.magnitudes import in_unit
from casccd.modeling.controllers.base import Controller, Law, Wiring, inputs_of, measure
from casccd.modeling.controllers.static import keep_measures
from casccd.modeling.frozen import store
from casccd.sets import ConvexSet


@dataclass(frozen=True, eq=False)
class DynamicFeedback(Controller):
    """q⁺ = A q + B e and u = u_ref + C q + D e, in discrete time, with e = y + n − y_ref.

    y and n are as for `OutputFeedback`.
    """

    A: MatrixLike
    B: MatrixLike
    C: MatrixLike
    D: MatrixLike = None
    measures: Sequence[str] | str | None = None
    noise: ConvexSet | None = None
    y_ref: MatrixLike = None
    u_ref: MatrixLike = None

    def __post_init__(self) -> None:
        if self.A is None:
            raise ModelError("DynamicFeedback needs A. For a controller without memory, use OutputFeedback.")
        self._convert(matrices=["A", "B", "C", "D"], vectors=["y_ref", "u_ref"])
        keep_measures(self, self.measures)

    def _connect(self, wiring: Wiring) -> Law:
        sensors, y, size = measure(wiring, self.measures, self.noise)
        length = self.A.shape[0]
        order = (length, f"its A has {length} rows")
        inputs = inputs_of(wiring)
        q = ca.SX.sym("q", length)
        error = y - self._vector("y_ref", *size)
        rest = self._vector("u_ref", *inputs)
        return Law(
            sensors,
            y,
            command=rest + self._matrix("C", inputs, order) @ q + self._matrix("D", inputs, size) @ error,
            rest=rest,
            memory=q,
            update=self._matrix("A", order, order) @ q + self._matrix("B", order, size) @ error,
            memory_names=tuple(f"q{i + 1}" for i in range(length)),
        )


@dataclass(frozen=True, eq=False)
class PID(Controller):
    """u = u_ref + kp e + ki I + kd D, with e = setpoint − (y + n), and one measured signal for each input.

    The integral is I⁺ = I + dt e. The derivative s / (filter_time s + 1) is taken by backward differences:
    D = (e − f) / (filter_time + dt) and f⁺ = f + dt D. `filter_time` is dt by default. Each gain is one number, or
    one for each input. y and n are as for `OutputFeedback`.
    """

    kp: MatrixLike
    ki: MatrixLike = 0.0
    kd: MatrixLike = 0.0
    filter_time: MatrixLike = None
    measures: Sequence[str] | str | None = None
    noise: ConvexSet | None = None
    setpoint: MatrixLike = None
    u_ref: MatrixLike = None

    def __post_init__(self) -> None:
        store(self, filter_time=in_unit(self.filter_time, self._called("filter_time"), "s"))
        self._convert(vectors=["kp", "ki", "kd", "filter_time", "setpoint", "u_ref"])
        keep_measures(self, self.measures)
        if self.filter_time is not None and not is_symbolic(self.filter_time) and (self.filter_time < 0).any():
            raise ModelError("PID's filter_time cannot be negative.")

    def _connect(self, wiring: Wiring) -> Law:
        sensors, y, size = measure(wiring, self.measures, self.noise)
        inputs, inputs_meaning = inputs_of(wiring)
        if len(sensors.names) != inputs:
            raise ModelError(f"A PID needs one measured signal for each input, but {size[1]} and {inputs_meaning}.")
        kp = self._vector("kp", *size)
        ki = self._vector("ki", *size)
        kd = self._vector("kd", *size)
        rest = self._vector("u_ref", *size)
        lag = wiring.dt * ca.SX.ones(inputs) if self.filter_time is None else self._vector("filter_time", *size)
        error = self._vector("setpoint", *size) - y
        command = ca.densify(rest + kp * error)
        memory = ca.SX(0, 1)
        update = ca.SX(0, 1)
        integrals = ca.SX(0, inputs)
        names = []
        # A term whose gain is the constant zero gets no memory: an unused integral would drift for ever.
        for i, name in enumerate(sensors.names):
            if not ki[i].is_zero():
                integral = ca.SX.sym("integral")
                command[i] += ki[i] * integral
                memory = ca.vertcat(memory, integral)
                update = ca.vertcat(update, integral + wiring.dt * error[i])
                integrals = ca.vertcat(integrals, ca.SX.eye(inputs)[i, :])
                names.append(f"{name}_integral")
            if not kd[i].is_zero():
                filtered = ca.SX.sym("filter")
                derivative = (error[i] - filtered) / (lag[i] + wiring.dt)
                command[i] += kd[i] * derivative
                memory = ca.vertcat(memory, filtered)
                update = ca.vertcat(update, filtered + wiring.dt * derivative)
                integrals = ca.vertcat(integrals, ca.SX(1, inputs))
                names.append(f"{name}_filter")
        return Law(sensors, y, command, rest, memory, update, tuple(names), integrals=integrals)
