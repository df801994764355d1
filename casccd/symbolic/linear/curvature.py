"""The primal-dual Hessian of a zonotope tube, assembled with matrix products.

This is the only derivative that is written by hand, since CasADi's own is over ten times slower at 80 variables. With
X_k = L Fᵏ and Y_k = X_k G, and each kink replaced by its quadratic model, the Hessian has three parts:

1. the kinks, Σ (∂ℒ/∂a) d ∇y ∇yᵀ;
2. the 2-norms of the cost;
3. the products in L Fᵏ G, from one adjoint sweep.

All use dX_{k+1} = dX_k F + X_k dF for every variable at once. The second derivatives of F, G and L themselves are left
to the caller, who gets their adjoints.
"""

from typing import Any

import numpy as np

from casccd.arrays import Array
from casccd.symbolic.linear.flow import Flow
from casccd.symbolic.linear.supports import Plan
from casccd.symbolic.tube_cost import NORM_FLOOR, cost_groups

# Entries of dX handled at once: enough steps to hide Python's overhead, and few enough to stay in the cache.
_CHUNK = 100_000
# From this many entries of dX on, the sweep is in single precision, at twice the speed. A Hessian only steers.
_SINGLE_FROM = 200_000
# Kinks whose weight is this many times the median are summed in double, or their rounding would swamp the rest.
_STIFF = 300.0
# What has died down to this is dropped. Its products would be denormal in single precision, which is very slow.
_NEGLIGIBLE = 1e-12


