"""The quadratic program (QP) of an MPC at one design, and its solution at a batch of states."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from casccd.arrays import Array, Indices, Mask
from casccd.errors import ModelError
from casccd.loop.closed_loop import Loop
from casccd.loop.evaluator import Evaluator
from casccd.loop.instance import Undecidable
from casccd.loop.sampling import sample
from casccd.loop.validation import require_weights
from casccd.modeling.controllers.saturated import require_ordered
from casccd.modeling.plants import LinearPlant

# Up to this condition number, with H scaled to a unit diagonal, an inverse keeps five digits.
_WORST_CONDITION = 1e9
# A plan is refused if it misses the optimality conditions by this share of the gradient's terms.
_WORST_DEFECT = 1e-9
# Turns in which every wrong input changes its status at once. That solves most states, but it can cycle.
_BLOCK_TURNS = 8
# The later turns cycle only by rounding, so their tolerance doubles now and then, up to this many times.
_DOUBLINGS = 20

Status = NDArray[np.int8]
"""Where each planned input is held: −1 at its lower limit, 1 at its upper limit, 0 nowhere (it is free)."""


@dataclass(frozen=True, eq=False)
class QuadraticProgram:
    """The plan U = (u₀, u₁, …) minimises ½ Uᵀ H U + (G x + g)ᵀ U within [lower, upper]; u is its first `inputs`.

    H is positive definite. A plan within the limits is optimal if the gradient H U + G x + g is zero for each free
    input, and status · gradient ≤ 0 for each held one. An input with equal limits is always held, and has no condition.
    """

    H: Array
    G: Array
    g: Array
    lower: Array
    upper: Array
    inputs: int
    _plans: dict[bytes, Array] = field(default_factory=dict, init=False, repr=False)

    @property
    def movable(self) -> Mask:
        return self.lower < self.upper

    @property
    def rounding(self) -> float:
        """An entry of the gradient is computed to within this share of its `terms`."""
        return (sum(self.G.shape) + 2) * float(np.finfo(float).eps)

    def first_inputs(self, states: Array) -> tuple[Array, Array]:
        """u at each row of `states`, and its derivative in x."""
        statuses, plans = self.solve(states)
        return plans[:, : self.inputs], self._affine_plans(statuses)[:, : self.inputs, :-1]

    def solve(self, states: Array) -> tuple[Status, Array]:
        """The optimal status and plan at each row of `states`. Raises `Undecidable` unless they are optimal."""
        statuses = np.tile(np.where(self.movable, 0, -1).astype(np.int8), (len(states), 1))
        plans = np.zeros(statuses.shape)
        left = np.arange(len(states))
        period = _BLOCK_TURNS + 2 * len(self.g)
        for turn in range(_DOUBLINGS * period):
            statuses[left], plans[left], solved = self._improve(
                states[left],
                statuses[left],
                plans[left],
                tolerance=self.rounding * 2 ** (turn // period),
                at_once=turn < _BLOCK_TURNS,
            )
            left = left[~solved]
            if not left.size:
                break
        allowed = _WORST_DEFECT * self.common_terms(states, plans)
        if left.size or (self.defect(states, statuses, plans) > allowed).any():
            raise Undecidable("At this design the MPC's QP could not be solved. Raise R or shorten its horizon.")
        return statuses, plans

    def affine_plan(self, status: Status) -> Array:
        """The plan, as a matrix over (x, 1), whose held inputs are at their limits and whose free ones are best."""
        key = status.tobytes()
        if key not in self._plans:
            free = status == 0
            linear = np.column_stack([self.G, self.g])
            plan = np.zeros_like(linear)
            plan[~free, -1] = np.where(status > 0, self.upper, self.lower)[~free]
            # The second pass removes the first one's residual, which inputs of unlike units make large.
            for _ in range(2):
                plan[free] -= np.linalg.solve(self.H[free][:, free], (self.H @ plan + linear)[free])
            self._plans[key] = plan
        return self._plans[key]

    def terms(self, states: Array, plans: Array) -> Array:
        """|H| |U| + |G| |x| + |g|, the size of what each entry of the gradient sums. Underflow sets its floor."""
        floor = np.finfo(float).tiny / self.rounding
        return np.abs(plans) @ np.abs(self.H) + np.abs(states) @ np.abs(self.G).T + np.abs(self.g) + floor

    def common_terms(self, states: Array, plans: Array) -> Array:
        """The largest of the `terms`, in the units of each entry of the gradient."""
        units = np.sqrt(np.diag(self.H))
        return units * (self.terms(states, plans) / units).max(axis=-1, keepdims=True)

    def defect(self, states: Array, statuses: Status, plans: Array) -> Array:
        """A bound on the change in g that makes each plan, which keeps the limits, exactly optimal with its status."""
        gradients = self._gradients(states, plans)
        missed = np.where(statuses == 0, np.abs(gradients), np.maximum(statuses * gradients, 0.0))
        return np.where(self.movable, missed + self.rounding * self.terms(states, plans), 0.0)

    def _gradients(self, states: Array, plans: Array) -> Array:
        return plans @ self.H + states @ self.G.T + self.g

    def _affine_plans(self, statuses: Status) -> Array:
        distinct, places = distinct_statuses(statuses)
        return np.array([self.affine_plan(status) for status in distinct])[places]

    def _improve(
        self, states: Array, statuses: Status, plans: Array, *, tolerance: float, at_once: bool
    ) -> tuple[Status, Array, Mask]:
        """One turn of the primal active-set method: the next statuses and plans, and which were optimal already.

        A plan moves towards the best one of its status, and holds the first input that meets a limit. If none does, it
        frees the input that pulls hardest away from its limit. So the cost never rises, unless all change `at_once`.
        """
        affine = self._affine_plans(statuses)
        targets = np.einsum("sij,sj->si", affine[:, :, :-1], states) + affine[:, :, -1]
        clipped = np.clip(targets, self.lower, self.upper)
        blocked = (targets < self.lower) | (targets > self.upper)
        pulls = statuses * self._gradients(states, targets) / self.terms(states, targets)
        freed = (pulls > tolerance) & self.movable
        solved = ~(blocked | freed).any(axis=1)
        if not at_once:
            shares = np.divide(clipped - plans, targets - plans, out=np.ones_like(plans), where=blocked)
            share = shares.min(axis=1, keepdims=True)
            stopped = blocked.any(axis=1, keepdims=True)
            blocked &= shares == share
            freed &= ~stopped & (pulls == pulls.max(axis=1, keepdims=True, where=freed, initial=0.0))
            partway = np.clip(plans + share * (targets - plans), self.lower, self.upper)
            clipped = np.where(stopped & ~blocked, partway, clipped)
        statuses = statuses.copy()
        statuses[blocked] = np.sign((targets - clipped)[blocked])
        statuses[freed] = 0
        return statuses, clipped, solved


class QuadraticPrograms:
    """Makes the `QuadraticProgram` of a loop's MPC from the loop's constants, which for an MPC are the design."""

    def __init__(self, loop: Loop) -> None:
        plant = loop.plant
        assert isinstance(plant, LinearPlant)
        self._loop = loop
        entries = [plant.A, plant.B, *loop.law.predictive.entries, plant.offset]
        self._numbers = Evaluator(loop.constants, entries, range(5, 10))

    def __call__(self, constants: Array) -> QuadraticProgram:
        loop = self._loop
        horizon = loop.law.predictive.horizon
        A, B, Q, R, terminal, lower, upper, x_ref, u_ref, offset = self._numbers(constants)
        try:
            require_weights(Q, R, "MPC")
            require_weights(terminal, R, "MPC")
            require_ordered(lower, upper, "MPC", loop.plant.inputs)
        except ModelError as error:
            raise Undecidable(f"At this design the model is undefined. {error}") from None
        held = np.column_stack([B, offset])
        if not loop.plant.discrete:
            A, held = sample(A, held, loop.dt)
        size, inputs = B.shape
        planned = horizon * inputs
        # The predicted state, and half the cost's gradient in U, as matrices over (U, x, 1).
        state = np.eye(size, planned + size + 1, planned)
        gradient = np.zeros((planned, planned + size + 1))
        gradient[:, :planned] = block_diag(*[R] * horizon)
        gradient[:, -1] = np.tile(-R @ u_ref, horizon)
        for j, weight in enumerate([Q] * (horizon - 1) + [terminal]):
            state = A @ state
            state[:, j * inputs : (j + 1) * inputs] += held[:, :-1]
            state[:, -1] += held[:, -1]
            miss = np.column_stack([state[:, :-1], state[:, -1] - x_ref])
            gradient += state[:, :planned].T @ weight @ miss
        if not np.isfinite(gradient).all() or np.isnan([lower, upper]).any():
            raise Undecidable("At this design, an entry of the MPC's QP is NaN or infinite.")
        H = (gradient[:, :planned] + gradient[:, :planned].T) / 2
        _require_conditioned(H)
        return QuadraticProgram(
            H=H,
            G=gradient[:, planned:-1],
            g=gradient[:, -1],
            lower=np.tile(lower, horizon),
            upper=np.tile(upper, horizon),
            inputs=inputs,
        )


def distinct_statuses(statuses: Status) -> tuple[Status, Indices]:
    """(distinct, places) with statuses = distinct[places]."""
    keys = statuses.view(f"V{statuses.shape[1]}").ravel()
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    return statuses[first], places


def _require_conditioned(H: Array) -> None:
    """H, scaled to a unit diagonal, must be positive definite by a margin that rounding cannot undo."""
    if (np.diag(H) > 0).all():
        units = np.sqrt(np.diag(H))
        eigenvalues = np.linalg.eigvalsh(H / np.outer(units, units))
        if eigenvalues[-1] <= _WORST_CONDITION * eigenvalues[0]:
            return
    raise Undecidable("At this design the MPC's QP is too badly conditioned. Raise R or shorten its horizon.")
