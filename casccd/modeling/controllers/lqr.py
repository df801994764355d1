"""A gain that follows the plant."""

from dataclasses import dataclass

import casadi as ca

from casccd.arrays import MatrixLike
from casccd.errors import ModelError
from casccd.modeling.controllers.base import (
    Controller,
    Law,
    Riccati,
    Wiring,
    inputs_of,
    states_of,
    weight_matrix,
    whole_state,
)
from casccd.modeling.plants import LinearPlant


@dataclass(frozen=True, eq=False)
class LQR(Controller):
    """u = u_ref + K (x − x_ref), where K minimises Σ xᵀ Q x + uᵀ R u on the sampled plant.

    Each weight is a matrix, its diagonal or one number, and may depend on design variables. Uncertain parameters take
    the middle of their range here, since the controller cannot know them.
    """

    Q: MatrixLike
    R: MatrixLike
    x_ref: MatrixLike = None
    u_ref: MatrixLike = None

    def __post_init__(self) -> None:
        if self.Q is None or self.R is None:
            raise ModelError("LQR needs both weights, Q and R.")
        self._convert(matrices=["Q", "R"], vectors=["x_ref", "u_ref"])

    def _connect(self, wiring: Wiring) -> Law:
        if not isinstance(wiring.plant, LinearPlant):
            raise ModelError(f"LQR on a {type(wiring.plant).__name__} is not supported: it needs a LinearPlant.")
        inputs = inputs_of(wiring)
        states = states_of(wiring)
        sensors, x = whole_state(wiring)
        K = ca.SX.sym("lqr", inputs[0], states[0])
        rest = self._vector("u_ref", *inputs)
        riccati = Riccati(K, weight_matrix(self.Q, "LQR's Q", states), weight_matrix(self.R, "LQR's R", inputs))
        error = x - self._vector("x_ref", *states)
        return Law(sensors, x, rest + K @ error, rest, riccati=riccati)
