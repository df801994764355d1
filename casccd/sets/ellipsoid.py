"""Ellipsoids, flat or not."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from casccd.arrays import Array, Mask, Matrix, MatrixLike, as_matrix, as_vector, is_symbolic
from casccd.errors import ModelError
from casccd.sets.base import MEMBERSHIP_TOLERANCE, ConvexSet
from casccd.sets.exact import exact_product

# Asymmetry and negative eigenvalues below this, relative to the diagonal, are rounding.
_ROUNDING = 1e-12
# An eigenvalue below this share of the largest has lost too many digits to it.
_THIN = 1e-3


@dataclass(frozen=True, eq=False)
class Ellipsoid(ConvexSet):
    """{x : (x − center)ᵀ shape⁻¹ (x − center) ≤ 1}. A singular shape gives a flat ellipsoid."""

    center: MatrixLike
    shape: MatrixLike

    def __post_init__(self) -> None:
        center = as_vector(self.center, "The Ellipsoid's center")
        shape = as_matrix(self.shape, "The Ellipsoid's shape")
        size = center.shape[0]
        if shape.shape != (size, size):
            raise ModelError(
                f"The Ellipsoid's shape is {shape.shape[0]} × {shape.shape[1]} but its center has {size} entries."
            )
        self._store(center=center, shape=shape)
        if not is_symbolic(shape):
            unit = shape / np.outer(self._scale, self._scale)
            skew = np.abs(unit - unit.T) > _ROUNDING
            negative = np.linalg.eigvalsh(unit) < -_ROUNDING
            if skew.any() or negative.any() or shape[np.diag(shape) == 0].any():
                raise ModelError("The Ellipsoid's shape must be symmetric and positive semidefinite.")

    @property
    def dim(self) -> int:
        return self.center.shape[0]

    @property
    def _scale(self) -> Array:
        lengths = np.sqrt(np.abs(np.diag(self.shape)))
        return np.where(lengths > 0, lengths, 1.0)

    @cached_property
    def _factor(self) -> Matrix:
        """L with L Lᵀ = shape: the ellipsoid is the image of the unit ball under L."""
        if is_symbolic(self.shape):
            return ca.chol(ca.densify((self.shape + self.shape.T) / 2)).T
        values, axes = self._principal_axes()
        return np.sqrt(np.diag(self.shape))[:, None] * axes * np.sqrt(np.maximum(values, 0))

    def _principal_axes(self) -> tuple[Array, Array]:
        """Eigenvalues and eigenvectors of the shape scaled to a unit diagonal, with the small values accurate too.

        An error of 1e-16 in an eigenvalue is one of 1e-8 in a thin axis. So the shape is restricted to its thin axes
        without rounding, and they are found again at their own scale.
        """
        unit = self.shape / np.outer(self._scale, self._scale)
        values, axes = np.linalg.eigh((unit + unit.T) / 2)
        thin = np.count_nonzero(values < _THIN * values[-1])
        while thin:
            directions = axes[:, :thin] / self._scale[:, None]
            block = exact_product(directions.T, self.shape, directions)
            values[:thin], turn = np.linalg.eigh((block + block.T) / 2)
            axes[:, :thin] = axes[:, :thin] @ turn
            thin = np.count_nonzero(values[: thin - 1] < _THIN * values[thin - 1])
        return values, axes

    def _support(self, directions: Array) -> Array:
        """ρ(l) = l·c + ‖l L‖₂."""
        return directions @ self.center + np.linalg.norm(directions @ self._factor, axis=-1)

    def _support_point(self, directions: Array) -> Array:
        image = directions @ self._factor
        length = np.linalg.norm(image, axis=-1, keepdims=True)
        return self.center + image / np.where(length > 0, length, 1.0) @ self._factor.T

    def _contains(self, points: Array) -> Mask:
        offsets = (points - self.center) / self._scale
        factor = self._factor / self._scale[:, None]
        ball = offsets @ np.linalg.pinv(factor, rcond=1e-7).T
        slack = np.where(np.diag(self.shape) > 0, 1e-7, MEMBERSHIP_TOLERANCE * np.abs(self.center))
        in_span = (np.abs(ball @ factor.T - offsets) <= slack).all(axis=-1)
        return in_span & (np.linalg.norm(ball, axis=-1) <= 1 + MEMBERSHIP_TOLERANCE)
