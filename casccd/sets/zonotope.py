"""Zonotopes: affine images of a cube."""

from dataclasses import dataclass

import numpy as np

from casccd.arrays import Array, Mask, MatrixLike, as_matrix, as_vector
from casccd.errors import ModelError
from casccd.sets.base import MEMBERSHIP_TOLERANCE, ConvexSet
from casccd.sets.facets import facet_normals, within_facet_budget
from casccd.sets.programs import smallest_coefficients


@dataclass(frozen=True, eq=False)
class Zonotope(ConvexSet):
    """{center + generators ξ : |ξ| ≤ 1}. The generators are columns."""

    center: MatrixLike
    generators: MatrixLike

    def __post_init__(self) -> None:
        center = as_vector(self.center, "The Zonotope's center")
        size = center.shape[0]
        generators = as_matrix(self.generators, "The Zonotope's generators", flat="row" if size == 1 else "column")
        if generators.shape[0] == 0:
            generators = generators.reshape(size, 0)
        if generators.shape[0] != size:
            raise ModelError(
                f"The Zonotope's generators have {generators.shape[0]} rows but its center has {size} entries. "
                "Each generator is a column."
            )
        self._store(center=center, generators=generators)

    @property
    def dim(self) -> int:
        return self.center.shape[0]

    def _support(self, directions: Array) -> Array:
        """ρ(l) = l·c + ‖l G‖₁."""
        return directions @ self.center + np.abs(directions @ self.generators).sum(axis=-1)

    def _support_point(self, directions: Array) -> Array:
        return self.center + np.where(directions @ self.generators < 0, -1.0, 1.0) @ self.generators.T

    def _contains(self, points: Array) -> Mask:
        if within_facet_budget(self.generators).size < np.count_nonzero(self.generators.any(axis=0)):
            gauge = np.apply_along_axis(lambda x: smallest_coefficients(self.generators, x - self.center), -1, points)
            return gauge <= 1 + MEMBERSHIP_TOLERANCE
        normals = facet_normals(self.generators)
        slack = MEMBERSHIP_TOLERANCE * np.abs(normals) @ (np.abs(self.center) + np.abs(self.generators).sum(axis=1))
        widths = np.abs(normals @ self.generators).sum(axis=1)
        return (np.abs((points - self.center) @ normals.T) <= widths + slack).all(axis=-1)
