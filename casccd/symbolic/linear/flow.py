"""A linear loop as the matrices of its generator recursion, in scaled units.

Along the directions L, step k of the tube is spanned by L Fᵏ G. A column of G counts at its own step, as those of
R(0) do, or at every later one, as those of the disturbance do.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casccd.arrays import Mask, symbolic
from casccd.loop.closed_loop import Loop
from casccd.modeling.plants import LinearPlant
from casccd.symbolic.constants import constants_graph
from casccd.symbolic.linear.bodies import Body, Norm, body_of
from casccd.symbolic.linear.directions import Directions
from casccd.symbolic.tube import Scales
from casccd.symbolic.zoh import zero_order_hold


class Flow(NamedTuple):
    """`offset` adds to each direction's centre, and `targets` are the cost's."""

    F: Any
    G: Any
    L: Any
    offset: Any
    targets: Any


@dataclass(frozen=True, eq=False)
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

    def terms(self, steps: int) -> int:
        """The most kinks that add up in one row."""
        counts = np.where(self.lasting, steps, 1)
        others = sum(
            counts[columns][0] if norm == "largest" else counts[columns].sum() for norm, columns in self.others
        )
        return max(1, int(counts[: self.zonotope].sum() + others))


def build_flow(loop: Loop, scales: Scales, directions: Directions, parts: int) -> tuple[ca.Function, Layout]:
    """(design, parameters) ↦ the fields of a `Flow`. Each of a step's `parts` has its own disturbance."""
    design, parameters = ca.MX.sym("design", loop.design.size), ca.MX.sym("parameters", loop.uncertain.size)
    constants = constants_graph(loop, scales).call([design, parameters], True, False)[0]
    sets = [body_of(of) for of in (loop.region, loop.disturbance_set, loop.noise_set)]
    expressions = [
        *(symbolic(loop.affine(expression)) for expression in (loop.u, loop.applied, loop.update)),
        directions.matrix @ symbolic(loop.affine(loop.signals, closed=False)),
        symbolic(loop.memory_start),
        symbolic(loop.cost.targets),
        *(part for body in sets for part in body[:2]),
    ]
    values = ca.Function("loop", [loop.constants], [ca.sparsify(e) for e in expressions]).call([constants])
    command, applied, update, watched, memory, targets = values[:6]
    region, v, noise = (Body(values[6 + 2 * i], values[7 + 2 * i], body.norm) for i, body in enumerate(sets))

    step, rows = _over_one_step(loop, (design, parameters), command, applied, update, watched, directions, parts)
    order, inlets = loop.z.shape[0], [v, noise, *[v] * (parts - 1)]
    lift = ca.DM.eye(order)[:, : loop.x.shape[0]]
    starts = [Body(ca.vertcat(region.center, memory), lift @ region.columns, region.norm)]
    scale = scales.z
    if rows[:, order:-1].nnz():
        # A signal that w reaches at once makes this step's w part of the state, and next step's w what flows in.
        width = step.shape[1] - 1
        scale = np.concatenate([scales.z, scales.w, *[scales.w[: loop.v.shape[0]]] * (parts - 1)])
        F, L, drift = (
            ca.vertcat(step[:, :-1], ca.MX(width - order, width)),
            rows[:, :-1],
            ca.vertcat(step[:, -1], ca.MX(width - order, 1)),
        )
        inflow = _entering(ca.DM.eye(width)[:, order:], inlets)
        starts = [*_entering(ca.DM.eye(width)[:, :order], starts), *inflow]
    else:
        F, L, drift, inflow = step[:, :order], rows[:, :order], step[:, -1], _entering(step[:, order:-1], inlets)
    G, layout = _columns(starts, inflow, drift, centred=not (rows[:, -1].nnz() or targets.nnz()))
    to_scaled, from_scaled = ca.diag(1 / scale), ca.diag(scale)
    flow = Flow(ca.densify(to_scaled @ F @ from_scaled), to_scaled @ G, L @ from_scaled, rows[:, -1], targets)
    return ca.Function("flow", [design, parameters], list(flow)), layout


