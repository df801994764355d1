"""Linear model predictive control with input limits."""

from dataclasses import dataclass

from casccd.arrays import Matrix, MatrixLike, as_count, sized
from casccd.capacity import require_at_most
from casccd.errors import ModelError
from casccd.modeling.controllers.base import (
    Controller,
    Law,
    Wiring,
    inputs_of,
    states_of,
    weight_matrix,
    whole_state,
)
from casccd.modeling.controllers.saturated import clipped, input_limits, store_limits
from casccd.modeling.frozen import store
from casccd.modeling.plants import LinearPlant

# The search differentiates a factorisation of the QP, whose graph grows as the cube of this.
MAX_PLANNED_INPUTS = 60


@dataclass(frozen=True, eq=False)
class Predictive:
    """An MPC's weights, limits and targets, each at its full size."""

    horizon: int
    Q: Matrix
    R: Matrix
    terminal: Matrix
    lower: Matrix
    upper: Matrix
    x_ref: Matrix
    u_ref: Matrix

    @property
    def entries(self) -> list[Matrix]:
        """The three weights, then the four vectors."""
        return [self.Q, self.R, self.terminal, self.lower, self.upper, self.x_ref, self.u_ref]


@dataclass(frozen=True, eq=False)
class MPC(Controller):
    """u is the first of the inputs u₀, u₁, … within [lower, upper] that minimise

        Σ_{j=1..horizon} ‖xⱼ − x_ref‖²_Q + ‖uⱼ₋₁ − u_ref‖²_R

    The prediction is the sampled plant at the same design, with no disturbance and no delay. `terminal` takes the
    place of Q at the last step. Each weight is a matrix, its diagonal or one number. Weights, limits and targets may
    depend on design variables, and a limit may be infinite.
    """

    Q: MatrixLike
    R: MatrixLike
    horizon: int
    lower: MatrixLike
    upper: MatrixLike
    terminal: MatrixLike = None
    x_ref: MatrixLike = None
    u_ref: MatrixLike = None

    def __post_init__(self) -> None:
        if self.Q is None or self.R is None:
            raise ModelError("MPC needs both weights, Q and R.")
        self._convert(matrices=["Q", "R", "terminal"], vectors=["x_ref", "u_ref"])
        store(self, horizon=as_count(self.horizon, "MPC's horizon", least=1))
        store_limits(self)

    def _connect(self, wiring: Wiring) -> Law:
        if not isinstance(wiring.plant, LinearPlant):
            raise ModelError(f"MPC on a {type(wiring.plant).__name__} is not supported: it needs a LinearPlant.")
        inputs = inputs_of(wiring)
        states = states_of(wiring)
        require_at_most(self.horizon * inputs[0], MAX_PLANNED_INPUTS, "MPC's horizon × the number of inputs")
        Q = weight_matrix(self.Q, "MPC's Q", states)
        lower, upper = input_limits(self, wiring)
        predictive = Predictive(
            horizon=self.horizon,
            Q=Q,
            R=weight_matrix(self.R, "MPC's R", inputs),
            terminal=Q if self.terminal is None else weight_matrix(self.terminal, "MPC's terminal", states),
            lower=lower,
            upper=upper,
            x_ref=sized(self.x_ref, states[0], "MPC's x_ref", states[1]),
            u_ref=sized(self.u_ref, inputs[0], "MPC's u_ref", inputs[1]),
        )
        rest = clipped(predictive.u_ref, lower, upper)
        return Law(*whole_state(wiring), command=None, rest=rest, predictive=predictive)
