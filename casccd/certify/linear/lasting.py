"""Sets that hold some states of a plant for all time, though those states never settle.

They are states that nothing else acts on: constants, and pairs that oscillate without damping, as a daily sine does.
"""

from fractions import Fraction
from itertools import product
from typing import Any

import numpy as np

from casccd.arrays import Array, Mask
from casccd.certify.linear.matrices import extent, magnitude
from casccd.certify.linear.recursion import ONE, Image
from casccd.sets import Box, ConvexSet, Ellipsoid

# A discrete pair that loses more of its energy than this in a step settles, and needs no such set.
_UNDAMPED = 1e-9


def lasting_sets(A: Any, driven: Mask, region: ConvexSet, order: int, *, discrete: bool) -> list[Image]:
    """Sets in the loop's state, of length `order`. Each holds the states of its nonzero rows in all runs from `region`.

    A is the plant's matrix, and `driven` marks the states that an input, a disturbance or an offset acts on.
    """
    identity = np.eye(len(driven))
    change = magnitude(A + -identity) if discrete else magnitude(A)
    partners = (change != 0) & (identity == 0)
    constant = ~driven & ~change.any(axis=1)
    one_partner = ~driven & (partners.sum(axis=1) == 1)
    paired = partners & partners.T & np.outer(one_partner, one_partner)
    if not constant.any() and not paired.any():
        return []
    lower, upper = (end[: len(driven)] for end in region.bounds())
    axes = np.eye(order, len(driven))
    sets = [Image(axes[:, constant], Box(lower[constant], upper[constant]))] if constant.any() else []
    for pair in np.argwhere(np.triu(paired)):
        energy = _kept_energy(A[pair][:, pair], discrete=discrete)
        if energy is None:
            continue
        # The energy is convex, so over a box it is largest at a corner.
        corners = np.array(list(product(*zip(lower[pair], upper[pair], strict=True))))
        most = ((corners @ energy) * corners).sum(axis=1).max()
        shape = np.sqrt(most) * np.linalg.cholesky(np.linalg.inv(energy))
        sets.append(Image(axes[:, pair] @ shape, Ellipsoid(np.zeros(2), np.eye(2))))
    return sets


def _kept_energy(block: Any, *, discrete: bool) -> Array | None:
    """A positive definite P such that xᵀ P x never grows under the 2 × 2 matrix [[a, b], [c, d]], if it oscillates.

    V = −c x₁² + (a − d) x₁ x₂ + b x₂² has V⁺ = (a d − b c) V in discrete time, and V̇ = (a + d) V in continuous time.
    Those factors are taken in exact fractions, since a growth of one rounding error is unbounded too.
    """
    highest, negated = extent(block.reshape(-1, 1), ONE).max(axis=0).T
    if (highest != -negated).any():
        return None  # It depends on an uncertain parameter.
    a, b, c, d = map(Fraction, highest.tolist())
    undamped = 1 - _UNDAMPED <= a * d - b * c <= 1 if discrete else a + d == 0
    # A V that is barely definite would lose its shape to rounding.
    definite = (a - d) ** 2 < -4 * b * c * (1 - _UNDAMPED)
    if not (undamped and definite):
        return None
    return np.sign(float(b)) * np.array([[-c, (a - d) / 2], [(a - d) / 2, b]], dtype=float)
