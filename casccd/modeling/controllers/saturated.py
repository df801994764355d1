"""An actuator that clips."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import casadi as ca
import numpy as np

from casccd.arrays import Matrix, MatrixLike, as_vector, is_symbolic, simplest, sized, symbolic
from casccd.errors import ModelError, count
from casccd.modeling.controllers.base import Controller, Law, Wiring, inputs_of
from casccd.modeling.frozen import store
from casccd.modeling.parameters import Variable
from casccd.modeling.plants import AnyPlant


@dataclass(frozen=True, eq=False)
class Saturated(Controller):
    """u = clip(what `controller` commands, lower, upper). A limit may be infinite, or a design variable.

    Parameters
    ----------
    anti_windup
        Back-calculation: the memory is corrected by this gain times (clipped − unclipped). It may be a design variable.
        Without it the memory does not see the clip, so an integrator winds up.

        For a `PID` it is one number, or one for each input, and I⁺ = I + dt e + anti_windup (u − command). The filter
        is not corrected. The unit is that of e, times seconds, per unit of u, and the sign is that of ki. dt / kp is a
        good value; 1 / ki removes the whole excess in one step, and over 2 / ki the correction is unstable.

        For a `DynamicFeedback` it is a matrix, memory × inputs, and q⁺ = A q + B e + anti_windup (u − command). Choose
        it so that A − anti_windup C is stable.
    """

    controller: Controller
    lower: MatrixLike
    upper: MatrixLike
    anti_windup: MatrixLike = None

    def __post_init__(self) -> None:
        if not isinstance(self.controller, Controller):
            raise ModelError(f"Saturated needs a controller to clip, not {self.controller!r}.")
        store_limits(self)
        self._convert(matrices=["anti_windup"])

    @property
    def _variables(self) -> tuple[Variable, ...]:
        return self.controller._variables

    def _prepared(self, plant: AnyPlant) -> Self:
        return dataclasses.replace(self, controller=self.controller._prepared(plant))

    def _connect(self, wiring: Wiring) -> Law:
        law = self.controller._connect(wiring)
        if law.clip is not None or law.command is None:
            raise ModelError(
                f"Saturated around {type(self.controller).__name__} is not supported: it has limits already."
            )
        limits = input_limits(self, wiring)
        rest = clipped(law.rest, *limits)
        return dataclasses.replace(law, clip=limits, rest=rest, anti_windup=self._correction(law, wiring))

    def _correction(self, law: Law, wiring: Wiring) -> ca.SX | None:
        """`anti_windup` as a matrix, memory × inputs."""
        if self.anti_windup is None:
            return None
        name = self._called("anti_windup")
        inner = type(self.controller).__name__
        inputs = inputs_of(wiring)
        if law.integrals is not None:
            if law.integrals.is_zero():
                raise ModelError(f"{name} has no integral to correct: the PID's ki is 0. Give a ki, or leave it out.")
            gains = sized(as_vector(self.anti_windup, name), inputs[0], name, inputs[1])
            return law.integrals @ ca.diag(symbolic(gains))
        if not law.memory_names:
            raise ModelError(
                f"{name} has no memory to correct: {inner} has none. Leave it out, or use a PID or a DynamicFeedback."
            )
        order = len(law.memory_names)
        return self._matrix("anti_windup", (order, f"{inner}'s memory has {count(order, 'entry')}"), inputs)


def store_limits(controller: Any) -> None:
    """Turn a controller's `lower` and `upper` into vectors. None is no limit."""
    for name, absent in (("lower", -np.inf), ("upper", np.inf)):
        given = getattr(controller, name)
        limit = as_vector(absent if given is None else given, controller._called(name), infinite=True)
        store(controller, **{name: limit})


def input_limits(controller: Any, wiring: Wiring) -> tuple[Matrix, Matrix]:
    """A controller's `lower` and `upper`, with one entry for each input."""
    size, meaning = inputs_of(wiring)
    lower = sized(controller.lower, size, controller._called("lower"), meaning)
    upper = sized(controller.upper, size, controller._called("upper"), meaning)
    require_ordered(_known(lower), _known(upper), type(controller).__name__, wiring.plant.inputs)
    return lower, upper


def require_ordered(lower: Matrix, upper: Matrix, owner: str, inputs: tuple[str, ...]) -> None:
    """Refuse limits that leave an input no finite value."""
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    for i in np.flatnonzero(empty):
        raise ModelError(
            f"{owner}'s limits on {inputs[i]!r} are reversed or empty: lower is {lower[i]:g} and upper is {upper[i]:g}."
        )


def clipped(value: Matrix, lower: Matrix, upper: Matrix) -> Matrix:
    """min(max(value, lower), upper), as numbers if it holds no symbol."""
    value, lower, upper = (ca.densify(symbolic(vector)) for vector in (value, lower, upper))
    return simplest(ca.fmin(ca.fmax(value, lower), upper), vector=True)


def _known(limit: Matrix) -> Matrix:
    """The numbers of a limit, with NaN where it depends on the design."""
    if not is_symbolic(limit):
        return limit
    return np.array([float(entry) if entry.is_constant() else np.nan for entry in ca.densify(limit).nonzeros()])
