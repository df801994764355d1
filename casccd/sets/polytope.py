"""Polytopes given by their faces."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casccd.arrays import Array, Mask, MatrixLike, as_matrix, as_vector, is_symbolic
from casccd.errors import ModelError
from casccd.sets.base import MEMBERSHIP_TOLERANCE, ConvexSet
from casccd.sets.box import Box
from casccd.sets.cones import cone_faces, has_point
from casccd.sets.exact import EPSILON
from casccd.sets.programs import finds_point
from casccd.sets.rounding import ROUNDED_ZERO, loosened, thinned, with_room_for_equalities
from casccd.sets.shortcuts import as_box, as_parallelotope
from casccd.sets.vertices import Outline, outline
from casccd.sets.zonotope import Zonotope

# Direction-vertex products formed at once: 32 MB.
_CHUNK = 4_000_000
# Rounded vertices may miss a face by this share of the set's width across it, or of its bound.
_BLUR = 1e-3
_EMPTY = "The Polytope is empty: no x satisfies H x ≤ f."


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
        if not self._is_symbolic and self._is_empty():
            raise ModelError(_EMPTY)

    @property
    def dim(self) -> int:
        return self.H.shape[1]

    @property
    def _finite(self) -> tuple[Array, Array]:
        """H and f without the rows that hold for every x."""
        limiting = np.isfinite(self.f) & (self.H.any(axis=1) | (self.f < 0))
        return self.H[limiting], self.f[limiting]

    def _is_empty(self) -> bool:
        """Whether no x comes within rounding of H x ≤ f. Only exact arithmetic says yes; the rest is for speed."""
        if (self.f == -np.inf).any():
            return True
        H, f = self._finite
        if (f >= 0).all() or finds_point(H, f):
            return False
        if has_point(cone_faces(H, loosened(f))):
            return False
        return not has_point(cone_faces(H, with_room_for_equalities(H, f)))

    @cached_property
    def _listing(self) -> tuple[Array, Array, Outline]:
        """H, bounds ≥ f, and their outline. The bounds exceed f, by rounding, only where the set is flat."""
        H, f = self._finite
        f = with_room_for_equalities(H, f)
        for bounds in (f, loosened(f)):
            found = outline(H, bounds)
            if len(found.vertices):
                return H, bounds, found
        raise ModelError(_EMPTY)

    @property
    def _outline(self) -> Outline:
        return self._listing[2]

    @property
    def _bounded(self) -> bool:
        if self._simplest is not self:
            return bool(np.isfinite(self._simplest.bounds()).all())
        return len(self._outline.rays) == 0

    @property
    def _vertices(self) -> Array:
        """Every vertex, one to a row."""
        return self._outline.vertices

    @cached_property
    def _corners(self) -> Array:
        """The vertices without their near copies, for a search."""
        return thinned(*self._finite, self._vertices)

    @cached_property
    def _simplest(self) -> "Box | Zonotope | Polytope":
        """The same set as a box or a parallelotope where it is one."""
        return as_box(*self._finite) or as_parallelotope(*self._finite) or self

    @property
    def _is_box(self) -> bool:
        return isinstance(self._simplest, Box)

    def _require_sharp(self, name: str) -> None:
        """Refuse a bounded set whose vertices lie so far out that, once rounded, they no longer mark a face."""
        if self._is_box:
            return
        H, f = self._finite
        with np.errstate(over="ignore", invalid="ignore"):
            blur = EPSILON * np.abs(H) @ np.abs(self.bounds()).max(axis=0)
            scale = np.maximum(np.abs(f), f + self._support(-H))
        for face in np.flatnonzero((blur > _BLUR * scale) & (np.abs(f) > ROUNDED_ZERO)):
            raise ModelError(
                f"{name} is too long and thin for floating point: its far vertices can be off its face "
                f"{H[face].tolist()} · x ≤ {f[face]:g} by {blur[face]:.2g}. Bring its far faces nearer, or use "
                "coordinates in which it is a Box."
            )

    def _support(self, directions: Array) -> Array:
        """ρ(l) = max l·v over the vertices v, or ∞ where the set is open along l."""
        if self._simplest is not self:
            return self._simplest._support(directions)
        values = (directions * self._support_point(directions)).sum(axis=-1)
        if self._bounded:
            return values
        return np.where(np.isnan(values), np.inf, values)

    def _support_point(self, directions: Array) -> Array:
        """The vertex v with the largest l·v, or NaN where the set is open along l."""
        if self._simplest is not self:
            return self._simplest._support_point(directions)
        rows = directions.reshape(-1, self.dim)
        chunks = np.array_split(rows, 1 + len(rows) * len(self._vertices) // _CHUNK)
        best = np.concatenate([np.argmax(chunk @ self._vertices.T, axis=1) for chunk in chunks])
        points = self._vertices[best]
        if not self._bounded:
            points[self._outline.is_open(np.nan_to_num(rows))] = np.nan
        return points.reshape(directions.shape)

    def _contains(self, points: Array) -> Mask:
        size = np.abs(points)
        # A set with too many vertices to list has no known size, and gets the stricter test.
        with suppress(ModelError):
            if self._bounded:
                size = size + np.abs(self.bounds()).max(axis=0)
        slack = MEMBERSHIP_TOLERANCE * size @ np.abs(self.H.T)
        return (points @ self.H.T - slack <= self.f).all(axis=-1)
