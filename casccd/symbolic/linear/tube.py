"""Builds the smooth tube of a linear loop."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array
from casccd.capacity import MAX_SEARCH_TERMS, require_at_most
from casccd.loop.closed_loop import Loop
from casccd.modeling.plants import LinearPlant
from casccd.runs.cases import WorstCase
from casccd.symbolic.graph_tube import GraphTube, Smoother
from casccd.symbolic.linear.decay import WithDecay
from casccd.symbolic.linear.directions import choose_directions
from casccd.symbolic.linear.flow import Flow, build_flow
from casccd.symbolic.linear.supports import Plan, cost_and_rows, cost_boxes, extents, limit_rows
from casccd.symbolic.linear.zonotope_tube import ZonotopeTube
from casccd.symbolic.tube import Rows, Scales, SmoothTube
from casccd.symbolic.tube_cost import smooth_cost
from casccd.symbolic.zoh import fastest_rate

# Radians per part of a step, and the range of parts. The checker measures what the nodes miss, and the search
# tightens by that.
_PHASE, _FEWEST_PARTS, _MOST_PARTS = 0.15, 4, 12
# The share of each limit left free for a proof that is an enclosure: less would only make the proof slow.
_ENCLOSURE_BACKOFF = 1e-4


def linear_tube(loop: Loop, scales: Scales, steps: int, cases: Sequence[WorstCase] = ()) -> SmoothTube:
    """The tube with limits up to `steps`. With uncertain parameters, it is the union of the tubes at `cases`."""
    plan, flow = plan_tube(loop, scales, steps, max(len(cases), 1))
    parameters = [case.parameters for case in cases] or [loop.uncertain.middle]
    backoff = _ENCLOSURE_BACKOFF if loop.between_samples or loop.uncertain else 0.0
    tube: SmoothTube
    if plan.layout.others or loop.uncertain or not flow.size1_out(2):
        tube = graph_tube(plan, flow, parameters, backoff)
    else:
        tube = ZonotopeTube(plan, flow, backoff)
    return WithDecay(tube, plan, flow, parameters) if steps > loop.horizon else tube


def plan_tube(loop: Loop, scales: Scales, steps: int, copies: int = 1) -> tuple[Plan, ca.Function]:
    parts = 1
    if loop.between_samples:
        assert isinstance(loop.plant, LinearPlant)
        parts = int(np.clip(np.ceil(fastest_rate(loop, loop.plant.A) * loop.dt / _PHASE), _FEWEST_PARTS, _MOST_PARTS))
    directions = choose_directions(loop, scales, steps, parts)
    size = copies * (steps + 1) * directions.matrix.shape[0]
    what, advice = "The search's steps × directions × generators", "Shorten the horizon, or limit fewer signals."
    require_at_most(size * loop.z.shape[0], MAX_SEARCH_TERMS, what, advice)
    flow, layout = build_flow(loop, scales, directions, parts)
    require_at_most(size * len(layout.lasting), MAX_SEARCH_TERMS, what, advice)
    return Plan(loop, scales, directions, layout, steps), flow


def graph_tube(plan: Plan, flow: ca.Function, parameters: Sequence[Array], backoff: float = 0.0) -> GraphTube:
    """The tube for any sets and any number of parameter values, with every derivative by CasADi."""

    def build(design: Any, smoother: Smoother) -> tuple[Any, Any]:
        flows = [Flow(*flow(design, values)) for values in parameters]
        if not flow.size1_out(2):
            return ca.MX(0), ca.MX(0, 1)
        return cost_and_rows(plan, flows[0], smoother) if len(flows) == 1 else _union(plan, flows, smoother)

    rows, copies = plan.directions.rows, len(parameters)
    return GraphTube(build, flow.size1_in(0), Rows(np.tile(rows.face, copies), np.tile(rows.step, copies)), backoff)


def _union(plan: Plan, flows: Sequence[Flow], smoother: Smoother) -> tuple[Any, Any]:
    """Every tube's rows, and the cost of the box around all of them."""
    spans = [extents(plan, flow, smoother) for flow in flows]
    boxes = [cost_boxes(plan, flow, *span) for flow, span in zip(flows, spans, strict=True)]
    shape = boxes[0][1].shape
    allowance = np.tile(plan.scales.cost_rows, shape[1])[:, None]

    def largest(tables: list[Any]) -> Any:
        return ca.reshape(smoother.largest(ca.horzcat(*map(ca.vec, tables)), allowance), *shape)

    if plan.layout.centred:
        middle, radius = None, largest([radius for _, radius in boxes])
    else:
        up, down = (largest([radius + sign * middle for middle, radius in boxes]) for sign in (1, -1))
        middle, radius = (up - down) / 2, (up + down) / 2
    cost = smooth_cost(plan.loop.cost, plan.scales, smoother, middle, radius)
    return cost, ca.vertcat(*(limit_rows(plan, *span) for span in spans))
