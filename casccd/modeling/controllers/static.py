"""Controllers without memory."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import casadi as ca
import numpy as np

from casccd.arrays import MatrixLike, as_names
from casccd.errors import ModelError, count
from casccd.modeling.controllers.base import (
    Controller,
    Law,
    Wiring,
    inputs_of,
    measure,
    measured_names,
    states_of,
    whole_state,
)
from casccd.modeling.frozen import store
from casccd.modeling.plants import AnyPlant
from casccd.modeling.traced import trace
from casccd.sets import ConvexSet


def keep_measures(controller: Controller, measures: Sequence[str] | str | None) -> None:
    """Store the names as a tuple, so that the caller's list cannot change the controller later."""
    if measures is not None:
        store(controller, measures=as_names(measures, controller._called("measures")))


@dataclass(frozen=True, eq=False)
class StateFeedback(Controller):
    """u = u_ref + K (x − x_ref). python-control's gain has the opposite sign."""

    K: MatrixLike
    x_ref: MatrixLike = None
    u_ref: MatrixLike = None

    def __post_init__(self) -> None:
        self._convert(matrices=["K"], vectors=["x_ref", "u_ref"])

    def _connect(self, wiring: Wiring) -> Law:
        sensors, x = whole_state(wiring)
        K = self._matrix("K", inputs_of(wiring), states_of(wiring))
        rest = self._vector("u_ref", *inputs_of(wiring))
        return Law(sensors, x, rest + K @ (x - self._vector("x_ref", *states_of(wiring))), rest)


@dataclass(frozen=True, eq=False)
class OutputFeedback(Controller):
    """u = u_ref + K (y + n − y_ref).

    y is the states or outputs named in `measures`: by default the outputs, or the states if there are none. The
    sensor noise n takes any value in the set `noise` at each sample.
    """

    K: MatrixLike
    measures: Sequence[str] | str | None = None
    noise: ConvexSet | None = None
    y_ref: MatrixLike = None
    u_ref: MatrixLike = None

    def __post_init__(self) -> None:
        self._convert(matrices=["K"], vectors=["y_ref", "u_ref"])
        keep_measures(self, self.measures)

    def _connect(self, wiring: Wiring) -> Law:
        sensors, y, size = measure(wiring, self.measures, self.noise)
        K = self._matrix("K", inputs_of(wiring), size)
        rest = self._vector("u_ref", *inputs_of(wiring))
        return Law(sensors, y, rest + K @ (y - self._vector("y_ref", *size)), rest)


@dataclass(frozen=True, eq=False)
class NonlinearFeedback(Controller):
    """u = law(y + n), for a smooth `law` written with CasADi operations. y and n are as for `OutputFeedback`."""

    law: Callable[[ca.SX], MatrixLike]
    measures: Sequence[str] | str | None = None
    noise: ConvexSet | None = None

    def __post_init__(self) -> None:
        keep_measures(self, self.measures)

    def _prepared(self, plant: AnyPlant) -> Self:
        law = trace(self.law, {"y": len(measured_names(plant, self.measures))}, "law(y)")
        return dataclasses.replace(super()._prepared(plant), law=law)

    def _connect(self, wiring: Wiring) -> Law:
        sensors, y, _ = measure(wiring, self.measures, self.noise)
        command = self.law(y)
        size, meaning = inputs_of(wiring)
        if command.shape[0] != size:
            raise ModelError(f"law(y) returns {count(command.shape[0], 'entry')} but {meaning}.")
        return Law(sensors, y, command, np.zeros(size))
