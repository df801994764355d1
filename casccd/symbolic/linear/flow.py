"""A linear loop as the matrices of its generator recursion, in scaled units.

Along the directions L, step k of the tube is spanned by L Fᵏ G. A column of G counts at its own step, as those of
R(0) do, or at every later one, as those of the disturbance do.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casccd.arrays import Array, Indices, Mask, symbolic
from casccd.loop.closed_loop import Loop
from casccd.modeling.plants import LinearPlant
from casccd.sets import Box
from casccd.symbolic.constants import constants_graph
from casccd.symbolic.linear.bodies import Body, Norm, body_of
from casccd.symbolic.linear.directions import Directions
from casccd.symbolic.tube import Scales
from casccd.symbolic.zoh import zero_order_hold


class Flow(NamedTuple):
    """The matrices of L Fᵏ G. `offset` adds to each direction's centre, and `targets` are the cost's."""

    F: Any
    G: Any
    L: Any
    offset: Any
    targets: Any


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    """What the columns of G are.

    The first `zonotope` span a zonotope. Then come `others`, each a norm and its columns. Unless the tube is
    `centred`, the last two are the centre of R(0) and the drift of one step. `lasting` marks the columns that count at
    every later step.
    """

    zonotope: int
    others: Sequence[tuple[Norm, slice]]
    centred: bool
    lasting: Mask

    @property
    def timing(self) -> Array:
        """Two rows over the zonotope's columns: 1 for those that count at their own step, and 1 for the lasting."""
        return np.array([~self.lasting, self.lasting], dtype=float)[:, : self.zonotope]

    def terms(self, steps: int) -> int:
        """The most kinks that add up in one row."""
        counts = np.where(self.lasting, steps, 1)
        total = counts[: self.zonotope].sum()
        for norm, columns in self.others:
            total += counts[columns][0] if norm == "largest" else counts[columns].sum()
        return max(1, int(total))


class _LoopGraph(NamedTuple):
    """The loop's matrices and sets as MX graphs of the design and the uncertain parameters.

    `command`, `applied` and `update` are rows over (z, w, 1), and `watched`, the directions, over (z, w, u, 1).
    `applied` stacks the phases of a step. Disturbances with a rate are their `levels` plus `disturbance`.
    """

    command: ca.MX
    applied: ca.MX
    update: ca.MX
    watched: ca.MX
    memory_start: ca.MX
    targets: ca.MX
    region: Body
    disturbance: Body
    noise: Body
    levels: Body


class _Recursion(NamedTuple):
    """s⁺ = F s + drift + a point of each of `inflow`, from a point of each of `starts`, and watched along L."""

    F: ca.MX
    L: ca.MX
    drift: ca.MX
    starts: list[Body]
    inflow: list[Body]


def build_flow(loop: Loop, scales: Scales, directions: Directions, parts: int) -> tuple[ca.Function, Layout]:
    """(design, parameters) ↦ the fields of a `Flow`. Each of a step's `parts` has its own disturbance."""
    arguments = [ca.MX.sym("design", loop.design.size), ca.MX.sym("parameters", loop.uncertain.size)]
    graph = _loop_graph(loop, scales, directions, arguments, parts)
    step, watched = _over_one_step(loop, graph, arguments, nodes=directions.node, parts=parts)

    order = loop.z.shape[0]
    lift = ca.DM.eye(order)[:, : loop.x.shape[0]]
    region = graph.region
    start = Body(ca.vertcat(region.center, graph.memory_start), lift @ region.columns, region.norm)
    inlets = [graph.disturbance, graph.noise] + [graph.disturbance] * (parts - 1) + [graph.levels]
    has_feedthrough = watched[:, order:-1].nnz() > 0
    if has_feedthrough:
        recursion = _with_w_in_state(step, watched, start, inlets)
        later_disturbances = np.tile(scales.w[: loop.v.shape[0]], parts - 1)
        scale = np.concatenate([scales.z, scales.w, later_disturbances, scales.w[_paced(loop)]])
    else:
        inflow = _entering(step[:, order:-1], inlets)
        recursion = _Recursion(
            F=step[:, :order], L=watched[:, :order], drift=step[:, -1], starts=[start], inflow=inflow
        )
        scale = scales.z

    offset = watched[:, -1]
    G, layout = _generators(recursion, has_offsets=offset.nnz() > 0 or graph.targets.nnz() > 0)
    to_scaled = ca.diag(1 / scale)
    from_scaled = ca.diag(scale)
    flow = Flow(
        F=ca.densify(to_scaled @ recursion.F @ from_scaled),
        G=to_scaled @ G,
        L=recursion.L @ from_scaled,
        offset=offset,
        targets=graph.targets,
    )
    return ca.Function("flow", arguments, list(flow)), layout


