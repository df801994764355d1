"""An MPC at one design: its QP, the QP's solution, and the pieces of that solution as a function of x."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from casccd.arrays import Array
from casccd.certify.piecewise.switch import Meets, Piece, stacked_guards
from casccd.errors import ModelError
from casccd.loop.closed_loop import Loop
from casccd.loop.evaluator import Evaluator
from casccd.loop.instance import Undecidable
from casccd.loop.sampling import sample
from casccd.loop.validation import require_weights
from casccd.modeling.controllers.saturated import require_ordered
from casccd.modeling.plants import LinearPlant

# Critical regions that one step may take. Past this, its MILPs would not close their gaps in any case.
MOST_REGIONS = 150
# Beyond this condition number, rounding in the QP's solution would pass the MILP's allowance.
_WORST_CONDITION = 1e9
# A limit or a multiplier that is off by this share of its terms is off by rounding.
_ROUNDING = 1e-11
# Rounds in which every wrong input changes its status. Later ones change the first alone, which cannot cycle.
_BLOCK_ROUNDS = 8

Status = NDArray[np.int8]
"""Which planned inputs are at a limit: −1 the lower, 1 the upper, 0 neither."""


@dataclass(frozen=True, eq=False)
class QuadraticProgram:
    """The plan U = (u₀, u₁, …) minimises ½ Uᵀ H U + (G x + g)ᵀ U within [lower, upper]; u is its first `inputs`."""

    H: Array
    G: Array
    g: Array
    lower: Array
    upper: Array
    inputs: int


class QuadraticPrograms:
    """Makes the `QuadraticProgram` of a loop's MPC from the loop's constants, which for an MPC are the design."""

    def __init__(self, loop: Loop) -> None:
        plant, self._loop = loop.plant, loop
        assert isinstance(plant, LinearPlant)
        self._numbers = Evaluator(
            loop.constants, [plant.A, plant.B, *loop.law.predictive.entries, plant.offset], range(5, 10)
        )

    def __call__(self, constants: Array) -> QuadraticProgram:
        loop, horizon = self._loop, self._loop.law.predictive.horizon
        A, B, Q, R, terminal, lower, upper, x_ref, u_ref, offset = self._numbers(constants)
        try:
            require_weights(Q, R, "MPC")
            require_weights(terminal, R, "MPC")
            require_ordered(lower, upper, "MPC", loop.plant.inputs)
        except ModelError as error:
            raise Undecidable(f"At this design the model is undefined. {error}") from None
        held = np.column_stack([B, offset])
        A, held = (A, held) if loop.plant.discrete else sample(A, held, loop.dt)
        (size, inputs), planned = B.shape, horizon * B.shape[1]
        # The predicted state, and half the cost's gradient in U, as matrices over (U, x, 1).
        state = np.eye(size, planned + size + 1, planned)
        gradient = np.column_stack(
            [block_diag(*[R] * horizon), np.zeros((planned, size)), np.tile(-R @ u_ref, horizon)]
        )
        for j in range(horizon):
            state = A @ state
            state[:, j * inputs : (j + 1) * inputs] += held[:, :-1]
            state[:, -1] += held[:, -1]
            miss = np.column_stack([state[:, :-1], state[:, -1] - x_ref])
            gradient += state[:, :planned].T @ (terminal if j == horizon - 1 else Q) @ miss
        H, scale = gradient[:, :planned], np.sqrt(np.diag(gradient))
        if not np.isfinite(gradient).all() or np.isnan([lower, upper]).any():
            raise Undecidable("At this design, an entry of the MPC's QP is NaN or infinite.")
        if np.linalg.cond(H / np.outer(scale, scale)) > _WORST_CONDITION:
            raise Undecidable("At this design the MPC's QP is too badly conditioned. Raise R or shorten its horizon.")
        limits = np.tile(lower, horizon), np.tile(upper, horizon)
        return QuadraticProgram((H + H.T) / 2, gradient[:, planned:-1], gradient[:, -1], *limits, inputs)


class PredictiveLaw:
    """The `Switch` from x to u."""

    def __init__(self, program: QuadraticProgram) -> None:
        self.program = program
        self.gates: Array = -np.linalg.solve(program.H, program.G).astype(float)
        self.limits: tuple[Array, Array] = program.lower[: program.inputs], program.upper[: program.inputs]
        self.odd = bool((program.lower == -program.upper).all() and not program.g.any())
        self._plans: dict[bytes, tuple[Array, Array]] = {}
        self._regions: dict[bytes, Piece] = {}

    def local(self, arguments: Array) -> tuple[Array, Array]:
        plans = self._solve(arguments)[1][:, : self.program.inputs]
        values = np.einsum("sij,sj->si", plans[:, :, :-1], arguments) + plans[:, :, -1]
        return np.clip(values, *self.limits), plans[:, :, :-1]

    def guards(self, arguments: Array) -> tuple[Array, Array]:
        statuses, chosen = np.unique(self._solve(arguments)[0], axis=0, return_inverse=True)
        return stacked_guards([self._region(status) for status in statuses], chosen)

    def pieces(self, meets: Meets, inside: Array) -> list[Piece] | None:
        """The critical regions, by a walk that changes one input's status at a time.

        The regions that share a point differ only in inputs that are at a limit with a zero multiplier, and either
        status is right for each of those. So the regions that meet a convex set are joined by such changes.
        """
        frontier = list(self._solve(inside[None])[0])
        seen, found = {frontier[0].tobytes()}, []
        while frontier:
            regions = [self._region(status) for status in frontier]
            met = meets(regions)
            found += [region for region, kept in zip(regions, met, strict=True) if kept]
            if len(found) > MOST_REGIONS:
                return None
            beside = {other.tobytes(): other for status in np.array(frontier)[met] for other in self._beside(status)}
            frontier = [status for key, status in beside.items() if key not in seen]
            seen |= beside.keys()
        return found

    def _solve(self, states: Array) -> tuple[Status, Array]:
        """The optimal status at each state and its plan over (x, 1), by principal pivoting."""
        program, points = self.program, np.column_stack([states, np.ones(len(states))])
        statuses = np.zeros((len(states), len(program.g)), dtype=np.int8)
        plans, left = np.empty((*statuses.shape, points.shape[1])), np.arange(len(states))
        for turn in range(_BLOCK_ROUNDS + 100 * len(program.g)):
            status = statuses[left]
            _, first, places = np.unique(
                status.view(f"V{status.shape[1]}").ravel(), return_index=True, return_inverse=True
            )
            both = np.array([self._plan(row) for row in status[first]])[places]
            plans[left] = both[:, 0]
            plan, gradient = np.einsum("stij,sj->tsi", both, points[left])
            slack = _ROUNDING * np.einsum("stij,sj->tsi", np.abs(both), np.abs(points[left]))
            beyond = (plan - slack[0] > program.upper) * 1 - (plan + slack[0] < program.lower)
            wrong = (beyond != 0) | (status * gradient > slack[1])
            if turn >= _BLOCK_ROUNDS:
                wrong &= np.cumsum(wrong, axis=1) == 1
            statuses[left] = np.where(wrong, beyond, status)
            left = left[wrong.any(axis=1)]
            if not left.size:
                return statuses, plans
        raise Undecidable("At this design the MPC's QP could not be solved. Raise R or shorten its horizon.")

    def _plan(self, status: Status) -> tuple[Array, Array]:
        """U and the cost's gradient in U, as matrices over (x, 1), if the status is right."""
        if (key := status.tobytes()) not in self._plans:
            program, free = self.program, status == 0
            linear = np.column_stack([program.G, program.g])
            plan = np.zeros_like(linear)
            plan[~free, -1] = np.where(status > 0, program.upper, program.lower)[~free]
            plan[free] = -np.linalg.solve(program.H[np.ix_(free, free)], (linear + program.H @ plan)[free])
            self._plans[key] = plan, program.H @ plan + linear
        return self._plans[key]

    def _region(self, status: Status) -> Piece:
        """Where the free inputs keep their limits and the others press on theirs."""
        if (key := status.tobytes()) not in self._regions:
            program, free, (plan, gradient) = self.program, status == 0, self._plan(status)
            rows = np.vstack([plan[free], -plan[free], (status[:, None] * gradient)[~free]])
            f = np.concatenate([program.upper[free], -program.lower[free], np.zeros((~free).sum())]) - rows[:, -1]
            first = plan[: program.inputs]
            self._regions[key] = Piece(rows[f < np.inf, :-1], f[f < np.inf], first[:, :-1], first[:, -1])
        return self._regions[key]

    def _beside(self, status: Status) -> list[Status]:
        others = []
        for i, now in enumerate(status):
            ends = [end for end, limit in ((-1, self.program.lower), (1, self.program.upper)) if np.isfinite(limit[i])]
            for new in [0] if now else ends:
                others.append(status.copy())
                others[-1][i] = new
        return others
