"""The lean NumPy tube that one would write by hand for fmincon. It keeps the baseline a fair rival.

The checker's tube is general, and so spends more on overhead than on arithmetic when a plant is small. This one covers
the common case alone, and proves nothing.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import expm

from casccd.arrays import Array, Indices, distinct_rows, symbolic
from casccd.compiled import Compiled
from casccd.loop.closed_loop import Loop
from casccd.loop.kind import Kind
from casccd.modeling.plants import LinearPlant
from casccd.runs.cases import WorstCase
from casccd.symbolic.linear.bodies import body_of
from casccd.symbolic.tube import Scales, input_scales
from casccd.symbolic.tube_cost import cost_groups


def has_plain_tube(loop: Loop) -> bool:
    """A linear loop, checked at samples, whose sets are zonotopes and whose gain needs no Riccati equation.

    Its delays are whole, and its disturbances have no rate.
    """
    if loop.kind is not Kind.LINEAR or loop.between_samples or loop.law.riccati is not None:
        return False
    if loop.pace is not None or len(loop.line.phases) > 1:
        return False
    return all(body_of(of).norm == "sum" for of in (loop.region, loop.disturbance_set, loop.noise_set))


class _Matrices(NamedTuple):
    """The loop at one design, in scaled units.

    The columns of `held`, `update` and `watched` are z, the generators of w, and last the centre of w with the
    constant.
    """

    motion: Any
    """[A B E offset]. For a continuous plant, it is times dt and padded to the square whose exponential is the step."""
    held: Any
    """(x, u, v, 1), which `motion` acts on."""
    update: Any
    """The controller's next memory."""
    watched: Any
    """The directions that the limits and the cost need."""
    start: Any
    """The generators of R(0), then its centre."""
    targets: Any
    design_cost: Any


class PlainTube:
    """From a design to its cost, and the support value of each face at each step, like `Checker.measure`."""

    def __init__(self, loop: Loop, scales: Scales) -> None:
        assert isinstance(loop.plant, LinearPlant)
        directions, self._direction, self._factor = _distinct_directions(loop)
        matrices = _symbolic_matrices(loop, scales, directions)
        self._entries = Compiled([loop.design.symbols], [ca.densify(matrix.T) for matrix in matrices])
        self._shapes = [matrix.shape for matrix in matrices]
        self._states = loop.x.shape[0]
        self._faces = len(loop.faces)
        self._discrete = loop.plant.discrete
        self._horizon = loop.horizon
        self._groups = cost_groups(loop.cost, loop.horizon)

    def __call__(self, design: Array, steps: int, cases: Sequence[WorstCase] = ()) -> tuple[float, Array]:
        matrices = _Matrices._make(map(np.ndarray.reshape, self._entries(design), self._shapes))
        step = np.concatenate([self._plant_step(matrices.motion) @ matrices.held, matrices.update])
        middle, radius = _intervals(step, matrices.watched, matrices.start, steps)
        middle = middle[:, self._direction] * self._factor
        radius = radius[:, self._direction] * np.abs(self._factor)

        costed = np.s_[: self._horizon + 1, self._faces :]
        squares = np.stack([radius[costed], middle[costed] - matrices.targets.T]) ** 2
        tube_cost = sum((np.sqrt(squares[..., rows].sum(axis=-1)) @ weights).sum() for rows, weights in self._groups)
        return float(matrices.design_cost[0, 0] + tube_cost), (middle + radius)[:, : self._faces]

    def _plant_step(self, motion: Array) -> Array:
        """The next x, as rows over (x, u, v, 1)."""
        if self._discrete:
            return motion
        if not np.isfinite(motion).all():
            return np.full_like(motion[: self._states], np.nan)
        return expm(motion)[: self._states]


