"""Linear model predictive control with input limits."""

from dataclasses import dataclass

import numpy as np

from casccd.arrays import MatrixLike, as_count
from casccd.modeling.controllers.base import Controller, Law, Wiring, whole_state
from casccd.modeling.frozen import store


@dataclass(frozen=True, eq=False)
class MPC(Controller):
    """u is the first of the inputs that minimise Σ_{j=1..horizon} xⱼᵀ Q xⱼ + uⱼ₋₁ᵀ R uⱼ₋₁ within [lower, upper]."""

    Q: MatrixLike
    R: MatrixLike
    horizon: int
    lower: MatrixLike
    upper: MatrixLike

    def __post_init__(self) -> None:
        self._convert(matrices=["Q", "R"], vectors=["lower", "upper"])
        store(self, horizon=as_count(self.horizon, "MPC's horizon", least=1))

    def _connect(self, wiring: Wiring) -> Law:
        return Law(*whole_state(wiring), command=None, rest=np.zeros(len(wiring.plant.inputs)))
