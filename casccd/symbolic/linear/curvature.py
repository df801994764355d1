"""The primal-dual Hessian of a zonotope tube, assembled with matrix products.

This is the only derivative that is written by hand, since CasADi's own is over ten times slower at 80 variables. With
X_k = L Fᵏ and Y_k = X_k G, and each kink replaced by its quadratic model, the Hessian has three parts:

1. the kinks, Σ (∂ℒ/∂a) d ∇y ∇yᵀ;
2. the 2-norms of the cost;
3. the products in L Fᵏ G, from one adjoint sweep.

Both 1 and 3 use dX_{k+1} = dX_k F + X_k dF for all variables at once. The second derivatives of F, G and L themselves
are left to the caller, who gets their adjoints.
"""

import numpy as np

from casccd.arrays import Array
from casccd.symbolic.linear.flow import Flow
from casccd.symbolic.linear.supports import Plan
from casccd.symbolic.tube_cost import NORM_FLOOR, cost_groups

# Entries of dX handled at once: enough steps to hide Python's overhead, and few enough to stay in the cache.
_CHUNK = 60_000


class Curvature:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._horizon = plan, plan.problem._steps
        self._groups = cost_groups(plan.problem._loop.cost, self._horizon)
        use, count = plan.directions.cost, plan.directions.matrix.shape[0]
        self._pick = np.zeros((len(use.index), count))
        self._pick[np.arange(len(use.index)), use.index] = use.factor
        self._when = np.array([~plan.layout.lasting, plan.layout.lasting], dtype=float)

    def __call__(
        self, flow: Flow, slopes: Flow, weight: float, multipliers: Array, y: Array, a: Array, w: Array, d: Array
    ) -> tuple[Array, Flow]:
        """The Hessian, and ∂ℒ/∂(each matrix). `slopes` holds the matrices' derivatives, with the variables last."""
        plan, layout, costed = self._plan, self._plan.layout, self._horizon + 1
        shape = plan.steps + 1, flow.L.shape[0], layout.zonotope
        split = int(np.prod(shape))
        a_span, w_span, d_span = (array[:split].reshape(shape) for array in (a, w, d))
        a_middle, w_middle, d_middle = (array[split:].reshape(costed, -1) for array in (a, w, d))

        # How the Lagrangian depends on each direction's radius and middle, at each step.
        limits, at = plan.directions.limits, (plan.directions.rows.step, plan.directions.limits.index)
        on_radius, on_middle = np.zeros(shape[:2]), np.zeros(shape[:2])
        active = np.flatnonzero(multipliers)
        at = at[0][active], at[1][active]
        np.add.at(on_radius, at, (multipliers * np.abs(limits.factor))[active])
        np.add.at(on_middle, at, (multipliers * limits.factor)[active])
        radius = _accumulated(np.moveaxis(a_span @ self._when[:, : layout.zonotope].T, -1, 0))
        half_widths = radius[:costed] @ np.abs(self._pick).T
        on_radius[:costed] += self._norm_slopes(half_widths, weight) @ np.abs(self._pick)
        on_targets = np.zeros(len(self._pick))
        if not layout.centred:
            on_length = self._norm_slopes(a_middle, weight)
            on_middle[:costed] += (on_length * w_middle) @ self._pick
            on_targets = -(on_length * w_middle).sum(axis=0)

        on_a = _shared_out(on_radius) @ self._when[:, : layout.zonotope]
        on_y, rate = on_a * w_span, w_span
        if not layout.centred:
            on_y = np.concatenate([on_y, _shared_out(on_middle)], axis=-1)
        hessian, d_radius, d_middle_of, adjoints = self._sweep(flow, slopes, on_y, on_a * d_span, rate)

        self._add_norms(hessian, half_widths, np.abs(self._pick) @ d_radius[:costed], weight)
        if not layout.centred:
            moves = self._pick @ (d_middle_of[:costed] + slopes.offset[:, 0]) - slopes.targets[:, 0]
            hessian += _gram(moves * np.sqrt(on_length * d_middle)[..., None])
            self._add_norms(hessian, a_middle, moves * w_middle[..., None], weight)
        return hessian, Flow(*adjoints, on_middle.sum(axis=0), on_targets)

    def _norm_slopes(self, lengths: Array, weight: float) -> Array:
        """∂(weight · cost)/∂lengths."""
        slopes = np.zeros_like(lengths)
        for rows, weights in self._groups:
            slopes[:, rows] = lengths[:, rows] * (weight * weights / self._norms(lengths, rows))[:, None]
        return slopes

    def _add_norms(self, hessian: Array, lengths: Array, moves: Array, weight: float) -> None:
        """∇²‖h‖ = (I − ĥ ĥᵀ) / ‖h‖, carried through dh = `moves`."""
        for rows, weights in self._groups:
            norms = self._norms(lengths, rows)
            unit = (lengths[:, rows] / norms[:, None])[..., None]
            across = moves[:, rows] - unit * (unit * moves[:, rows]).sum(axis=1, keepdims=True)
            hessian += _gram(across * np.sqrt(weight * weights / norms)[:, None, None])

    def _norms(self, lengths: Array, rows: slice) -> Array:
        floor = NORM_FLOOR * np.linalg.norm(self._plan.scales.cost_rows[rows])
        return np.sqrt((lengths[:, rows] ** 2).sum(axis=1) + floor**2)

    def _sweep(
        self, flow: Flow, slopes: Flow, on_y: Array, stiffness: Array, rate: Array
    ) -> tuple[Array, Array, Array, tuple[Array, Array, Array]]:
        """Parts 1 and 3, the derivatives of each radius and middle, and the adjoints of F, G and L."""
        F, G, L = flow[:3]
        steps, count, kinked = stiffness.shape
        size, width, variables = slopes.G.shape
        X, M = np.empty((steps, count, size)), np.zeros((steps + 1, count, size))
        X[0], M[:-1] = L, on_y @ G.T
        for k in range(1, steps):
            np.dot(X[k - 1], F, out=X[k])
            M[steps - 1 - k] += M[steps - k] @ F.T

        # dX is laid out (direction, state, variable), so that every product below is a few large ones.
        dF, dG = np.ascontiguousarray(slopes.F).reshape(size, -1), np.ascontiguousarray(slopes.G).reshape(size, -1)
        G_varies = dG.any()
        summing = (rate[:, :, None, :] * self._when[:, :kinked]), np.sqrt(stiffness)[..., None]
        hessian, through_F, through_G = (
            np.zeros((variables,) * 2),
            np.zeros((size, size * variables)),
            np.zeros((width, size * variables)),
        )
        d_radius, d_middle = np.zeros((2, steps, count, variables)), np.zeros((2, steps, count, variables))
        chunk, upcoming = max(1, _CHUNK // (count * size * variables)), slopes.L
        for first in range(0, steps, chunk):
            now = slice(first, min(first + chunk, steps))
            rows = X[now].reshape(-1, size)
            dX = np.empty((now.stop - first + 1, count, size, variables))
            dX[0] = upcoming
            np.dot(rows, dF, out=dX[1:].reshape(len(rows), -1))
            for k in range(1, len(dX)):
                dX[k] += F.T @ dX[k - 1]
            dX, upcoming = dX[:-1], dX[-1]
            flat = dX.reshape(len(rows), -1)
            through_F += M[first + 1 : now.stop + 1].reshape(-1, size).T @ flat
            dY = G.T @ dX
            if G_varies:
                through_G += on_y[now].reshape(-1, width).T @ flat
                dY += (rows @ dG).reshape(dY.shape)
            d_radius[:, now] = np.moveaxis(summing[0][now] @ dY[:, :, :kinked], 2, 0)
            if width > kinked:
                d_middle[:, now] = np.moveaxis(dY[:, :, kinked:], 2, 0)
            hessian += _gram(dY[:, :, :kinked] * summing[1][now])

        products = through_F.reshape(-1, variables).T @ slopes.F.swapaxes(0, 1).reshape(-1, variables)
        products += through_G.reshape(-1, variables).T @ slopes.G.swapaxes(0, 1).reshape(-1, variables)
        rows = X.reshape(-1, size).T
        adjoints = rows @ M[1:].reshape(-1, size), rows @ on_y.reshape(-1, width), M[0]
        return hessian + products + products.T, _accumulated(d_radius), _accumulated(d_middle), adjoints


def _accumulated(pair: Array) -> Array:
    """What counts at its own step, plus the sum of what lasts from the steps before."""
    total = pair[0].copy()
    total[1:] += np.cumsum(pair[1, :-1], axis=0)
    return total


def _shared_out(on_total: Array) -> Array:
    """The adjoint of `_accumulated`, with the pair on the last axis."""
    later = np.zeros_like(on_total)
    later[:-1] = np.cumsum(on_total[:0:-1], axis=0)[::-1]
    return np.stack([on_total, later], axis=-1)


def _gram(rows: Array) -> Array:
    flat = rows.reshape(-1, rows.shape[-1])
    return flat.T @ flat
