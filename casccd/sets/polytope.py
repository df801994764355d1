"""Polytopes given by their faces."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casccd.arrays import Array, Mask, MatrixLike, as_matrix, as_vector, is_symbolic
from casccd.errors import ModelError
from casccd.sets.base import MEMBERSHIP_TOLERANCE, ConvexSet
from casccd.sets.box import Box
from casccd.sets.programs import INFEASIBLE, OPTIMAL, equilibrated, maximise
from casccd.sets.vertices import enumerate_vertices, is_bounded
from casccd.sets.zonotope import Zonotope

# Direction-vertex products formed at once: 32 MB.
_CHUNK = 4_000_000


@dataclass(frozen=True, eq=False)
class Polytope(ConvexSet):
    """{x : H x ≤ f}. In a safe set or an input set it may be unbounded, and f may depend on design variables."""

    H: MatrixLike
    f: MatrixLike

    def __post_init__(self) -> None:
        f = as_vector(self.f, "The Polytope's f", infinite=True)
        H = as_matrix(self.H, "The Polytope's H", flat="row" if f.shape[0] == 1 else "column")
        if is_symbolic(H):
            raise ModelError("The Polytope's H must be numbers; only f may depend on design variables.")
        if H.shape[0] != f.shape[0]:
            raise ModelError(f"The Polytope's H has {H.shape[0]} rows but its f has {f.shape[0]} entries.")
        self._store(H=H, f=f)
        if not self._is_symbolic and (f < 0).any() and ((f == -np.inf).any() or self._program(np.zeros(self.dim))[1]):
            raise ModelError("The Polytope is empty: no x satisfies H x ≤ f.")

    @property
    def dim(self) -> int:
        return self.H.shape[1]

    @cached_property
    def _bounded(self) -> bool:
        return is_bounded(self._finite[0])

    @cached_property
    def _vertices(self) -> Array:
        return enumerate_vertices(*self._finite)

    @cached_property
    def _simplest(self) -> "Box | Zonotope | Polytope":
        """The same set as a box or a parallelotope where it is one, which spares listing 2ⁿ vertices."""
        H, f = self._finite
        if (np.count_nonzero(H, axis=1) == 1).all():
            ends = np.divide(f[:, None], H, where=H != 0, out=np.zeros_like(H))
            lower = np.where(H < 0, ends, -np.inf).max(axis=0, initial=-np.inf)
            return Box(lower, np.maximum(lower, np.where(H > 0, ends, np.inf).min(axis=0, initial=np.inf)))
        if len(H) == 2 * self.dim:
            first, second = np.nonzero(np.triu([(row == -H).all(axis=1) for row in H], 1))
            if len(set(first) | set(second)) == 2 * len(first) == len(H) and self._bounded:
                inverse = np.linalg.inv(H[first])
                return Zonotope(inverse @ (f[first] - f[second]) / 2, inverse * (f[first] + f[second]) / 2)
        return self

    @property
    def _finite(self) -> tuple[Array, Array]:
        return self.H[np.isfinite(self.f)], self.f[np.isfinite(self.f)]

    def _program(self, direction: Array) -> tuple[Array, bool]:
        """(a maximiser, or NaN if there is none; whether the set is empty)."""
        H, f, scale = equilibrated(*self._finite)
        objective = direction * scale
        result = maximise(objective / (np.abs(objective).max() or 1.0), H, f)
        point = result.x * scale if result.status == OPTIMAL else np.full(self.dim, np.nan)
        return point, result.status == INFEASIBLE

    def _support(self, directions: Array) -> Array:
        """ρ(l) = max l·v over the vertices v."""
        if self._simplest is not self:
            return self._simplest._support(directions)
        values = (directions * self._support_point(directions)).sum(axis=-1)
        return values if self._bounded else np.where(np.isnan(values), np.inf, values)

    def _support_point(self, directions: Array) -> Array:
        if self._simplest is not self:
            return self._simplest._support_point(directions)
        rows = directions.reshape(-1, self.dim)
        if not self._bounded:
            return np.reshape([self._program(row)[0] for row in rows], directions.shape)
        chunks = np.array_split(rows, 1 + len(rows) * len(self._vertices) // _CHUNK)
        best = np.concatenate([np.argmax(chunk @ self._vertices.T, axis=1) for chunk in chunks])
        return self._vertices[best].reshape(directions.shape)

    def _contains(self, points: Array) -> Mask:
        size = np.abs(points) + (np.abs(self.bounds()).max(axis=0) if self._bounded else 0.0)
        return (points @ self.H.T <= self.f + MEMBERSHIP_TOLERANCE * size @ np.abs(self.H.T)).all(axis=-1)
