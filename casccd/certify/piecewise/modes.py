"""A plant at one design, as a switch over (x, applied input, v), and the gaps that its regions leave."""

from functools import cached_property

import numpy as np

from casccd.arrays import Array, distinct_rows
from casccd.certify.piecewise.hull import Hull
from casccd.certify.piecewise.switch import Piece, Uncovered, stacked_guards
from casccd.loop.modes import SEAM, Regions
from casccd.sets.programs import maximise

# A face this many times the size of R(0) away is more than an LP can place.
_FAR = 1e15


class Modes:
    """The `Switch` that gives x⁺. `scale` is a typical size of each state, and `pattern` marks where any F is not 0."""

    def __init__(self, steps: Array, regions: Regions) -> None:
        """`steps` holds each mode's matrix over (x, applied, v, 1)."""
        self.regions = regions
        scale = regions.scale
        pieces = [_piece(step, H, f, scale) for step, (H, f) in zip(steps, regions.faces, strict=True)]
        self.scale = scale
        self._pieces = pieces
        self._F = np.array([piece.F for piece in pieces])
        self._g = np.array([piece.g for piece in pieces])
        self.pattern = self._F.any(axis=0)
        guards = np.vstack([piece.H for piece in pieces])
        self.gates = distinct_rows(guards)[0]
        self.limits = np.full(len(scale), -np.inf), np.full(len(scale), np.inf)
        self.odd = {_signature(piece, 1.0) for piece in pieces} == {_signature(piece, -1.0) for piece in pieces}

    def local(self, arguments: Array) -> tuple[Array, Array]:
        if len(self._pieces) == 1:
            slopes = np.broadcast_to(self._F, (len(arguments), *self._F.shape[1:]))
            return arguments @ self._F[0].T + self._g[0], slopes
        chosen = self.regions.choose(arguments[:, : len(self.scale)])
        slopes = self._F[chosen]
        return np.einsum("sij,sj->si", slopes, arguments) + self._g[chosen], slopes

    def guards(self, arguments: Array) -> tuple[Array, Array]:
        return stacked_guards(self._pieces, self.regions.choose(arguments[:, : len(self.scale)]))

    def pieces(self, hull: Hull, near: Array) -> list[Piece]:
        """The modes that meet the hull. They cover it but for the `gaps`, which the caller must show no run enters."""
        met = [piece for piece in self._pieces if hull.meets(piece.H, piece.f + piece.slack)]
        if not met:
            raise Uncovered("the tube is in no mode's region")
        return met

    @cached_property
    def gaps(self) -> list[tuple[Array, Array]]:
        """Polyhedra (H, f) over x that make up all that no region holds. H x − f is a distance in units of `scale`."""
        size = len(self.scale)
        cells = [(np.zeros((0, size)), np.zeros(0))]
        for H, f in self.regions.scaled_faces:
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


def _piece(step: Array, H: Array, f: Array, scale: Array) -> Piece:
    """A mode's piece, with a slack that reaches across a seam."""
    return Piece(
        H=np.pad(H, ((0, 0), (0, step.shape[1] - 1 - len(scale)))),
        f=f,
        F=step[:, :-1],
        g=step[:, -1],
        slack=2 * SEAM * np.linalg.norm(H * scale, axis=1),
    )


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
