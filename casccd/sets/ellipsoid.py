"""Ellipsoids, flat or not."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from casccd.arrays import Array, Mask, Matrix, MatrixLike, as_matrix, as_vector, is_symbolic
from casccd.errors import ModelError
from casccd.sets.base import MEMBERSHIP_TOLERANCE, ConvexSet

# Asymmetry and negative eigenvalues below this, relative to the diagonal, are rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Ellipsoid(ConvexSet):
    """{x : (x − center)ᵀ shape⁻¹ (x − center) ≤ 1}. A singular shape gives a flat ellipsoid."""

    center: MatrixLike
    shape: MatrixLike

    def __post_init__(self) -> None:
        center, shape = as_vector(self.center, "The Ellipsoid's center"), as_matrix(self.shape, "The Ellipsoid's shape")
        size = center.shape[0]
        if shape.shape != (size, size):
            raise ModelError(
                f"The Ellipsoid's shape is {shape.shape[0]} × {shape.shape[1]} but its center has {size} entries."
            )
        self._store(center=center, shape=shape)
        if not is_symbolic(shape):
            unit = shape / np.outer(self._scale, self._scale)
            skew, negative = np.abs(unit - unit.T) > _ROUNDING, np.linalg.eigvalsh(unit) < -_ROUNDING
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
        values, vectors = np.linalg.eigh(self.shape / np.outer(self._scale, self._scale))
        return np.sqrt(np.diag(self.shape))[:, None] * vectors * np.sqrt(np.maximum(values, 0))

    def _support(self, directions: Array) -> Array:
        """ρ(l) = l·c + ‖l L‖₂."""
        return directions @ self.center + np.linalg.norm(directions @ self._factor, axis=-1)

    def _support_point(self, directions: Array) -> Array:
        image = directions @ self._factor
        length = np.linalg.norm(image, axis=-1, keepdims=True)
        return self.center + image / np.where(length > 0, length, 1.0) @ self._factor.T

    def _contains(self, points: Array) -> Mask:
        offsets, factor = (points - self.center) / self._scale, self._factor / self._scale[:, None]
        ball = offsets @ np.linalg.pinv(factor, rcond=1e-7).T
        slack = np.where(np.diag(self.shape) > 0, 1e-7, MEMBERSHIP_TOLERANCE * np.abs(self.center))
        in_span = (np.abs(ball @ factor.T - offsets) <= slack).all(axis=-1)
        return in_span & (np.linalg.norm(ball, axis=-1) <= 1 + MEMBERSHIP_TOLERANCE)
