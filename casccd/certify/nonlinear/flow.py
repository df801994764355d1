"""Encloses the solutions of a differential equation over one short step, integration error included.

Time within the step is symbol 0, τ = 2θ − 1 with θ = t/h. Suppose that x(t) stays within a box about a guessed form in
τ. Then the plant's program gives, for some matrix A,

    ẋ = A x + r₀ + r₁ τ + r₂ (2τ² − 1) + Σⱼ gⱼ ηⱼ(t),   |ηⱼ(t)| ≤ 1,

where the ηⱼ are the remainders, and any disturbance that varies within the step. This equation is linear, and is solved
exactly: x = C₀ + C₁ θ + C₂ θ² + Ψ(θ h A) C₃ θ³ + what the ηⱼ add, with Ψ(M) = Σₖ 6 Mᵏ/(k + 3)!. If that lies within
the box, then the supposition holds: no solution can be the first to leave it.
"""

from dataclasses import dataclass

import numpy as np

from casccd.arrays import Array, Mask
from casccd.certify.nonlinear.forms import Basis, Forms, boxed, padded, pairing, size
from casccd.certify.nonlinear.program import Ledger, Program

# The box is never flat, since its columns are where A is read from.
_THINNEST = 1e-100
# Boxes that are tried before the step is given up, and how much wider each is than the last one's solution needed.
_GUESSES = 5
_INFLATION = 1.5
# Solving the linear equation costs as much as this many of a program's operations.
_SOLVING = 3
# Terms of Ψ beyond one for each state. While the spectral radius of |h A| is at most 1, the rest is below rounding.
_TERMS = 14
# At least ∫₀¹ |θᵏ − 1/(k + 1)| dθ for every k: how far e^{A t} strays from its mean, term by term.
_STRAY = 0.26


@dataclass(frozen=True, eq=False, kw_only=True)
class Stride:
    """One step of length h, for each piece.

    Attributes
    ----------
    proved
        Whether the solutions were enclosed. For any other piece, `end`, `bow` and `sway` mean nothing.
    defined
        Whether the plant is defined at the start. If not, no shorter step can help.
    end
        The forms of x(h).
    bow, sway
        For 0 ≤ t ≤ h, |x(t) − c − s bow| ≤ sway, for some c between x(0) and x(h) and some 0 ≤ s ≤ 1.

    The others only guide the next step.

    phase
        The spectral radius of |h A|.
    errors
        The size of the errors in x(0).
    frozen_rate, running_rate
        What the remainders add to ẋ, with x held at its start and with x moving.
    stray
        The error in x(h) that disturbances cause by varying within the step.
    miss
        How far the solution was from the first estimate of it.
    """

    proved: Mask
    defined: Mask
    end: Array
    bow: Array
    sway: Array
    phase: Array
    errors: Array
    frozen_rate: Array
    running_rate: Array
    stray: Array
    miss: Array


def stride(
    plant: Program, given: Forms, states: int, *, h: float, varying: int, miss: Array | float, ledger: Ledger
) -> Stride:
    """Advance the first `states` rows by h. The last `varying` symbols may change within the step.

    A piece is proved if, supposing |x(t) − guess| ≤ box, it follows that |x(t) − guess| < box. `miss` is that of the
    step before, which saves a guess.
    """
    start = given.data[:, :states]

    def supposing(guess: Array, box: Array) -> _Solution:
        supposed = given.with_rows(slice(states), Forms.of(given.basis, boxed(guess, box)))
        rates = plant(supposed, ledger).data
        polynomial, of_box, remainders = np.split(rates, [given.width, given.width + states], axis=-1)
        A = of_box / box[:, None]
        forcing = np.concatenate([polynomial - A @ guess, remainders], axis=-1)
        ledger.charge(_SOLVING, len(start) * given.width)
        return _Solution(given.basis, start, M=h * A, forcing=h * forcing, varying=varying)

    guess = start
    box = np.full(start.shape[:2], _THINNEST)
    for attempt in range(_GUESSES):
        solution = supposing(guess, box)
        path, slop = solution.path()
        moved = size(path - guess)
        if attempt == 0:
            frozen = solution
            first_slop = slop
            defined = np.isfinite(size(moved + slop))
        proved = np.asarray((moved + slop < box).all(axis=1))
        if proved[defined].all():
            break
        expected_move = moved if attempt else 2 * miss
        guess = path
        box = _INFLATION * slop + expected_move + _THINNEST

    M = np.where(np.isfinite(solution.M), solution.M, frozen.M)
    phase = np.abs(np.linalg.eigvals(np.nan_to_num(np.abs(M), posinf=0.0))).max(axis=1)
    bow, sway = solution.off_chord()
    return Stride(
        proved=proved & (phase <= 1),
        defined=defined,
        end=solution.end(),
        bow=bow,
        sway=sway,
        phase=phase,
        errors=size(start[..., given.basis.errors]),
        frozen_rate=frozen.by_remainders / h,
        running_rate=solution.by_remainders / h,
        stray=_STRAY * _times(solution.growth, solution.by_disturbances),
        miss=np.nan_to_num(np.maximum(moved + slop - first_slop, 0), posinf=0.0),
    )


