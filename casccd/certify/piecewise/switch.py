"""A piecewise-affine map: what a clip, an MPC and a plant with modes have in common."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from casccd.arrays import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Piece:
    """The value is F a + g wherever the guards H a ≤ f hold."""

    H: Array
    f: Array
    F: Array
    g: Array


Meets = Callable[[Sequence[Piece]], Mask]
"""Which pieces may meet one convex set of arguments. It is False only where that is proved."""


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

    def pieces(self, meets: Meets, inside: Array) -> list[Piece] | None:
        """All pieces that may meet a convex set with the point `inside`, or None if they are too many."""


def stacked_guards(pieces: Sequence[Piece], chosen: Indices) -> tuple[Array, Array]:
    """The H and the f of each chosen piece, filled up to one size with rows of zeros."""
    most = max(len(piece.f) for piece in pieces)
    H, f = np.zeros((len(pieces), most, pieces[0].H.shape[1])), np.zeros((len(pieces), most))
    for i, piece in enumerate(pieces):
        H[i, : len(piece.f)], f[i, : len(piece.f)] = piece.H, piece.f
    return H[chosen], f[chosen]


class Clip:
    """One input's limits. Either may be infinite."""

    def __init__(self, lower: float, upper: float) -> None:
        self.gates: Array = np.ones((1, 1))
        self.limits: tuple[Array, Array] = np.array([lower]), np.array([upper])
        self.odd = lower == -upper
        ends = [(sign, limit) for sign, limit in ((-1.0, lower), (1.0, upper)) if np.isfinite(limit)]
        signs, limits = np.array(ends).reshape(-1, 2).T
        self._pieces = [Piece(signs[:, None], signs * limits, np.ones((1, 1)), np.zeros(1))] + [
            Piece(np.array([[-sign]]), np.array([-sign * limit]), np.zeros((1, 1)), np.array([limit]))
            for sign, limit in ends
        ]

    def local(self, arguments: Array) -> tuple[Array, Array]:
        values = np.clip(arguments, *self.limits)
        return values, (values == arguments)[:, :, None] * 1.0

    def guards(self, arguments: Array) -> tuple[Array, Array]:
        beyond = arguments @ self._pieces[0].H.T > self._pieces[0].f
        return stacked_guards(self._pieces, beyond @ np.arange(1, len(self._pieces)))

    def pieces(self, meets: Meets, inside: Array) -> list[Piece]:
        return [piece for piece, met in zip(self._pieces, meets(self._pieces), strict=True) if met]