def inlined(function: ca.Function, arguments: Sequence[ca.MX]) -> list[ca.MX]:
    """The function's outputs with its graph written out, so that their zeros and dependencies stay in sight."""
    always_inline, never_inline = True, False
    return function.call(list(arguments), always_inline, never_inline)


def _loop_graph(
    loop: Loop, scales: Scales, directions: Directions, arguments: Sequence[ca.MX], parts: int
) -> _LoopGraph:
    levels, rest = (Box([], []), loop.disturbance_set) if loop.pace is None else loop.pace.split(loop.disturbance_set)
    matrices = {
        "command": symbolic(loop.affine(loop.u)),
        "applied": symbolic(loop.affine(loop.received)),
        "update": symbolic(loop.affine(loop.update)),
        "watched": _watched(loop, directions, parts),
        "memory_start": symbolic(loop.memory_start),
        "targets": symbolic(loop.cost.targets),
    }
    sets = {
        "region": body_of(loop.region),
        "disturbance": body_of(rest),
        "noise": body_of(loop.noise_set),
        "levels": Body(body_of(levels).center, ca.SX.eye(levels.dim), "paced"),
    }
    expressions = list(matrices.values())
    for body in sets.values():
        expressions += [body.center, body.columns]
    function = ca.Function("loop", [loop.constants], [ca.sparsify(expression) for expression in expressions])

    values = iter(function.call(inlined(constants_graph(loop, scales), arguments)))
    fields = {name: next(values) for name in matrices}
    fields |= {name: Body(next(values), next(values), body.norm) for name, body in sets.items()}
    return _LoopGraph(**fields)


def _watched(loop: Loop, directions: Directions, parts: int) -> ca.SX:
    """Each direction over (z, w, u, 1), with the input that the plant receives at its node."""
    watched = directions.matrix @ symbolic(loop.affine(loop.signals, closed=False))
    phases = np.array([loop.line.phase_at(node / parts) for node in directions.node])
    for phase in np.unique(phases[phases > 0]):
        rows = np.flatnonzero(phases == phase).tolist()
        signals = loop.affine(loop.during(int(phase), loop.signals), closed=False)
        watched[rows, :] = directions.matrix[rows, :] @ symbolic(signals)
    return watched


def _paced(loop: Loop) -> list[int]:
    return [] if loop.pace is None else loop.pace.channels.tolist()


def _over_one_step(
    loop: Loop, graph: _LoopGraph, arguments: Sequence[ca.MX], *, nodes: Indices, parts: int
) -> tuple[ca.MX, ca.MX]:
    """The next z, and each direction at its node, as rows over (z, v, noise, the v of each later part, levels, 1)."""
    states = loop.x.shape[0]
    order = loop.z.shape[0]
    disturbances = loop.v.shape[0]
    end_of_w = order + loop.w.shape[0]
    paced = _paced(loop)
    width = end_of_w + (parts - 1) * disturbances + len(paced) + 1
    identity = ca.DM.eye(width)

    def axes(first: int, count: int) -> ca.DM:
        return identity[first : first + count, :] if count else ca.DM(0, width)

    memory = axes(states, order - states)
    noise = axes(order + disturbances, end_of_w - order - disturbances)
    one = axes(width - 1, 1)
    v_of_part = [axes(order, disturbances)]
    v_of_part += [axes(end_of_w + later * disturbances, disturbances) for later in range(parts - 1)]
    if paced:
        levels = ca.DM.eye(disturbances)[:, paced] @ axes(width - 1 - len(paced), len(paced))
        v_of_part = [v + levels for v in v_of_part]
    at_sample = ca.vertcat(axes(0, order), v_of_part[0], noise, one)
    inputs = loop.u.shape[0]
    plant_over = cache(lambda share: _plant_over(loop, arguments, share))

    x = ca.MX(axes(0, states))
    watched = [ca.MX(0, width)]
    for node in range(parts + 1):
        v = v_of_part[min(node, parts - 1)]
        here = np.flatnonzero(nodes == node).tolist()
        if here:
            watched.append(graph.watched[here, :] @ ca.vertcat(x, memory, v, noise, graph.command @ at_sample, one))
        for phase, share in loop.line.spans(node, parts) if node < parts else ():
            Phi, Gamma, has_offset = plant_over(share)
            held = [graph.applied[phase * inputs : (phase + 1) * inputs, :] @ at_sample, v] if inputs else [v]
            if has_offset:
                held.append(one)
            x = Phi @ x + Gamma @ ca.vertcat(*held)
    return ca.vertcat(x, graph.update @ at_sample), ca.vertcat(*watched)