def _intervals(step: Array, watched: Array, start: Array, steps: int) -> tuple[Array, Array]:
    """The middle and the radius of the tube along each watched direction l, at steps 0 … `steps`."""
    order = len(start)
    F = step[:, :order].copy()
    inflow = step[:, order:]
    carried = np.empty((steps + 1, len(watched), order))  # l Fᵏ
    carried[0] = watched[:, :order]
    for now, following in pairwise(carried):
        np.dot(now, F, out=following)

    flat = carried.reshape(-1, order)
    free = (flat @ start).reshape(steps + 1, len(watched), start.shape[1])
    forced = (flat @ inflow).reshape(steps + 1, len(watched), inflow.shape[1])
    forced = np.concatenate([watched[None, :, order:], forced[:-1]])
    middle = free[..., -1] + forced[..., -1].cumsum(axis=0)
    radius = np.abs(free[..., :-1]).sum(axis=-1) + np.abs(forced[..., :-1]).sum(axis=-1).cumsum(axis=0)
    return middle, radius


def _distinct_directions(loop: Loop) -> tuple[ca.SX, Indices, Array]:
    """(directions, index, factor): the faces and then the cost's rows are each factor · directions[index]."""
    cost_rows = loop.cost.rows
    if isinstance(cost_rows, np.ndarray):
        basis, index, factor = distinct_rows(np.vstack([loop.faces.H, cost_rows]))
        return symbolic(basis), index, factor
    basis, index, factor = distinct_rows(loop.faces.H)
    index = np.append(index, len(basis) + np.arange(cost_rows.shape[0]))
    factor = np.append(factor, np.ones(cost_rows.shape[0]))
    return ca.vertcat(symbolic(basis), cost_rows), index, factor


def _symbolic_matrices(loop: Loop, scales: Scales, directions: ca.SX) -> _Matrices:
    states = loop.x.shape[0]
    memories = loop.memory.shape[0]
    columns = _columns(loop, scales)
    held_units = np.concatenate([scales.z[:states], input_scales(loop, scales), scales.w[: loop.v.shape[0]], [1.0]])
    per_memory = ca.diag(1 / scales.z[states:]) if memories else ca.SX(0, 0)

    region = body_of(loop.region)
    start_generators = ca.vertcat(region.columns, ca.SX(memories, region.columns.shape[1]))
    start_centre = ca.vertcat(region.center, symbolic(loop.memory_start))
    return _Matrices(
        motion=_motion(loop, held_units),
        held=ca.diag(1 / held_units) @ _held(loop) @ columns,
        update=per_memory @ symbolic(loop.affine(loop.update)) @ columns,
        watched=directions @ symbolic(loop.affine(loop.signals)) @ columns,
        start=ca.diag(1 / scales.z) @ ca.horzcat(start_generators, start_centre),
        targets=symbolic(loop.cost.targets),
        design_cost=symbolic(loop.cost.design),
    )


def _columns(loop: Loop, scales: Scales) -> ca.SX:
    """Columns over (z, w, 1): z in scaled units, the generators of w, and the centre of w with the constant."""
    v = body_of(loop.disturbance_set)
    noise = body_of(loop.noise_set)
    generators = ca.diagcat(v.columns, noise.columns)
    generators = ca.vertcat(generators, ca.SX(1, generators.shape[1]))
    centre = ca.vertcat(v.center, noise.center, 1)
    return ca.diagcat(ca.diag(scales.z), ca.horzcat(generators, centre))


def _held(loop: Loop) -> ca.SX:
    """(x, the input that the plant receives, v, 1), as rows over (z, w, 1)."""
    order = loop.z.shape[0]
    axes = ca.vertsplit(ca.SX.eye(order + loop.w.shape[0] + 1))
    x = axes[: loop.x.shape[0]]
    v = axes[order : order + loop.v.shape[0]]
    return ca.vertcat(*x, symbolic(loop.affine(loop.applied)), *v, axes[-1])


def _motion(loop: Loop, held_units: Array) -> ca.SX:
    plant = loop.plant
    assert isinstance(plant, LinearPlant)
    states = loop.x.shape[0]
    blocks = [symbolic(matrix) for matrix in (plant.A, plant.B, plant.E, plant.offset)]
    motion = ca.diag(1 / held_units[:states]) @ ca.horzcat(*blocks) @ ca.diag(held_units)
    if plant.discrete:
        return motion
    return ca.vertcat(motion * loop.dt, ca.SX(len(held_units) - states, len(held_units)))
