"""An MPC's law as a piecewise-affine map, with a proof that the pieces found cover a convex set K of states.

The critical region of a status is where its plan is optimal. The proof is about exact regions, of all the QPs whose g
is changed by some δ with |δ| ≤ d, so that a region is a set of pairs (x, δ).

1. The solver's plan at one point of K is exactly optimal for some such δ: d is chosen so. Its region meets K.
2. The statuses that are right at one (x, δ) differ only in inputs that are at a limit with a zero gradient. Each of
   those may be held or free, whatever the others are, and its guard holds with equality either way.
3. The regions are closed and finitely many, and they fill the convex set K × {|δ| ≤ d}. So by 2, those that meet it
   are joined by changes of one input, each across a guard that holds with equality somewhere in that set.
4. A computed guard is within its `slack` of the exact one, over K and for every δ. The walk starts from 1, crosses
   each guard that may hold with equality, and stops only at regions that miss K with their guards relaxed.

So the walk finds the exact region of every x in K. Its piece holds x, and gives the exact u to within its `error`.
"""

from dataclasses import replace

import numpy as np

from casccd.arrays import Array, Indices
from casccd.certify.piecewise.hull import Hull
from casccd.certify.piecewise.switch import Piece, Uncovered, stacked_guards
from casccd.loop.quadratic import QuadraticProgram, Status, distinct_statuses

# Critical regions that one step may take. Past this, its MILPs would not close their gaps in any case.
MOST_REGIONS = 150
# A computed inverse X is off by less than this share of √(Xᵢᵢ Xⱼⱼ), at the worst condition number that a QP may have.
_INVERSE_ERROR = 1e-4
# The change in g that breaks a tie, in roundings of the gradient. It must be well above the guards' slack.
_NUDGE = 1e3


class _Tie(Exception):
    """A guard is zero over the whole set, as far as rounding can tell. Each such guard doubles the regions."""


class CriticalRegions:
    """The `Switch` from an MPC's state x to its input u."""

    def __init__(self, program: QuadraticProgram) -> None:
        self._program = program
        self.gates: Array = -np.linalg.solve(program.H, program.G).astype(float)
        self.limits: tuple[Array, Array] = program.lower[: program.inputs], program.upper[: program.inputs]
        self.odd = bool((program.lower == -program.upper).all() and not program.g.any())

    def local(self, arguments: Array) -> tuple[Array, Array]:
        return self._program.first_inputs(arguments)

    def guards(self, arguments: Array) -> tuple[Array, Array]:
        statuses = self._program.solve(arguments)[0]
        distinct, chosen = distinct_statuses(statuses)
        return stacked_guards([_region(self._program, status) for status in distinct], chosen)

    def pieces(self, hull: Hull, near: Array) -> list[Piece]:
        hull = hull.including(near)
        try:
            return _walk(self._program, hull, near, allow_ties=False)
        except _Tie:
            return self._nudged_pieces(hull, near)

    def _nudged_pieces(self, hull: Hull, near: Array) -> list[Piece]:
        """The pieces of the QP with g + δ, for a small δ that leaves no ties, with an `error` that makes up for δ.

        The two optimal plans differ by ΔU with ‖ΔU‖_H ≤ ‖δ‖_H⁻¹. So |ΔUᵢ| ≤ wᵢ (w · |δ|), where wᵢ² = (H⁻¹)ᵢᵢ.
        """
        program = self._program
        terms = program.common_terms(hull.extent, program.solve(near[None])[1][0])
        # Unequal entries, so that inputs which act alike do not tie again.
        g = program.g + _NUDGE * program.rounding * terms * np.linspace(1, 2, len(terms))
        w = np.sqrt((1 + _INVERSE_ERROR) * np.diag(np.linalg.inv(program.H)))
        shift = np.where(program.movable, w * (w @ np.abs(g - program.g)), 0.0)[: program.inputs]
        pieces = _walk(replace(program, g=g), hull, near, allow_ties=True)
        return [replace(piece, error=piece.error + shift) for piece in pieces]


