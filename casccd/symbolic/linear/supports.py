"""The generator recursion and its smoothed support functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casccd.loop.closed_loop import Loop
from casccd.symbolic.graph_tube import Smoother
from casccd.symbolic.linear.directions import Directions, Multiples
from casccd.symbolic.linear.flow import Flow, Layout
from casccd.symbolic.tube import Scales
from casccd.symbolic.tube_cost import smooth_cost


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """All that is fixed about one linear tube, whatever the design. Its limits hold up to step `steps`."""

    loop: Loop
    scales: Scales
    directions: Directions
    layout: Layout
    steps: int
    levels: Callable[[Any, int], tuple[Any, Any]] | None = None
    """The `paced.Levels` of the graph that is being built, if disturbances have a rate."""

    @property
    def watches_nothing(self) -> bool:
        """Whether neither a limit nor the cost depends on the tube."""
        return self.directions.matrix.shape[0] == 0

    @property
    def allowance(self) -> float:
        """The share of a row's smoothing that each of its kinks gets."""
        return 1 / self.layout.terms(self.steps)


class Intervals(NamedTuple):
    """A table of intervals with one column per step. `middle` is None if all are centred on zero."""

    middle: Any
    radius: Any


def extents(plan: Plan, flow: Flow, smoother: Smoother) -> Intervals:
    """The interval that the tube covers along each direction."""
    layout = plan.layout
    # One row for each column of G, and one column for each step and direction.
    spans = ca.densify(flow.G.T @ _orbit(flow.F.T, ca.densify(flow.L.T), plan.steps + 1))

    # Each of these is a pair of rows: what counts at its own step, and what counts at every later one.
    zeros = ca.MX(1, spans.shape[1])
    radius = [zeros, zeros]
    middle = [zeros, zeros] if layout.centred else [spans[-2, :], spans[-1, :]]
    if layout.zonotope:
        generators = spans if layout.centred else spans[: layout.zonotope, :]
        lengths = smoother.abs(generators, plan.allowance)
        radius = ca.vertsplit(ca.sparsify(ca.DM(layout.timing)) @ lengths)
    for norm, columns in layout.others:
        block = spans[columns, :].T
        when = 1 if layout.lasting[columns.start] else 0
        if norm == "euclidean":
            squares = smoother.abs(block, plan.allowance) ** 2
            radius[when] += ca.sqrt(ca.sum2(squares) + 1e-30).T
            continue
        if norm == "paced":
            assert plan.levels is not None
            up, down = plan.levels(block.T, flow.L.shape[0])
        else:
            up = smoother.largest(block, plan.allowance).T
            down = smoother.largest(-block, plan.allowance).T
        radius[when] += (up + down) / 2
        middle[when] += (up - down) / 2

    if layout.centred:
        return Intervals(None, _over_steps(*radius, steps=plan.steps))
    offsets = ca.repmat(flow.offset, 1, plan.steps + 1)
    return Intervals(_over_steps(*middle, steps=plan.steps) + offsets, _over_steps(*radius, steps=plan.steps))


def cost_boxes(plan: Plan, flow: Flow, tube: Intervals) -> Intervals:
    """The intervals of the cost's rows, less their targets, at steps 0 … N."""
    columns = plan.loop.horizon + 1
    pick = _selection(plan.directions.cost, tube.radius.shape[0])
    radius = ca.fabs(pick) @ tube.radius[:, :columns]
    if tube.middle is None:
        return Intervals(None, radius)
    return Intervals(pick @ tube.middle[:, :columns] - ca.repmat(flow.targets, 1, columns), radius)


def limit_rows(plan: Plan, tube: Intervals) -> Any:
    """The support value of each constraint row's face at that row's step."""
    limits = plan.directions.limits
    cell = plan.directions.rows.step * tube.radius.shape[0] + limits.index
    pick = _selection(Multiples(cell, limits.factor), tube.radius.numel())
    supports = ca.fabs(pick) @ ca.vec(tube.radius)
    return supports if tube.middle is None else supports + pick @ ca.vec(tube.middle)


def cost_and_rows(plan: Plan, flow: Flow, smoother: Smoother) -> tuple[Any, Any]:
    """The graphs of one tube's cost and of its constraint rows."""
    tube = extents(plan, flow, smoother)
    boxes = cost_boxes(plan, flow, tube)
    cost = smooth_cost(plan.loop.cost, plan.scales, smoother, boxes.middle, boxes.radius)
    return cost, limit_rows(plan, tube)


def _selection(multiples: Multiples, columns: int) -> ca.DM:
    """The sparse matrix that takes each quantity from its direction."""
    order = np.argsort(multiples.index, kind="stable")
    column_starts = np.searchsorted(multiples.index[order], np.arange(columns + 1))
    pattern = ca.Sparsity(len(order), columns, column_starts.tolist(), order.tolist())
    return ca.DM(pattern, multiples.factor[order].tolist())


def _orbit(F: Any, columns: Any, count: int) -> Any:
    """[C, F C, F² C, …] with `count` blocks, by doubling."""
    wanted = count * columns.shape[1]
    power = F
    while columns.shape[1] < wanted:
        missing = wanted - columns.shape[1]
        sources = columns if missing >= columns.shape[1] else columns[:, :missing]
        columns = ca.horzcat(columns, power @ sources)
        power = power @ power
    return columns


def _over_steps(now: Any, lasting: Any, *, steps: int) -> Any:
    """Directions × steps: what counts `now`, plus the sum of what is `lasting` from the steps before."""
    directions = now.numel() // (steps + 1)
    now = ca.reshape(ca.densify(now), directions, steps + 1)
    lasting = ca.reshape(ca.densify(lasting), directions, steps + 1)
    return now + ca.horzcat(ca.MX(directions, 1), running_sums(lasting[:, :-1]))


def running_sums(table: Any) -> Any:
    """Sums along each row, from those of neighbouring pairs: linear work in few nodes, which are slow to build."""
    rows, columns = table.shape
    if columns == 1:
        return table
    even = ca.horzcat(table, type(table).zeros(rows, columns % 2))
    first, second = ca.vertsplit(ca.reshape(even, 2 * rows, -1), rows)
    through_second = running_sums(first + second)
    through_first = through_second - second
    return ca.reshape(ca.vertcat(through_first, through_second), rows, -1)[:, :columns]
