"""The cost of the bounding boxes of some runs, smoothed, with its derivatives in the runs' values.

A table of values has the axes (run, step, quantity). Each side of a box is a soft maximum, τ log Σ exp(y/τ). The kinks
are the boxes' centres, and those alone.
"""

import numpy as np
from scipy.special import logsumexp, softmax

from casccd.arrays import Array
from casccd.loop.cost import CostRows
from casccd.symbolic.tube import Scales
from casccd.symbolic.tube_cost import NORM_FLOOR, cost_groups

# τ as a share of the bias.
_SOFTNESS = 0.3
# A sharper maximum than this bias gives gains less than the checker's gap loses.
_LEAST_BIAS = 3e-3


class HullCost:
    """Σ weight · (‖half-widths‖₂ + ‖centre‖₂) of the boxes around a table of runs. `bias` sets how smooth it is."""

    def __init__(self, cost: CostRows, scales: Scales, horizon: int) -> None:
        self._groups = cost_groups(cost, horizon)
        self._scales = scales.cost_rows

    def __call__(self, table: Array, bias: float) -> float:
        middle, radius = self._box(table, bias)
        lengths = np.stack([radius, np.hypot(middle, self._epsilon(bias))])
        return float(sum(self._norms(lengths, rows).sum(axis=0) @ weights for rows, weights in self._groups))

    def kinks(self, table: Array, bias: float) -> tuple[Array, Array]:
        middle = self._box(table, bias)[0]
        return middle.ravel(), np.broadcast_to(self._epsilon(bias), middle.shape).ravel()

    def gradient(self, table: Array, bias: float) -> Array:
        middle, radius = self._box(table, bias)
        size = np.hypot(middle, self._epsilon(bias))
        on_radius, on_size = self._norm_slopes(np.stack([radius, size]))
        upper, lower = self._shares(table, bias)
        return (on_radius * (upper - lower) + on_size * middle / size * (upper + lower)) / 2

    def curvature(self, table: Array, slopes: Array, bias: float, w: Array, d: Array) -> tuple[Array, Array]:
        """With the primal-dual model of each kink: the gradient in the table, and the Hessian along its `slopes`."""
        middle, radius = self._box(table, bias)
        w = w.reshape(middle.shape)
        d = d.reshape(middle.shape)
        lengths = np.stack([radius, np.hypot(middle, self._epsilon(bias))])
        on_radius, on_size = self._norm_slopes(lengths)
        shares = self._shares(table, bias)
        on_sides = np.stack([on_radius + w * on_size, on_radius - w * on_size]) / 2
        means = (shares[..., None] * slopes).sum(axis=1)
        moves = np.stack([means[0] - means[1], means[0] + means[1]]) / 2
        hessian = _gram(moves[1], on_size * d)
        for on_side, share, mean in zip(on_sides / self._tau(bias), shares, means, strict=True):
            hessian += _gram(slopes - mean, on_side * share)
        moves[1] *= w[..., None]
        for rows, weights in self._groups:
            norms = self._norms(lengths, rows)
            part = moves[..., rows, :]
            along = (lengths[..., rows, None] * part).sum(axis=-2) / norms[..., None]
            hessian += _gram(part, (weights / norms)[..., None]) - _gram(along, weights / norms)
        return on_sides[0] * shares[0] - on_sides[1] * shares[1], hessian

    def _box(self, table: Array, bias: float) -> tuple[Array, Array]:
        """The centre and the half-width of each soft box, by step and quantity."""
        tau = self._tau(bias)
        upper, negated = tau * logsumexp(np.stack([table, -table]) / tau, axis=1)
        return (upper - negated) / 2, (upper + negated) / 2

    def _shares(self, table: Array, bias: float) -> Array:
        """Each run's share of the upper side, and of the lower."""
        return softmax(np.stack([table, -table]) / self._tau(bias), axis=1)

    def _tau(self, bias: float) -> Array:
        return _SOFTNESS * self._epsilon(bias)

    def _epsilon(self, bias: float) -> Array:
        return max(bias, _LEAST_BIAS) * self._scales

    def _norms(self, lengths: Array, rows: slice) -> Array:
        return np.sqrt(np.square(lengths[..., rows]).sum(axis=-1) + np.square(NORM_FLOOR * self._scales[rows]).sum())

    def _norm_slopes(self, lengths: Array) -> Array:
        """The cost's derivative in each entry of `lengths`."""
        slopes = np.zeros(lengths.shape)
        for rows, weights in self._groups:
            slopes[..., rows] = lengths[..., rows] * (weights / self._norms(lengths, rows))[..., None]
        return slopes


def _gram(vectors: Array, weights: Array) -> Array:
    """Σ weight · v vᵀ over the vectors along the last axis."""
    size = vectors.shape[-1]
    return (vectors * weights[..., None]).reshape(-1, size).T @ vectors.reshape(-1, size)
