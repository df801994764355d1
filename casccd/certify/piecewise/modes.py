"""A plant at one design, as a switch over (x, applied input, v), and the gaps that its regions leave."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from casccd.arrays import Array, Indices, distinct_rows
from casccd.certify.piecewise.hull import Hull
from casccd.certify.piecewise.switch import Piece, Uncovered, stacked_guards
from casccd.errors import ModelError
from casccd.sets.programs import maximise, unit_rows

# A state this close to a region, relative to its own size and that of R(0), is in it: rounding moves it that far.
SEAM = 1e-9
# A face this many times the size of R(0) away is more than an LP can place.
_FAR = 1e15


class Gap(ModelError):
    """The loop reaches a state that no mode's region holds."""


class Modes:
    """The `Switch` that gives x⁺. `scale` is a typical size of each state, and `pattern` marks where any F is not 0."""

    def __init__(self, pieces: Sequence[Piece], names: Sequence[str], scale: Array) -> None:
        self._names = names
        self.scale = scale
        pieces = self._pieces = [_with_seams(piece, scale) for piece in pieces]
        self._regions = [unit_rows(piece.H[:, : len(scale)] * scale, piece.f) for piece in pieces]
        self._F = np.array([piece.F for piece in pieces])
        self._g = np.array([piece.g for piece in pieces])
        self.pattern = self._F.any(axis=0)
        guards = np.vstack([piece.H for piece in pieces])
        self.gates = distinct_rows(guards)[0]
        self.limits = np.full(len(scale), -np.inf), np.full(len(scale), np.inf)
        self.odd = {_signature(piece, 1.0) for piece in pieces} == {_signature(piece, -1.0) for piece in pieces}

    def local(self, arguments: Array) -> tuple[Array, Array]:
        if len(self._pieces) == 1:
            return arguments @ self._F[0].T + self._g[0], np.broadcast_to(self._F, (len(arguments), *self._F.shape[1:]))
        chosen = self.choose(arguments[:, : len(self.scale)])
        return np.einsum("sij,sj->si", self._F[chosen], arguments) + self._g[chosen], self._F[chosen]

    def guards(self, arguments: Array) -> tuple[Array, Array]:
        return stacked_guards(self._pieces, self.choose(arguments[:, : len(self.scale)]))

    def pieces(self, hull: Hull, near: Array) -> list[Piece]:
        """They cover the hull apart from the `gaps`, which the caller must show that no run enters."""
        met = [piece for piece in self._pieces if hull.meets(piece.H, piece.f + piece.slack)]
        if not met:
            raise Uncovered("the tube is in no mode's region")
        return met

    def choose(self, states: Array) -> Indices:
        """For each row, the first mode whose region holds it, or else the nearest."""
        return np.argmin(self._distances(states), axis=0)

    def require_covered(self, states: Array, step: int | None = None) -> None:
        """Raise `Gap` if a row of `states` is further than a seam from every region."""
        outside = self._distances(states).min(axis=0) > SEAM * (1 + np.abs(states / self.scale).max(axis=1))
        for state in states[outside]:
            where = ", ".join(f"{name} = {value:.6g}" for name, value in zip(self._names, state, strict=True))
            when = "" if step is None else f" at step {step}"
            raise Gap(
                f"The regions of the modes leave a gap: the loop reaches {where}{when}, which is in none of them. "
                "Extend a region or add a mode."
            )

    @cached_property
    def gaps(self) -> list[tuple[Array, Array]]:
        """Polyhedra (H, f) over x that make up all that no region holds. H x − f is a distance in units of `scale`."""
        size = len(self.scale)
        cells = [(np.zeros((0, size)), np.zeros(0))]
        for H, f in self._regions:
            apart = []
            outside = []
            for G, g in cells:
                if _may_be_solid(np.vstack([G, H]), np.append(g, f)):
                    # What is left of the cell: for each face, the part beyond it and within the earlier faces.
                    outside += [(np.vstack([G, H[:i], -H[i]]), np.r_[g, f[:i], -f[i]]) for i in range(len(f))]
                else:
                    apart.append((G, g))
            cells = apart + [cell for cell in outside if _may_be_solid(*cell)]
        return [(H / self.scale, f) for H, f in cells]

    def _distances(self, states: Array) -> Array:
        return np.array([(states / self.scale @ H.T - f).max(axis=1, initial=0.0) for H, f in self._regions])


def _with_seams(piece: Piece, scale: Array) -> Piece:
    """The piece without guards 0 ≤ f that always hold, and with a slack that reaches across a seam."""
    kept = piece.H.any(axis=1) | (piece.f < 0)
    lengths = np.linalg.norm(piece.H[kept, : len(scale)] * scale, axis=1)
    return replace(piece, H=piece.H[kept], f=piece.f[kept], slack=2 * SEAM * lengths)


def _may_be_solid(H: Array, f: Array) -> bool:
    """False only if H x ≤ f holds no ball whose radius is over a seam. The rows have unit length, or are zero."""
    near = np.abs(f) < _FAR
    H = H[near]
    f = f[near]
    radius = np.eye(H.shape[1] + 1)[-1]
    rows = np.vstack([np.column_stack([H, np.ones(len(H))]), radius])
    return bool(-maximise(radius, rows, np.append(f, 1.0)).fun > SEAM)


def _signature(piece: Piece, sign: float) -> tuple[object, ...]:
    """Equal for equal pieces. With a sign of −1, it is that of the piece's mirror image."""
    guards = frozenset(map(tuple, np.column_stack([sign * piece.H, piece.f])))
    return guards, tuple(piece.F.flat), tuple(sign * piece.g)
