"""One step of any loop as CasADi maps, with derivatives in the design. They guide a search, and prove nothing."""

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from casccd.arrays import Array, snapped, symbolic
from casccd.loop.closed_loop import Loop
from casccd.loop.delay_line import Span
from casccd.loop.modes import Mode, modes_of
from casccd.modeling.plants import LinearPlant, NonlinearPlant
from casccd.runs.runge_kutta import enough_substeps, runge_kutta
from casccd.sets.programs import unit_rows
from casccd.symbolic.constants import constants_graph
from casccd.symbolic.mpc import condensed, first_input
from casccd.symbolic.tube import Scales
from casccd.symbolic.zoh import zero_order_hold


@dataclass(frozen=True, eq=False)
class Step:
    """Maps over the loop's z, w and u. Their argument c holds all that is the same at every step.

    w is v for each part of the step, and then the noise. The signals have a column for the start of each part.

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


def loop_step(loop: Loop, scales: Scales, *, parts: int = 1, substeps: int | None = None) -> Step:
    """With `substeps`, any continuous plant takes that many Runge-Kutta steps, and c is `Loop.constants` alone.

    Without, a linear mode is sampled exactly, and a nonlinear plant takes enough steps for most designs.
    """
    design = ca.MX.sym("design", loop.design.size)
    parameters = ca.MX.sym("parameters", loop.uncertain.size)
    constants = constants_graph(loop, scales)(design, parameters)
    size = loop.x.shape[0]
    integrated = substeps is not None or isinstance(loop.plant, NonlinearPlant)
    modes = [] if integrated else modes_of(loop.plant)
    substeps = (substeps or enough_substeps(loop)) if integrated else 0
    spans = [loop.line.spans(part, parts) for part in range(parts)]
    # An MPC predicts with the first of these, which knows no delay.
    shares = list(dict.fromkeys([1 / parts, *(span.share for part in spans for span in part)]))
    sampled = [_sampled(loop, mode.plant, share) for share in shares for mode in modes]
    prepared = [ca.horzcat(*function(design, parameters)) for function in sampled]
    if loop.law.predictive:
        prepared.append(condensed(loop)(prepared[0][:, :size], prepared[0][:, size:], constants))
    data = [ca.SX.sym("data", *matrix.shape) for matrix in prepared]
    c = ca.veccat(loop.constants, *data)

    def moved(x: ca.SX, v: ca.SX, span: Span) -> ca.SX:
        applied = loop.during(span.phase, loop.applied)
        if integrated:
            count = math.ceil(snapped(substeps * span.share))
            return runge_kutta(loop, loop.dt * span.share, count)(x, applied, v, loop.constants)
        matrices = data[shares.index(span.share) * len(modes) :][: len(modes)]
        moves = ca.horzcat(*(matrix @ ca.vertcat(x, applied, v, 1) for matrix in matrices))
        return moves @ _nearest(loop.x, modes, scales.z[:size]) if len(modes) > 1 else moves

    if loop.law.predictive:
        command = first_input(data[-1], loop.x, scales.signals[size : size + loop.u.shape[0]])
    else:
        command = loop.clipped

    later_v = ca.SX.sym("v", loop.v.shape[0], parts - 1)
    w = ca.vertcat(loop.v, ca.vec(later_v), loop.law.sensors.noise)
    x = loop.x
    signals = []
    for part in range(parts):
        v = later_v[:, part - 1] if part else loop.v
        now = loop.during(spans[part][0].phase, loop.signals)
        signals.append(ca.substitute(now, ca.vertcat(loop.x, loop.v), ca.densify(ca.vertcat(x, v))))
        for span in spans[part]:
            x = moved(x, v, span)
    results = [ca.densify(ca.vertcat(x, loop.update)), ca.densify(ca.horzcat(*signals))]
    opened = ca.Function("open", [loop.z, w, loop.u, c], results)
    return Step(
        prepare=ca.Function("prepare", [design, parameters], [ca.veccat(constants, *map(ca.densify, prepared))]),
        control=ca.Function("control", [loop.z, w, c], [ca.densify(command)]),
        open=opened,
        closed=ca.Function("closed", [loop.z, w, c], opened(loop.z, w, ca.densify(command), c)),
    )


def _sampled(loop: Loop, plant: LinearPlant, share: float) -> ca.Function:
    """(design, parameters) ↦ (A, held), with x = A x + held (applied, v, 1) after this share of a step."""
    held = ca.horzcat(*map(symbolic, (plant.B, plant.E, plant.offset)))
    if not plant.discrete:
        return zero_order_hold(loop, plant.A, held, loop.dt * share)
    return ca.Function("mode", [loop.design.symbols, loop.uncertain.symbols], [symbolic(plant.A), held])


def _nearest(x: ca.SX, modes: list[Mode], scale: Array) -> ca.SX:
    """A 1 for the first mode whose region holds x, or else for the nearest."""
    distances = []
    for mode in modes:
        H, per_length = unit_rows(mode.H * scale, np.ones(len(mode.H)))
        distances.append(ca.mmax(ca.vertcat(0, symbolic(H / scale) @ x - symbolic(per_length) * symbolic(mode.f))))
    least = ca.mmin(ca.vertcat(*distances))
    left = 1
    chosen = []
    for distance in distances:
        chosen.append(left * (distance <= least))
        left -= chosen[-1]
    return ca.vertcat(*chosen)
