"""An actuator that clips."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import casadi as ca
import numpy as np

from casccd.arrays import Matrix, MatrixLike, as_vector, is_symbolic, simplest, sized, symbolic
from casccd.errors import ModelError
from casccd.modeling.controllers.base import Controller, Law, Wiring, inputs_of
from casccd.modeling.frozen import store
from casccd.modeling.plants import AnyPlant


@dataclass(frozen=True, eq=False)
class Saturated(Controller):
    """u = clip(what `controller` commands, lower, upper). A limit may be infinite, or a design variable.

    The controller's memory does not see the clip, so an integrator winds up.
    """

    controller: Controller
    lower: MatrixLike
    upper: MatrixLike

    def __post_init__(self) -> None:
        if not isinstance(self.controller, Controller):
            raise ModelError(f"Saturated needs a controller to clip, not {self.controller!r}.")
        store_limits(self)

    def _prepared(self, plant: AnyPlant) -> Self:
        return dataclasses.replace(self, controller=self.controller._prepared(plant))

    def _connect(self, wiring: Wiring) -> Law:
        law = self.controller._connect(wiring)
        if law.clip is not None or law.command is None:
            raise ModelError(
                f"Saturated around {type(self.controller).__name__} is not supported: it has limits already."
            )
        limits = input_limits(self, wiring)
        return dataclasses.replace(law, clip=limits, rest=clipped(law.rest, *limits))


def store_limits(controller: Any) -> None:
    """Turn a controller's `lower` and `upper` into vectors. None is no limit."""
    for name, absent in (("lower", -np.inf), ("upper", np.inf)):
        given = getattr(controller, name)
        limit = as_vector(absent if given is None else given, controller._called(name), infinite=True)
        store(controller, **{name: limit})


def input_limits(controller: Any, wiring: Wiring) -> tuple[Matrix, Matrix]:
    """A controller's `lower` and `upper`, with one entry for each input."""
    size, meaning = inputs_of(wiring)
    lower, upper = (
        sized(getattr(controller, name), size, controller._called(name), meaning) for name in ("lower", "upper")
    )
    require_ordered(_known(lower), _known(upper), type(controller).__name__, wiring.plant.inputs)
    return lower, upper


def require_ordered(lower: Matrix, upper: Matrix, owner: str, inputs: tuple[str, ...]) -> None:
    for i in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ModelError(
            f"{owner}'s limits on {inputs[i]!r} are reversed or empty: lower is {lower[i]:g} and upper is {upper[i]:g}."
        )


def clipped(value: Matrix, lower: Matrix, upper: Matrix) -> Matrix:
    value, lower, upper = (ca.densify(symbolic(vector)) for vector in (value, lower, upper))
    return simplest(ca.fmin(ca.fmax(value, lower), upper), vector=True)


def _known(limit: Matrix) -> Matrix:
    """The numbers of a limit, with NaN where it depends on the design."""
    if not is_symbolic(limit):
        return limit
    return np.array([float(entry) if entry.is_constant() else np.nan for entry in ca.densify(limit).nonzeros()])
