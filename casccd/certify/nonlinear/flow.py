"""Encloses the solutions of a differential equation over one short step, integration error included.

Time within the step is symbol 0, τ = 2θ − 1 with θ = t/h. Suppose that x(t) stays within a box about a guessed form in
τ. Then the plant's program gives, for some matrix A,

    ẋ = A x + r₀ + r₁ τ + r₂ (2τ² − 1) + Σⱼ gⱼ ηⱼ(t),   |ηⱼ(t)| ≤ 1,

where the ηⱼ are the remainders, and any disturbance that varies within the step. This equation is linear, and is solved
exactly: x = C₀ + C₁ θ + C₂ θ² + Ψ(θ h A) C₃ θ³ + what the ηⱼ add, with Ψ(M) = Σₖ 6 Mᵏ/(k + 3)!. If that lies within
the box, then the supposition holds, by Picard's theorem.
"""

from dataclasses import dataclass

import numpy as np

from casccd.arrays import Array, Mask
from casccd.certify.nonlinear.forms import Basis, Forms, boxed, padded, pairing, size
from casccd.certify.nonlinear.program import Ledger, Program

# The box is never flat, since its columns are where A is read from.
_THINNEST = 1e-100
_GUESSES = 5
# Solving the linear equation costs as much as this many of a program's operations.
_SOLVING = 3
# Terms of Ψ beyond one for each state. While the spectral radius of |h A| is at most 1, the rest is below rounding.
_TERMS = 14
# At least ∫₀¹ |θᵏ − 1/(k + 1)| dθ for every k: how far e^{A t} strays from its mean, term by term.
_STRAY = 0.26


@dataclass(frozen=True, eq=False)
class Stride:
    """One step of length h. Only the pieces that are `proved` mean anything.

    `end` is x(h). At all earlier times, x lies in the convex hull of x(0) and x(h), plus any share of the vector
    `bow`, plus a box of radius `sway`. The other fields guide the choice of h: the spectral radius of |h A|; the
    remainders' rate with time frozen and with it running; the error that inputs cause by varying; and how far the
    first guess was off.
    """

    proved: Mask
    defined: Mask
    end: Array
    bow: Array
    sway: Array
    phase: Array
    frozen_rate: Array
    running_rate: Array
    stray: Array
    miss: Array


def stride(
    plant: Program, given: Forms, states: int, *, h: float, varying: int, miss: Array | float, ledger: Ledger
) -> Stride:
    """Advance the first `states` rows. The last `varying` symbols may change within the step.

    `miss` is that of the step before, which saves a guess.
    """
    basis, width, start = given.basis, given.width, given.data[:, :states]
    guess, box = start, np.full(start.shape[:2], _THINNEST)
    for attempt in range(_GUESSES):
        rates = plant(given.with_rows(slice(states), Forms.of(basis, boxed(guess, box))), ledger).data
        A = rates[..., width : width + states] / box[:, None]
        forcing = np.concatenate([rates[..., :width] - A @ guess, rates[..., width + states :]], axis=-1)
        solution = _Solution(basis, start, A, forcing, h, varying)
        path, slop = solution.path()
        ledger.charge(_SOLVING, start.shape[0] * width)
        needed = size(path - guess) + slop
        if attempt == 0:
            frozen_rate, first_slop, defined = size(forcing[..., width:]), slop, np.isfinite(size(needed))
            first_A = A
        proved = np.asarray((needed < box).all(axis=1))
        if proved[defined].all():
            break
        guess, box = path, 1.5 * slop + (needed - slop if attempt else 2 * miss) + _THINNEST
    A = np.where(np.isfinite(A), A, first_A)
    phase = np.abs(np.linalg.eigvals(np.nan_to_num(np.abs(h * A), posinf=0.0))).max(axis=1)
    stray = _STRAY * solution.drift
    bow, sway = solution.off_chord()
    return Stride(
        proved & (phase <= 1), defined, boxed(solution.end, stray), bow, sway, phase, frozen_rate,
        size(forcing[..., width:]), stray, np.nan_to_num(np.maximum(needed - first_slop, 0), posinf=0.0),
    )  # fmt: skip


class _Solution:
    """The solution of the linear equation. In `end`, the column of each ηⱼ stands for its mean over the step."""

    def __init__(self, basis: Basis, start: Array, A: Array, forcing: Array, h: float, varying: int) -> None:
        width, identity = start.shape[-1], np.eye(A.shape[-1])
        with_time = basis.pairs.start + pairing(len(basis.columns))[2][0]
        self._plain, self._timed = np.append(0, basis.columns[1:]), np.append(1, with_time[1:])
        self._bent = with_time[0]
        moving = np.r_[basis.symbols.stop - varying : basis.symbols.stop, width : forcing.shape[-1]]
        r1, r2, pushed = h * forcing[..., self._timed], h * forcing[..., self._bent], h * size(forcing[..., moving])

        M, C0 = h * A, padded(start, forcing.shape[-1])
        C1 = M @ C0 + h * forcing
        C1[..., self._timed] = C1[..., self._bent] = 0.0
        C1[..., self._plain] -= r1
        C1[..., 0] += r2
        C2 = M @ C1 / 2
        C2[..., self._plain] += r1
        C2[..., 0] -= 4 * r2
        C3 = M @ C2 / 3
        C3[..., 0] += 8 / 3 * r2

        both, series = np.stack([M, np.abs(M)]), identity
        for k in range(_TERMS + len(identity), 0, -1):
            series = identity + both @ series / (k + 3)
        self.end = C0 + C1 + C2 + series[0] @ C3
        growth = both[1] @ (identity + both[1] @ (identity / 2 + both[1] @ series[1] / 6))  # e^|M| − I
        for coefficient in (C1, C2, C3):
            coefficient[..., moving] = 0.0
        self._C = [coefficient[..., :width] for coefficient in (C0, C1, C2, C3)]
        self._cubic = size(self._C[3])
        self._beyond = _times(series[1] - identity, self._cubic)
        self.drift = _times(growth, pushed)
        self._pushed = pushed + self.drift

    def path(self) -> tuple[Array, Array]:
        """x(t) as a form in τ, from the Chebyshev series of the cubic, and the radius of what that leaves out."""
        C0, C1, C2, C3 = self._C
        path = C0 + C1 / 2 + 3 / 8 * C2 + 5 / 16 * C3
        first, second = (C1 + C2) / 2 + 15 / 32 * C3, C2 / 8 + 3 / 16 * C3
        path[..., self._timed], path[..., self._bent] = first[..., self._plain], second[..., 0]
        first[..., self._plain] = 0.0
        return path, size(first) + size(second[..., 1:]) + self._cubic / 32 + self._beyond + self._pushed

    def off_chord(self) -> tuple[Array, Array]:
        """θ − θ² is at most 1/4, θ − θ³ at most 0.385, and θ − θᵏ at most 1."""
        bow = -self._C[2] / 4
        return bow[..., 0], size(bow[..., 1:]) + 0.385 * self._cubic + self._beyond + self.drift


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