class Curvature:
    def __init__(self, plan: Plan, shape: tuple[int, int, int], variables: int) -> None:
        """`shape` counts the directions, the states and the columns of G."""
        self._plan, self._horizon = plan, plan.loop.horizon
        self._groups = cost_groups(plan.loop.cost, self._horizon)
        (count, size, width), use = shape, plan.directions.cost
        self._pick = np.zeros((len(use.index), count))
        self._pick[np.arange(len(use.index)), use.index] = use.factor
        self._when = np.array([~plan.layout.lasting, plan.layout.lasting], dtype=float)[:, : plan.layout.zonotope]
        entries = max(1, count * size * variables)
        self._type: Any = np.float32 if entries * (plan.steps + 1) >= _SINGLE_FROM else np.float64
        chunk = min(max(1, _CHUNK // entries), plan.steps + 1)
        # dX is laid out (step, direction, state, variable), so that each product below is a few large ones.
        self._dX = np.empty((chunk + 1, count, size, variables), self._type)
        self._dY = np.empty((chunk, count, width, variables), self._type)
        self._carried, self._product = np.empty_like(self._dX[0]), np.empty((size, size * variables), self._type)
        self._sums = np.empty((plan.steps + 1, count, 2 if plan.layout.centred else 4, variables), self._type)

    def __call__(
        self, flow: Flow, slopes: Flow, weight: float, multipliers: Array, a: Array, w: Array, d: Array
    ) -> tuple[Array, Flow]:
        """The Hessian, and ∂ℒ/∂(each matrix). `slopes` holds the matrices' derivatives, with the variables last."""
        plan, centred, costed = self._plan, self._plan.layout.centred, self._horizon + 1
        steps, count, kinked = shape = plan.steps + 1, flow.L.shape[0], plan.layout.zonotope
        a_span, w_span, d_span = (array[: steps * count * kinked].reshape(shape) for array in (a, w, d))
        a_middle, w_middle, d_middle = (array[a_span.size :].reshape(costed, -1) for array in (a, w, d))

        # How the Lagrangian depends on each direction's radius and middle, at each step.
        limits, pick = plan.directions.limits, self._pick
        cell, pulls = plan.directions.rows.step * count + limits.index, multipliers * limits.factor
        on_radius = np.bincount(cell, np.abs(pulls), steps * count).reshape(steps, count).astype(float)
        on_middle = np.bincount(cell, pulls, steps * count).reshape(steps, count).astype(float)
        half_widths = _accumulated((a_span @ self._when.T)[:costed]) @ np.abs(pick).T
        on_radius[:costed] += self._norm_slopes(half_widths, weight) @ np.abs(pick)
        on_length = a_middle if centred else self._norm_slopes(a_middle, weight)
        on_a = _shared_out(on_radius) @ self._when
        on_y = on_a * w_span
        if not centred:
            on_middle[:costed] += (on_length * w_middle) @ pick
            on_y = np.concatenate([on_y, _shared_out(on_middle)], axis=-1)

        # Single precision has a narrow range, so each variable is measured in units of its own effect.
        unit = np.sum([np.abs(part).max(axis=(0, 1), initial=0.0) for part in slopes[:3]], axis=0)
        unit[unit == 0] = 1.0
        slopes = Flow(*(part / unit for part in slopes))
        hessian, adjoints = self._sweep(flow, slopes, on_y, on_a * d_span, w_span)
        self._add_norms(hessian, half_widths, np.abs(pick) @ _accumulated(self._sums[:costed, :, :2]), weight)
        if not centred:
            moves = pick @ (_accumulated(self._sums[:costed, :, 2:]) + slopes.offset[:, 0]) - slopes.targets[:, 0]
            hessian += _gram(moves * np.sqrt(on_length * d_middle)[..., None])
            self._add_norms(hessian, a_middle, moves * w_middle[..., None], weight)
        on_targets = np.zeros(len(pick)) if centred else -(on_length * w_middle).sum(axis=0)
        return hessian * unit * unit[:, None], Flow(*adjoints, on_middle.sum(axis=0), on_targets)

    def _norm_slopes(self, lengths: Array, weight: float) -> Array:
        """∂(weight · cost)/∂lengths."""
        slopes = np.zeros_like(lengths)
        for rows, weights in self._groups:
            slopes[:, rows] = lengths[:, rows] * (weight * weights / self._norms(lengths, rows))[:, None]
        return slopes

    def _add_norms(self, hessian: Array, lengths: Array, moves: Array, weight: float) -> None:
        """∇²‖h‖ = (I − ĥ ĥᵀ) / ‖h‖, carried through dh = `moves`. It is zero for a single row."""
        for rows, weights in self._groups:
            if rows.stop > rows.start + 1:
                norms = self._norms(lengths, rows)
                unit = lengths[:, rows] / norms[:, None]
                across = moves[:, rows] - unit[..., None] * (unit[:, None] @ moves[:, rows])
                hessian += _gram(across * np.sqrt(weight * weights / norms)[:, None, None])

    def _norms(self, lengths: Array, rows: slice) -> Array:
        sizes = self._plan.scales.cost_rows[rows]
        return np.sqrt((lengths[:, rows] ** 2).sum(axis=1) + NORM_FLOOR**2 * (sizes @ sizes))

    def _sweep(
        self, flow: Flow, slopes: Flow, on_y: Array, stiffness: Array, w: Array
    ) -> tuple[Array, tuple[Array, Array, Array]]:
        """Parts 1 and 3, and the adjoints of F, G and L. Each step's share of d(radius, middle) goes to `_sums`."""
        (steps, count, kinked), (size, width, variables) = stiffness.shape, slopes.G.shape
        X, M = _powers(flow.L, flow.F, steps), _adjoints(on_y @ flow.G.T, flow.F)
        rows = X.reshape(-1, size).T
        adjoints = rows @ M[1:].reshape(-1, size), rows @ on_y.reshape(-1, width), M[0]

        summing = np.zeros((steps, count, self._sums.shape[2], width))
        summing[:, :, :2, :kinked] = w[:, :, None, :] * self._when
        summing[:, :, 2:, kinked:] = np.eye(width - kinked)
        roots = np.zeros((steps, count, width, 1))
        roots[:, :, :kinked, 0] = np.sqrt(stiffness)
        dF, dG, dL = map(self._cast, slopes[:3])
        Ft, Gt, X, M, on_y, summing, roots = map(self._cast, (flow.F.T, flow.G.T, X, M, on_y, summing, roots))

        hessian, moved = np.zeros((variables, variables)), np.flatnonzero(dG.any(axis=(0, 2)))
        dG, on_y = dG.take(moved, axis=1), on_y.take(moved, axis=2)
        through_F, through_G = np.zeros_like(self._product), np.zeros((len(moved), size * variables), self._type)
        self._dX[0] = dL
        for first in range(0, steps, len(self._dY)):
            last = min(first + len(self._dY), steps)
            dX, dY, rows = self._dX[: last - first + 1], self._dY[: last - first], X[first:last].reshape(-1, size)
            np.dot(rows, dF.reshape(size, -1), out=dX[1:].reshape(len(rows), -1))
            for k in range(last - first):
                dX[k + 1] += np.matmul(Ft, dX[k], out=self._carried)
            flat = dX[:-1].reshape(len(rows), -1)
            through_F += np.dot(M[first + 1 : last + 1].reshape(-1, size).T, flat, out=self._product)
            np.matmul(Gt, dX[:-1], out=dY)
            if len(moved):
                through_G += on_y[first:last].reshape(-1, len(moved)).T @ flat
                dY[:, :, moved] += (rows @ dG.reshape(size, -1)).reshape(len(dY), count, len(moved), -1)
            np.matmul(summing[first:last], dY, out=self._sums[first:last])
            dY *= roots[first:last]
            hessian += _gram(dY) if self._type is np.float64 else _mixed_gram(dY)
            dX[0] = dX[-1]
            if not rows.any() and np.abs(dX[0]).max(initial=0.0) < _NEGLIGIBLE:
                self._sums[last:] = 0
                break

        products = through_F.reshape(-1, variables).T @ dF.swapaxes(0, 1).reshape(-1, variables)
        products += through_G.reshape(-1, variables).T @ dG.swapaxes(0, 1).reshape(-1, variables)
        return hessian + products + products.T, adjoints

    def _cast(self, array: Array) -> Array:
        if self._type is np.float64:
            return np.ascontiguousarray(array)
        return np.ascontiguousarray(np.where(np.abs(array) > _NEGLIGIBLE, array, 0.0), dtype=self._type)


def _powers(L: Array, F: Array, steps: int) -> Array:
    """L Fᵏ for each step, by doubling."""
    X = L[None]
    while len(X) < steps:
        X, F = np.concatenate([X, X[: steps - len(X)] @ F]), F @ F
    return X


def _adjoints(pulls: Array, F: Array) -> Array:
    """M_k = pulls_k + M_{k+1} Fᵀ, by doubling, with a last row of zeros."""
    M, shift = np.concatenate([pulls, np.zeros_like(pulls[:1])]), 1
    while shift < len(pulls):
        M[:-shift] += M[shift:] @ F.T
        shift, F = 2 * shift, F @ F
    return M


def _accumulated(pairs: Array) -> Array:
    """From (steps, directions, 2, …): what counts at its own step, plus the sum of what lasts from the steps before."""
    total = pairs[:, :, 0].astype(float)
    total[1:] += np.cumsum(pairs[:-1, :, 1], axis=0, dtype=float)
    return total


def _shared_out(on_total: Array) -> Array:
    """The adjoint of `_accumulated`."""
    pairs = np.zeros((*on_total.shape, 2))
    pairs[..., 0], pairs[:-1, :, 1] = on_total, np.cumsum(on_total[:0:-1], axis=0)[::-1]
    return pairs


def _mixed_gram(rows: Array) -> Array:
    """Of rows in single precision. The long ones are taken out and summed in double."""
    flat = rows.reshape(-1, rows.shape[-1])
    lengths = np.einsum("ij,ij->i", flat, flat)
    stiff = lengths > _STIFF * np.median(lengths)
    long_part = _gram(flat[stiff].astype(float))
    flat[stiff] = 0
    return long_part + _gram(flat)


def _gram(rows: Array) -> Array:
    flat = rows.reshape(-1, rows.shape[-1])
    return flat.T @ flat