class _Solution:
    """The solution of dx/dθ = M x + forcing from x(0) = start, for 0 ≤ θ ≤ 1.

    The columns of `forcing` beyond those of `start`, and its last `varying` symbols, are the ηⱼ. Up to any time they
    add at most `by_remainders` + `by_disturbances` to x directly, and `growth` = e^|M| − I times that through M.
    """

    def __init__(self, basis: Basis, start: Array, *, M: Array, forcing: Array, varying: int) -> None:
        self.M = M
        self._width = start.shape[-1]
        with_time = basis.pairs.start + pairing(len(basis.columns))[2][0]
        # The columns of 1 and of each other tracked symbol, those of τ times the same, and that of 2τ² − 1.
        self._plain = np.append(0, basis.columns[1:])
        self._timed = np.append(1, with_time[1:])
        self._bent = with_time[0]
        self._varying = slice(basis.symbols.stop - varying, basis.symbols.stop)
        self._C = self._coefficients(start, forcing)

        self._psi, psi_of_size = _psi(np.stack([M, np.abs(M)]))
        identity = np.eye(M.shape[-1])
        self.growth = np.abs(M) @ (identity + np.abs(M) @ (identity / 2 + np.abs(M) @ psi_of_size / 6))
        self.by_remainders = size(forcing[..., self._width :])
        self.by_disturbances = size(forcing[..., self._varying])
        self._pushed = self.by_remainders + self.by_disturbances
        self._drift = _times(self.growth, self._pushed)

        self._steady = [self._without_inputs(C) for C in self._C[1:]]
        self._cubic = size(self._steady[-1])
        # At least the terms in θ⁴ and above.
        self._beyond = _times(psi_of_size - identity, self._cubic)

    def end(self) -> Array:
        """x at θ = 1. The column of each ηⱼ stands for its mean, and a box holds what it adds by straying from that."""
        C0, C1, C2, C3 = self._C
        return boxed(C0 + C1 + C2 + self._psi @ C3, _STRAY * self._drift)

    def path(self) -> tuple[Array, Array]:
        """A form in τ and a radius, with |x(t) − form| ≤ radius throughout, from the cubic's Chebyshev series."""
        C1, C2, C3 = self._steady
        path = self._C[0][..., : self._width] + C1 / 2 + 3 / 8 * C2 + 5 / 16 * C3
        first = (C1 + C2) / 2 + 15 / 32 * C3
        second = C2 / 8 + 3 / 16 * C3
        path[..., self._timed] = first[..., self._plain]
        path[..., self._bent] = second[..., 0]
        first[..., self._plain] = 0.0
        left_out = size(first) + size(second[..., 1:]) + self._cubic / 32 + self._beyond
        return path, left_out + self._pushed + self._drift

    def off_chord(self) -> tuple[Array, Array]:
        """`Stride.bow` and `Stride.sway`: θ − θ² is at most 1/4, θ − θ³ at most 0.385, and θ − θᵏ at most 1."""
        bow = -self._steady[1] / 4
        sway = size(bow[..., 1:]) + 0.385 * self._cubic + self._beyond + self._drift
        return bow[..., 0], sway

    def _coefficients(self, start: Array, forcing: Array) -> tuple[Array, Array, Array, Array]:
        """C₀ to C₃, by matching powers of θ, with τ = 2θ − 1 and 2τ² − 1 = 8θ² − 8θ + 1."""
        r1 = forcing[..., self._timed]
        r2 = forcing[..., self._bent]
        C0 = padded(start, forcing.shape[-1])
        C1 = self.M @ C0 + forcing
        C1[..., self._timed] = 0.0
        C1[..., self._bent] = 0.0
        C1[..., self._plain] -= r1
        C1[..., 0] += r2
        C2 = self.M @ C1 / 2
        C2[..., self._plain] += r1
        C2[..., 0] -= 4 * r2
        C3 = self.M @ C2 / 3
        C3[..., 0] += 8 / 3 * r2
        return C0, C1, C2, C3

    def _without_inputs(self, coefficient: Array) -> Array:
        """The part that no ηⱼ causes."""
        steady = coefficient[..., : self._width].copy()
        steady[..., self._varying] = 0.0
        return steady


def _psi(M: Array) -> Array:
    """Ψ(M) = Σₖ 6 Mᵏ/(k + 3)!, by Horner's rule."""
    identity = np.eye(M.shape[-1])
    series = identity
    for k in range(_TERMS + len(identity), 0, -1):
        series = identity + M @ series / (k + 3)
    return series


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
