"""The primal-dual Hessian of a zonotope tube, assembled with matrix products.

This is the only derivative that is written by hand, since CasADi's own is over ten times slower at 80 variables. With
X_k = L Fᵏ and Y_k = X_k G, and each kink replaced by its quadratic model, the Hessian has three parts:

1. the kinks, Σ (∂ℒ/∂a) d ∇y ∇yᵀ;
2. the 2-norms of the cost;
3. the products in L Fᵏ G, from one adjoint sweep.

All use dX_{k+1} = dX_k F + X_k dF for every variable at once. The second derivatives of F, G and L themselves are left
to the caller, who gets their adjoints. ℒ is the Lagrangian, and a name `on_x` stands for ∂ℒ/∂x.
"""

from typing import Any, NamedTuple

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


class Kinks(NamedTuple):
    """For each kink: its smoothed value, and the slope and the curvature of its quadratic model."""

    a: Array
    w: Array
    d: Array


class Curvature:
    """Computes the Hessian of weight · cost + multipliers · rows for one tube."""

    def __init__(self, plan: Plan, *, states: int) -> None:
        self._plan = plan
        self._groups = cost_groups(plan.loop.cost, plan.loop.horizon)
        self._timing = plan.layout.timing
        self._sweep = _Sweep(plan, states=states)
        of_cost = plan.directions.cost
        # From the directions to the cost's rows.
        self._pick = np.zeros((len(of_cost.index), plan.directions.matrix.shape[0]))
        self._pick[np.arange(len(of_cost.index)), of_cost.index] = of_cost.factor

    def __call__(
        self, *, flow: Flow, slopes: Flow, weight: float, multipliers: Array, kinks: Kinks
    ) -> tuple[Array, Flow]:
        """The Hessian, and ∂ℒ/∂(each matrix). `slopes` holds the matrices' derivatives, with the variables last."""
        centred = self._plan.layout.centred
        costed = self._plan.loop.horizon + 1
        pick = self._pick
        of_spans, of_middles = self._split(kinks, directions=len(flow.L))

        # Backwards: from the rows and the cost to each direction's radius and middle, and on to Y.
        on_radius, on_middle = self._pull_of_rows(multipliers, directions=len(flow.L))
        half_widths = _accumulated((of_spans.a @ self._timing.T)[:costed]) @ np.abs(pick).T
        on_radius[:costed] += self._norm_slopes(half_widths, weight) @ np.abs(pick)
        on_a = _shared_out(on_radius) @ self._timing
        on_y = on_a * of_spans.w
        on_targets = np.zeros(len(pick))
        if not centred:
            on_distances = self._norm_slopes(of_middles.a, weight)
            on_cost_middles = on_distances * of_middles.w
            on_targets = -on_cost_middles.sum(axis=0)
            on_middle[:costed] += on_cost_middles @ pick
            on_y = np.concatenate([on_y, _shared_out(on_middle)], axis=-1)

        # Single precision has a narrow range, so each variable is measured in units of its own effect.
        unit = _effect_of_variables(slopes)
        slopes = Flow._make(matrix / unit for matrix in slopes)
        swept = self._sweep(flow, slopes, on_y=on_y, stiffness=on_a * of_spans.d, w=of_spans.w)
        hessian = swept.hessian
        d_half_widths = np.abs(pick) @ _accumulated(swept.d_radius[:costed])
        self._add_norms(hessian, half_widths, d_half_widths, weight)
        if not centred:
            d_middles = pick @ (_accumulated(swept.d_middle[:costed]) + slopes.offset[:, 0]) - slopes.targets[:, 0]
            hessian += _gram(d_middles * np.sqrt(on_distances * of_middles.d)[..., None])
            self._add_norms(hessian, of_middles.a, d_middles * of_middles.w[..., None], weight)

        adjoints = Flow(F=swept.on_F, G=swept.on_G, L=swept.on_L, offset=on_middle.sum(axis=0), targets=on_targets)
        return hessian * unit * unit[:, None], adjoints

    def _split(self, kinks: Kinks, *, directions: int) -> tuple[Kinks, Kinks]:
        """The kinks of Y, by (step, direction, generator), and those of the cost's middles, by (step, row)."""
        plan = self._plan
        steps = plan.steps + 1
        in_y = steps * directions * plan.layout.zonotope
        of_spans = Kinks._make(array[:in_y].reshape(steps, directions, plan.layout.zonotope) for array in kinks)
        of_middles = Kinks._make(array[in_y:].reshape(plan.loop.horizon + 1, -1) for array in kinks)
        return of_spans, of_middles

    def _pull_of_rows(self, multipliers: Array, *, directions: int) -> tuple[Array, Array]:
        """The derivatives of multipliers · rows in the radius and in the middle, by (step, direction)."""
        limits = self._plan.directions.limits
        steps = self._plan.steps + 1
        cell = self._plan.directions.rows.step * directions + limits.index
        pulls = multipliers * limits.factor
        on_radius = np.bincount(cell, np.abs(pulls), steps * directions).astype(float)
        on_middle = np.bincount(cell, pulls, steps * directions).astype(float)
        return on_radius.reshape(steps, directions), on_middle.reshape(steps, directions)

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
        """The 2-norm of these rows at each step, with the same floor as in `smooth_cost`."""
        sizes = self._plan.scales.cost_rows[rows]
        return np.sqrt((lengths[:, rows] ** 2).sum(axis=1) + NORM_FLOOR**2 * (sizes @ sizes))


