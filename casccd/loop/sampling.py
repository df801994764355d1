"""The zero-order hold, in numbers."""

from functools import singledispatch
from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.linalg.lapack import dgebal

from casccd.arrays import Array, Mask


def sample(A: Any, held: Any, dt: float) -> tuple[Any, Any]:
    """(e^{A dt}, ∫₀^dt e^{A s} ds · held): the step of ẋ = A x + held · w with w constant."""
    size, extra = held.shape
    top = np.concatenate([A, held], axis=1) * dt
    whole = exponential(np.concatenate([top, np.zeros((extra, size + extra))]))
    return whole[:size, :size], whole[:size, size:]


@singledispatch
def exponential(matrix: Any) -> Any:
    """e^matrix. It is balanced first, so that the states' units do not cost accuracy."""
    if not np.isfinite(matrix).all():
        return np.full(matrix.shape, np.nan)
    balanced, _, _, scale, _ = dgebal(matrix, scale=1)
    # Balancing leaves alone a column whose row is empty, as those of held inputs are. Any scale is right for them.
    loose = ~balanced.any(axis=1)
    column_sums = np.maximum(np.abs(balanced).sum(axis=0), 1.0)
    shrink = np.where(loose, 2.0 ** -np.ceil(np.log2(column_sums)), 1.0)
    scale = scale * shrink
    computed = expm(balanced * shrink) * scale[:, None] / scale
    # Rounding must not couple states that no chain of entries joins: one of them may grow without bound.
    return np.where(_joined(matrix), computed, np.eye(len(matrix)))


def _joined(matrix: Array) -> Mask:
    """Where some power of the matrix, from the first on, may be nonzero."""
    joined = matrix != 0
    while True:
        links = joined.astype(np.float32)
        longer = joined | (links @ links > 0)
        if (longer == joined).all():
            return joined
        joined = longer
