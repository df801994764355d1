"""The generator recursion and its smoothed support functions."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from casccd.loop.closed_loop import Loop
from casccd.symbolic.graph_tube import Smoother
from casccd.symbolic.linear.directions import Directions, Use
from casccd.symbolic.linear.flow import Flow, Layout
from casccd.symbolic.tube import Scales
from casccd.symbolic.tube_cost import smooth_cost


@dataclass(frozen=True, eq=False)
class Plan:
    """All that is fixed about one linear tube."""

    loop: Loop
    scales: Scales
    directions: Directions
    layout: Layout
    steps: int

    @property
    def allowance(self) -> float:
        return 1 / self.layout.terms(self.steps)


def extents(plan: Plan, flow: Flow, smoother: Smoother) -> tuple[Any, Any]:
    """The middle and the radius of the tube along each direction, with one column per step. A centred one has None."""
    layout, count, steps = plan.layout, flow.L.shape[0], plan.steps
    spans = ca.densify(flow.G.T @ _orbit(flow.F.T, ca.densify(flow.L.T), steps + 1))

    def over_steps(now: Any, lasting: Any) -> Any:
        now, lasting = (ca.reshape(ca.densify(row), count, steps + 1) for row in (now, lasting))
        return now + ca.horzcat(ca.MX(count, 1), _running_sums(lasting[:, :-1]))

    none = ca.MX(1, spans.shape[1])
    radius, middle = [none, none], [none, none] if layout.centred else [spans[-2, :], spans[-1, :]]
    if layout.zonotope:
        lengths = smoother.abs(spans if layout.centred else spans[: layout.zonotope, :], plan.allowance)
        lasting = layout.lasting[: layout.zonotope]
        radius = ca.vertsplit(ca.sparsify(ca.DM(np.array([~lasting, lasting], dtype=float))) @ lengths)
    for norm, columns in layout.others:
        block, when = spans[columns, :].T, int(layout.lasting[columns.start])
        if norm == "euclidean":
            radius[when] = radius[when] + ca.sqrt(ca.sum2(smoother.abs(block, plan.allowance) ** 2) + 1e-30).T
        else:
            up, down = (smoother.largest(side, plan.allowance).T for side in (block, -block))
            radius[when], middle[when] = radius[when] + (up + down) / 2, middle[when] + (up - down) / 2
    return None if layout.centred else over_steps(*middle) + ca.repmat(flow.offset, 1, steps + 1), over_steps(*radius)


def cost_boxes(plan: Plan, flow: Flow, middle: Any, radius: Any) -> tuple[Any, Any]:
    """The middle and the radius of the cost's rows, less their targets, at steps 0 … N."""
    columns, pick = plan.loop.horizon + 1, selection(plan.directions.cost, radius.shape[0])
    if middle is not None:
        middle = pick @ middle[:, :columns] - ca.repmat(flow.targets, 1, columns)
    return middle, ca.fabs(pick) @ radius[:, :columns]


def limit_rows(plan: Plan, middle: Any, radius: Any) -> Any:
    limits = plan.directions.limits
    pick = selection(Use(plan.directions.rows.step * radius.shape[0] + limits.index, limits.factor), radius.numel())
    return ca.fabs(pick) @ ca.vec(radius) + (0 if middle is None else pick @ ca.vec(middle))


def cost_and_rows(plan: Plan, flow: Flow, smoother: Smoother) -> tuple[Any, Any]:
    middle, radius = extents(plan, flow, smoother)
    cost = smooth_cost(plan.loop.cost, plan.scales, smoother, *cost_boxes(plan, flow, middle, radius))
    return cost, limit_rows(plan, middle, radius)


def selection(use: Use, columns: int) -> ca.DM:
    """The sparse matrix that takes each quantity from its direction."""
    order = np.argsort(use.index, kind="stable")
    starts = np.searchsorted(use.index[order], np.arange(columns + 1))
    return ca.DM(ca.Sparsity(len(order), columns, starts.tolist(), order.tolist()), use.factor[order].tolist())


def _orbit(F: Any, columns: Any, count: int) -> Any:
    """[C, F C, F² C, …] with `count` blocks, by doubling."""
    width = columns.shape[1]
    while (have := columns.shape[1]) < count * width:
        needed = columns if 2 * have <= count * width else columns[:, : count * width - have]
        columns, F = ca.horzcat(columns, F @ needed), F @ F
    return columns


def _running_sums(table: Any) -> Any:
    """Sums along each row, from those of neighbouring pairs: linear work in few nodes, which are slow to build."""
    rows, columns = table.shape
    if columns == 1:
        return table
    even = ca.horzcat(table, ca.MX.zeros(rows, columns % 2))
    first, second = ca.vertsplit(ca.reshape(even, 2 * rows, -1), rows)
    through_second = _running_sums(first + second)
    return ca.reshape(ca.vertcat(through_second - second, through_second), rows, -1)[:, :columns]
