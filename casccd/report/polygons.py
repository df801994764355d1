"""Convex sets in the plane, from their support values."""

import numpy as np

from casccd.arrays import Array

# Each half-plane is widened by this share of the frame, so that rounding cannot empty a flat set.
_SLACK = 1e-9


def fan(count: int) -> Array:
    """`count` unit vectors, evenly spread from the first axis. With a multiple of four, opposites are exact."""
    angles = np.arange(count // 2) * 2 * np.pi / count
    half = np.column_stack([np.cos(angles), np.sin(angles)]).round(15)
    return np.vstack([half, -half]) + 0.0


def polygon(normals: Array, values: Array, lower: Array, upper: Array) -> Array:
    """The corners, in order, of {x : normals x ≤ values, lower ≤ x ≤ upper}. An infinite value cuts nothing."""
    corners = np.array([lower, [upper[0], lower[1]], upper, [lower[0], upper[1]]])
    finite = np.isfinite(values)
    slack = _SLACK * np.abs(normals) @ (upper - lower)
    for normal, value in zip(normals[finite], (values + slack)[finite], strict=True):
        corners = _cut(corners, corners @ normal - value)
    return corners


def _cut(corners: Array, excess: Array) -> Array:
    """What is left of a polygon where `excess`, which is affine and given at the corners, is at most zero."""
    inside = excess <= 0
    if inside.all():
        return corners
    following = np.arange(1, len(corners) + 1) % len(corners)
    crosses = inside != inside[following]
    share = np.divide(excess, excess - excess[following], where=crosses, out=np.zeros_like(excess))
    crossings = corners + share[:, None] * (corners[following] - corners)
    return np.stack([corners, crossings], axis=1)[np.column_stack([inside, crosses])]
