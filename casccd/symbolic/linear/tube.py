"""Builds the smooth tube of a linear loop."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array
from casccd.capacity import MAX_SEARCH_TERMS, require_at_most
from casccd.loop.closed_loop import Loop
from casccd.modeling.plants import LinearPlant
from casccd.modeling.symbols import typical_values
from casccd.runs.cases import WorstCase
from casccd.symbolic.graph_tube import GraphTube, Smoother
from casccd.symbolic.linear.decay import WithDecay
from casccd.symbolic.linear.directions import choose_directions
from casccd.symbolic.linear.flow import Flow, build_flow
from casccd.symbolic.linear.paced import Levels, Refitted
from casccd.symbolic.linear.supports import Intervals, Plan, cost_and_rows, cost_boxes, extents, limit_rows
from casccd.symbolic.linear.zonotope_tube import ZonotopeTube
from casccd.symbolic.tube import Rows, Scales, SmoothTube
from casccd.symbolic.tube_cost import smooth_cost
from casccd.symbolic.zoh import fastest_rate

# Radians per part of a step, and the range of parts. The checker measures what the nodes miss, and the search
# tightens by that.
_PHASE = 0.15
_FEWEST_PARTS, _MOST_PARTS = 4, 12
# The share of each limit left free for a proof that is an enclosure: less would only make the proof slow.
_ENCLOSURE_BACKOFF = 1e-4


def linear_tube(loop: Loop, scales: Scales, steps: int, cases: Sequence[WorstCase] = ()) -> SmoothTube:
    """The tube with limits up to `steps`. With uncertain parameters, it is the union of the tubes at `cases`."""
    plan, flow = plan_tube(loop, scales, steps, copies=max(len(cases), 1))
    parameters = [case.parameters for case in cases] or [loop.uncertain.middle]
    backoff = _ENCLOSURE_BACKOFF if loop.between_samples or loop.uncertain else 0.0
    tube: SmoothTube
    if loop.pace is not None and loop.pace.drifts:
        tube = Refitted(lambda anchor: graph_tube(plan, flow, parameters, backoff, anchor), typical_values(loop.design))
    elif plan.layout.others or loop.uncertain or plan.watches_nothing:
        tube = graph_tube(plan, flow, parameters, backoff)
    else:
        tube = ZonotopeTube(plan, flow, backoff)
    proved_by_tail = steps > loop.horizon
    return WithDecay(tube, plan, flow, parameters) if proved_by_tail else tube


def plan_tube(loop: Loop, scales: Scales, steps: int, copies: int = 1) -> tuple[Plan, ca.Function]:
    """The fixed parts of a tube, and the function of its `Flow`. Refuses if `copies` of it would be too large."""
    parts = _parts_per_step(loop)
    directions = choose_directions(loop, scales, steps, parts)
    intervals = copies * (steps + 1) * directions.matrix.shape[0]
    _require_capacity(intervals * loop.z.shape[0])
    flow, layout = build_flow(loop, scales, directions, parts)
    _require_capacity(intervals * len(layout.lasting))
    return Plan(loop=loop, scales=scales, directions=directions, layout=layout, steps=steps), flow


def graph_tube(
    plan: Plan, flow: ca.Function, parameters: Sequence[Array], backoff: float = 0.0, anchor: Array | None = None
) -> GraphTube:
    """The tube for any sets and any number of parameter values, with every derivative by CasADi.

    What disturbances with a rate add to it is exact at the design `anchor`.
    """
    loop = plan.loop
    anchor = typical_values(loop.design) if anchor is None else anchor

    def build(design: Any, smoother: Smoother) -> tuple[Any, Any]:
        if plan.watches_nothing:
            return ca.MX(0), ca.MX(0, 1)
        flows = [Flow(*flow(design, values)) for values in parameters]
        levels = None if loop.pace is None else Levels(loop, design, anchor, smoother, plan.allowance)
        fitted = dataclasses.replace(plan, levels=levels)
        if len(flows) == 1:
            return cost_and_rows(fitted, flows[0], smoother)
        return _union(fitted, flows, smoother)

    rows = plan.directions.rows
    rows_of_all = Rows(np.tile(rows.face, len(parameters)), np.tile(rows.step, len(parameters)))
    return GraphTube(build, plan.loop.design.size, rows_of_all, backoff)


def _parts_per_step(loop: Loop) -> int:
    """Limits between samples are watched at the ends of this many equal parts of each step."""
    if not loop.between_samples:
        return 1
    assert isinstance(loop.plant, LinearPlant)
    radians = fastest_rate(loop, loop.plant.A) * loop.dt
    return int(np.clip(np.ceil(radians / _PHASE), _FEWEST_PARTS, _MOST_PARTS))


def _require_capacity(terms: int) -> None:
    what = "The search's steps × directions × generators"
    require_at_most(terms, MAX_SEARCH_TERMS, what, "Shorten the horizon, or limit fewer signals.")


def _union(plan: Plan, flows: Sequence[Flow], smoother: Smoother) -> tuple[Any, Any]:
    """The cost of the box around all the tubes, and every tube's rows."""
    tubes = [extents(plan, flow, smoother) for flow in flows]
    boxes = [cost_boxes(plan, flow, tube) for flow, tube in zip(flows, tubes, strict=True)]
    hull = _hull(plan, boxes, smoother)
    cost = smooth_cost(plan.loop.cost, plan.scales, smoother, hull.middle, hull.radius)
    return cost, ca.vertcat(*(limit_rows(plan, tube) for tube in tubes))


def _hull(plan: Plan, boxes: Sequence[Intervals], smoother: Smoother) -> Intervals:
    """The smoothed box around these boxes of the cost's rows, at each step."""
    rows, steps = boxes[0].radius.shape
    allowance = np.tile(plan.scales.cost_rows, steps)[:, None]

    def largest(tables: list[Any]) -> Any:
        side_by_side = ca.horzcat(*map(ca.vec, tables))
        return ca.reshape(smoother.largest(side_by_side, allowance), rows, steps)

    if plan.layout.centred:
        return Intervals(None, largest([box.radius for box in boxes]))
    up = largest([box.radius + box.middle for box in boxes])
    down = largest([box.radius - box.middle for box in boxes])
    return Intervals((up - down) / 2, (up + down) / 2)
