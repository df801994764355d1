"""One step of any loop as plain CasADi maps. They guide a search, and prove nothing."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from casccd.arrays import symbolic
from casccd.loop.closed_loop import Loop
from casccd.loop.modes import Mode, modes_of
from casccd.modeling.plants import NonlinearPlant
from casccd.sets.programs import unit_rows
from casccd.symbolic.constants import constants_graph
from casccd.symbolic.integrator import plant_step
from casccd.symbolic.piecewise.predictive import condensed, first_input
from casccd.symbolic.tube import Scales
from casccd.symbolic.zoh import zero_order_hold


@dataclass(frozen=True, eq=False)
class Step:
    """Maps over the loop's z, w and u. Their argument c holds all that is the same at every step.

    Attributes
    ----------
    prepare
        (design, parameters) ↦ c, which begins with `Loop.constants`. The sampled plant and an MPC's QP follow.
    control
        (z, w, c) ↦ u, after any clip or from an MPC's QP.
    open, closed
        (z, w, u, c) ↦ (z⁺, signals), and (z, w, c) ↦ the same with u from the controller.
    """

    prepare: ca.Function
    control: ca.Function
    open: ca.Function
    closed: ca.Function


def loop_step(loop: Loop, scales: Scales) -> Step:
    design, parameters = ca.MX.sym("design", loop.design.size), ca.MX.sym("parameters", loop.uncertain.size)
    constants, size = constants_graph(loop, scales)(design, parameters), loop.x.shape[0]
    modes = [] if isinstance(loop.plant, NonlinearPlant) else modes_of(loop.plant)
    prepared = [ca.horzcat(*_sampled(loop, mode)(design, parameters)) for mode in modes]
    if loop.law.predictive:
        prepared.append(condensed(loop)(prepared[0][:, :size], prepared[0][:, size:], constants))
    data = [ca.SX.sym("data", *matrix.shape) for matrix in prepared]
    z, w, u, c = loop.z, loop.w, loop.u, ca.veccat(loop.constants, *data)

    if modes:
        moves = ca.horzcat(*(matrix @ ca.vertcat(loop.x, loop.applied, loop.v, 1) for matrix in data[: len(modes)]))
    else:
        moves = plant_step(loop)(loop.x, loop.applied, loop.v, loop.constants)
    widths = scales.signals[size : size + u.shape[0]]
    control = ca.densify(first_input(data[-1], loop.x, widths) if loop.law.predictive else loop.clipped)
    moved = moves @ _nearest(loop.x, modes, scales.z[:size]) if len(modes) > 1 else moves
    move = ca.Function("open", [z, w, u, c], [ca.densify(ca.vertcat(moved, loop.update)), ca.densify(loop.signals)])
    return Step(
        prepare=ca.Function("prepare", [design, parameters], [ca.veccat(constants, *map(ca.densify, prepared))]),
        control=ca.Function("control", [z, w, c], [control]),
        open=move,
        closed=ca.Function("closed", [z, w, c], move(z, w, control, c)),
    )


def _sampled(loop: Loop, mode: Mode) -> ca.Function:
    """(design, parameters) ↦ (A, held), with x⁺ = A x + held (applied, v, 1)."""
    held = ca.horzcat(*map(symbolic, (mode.B, mode.E, mode.offset)))
    if not mode.discrete:
        return zero_order_hold(loop, mode.A, held, loop.dt)
    return ca.Function("mode", [loop.design.symbols, loop.uncertain.symbols], [symbolic(mode.A), held])


def _nearest(x: ca.SX, modes: list[Mode], scale: np.ndarray) -> ca.SX:
    """A 1 for the first mode whose region holds x, or else for the nearest."""
    distances = []
    for mode in modes:
        H, per_length = unit_rows(mode.H * scale, np.ones(len(mode.H)))
        distances.append(ca.mmax(ca.vertcat(0, symbolic(H / scale) @ x - symbolic(per_length) * symbolic(mode.f))))
    least, left, chosen = ca.mmin(ca.vertcat(*distances)), 1, []
    for distance in distances:
        chosen.append(left * (distance <= least))
        left -= chosen[-1]
    return ca.vertcat(*chosen)