def _walk(program: QuadraticProgram, hull: Hull, start: Array, *, allow_ties: bool) -> list[Piece]:
    """The regions that may meet the hull, which holds `start`, by the walk that the module describes."""
    statuses, plans = program.solve(start[None])
    defect = program.defect(start[None], statuses, plans)[0]
    queue = [statuses[0]]
    seen = {statuses[0].tobytes()}
    found = []
    for status in queue:
        piece = _with_errors(program, status, extent=hull.extent, defect=defect)
        if not np.isfinite(piece.slack).all():
            raise Uncovered("the MPC's critical regions overflow")
        if not hull.meets(piece.H, piece.f + piece.slack):
            continue
        found.append(piece)
        if len(found) > MOST_REGIONS:
            raise Uncovered(f"the MPC has over {MOST_REGIONS} critical regions within reach")
        crossed = hull.may_reach(piece.H, piece.f - piece.slack)
        tied = np.abs(piece.H) @ hull.radius + np.abs(piece.H @ hull.middle - piece.f) <= piece.slack
        if tied.any() and not allow_ties:
            raise _Tie
        inputs, beyond = _guarded(program, status)
        for i, end in zip(inputs[crossed], beyond[crossed], strict=True):
            neighbour = status.copy()
            neighbour[i] = end
            if neighbour.tobytes() not in seen:
                seen.add(neighbour.tobytes())
                queue.append(neighbour)
    return found


def _guarded(program: QuadraticProgram, status: Status) -> tuple[Indices, Indices]:
    """For each guard of a region, the input that it is about and that input's status beyond it."""
    free = status == 0
    to_lower = free & np.isfinite(program.lower)
    to_free = ~free & program.movable
    to_upper = free & np.isfinite(program.upper)
    kinds, inputs = np.nonzero([to_lower, to_free, to_upper])
    return inputs, kinds - 1


def _region(program: QuadraticProgram, status: Status) -> Piece:
    """The piece of a status: lower ≤ U ≤ upper for its free inputs, and status · gradient ≤ 0 for its held ones."""
    plan = program.affine_plan(status)
    gradient = program.H @ plan + np.column_stack([program.G, program.g])
    inputs, beyond = _guarded(program, status)
    rows = np.array([-plan, status[:, None] * gradient, plan])[beyond + 1, inputs]
    limits = np.array([-program.lower, np.zeros(len(status)), program.upper])[beyond + 1, inputs]
    first = plan[: program.inputs]
    return Piece(H=rows[:, :-1], f=limits - rows[:, -1], F=first[:, :-1], g=first[:, -1])


def _with_errors(program: QuadraticProgram, status: Status, *, extent: Array, defect: Array) -> Piece:
    """The piece of a status, with bounds on how far it is from the exact one wherever |x| ≤ extent and |δ| ≤ defect.

    Let the computed plan leave a gradient r on the free inputs, and let X be the inverse of their block of H. Then the
    exact plan differs from it by X r, and the exact gradient by H X r.
    """
    free = status == 0
    plan = program.affine_plan(status)
    gradient = program.H @ plan + np.column_stack([program.G, program.g])
    size = np.append(extent, 1.0)
    noise = program.rounding * program.terms(extent, np.abs(plan) @ size) + defect
    residual = (np.abs(gradient) @ size + noise)[free]
    inverse = np.linalg.inv(program.H[free][:, free])
    w = np.sqrt(np.diag(inverse))
    doubt = _INVERSE_ERROR * (w @ residual)
    plan_error = np.zeros(len(status))
    plan_error[free] = np.abs(inverse) @ residual + doubt * w
    gradient_error = np.abs(program.H[:, free] @ inverse) @ residual + doubt * np.sqrt(np.diag(program.H)) + noise
    slack = np.where(free, plan_error, gradient_error)[_guarded(program, status)[0]]
    return replace(_region(program, status), slack=slack, error=plan_error[: program.inputs])
