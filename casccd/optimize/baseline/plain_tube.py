"""The lean NumPy tube that one would write by hand for fmincon. It keeps the baseline a fair rival.

The checker's tube is general, and so spends more on overhead than on arithmetic when a plant is small. This one covers
the common case alone, and proves nothing.
"""

from collections.abc import Sequence
from itertools import pairwise

import casadi as ca
import numpy as np
from scipy.linalg import expm

from casccd.arrays import Array, distinct_rows, symbolic
from casccd.compiled import Compiled
from casccd.loop.closed_loop import Loop
from casccd.loop.kind import Kind
from casccd.modeling.plants import LinearPlant
from casccd.runs.cases import WorstCase
from casccd.symbolic.linear.bodies import body_of
from casccd.symbolic.tube import Scales
from casccd.symbolic.tube_cost import cost_groups


def has_plain_tube(loop: Loop) -> bool:
    """A linear loop, checked at samples, whose sets are zonotopes and whose gain needs no Riccati equation."""
    simple = loop.kind is Kind.LINEAR and not loop.between_samples and loop.law.riccati is None
    return simple and all(body_of(of).norm == "sum" for of in (loop.region, loop.disturbance_set, loop.noise_set))


class PlainTube:
    """Calls like `Checker.measure`."""

    def __init__(self, loop: Loop, scales: Scales) -> None:
        plant = loop.plant
        assert isinstance(plant, LinearPlant)
        size, order, inputs = loop.x.shape[0], loop.z.shape[0], loop.u.shape[0]
        region, v, noise = (body_of(of) for of in (loop.region, loop.disturbance_set, loop.noise_set))
        # Columns over (z, w, 1): z in scaled units, the generators of w, and the centre of w with the constant.
        centre = ca.vertcat(v.center, noise.center, 1)
        generators = ca.vertcat(
            ca.diagcat(v.columns, noise.columns), ca.SX(1, v.columns.shape[1] + noise.columns.shape[1])
        )
        columns = ca.diagcat(ca.diag(scales.z), ca.horzcat(generators, centre))

        axes, units = (
            ca.SX.eye(columns.shape[0]),
            np.concatenate(
                [scales.z[:size], scales.signals[size : size + inputs], scales.w[: v.center.shape[0]], [1.0]]
            ),
        )
        held = ca.vertcat(
            axes[:size, :],
            symbolic(loop.affine(loop.applied)),
            *ca.vertsplit(axes)[order : order + v.center.shape[0]],
            axes[-1, :],
        )
        motion = (
            ca.diag(1 / units[:size])
            @ ca.horzcat(*map(symbolic, (plant.A, plant.B, plant.E, plant.offset)))
            @ ca.diag(units)
        )
        fixed = isinstance(loop.cost.rows, np.ndarray)
        basis, index, factor = distinct_rows(np.vstack([loop.faces.H, loop.cost.rows]) if fixed else loop.faces.H)
        extra = 0 if fixed else loop.cost.rows.shape[0]
        self._index, self._factor = np.append(index, len(basis) + np.arange(extra)), np.append(factor, np.ones(extra))
        directions = symbolic(basis) if fixed else ca.vertcat(symbolic(basis), loop.cost.rows)
        start = ca.horzcat(
            ca.vertcat(region.columns, ca.SX(order - size, region.columns.shape[1])),
            ca.vertcat(region.center, symbolic(loop.memory_start)),
        )
        matrices = [
            motion if plant.discrete else ca.vertcat(motion * loop.dt, ca.SX(len(units) - size, len(units))),
            ca.diag(1 / units) @ held @ columns,
            (ca.diag(1 / scales.z[size:]) if order > size else ca.SX(0, 0))
            @ symbolic(loop.affine(loop.update))
            @ columns,
            directions @ symbolic(loop.affine(loop.signals)) @ columns,
            ca.diag(1 / scales.z) @ start,
            symbolic(loop.cost.targets),
            symbolic(loop.cost.design),
        ]
        self._matrices = Compiled([loop.design.symbols], [ca.densify(matrix.T) for matrix in matrices])
        self._shapes = [matrix.shape for matrix in matrices]
        self._size, self._faces, self._discrete = size, len(loop.faces), plant.discrete
        self._costed, self._groups = loop.horizon + 1, cost_groups(loop.cost, loop.horizon)

    def __call__(self, design: Array, steps: int, cases: Sequence[WorstCase] = ()) -> tuple[float, Array]:
        motion, held, update, rows, start, targets, cost = map(np.ndarray.reshape, self._matrices(design), self._shapes)
        if not self._discrete:
            motion = expm(motion)[: self._size] if np.isfinite(motion).all() else motion[: self._size] * np.nan
        step, order = np.concatenate([motion @ held, update]), len(start)
        F, X = step[:, :order].copy(), np.empty((steps + 1, len(rows), order))
        X[0] = rows[:, :order]
        for now, then in pairwise(X):
            np.dot(now, F, out=then)
        flat = X.reshape(-1, order)
        free, forced = (
            (flat @ start).reshape(*X.shape[:2], start.shape[1]),
            (flat @ step[:, order:]).reshape(*X.shape[:2], step.shape[1] - order),
        )
        forced = np.concatenate([rows[None, :, order:], forced[:-1]])
        radius = np.abs(free[..., :-1]).sum(axis=-1) + np.abs(forced[..., :-1]).sum(axis=-1).cumsum(axis=0)
        middle = (free[..., -1] + forced[..., -1].cumsum(axis=0))[:, self._index] * self._factor
        radius = radius[:, self._index] * np.abs(self._factor)
        boxes = (
            np.stack([radius[: self._costed, self._faces :], middle[: self._costed, self._faces :] - targets.T]) ** 2
        )
        total = sum((np.sqrt(boxes[..., group].sum(axis=-1)) @ weights).sum() for group, weights in self._groups)
        return float(cost[0, 0] + total), (middle + radius)[:, : self._faces]