def _plant_over(loop: Loop, arguments: Sequence[ca.MX], share: float) -> tuple[ca.MX, ca.MX, bool]:
    """x⁺ = Φ x + Γ (u, v, 1) over a share of a step, and whether there is an offset. If not, the 1 is left out."""
    plant = loop.plant
    assert isinstance(plant, LinearPlant)
    offset = ca.sparsify(symbolic(plant.offset))
    has_offset = offset.nnz() > 0
    held = ca.horzcat(symbolic(plant.B), symbolic(plant.E))
    if has_offset:
        held = ca.horzcat(held, offset)
    if plant.discrete:
        matrices = ca.Function("plant", [loop.design.symbols, loop.uncertain.symbols], [symbolic(plant.A), held])
        Phi, Gamma = matrices.call(list(arguments))
    else:
        Phi, Gamma = inlined(zero_order_hold(loop, plant.A, held, loop.dt * share), arguments)
    return Phi, Gamma, has_offset


def _with_w_in_state(step: ca.MX, watched: ca.MX, start: Body, inlets: list[Body]) -> _Recursion:
    """For a signal that w reaches at once: this step's w joins the state, and next step's w is what flows in."""
    order = step.shape[0]
    size = step.shape[1] - 1
    identity = ca.DM.eye(size)
    inflow = _entering(identity[:, order:], inlets)
    return _Recursion(
        F=ca.vertcat(step[:, :-1], ca.MX(size - order, size)),
        L=watched[:, :-1],
        drift=ca.vertcat(step[:, -1], ca.MX(size - order, 1)),
        starts=_entering(identity[:, :order], [start]) + inflow,
        inflow=inflow,
    )


def _entering(matrix: Any, bodies: list[Body]) -> list[Body]:
    """The image of each body under its own columns of the matrix. One whose columns are zero is left out."""
    ends = np.cumsum([0, *(body.center.shape[0] for body in bodies)]).tolist()
    blocks = ca.horzsplit(ca.MX(matrix), ends)
    return [
        Body(block @ body.center, block @ body.columns, body.norm)
        for block, body in zip(blocks, bodies, strict=True)
        if block.nnz()
    ]


def _generators(recursion: _Recursion, *, has_offsets: bool) -> tuple[ca.MX, Layout]:
    """The matrix G, and what its columns are. `has_offsets` says that the directions or the cost shift the centre."""
    bodies = [(body, False) for body in recursion.starts if body.columns.nnz()]
    bodies += [(body, True) for body in recursion.inflow if body.columns.nnz()]
    bodies.sort(key=lambda pair: pair[0].norm != "sum")

    columns = []
    lasting: list[bool] = []
    others: list[tuple[Norm, slice]] = []
    zonotope = 0
    for body, lasts in bodies:
        width = body.columns.shape[1]
        if body.norm == "sum":
            zonotope += width
        else:
            others.append((body.norm, slice(len(lasting), len(lasting) + width)))
        columns.append(body.columns)
        lasting += [lasts] * width

    start_centre = sum((body.center for body in recursion.starts), ca.MX(*recursion.drift.shape))
    drift = sum((body.center for body in recursion.inflow), recursion.drift)
    off_centre = has_offsets or start_centre.nnz() > 0 or drift.nnz() > 0
    centred = zonotope > 0 and not others and not off_centre
    if not centred:
        columns += [start_centre, drift]
        lasting += [False, True]
    layout = Layout(zonotope=zonotope, others=others, centred=centred, lasting=np.array(lasting, dtype=bool))
    return ca.horzcat(*columns), layout
