"""A piecewise-affine map: what a clip, an MPC and a plant with modes have in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from casccd.arrays import Array, Indices
from casccd.certify.piecewise.hull import Hull


@dataclass(frozen=True, eq=False)
class Piece:
    """The value F a + g, under the guards H a ≤ f.

    Wherever the piece truly acts, H a ≤ f + slack, and the true value is within `error` of F a + g.
    """

    H: Array
    f: Array
    F: Array
    g: Array
    slack: Array | float = 0.0
    error: Array | float = 0.0


class Uncovered(Exception):
    """No list of pieces was shown to cover a set of arguments. The message is a clause that says why."""


class Switch(Protocol):
    """A map from an argument a to a value, whose pieces are closed and may touch."""

    gates: Array
    """Rows over a whose bounds say the most about which pieces can act."""
    limits: tuple[Array, Array]
    """Bounds on the value that hold for every argument."""
    odd: bool
    """Whether −a gives exactly the negatives of the values that a gives."""

    def local(self, arguments: Array) -> tuple[Array, Array]:
        """The value at each row of `arguments`, and the F of the piece that gives it."""

    def guards(self, arguments: Array) -> tuple[Array, Array]:
        """The H and the f of that piece, for each row."""

    def pieces(self, hull: Hull, near: Array) -> list[Piece]:
        """Every piece that acts somewhere in the hull, and perhaps more. Raises `Uncovered` if that is not proved.

        `near` is where to start looking. The further it is outside the hull, the more needless pieces may come.
        """


def stacked_guards(pieces: Sequence[Piece], chosen: Indices) -> tuple[Array, Array]:
    """The H and the f of each chosen piece, filled up to one size with rows of zeros."""
    most = max(len(piece.f) for piece in pieces)
    H = np.zeros((len(pieces), most, pieces[0].H.shape[1]))
    f = np.zeros((len(pieces), most))
    for i, piece in enumerate(pieces):
        H[i, : len(piece.f)] = piece.H
        f[i, : len(piece.f)] = piece.f
    return H[chosen], f[chosen]


class Clip:
    """The `Switch` that keeps one input within its limits. Either may be infinite."""

    def __init__(self, lower: float, upper: float) -> None:
        self.gates: Array = np.ones((1, 1))
        self.limits: tuple[Array, Array] = np.array([lower]), np.array([upper])
        self.odd = lower == -upper
        limits = np.array([lower, upper])
        finite = np.isfinite(limits)
        H = np.array([[-1.0], [1.0]])[finite]
        f = np.array([-lower, upper])[finite]
        # The first piece passes the input on. Each of the others lies beyond one of its guards.
        self._pieces = [Piece(H=H, f=f, F=np.ones((1, 1)), g=np.zeros(1))]
        for i, limit in enumerate(limits[finite]):
            self._pieces.append(Piece(H=-H[[i]], f=-f[[i]], F=np.zeros((1, 1)), g=np.array([limit])))
        if lower == upper:
            self._pieces = [Piece(H=H[:0], f=f[:0], F=np.zeros((1, 1)), g=limits[:1])]

    def local(self, arguments: Array) -> tuple[Array, Array]:
        slopes = np.array([piece.F for piece in self._pieces])
        return np.clip(arguments, *self.limits), slopes[self._choose(arguments)]

    def guards(self, arguments: Array) -> tuple[Array, Array]:
        return stacked_guards(self._pieces, self._choose(arguments))

    def pieces(self, hull: Hull, near: Array) -> list[Piece]:
        return [piece for piece in self._pieces if hull.meets(piece.H, piece.f)]

    def _choose(self, arguments: Array) -> Indices:
        chosen = np.zeros(len(arguments), dtype=np.intp)
        for i, piece in enumerate(self._pieces[1:], start=1):
            chosen[arguments[:, 0] * piece.H[0, 0] < piece.f[0]] = i
        return chosen
