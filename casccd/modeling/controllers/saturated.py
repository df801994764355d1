"""An actuator that clips."""

import dataclasses
from dataclasses import dataclass
from typing import Self

from casccd.arrays import MatrixLike, as_vector, is_symbolic, sized
from casccd.errors import ModelError
from casccd.modeling.controllers.base import Controller, Law, Wiring, inputs_of
from casccd.modeling.frozen import store
from casccd.modeling.plants import AnyPlant


@dataclass(frozen=True, eq=False)
class Saturated(Controller):
    """u = clip(what `controller` commands, lower, upper). A limit may be infinite, or a design variable."""

    controller: Controller
    lower: MatrixLike
    upper: MatrixLike

    def __post_init__(self) -> None:
        if not isinstance(self.controller, Controller):
            raise ModelError(f"Saturated needs a controller to clip, not {self.controller!r}.")
        for name in ("lower", "upper"):
            store(self, **{name: as_vector(getattr(self, name), self._called(name), infinite=True)})

    def _prepared(self, plant: AnyPlant) -> Self:
        return dataclasses.replace(self, controller=self.controller._prepared(plant))

    def _connect(self, wiring: Wiring) -> Law:
        law = self.controller._connect(wiring)
        if law.clip is not None or law.command is None:
            raise ModelError(
                f"Saturated around {type(self.controller).__name__} is not supported: it has limits already."
            )
        size, meaning = inputs_of(wiring)
        lower, upper = (sized(getattr(self, name), size, self._called(name), meaning) for name in ("lower", "upper"))
        if not is_symbolic(lower) and not is_symbolic(upper) and (lower > upper).any():
            raise ModelError("Saturated's limits are reversed: lower is above upper.")
        return dataclasses.replace(law, clip=(lower, upper))
