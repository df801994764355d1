"""The search behind a bound on the tail of a linear tube, whatever arithmetic it is computed in."""

from collections.abc import Callable

import numpy as np

from casccd.arrays import Array

# A box that is too small grows to this many times what it needs, and is given up after this many rounds.
_GROWTH = 1.1
_ROUNDS = 60


def invariant_box(image: Callable[[Array], Array], radius: Array) -> Array | None:
    """A finite r ≥ `radius` with image(r) ≤ r, if one is found."""
    for _ in range(_ROUNDS):
        needed = image(radius)
        if (needed <= radius).all() and np.isfinite(radius).all():
            return radius
        radius = np.where(needed > radius, _GROWTH * needed, radius)
    return None