def _over_one_step(
    loop: Loop, arguments: tuple[ca.MX, ca.MX], command: ca.MX, applied: ca.MX, update: ca.MX, watched: ca.MX,
    directions: Directions, parts: int,
) -> tuple[ca.MX, ca.MX]:  # fmt: skip
    """The next z and the directions, as rows over (z, v, noise, the v of each later part, 1)."""
    plant = loop.plant
    assert isinstance(plant, LinearPlant)
    size, order, inputs, width = loop.x.shape[0], loop.z.shape[0], loop.u.shape[0], loop.v.shape[0]
    end = order + loop.w.shape[0]
    axes = ca.DM.eye(end + (parts - 1) * width + 1)
    sample = axes[[*range(end), axes.shape[0] - 1], :]
    offset = ca.sparsify(symbolic(plant.offset))
    held = ca.horzcat(symbolic(plant.B), symbolic(plant.E), offset if offset.nnz() else ca.SX(size, 0))
    if plant.discrete:
        hold = ca.Function("plant", [loop.design.symbols, loop.uncertain.symbols], [symbolic(plant.A), held])
    else:
        hold = zero_order_hold(loop, plant.A, held, loop.dt / parts)
    Phi, Gamma = hold.call(list(arguments), not plant.discrete, False)

    def v_in(part: int) -> ca.DM:
        first = order if part == 0 else end + (min(part, parts - 1) - 1) * width
        return axes[first : first + width, :] if width else ca.DM(0, axes.shape[1])

    x, rows, one = ca.MX(axes[:size, :]), [], axes[-1, :]
    for part in range(parts + 1):
        if here := np.flatnonzero(directions.node == part).tolist():
            others = axes[list(range(size, order)), :], v_in(part), axes[list(range(order + width, end)), :]
            rows.append(watched[here, :] @ ca.vertcat(x, *others, command @ sample, one))
        if part < parts:
            driving = [applied @ sample] * bool(inputs) + [v_in(part)] + [one] * bool(offset.nnz())
            x = Phi @ x + Gamma @ ca.vertcat(*driving)
    return ca.vertcat(x, update @ sample), ca.vertcat(ca.MX(0, axes.shape[1]), *rows)


def _entering(matrix: Any, bodies: list[Body]) -> list[Body]:
    """Each body through its own columns of the matrix."""
    ends = np.cumsum([0, *(body.center.shape[0] for body in bodies)]).tolist()
    blocks = ca.horzsplit(ca.MX(matrix), ends)
    return [
        Body(b @ body.center, b @ body.columns, body.norm) for b, body in zip(blocks, bodies, strict=True) if b.nnz()
    ]


def _columns(starts: list[Body], inflow: list[Body], drift: ca.MX, *, centred: bool) -> tuple[ca.MX, Layout]:
    bodies = [
        (body, lasting) for lasting, group in ((False, starts), (True, inflow)) for body in group if body.columns.nnz()
    ]
    bodies.sort(key=lambda pair: pair[0].norm != "sum")
    widths = [body.columns.shape[1] for body, _ in bodies]
    ends = np.cumsum([0, *widths]).tolist()
    others = [(body.norm, slice(ends[i], ends[i + 1])) for i, (body, _) in enumerate(bodies) if body.norm != "sum"]
    centers = [sum((body.center for body in starts), ca.MX(*drift.shape)), sum((body.center for body in inflow), drift)]
    centred = centred and not others and bool(bodies) and not any(center.nnz() for center in centers)
    lasting = np.repeat([lasting for _, lasting in bodies], widths).tolist() + [False, True] * (not centred)
    G = ca.horzcat(*(body.columns for body, _ in bodies), *([] if centred else centers))
    return G, Layout(others[0][1].start if others else ends[-1], others, centred, np.array(lasting, dtype=bool))