def _effect_of_variables(slopes: Flow) -> Array:
    """How far each variable moves F, G and L, or 1 if it moves none."""
    largest = [np.abs(matrix).max(axis=(0, 1), initial=0.0) for matrix in (slopes.F, slopes.G, slopes.L)]
    effect = np.sum(largest, axis=0)
    return np.where(effect == 0, 1.0, effect)


class _Swept(NamedTuple):
    """Parts 1 and 3 of the Hessian, the adjoints of F, G and L, and how each step moves the tube.

    `d_radius` and `d_middle` are laid out (step, direction, own step or lasting, variable).
    """

    hessian: Array
    on_F: Array
    on_G: Array
    on_L: Array
    d_radius: Array
    d_middle: Array


class _Sweep:
    """Carries dX through the steps, a chunk of them at a time, in buffers that every call uses again."""

    def __init__(self, plan: Plan, *, states: int) -> None:
        steps = plan.steps + 1
        directions = plan.directions.matrix.shape[0]
        variables = plan.loop.design.size
        entries_per_step = max(1, directions * states * variables)
        self._timing = plan.layout.timing
        self._type: Any = np.float32 if entries_per_step * steps >= _SINGLE_FROM else np.float64
        self._chunk = min(max(1, _CHUNK // entries_per_step), steps)
        # dX is laid out (step, direction, state, variable), so that each product below is a few large ones.
        self._dX: Array = np.empty((self._chunk + 1, directions, states, variables), self._type)
        self._dY = np.empty((self._chunk, directions, len(plan.layout.lasting), variables), self._type)
        self._carried = np.empty_like(self._dX[0])
        self._product = np.empty((states, states * variables), self._type)
        self._sums: Array = np.empty((steps, directions, 2 if plan.layout.centred else 4, variables), self._type)

    def __call__(self, flow: Flow, slopes: Flow, *, on_y: Array, stiffness: Array, w: Array) -> _Swept:
        """`stiffness` is (∂ℒ/∂a) d for each kink of Y, and `w` is its slope."""
        steps, directions, width = on_y.shape
        states, _, variables = slopes.G.shape
        X = _powers(flow.L, flow.F, steps)
        on_X = _adjoints(on_y @ flow.G.T, flow.F)
        on_F = X.reshape(-1, states).T @ on_X[1:].reshape(-1, states)
        on_G = X.reshape(-1, states).T @ on_y.reshape(-1, width)
        on_L = on_X[0]

        X, on_X, on_y = map(self._cast, (X, on_X, on_y))
        F_transposed, G_transposed = map(self._cast, (flow.F.T, flow.G.T))
        dF, dG, dL = map(self._cast, (slopes.F, slopes.G, slopes.L))
        summing = self._summing(w)
        root_stiffness = self._root_stiffness(stiffness)
        # Few columns of G depend on the design, and only those take part in the products with dG.
        moved = np.flatnonzero(dG.any(axis=(0, 2)))
        dG = dG.take(moved, axis=1)
        on_y = on_y.take(moved, axis=2)

        of_kinks = np.zeros((variables, variables))
        through_F = np.zeros_like(self._product)
        through_G = np.zeros((len(moved), states * variables), self._type)
        self._dX[0] = dL
        for first in range(0, steps, self._chunk):
            last = min(first + self._chunk, steps)
            X_rows = X[first:last].reshape(-1, states)
            dX = self._advance(last - first, X_rows, F_transposed, dF)
            dX_rows = dX[:-1].reshape(len(X_rows), -1)
            through_F += np.dot(on_X[first + 1 : last + 1].reshape(-1, states).T, dX_rows, out=self._product)

            dY = np.matmul(G_transposed, dX[:-1], out=self._dY[: last - first])
            if len(moved):
                through_G += on_y[first:last].reshape(-1, len(moved)).T @ dX_rows
                dY[:, :, moved] += (X_rows @ dG.reshape(states, -1)).reshape(len(dY), directions, len(moved), -1)
            np.matmul(summing[first:last], dY, out=self._sums[first:last])
            dY *= root_stiffness[first:last]
            of_kinks += _gram(dY) if self._type is np.float64 else _mixed_gram(dY)

            dX[0] = dX[-1]
            has_died_down = not X_rows.any() and np.abs(dX[0]).max(initial=0.0) < _NEGLIGIBLE
            if has_died_down:
                self._sums[last:] = 0
                break

        of_products = through_F.reshape(-1, variables).T @ dF.swapaxes(0, 1).reshape(-1, variables)
        of_products += through_G.reshape(-1, variables).T @ dG.swapaxes(0, 1).reshape(-1, variables)
        return _Swept(
            hessian=of_kinks + of_products + of_products.T,
            on_F=on_F,
            on_G=on_G,
            on_L=on_L,
            d_radius=self._sums[:, :, :2],
            d_middle=self._sums[:, :, 2:],
        )

    def _advance(self, steps: int, X_rows: Array, F_transposed: Array, dF: Array) -> Array:
        """dX over this many more steps, from the one that is first in the buffer."""
        dX = self._dX[: steps + 1]
        np.dot(X_rows, dF.reshape(len(dF), -1), out=dX[1:].reshape(len(X_rows), -1))
        for k in range(steps):
            dX[k + 1] += np.matmul(F_transposed, dX[k], out=self._carried)
        return dX

    def _summing(self, w: Array) -> Array:
        """For each step and direction, the matrix from dY to its share of d(radius) and, off centre, of d(middle)."""
        steps, directions, generators = w.shape
        width = self._dY.shape[2]
        summing = np.zeros((steps, directions, self._sums.shape[2], width))
        summing[:, :, :2, :generators] = w[:, :, None, :] * self._timing
        summing[:, :, 2:, generators:] = np.eye(width - generators)
        return self._cast(summing)

    def _root_stiffness(self, stiffness: Array) -> Array:
        """The factor on each row of dY whose Gram matrix is part 1. The centre's columns have no kink."""
        steps, directions, generators = stiffness.shape
        roots = np.zeros((steps, directions, self._dY.shape[2], 1))
        roots[:, :, :generators, 0] = np.sqrt(stiffness)
        return self._cast(roots)

    def _cast(self, array: Array) -> Array:
        if self._type is np.float64:
            return np.ascontiguousarray(array)
        return np.ascontiguousarray(np.where(np.abs(array) > _NEGLIGIBLE, array, 0.0), dtype=self._type)


def _powers(L: Array, F: Array, steps: int) -> Array:
    """L Fᵏ for each step, by doubling."""
    X = L[None]
    while len(X) < steps:
        X = np.concatenate([X, X[: steps - len(X)] @ F])
        F = F @ F
    return X


def _adjoints(pulls: Array, F: Array) -> Array:
    """M_k = pulls_k + M_{k+1} Fᵀ, by doubling, with a last row of zeros."""
    M = np.concatenate([pulls, np.zeros_like(pulls[:1])])
    shift = 1
    while shift < len(pulls):
        M[:-shift] += M[shift:] @ F.T
        shift *= 2
        F = F @ F
    return M


def _accumulated(pairs: Array) -> Array:
    """From (steps, directions, 2, …): what counts at its own step, plus the sum of what lasts from the steps before."""
    total = pairs[:, :, 0].astype(float)
    total[1:] += np.cumsum(pairs[:-1, :, 1], axis=0, dtype=float)
    return total


def _shared_out(on_total: Array) -> Array:
    """The adjoint of `_accumulated`."""
    pairs = np.zeros((*on_total.shape, 2))
    pairs[..., 0] = on_total
    pairs[:-1, :, 1] = np.cumsum(on_total[:0:-1], axis=0)[::-1]
    return pairs


def _mixed_gram(rows: Array) -> Array:
    """The Gram matrix of rows in single precision. The long ones are taken out and summed in double."""
    flat = rows.reshape(-1, rows.shape[-1])
    lengths = np.einsum("ij,ij->i", flat, flat)
    stiff = lengths > _STIFF * np.median(lengths)
    long_part = _gram(flat[stiff].astype(float))
    flat[stiff] = 0
    return long_part + _gram(flat)


def _gram(rows: Array) -> Array:
    """Σ r rᵀ over the vectors r along the last axis."""
    flat = rows.reshape(-1, rows.shape[-1])
    return flat.T @ flat
