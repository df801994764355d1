"""Polytopes that are boxes or parallelotopes, whose 2ⁿ vertices need not be listed."""

import numpy as np

from casccd.arrays import Array
from casccd.sets.box import Box
from casccd.sets.exact import EPSILON, exact_product
from casccd.sets.zonotope import Zonotope

# A solve with this relative error is right to the last digit after one correction, which squares the error.
_HALF_THE_DIGITS = 1e-8
# A centre and generators this many times larger than a face's bound would round too much of that bound away.
_LOPSIDED = 1e4
# Up to this dimension, listing 2ⁿ vertices is quick enough to be worth those digits.
_FEW_DIMENSIONS = 12


def as_box(H: Array, f: Array) -> Box | None:
    """The non-empty {x : H x ≤ f} with each bound rounded once, if no face involves two coordinates."""
    if (np.count_nonzero(H, axis=1) > 1).any():
        return None
    with np.errstate(over="ignore"):
        ends = np.divide(f[:, None], H, where=H != 0, out=np.zeros_like(H))
    lower = np.where(H < 0, ends, -np.inf).max(axis=0, initial=-np.inf)
    upper = np.where(H > 0, ends, np.inf).min(axis=0, initial=np.inf)
    # Bounds that are meant to be equal may have crossed by rounding.
    return Box(np.minimum(lower, upper), np.maximum(lower, upper))


def as_parallelotope(H: Array, f: Array) -> Zonotope | None:
    """{x : H x ≤ f} to the last digit of each coordinate's size, if it is n slabs and that can be shown."""
    size = H.shape[1]
    if len(H) != 2 * size:
        return None
    first, second = np.nonzero(np.triu([(row == -H).all(axis=1) for row in H], 1))
    if len(first) != size or len({*first, *second}) != len(H):
        return None
    with np.errstate(all="ignore"):
        solution = _solve_slabs(H[first], lower=-f[second], upper=f[first])
        if solution is None:
            return None
        reach = np.abs(H) @ np.abs(solution).sum(axis=1)
        lopsided = (f != 0) & (reach > _LOPSIDED * np.abs(f))
    if lopsided.any() and size <= _FEW_DIMENSIONS:
        return None
    return Zonotope(solution[:, 0], solution[:, 1:])


def _solve_slabs(normals: Array, *, lower: Array, upper: Array) -> Array | None:
    """Y = (centre, generators) of lower ≤ N x ≤ upper, or None if N is too ill-conditioned.

    For any X, a step Y += X (target − N Y) multiplies the error by I − X N. With s the row sums of |Y|, the test
    |I − X N| s ≤ 1e-8 s bounds the error by 1e-8 s before the step, and so by 1e-16 s after it.
    """
    try:
        inverse = np.linalg.inv(normals)
    except np.linalg.LinAlgError:
        return None
    size = len(normals)
    from_upper = np.column_stack([upper, np.diag(upper)]) / 2
    from_lower = np.column_stack([lower, -np.diag(lower)]) / 2
    solution = inverse @ (from_upper + from_lower)
    extent = np.abs(solution).sum(axis=1)
    identity = np.eye(size)
    contraction = np.abs(identity - inverse @ normals) + (size + 2) * EPSILON * np.abs(inverse) @ np.abs(normals)
    if not (np.isfinite(extent).all() and (contraction @ extent <= _HALF_THE_DIGITS * extent).all()):
        return None
    residual = exact_product(np.hstack([identity, identity, -normals]), np.vstack([from_upper, from_lower, solution]))
    return solution + inverse @ residual
