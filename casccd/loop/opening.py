"""The loop broken at the plant's inputs, as expressions: its slopes, and what holds at an equilibrium.

A signal d is added to u after the controller and its clip and before any delay, so anti-windup does not see it.
Disturbances and noise are at the centres of their sets, and no limit of a clip or of an MPC acts. The slopes give the
loop's matrix [[F, G], [C, 0]], with z⁺ = F z + G d and u = C z + d.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casccd.arrays import Array, Mask, symbolic
from casccd.loop.closed_loop import Loop
from casccd.loop.kind import Kind
from casccd.loop.linearisation import centre
from casccd.loop.modes import modes_of
from casccd.loop.observability import observed
from casccd.loop.sampling import sample
from casccd.loop.tape import holds_table, is_smooth
from casccd.modeling.plants import NonlinearPlant

NO_MODE = "no mode of the plant has an equilibrium in its own region"


class Slopes(NamedTuple):
    """Derivatives, as expressions, numbers or enclosures.

    `A` and `B` are the plant's, in x and in the input that it receives. In (z, d), `drive` has those of x and of that
    input in each phase of a step, and `control` those of the next memory and of the command.
    """

    A: Any
    B: Any
    drive: Any
    control: Any


class _Motion(NamedTuple):
    """ẋ or x⁺, with its slopes in x and in the input."""

    value: ca.SX
    A: ca.SX
    B: ca.SX
    discrete: bool


@dataclass(frozen=True, eq=False)
class Opening:
    """One mode of a loop. Every expression is in z and `constants`: those of the loop, then an MPC's free plan.

    Attributes
    ----------
    drift
        Zero at an equilibrium.
    conditions, obstacles
        Each condition is below zero where the slopes are the loop's own. Its obstacle says what it means if not.
    """

    loop: Loop
    discrete: bool
    constants: ca.SX
    command: ca.SX
    slopes: Slopes
    drift: ca.SX
    conditions: ca.SX
    obstacles: tuple[str, ...]
    _unknowns: dict[bytes, Mask] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def entries(self) -> ca.SX:
        """The slopes in one column, each column by column."""
        return ca.densify(ca.veccat(*self.slopes))

    @cached_property
    def is_curved(self) -> bool:
        """Whether the slopes depend on z."""
        return bool(ca.depends_on(self.entries, self.loop.z))

    @cached_property
    def is_local(self) -> bool:
        """Whether the loop has these slopes only near an operating point."""
        if self.loop.kind in (Kind.LINEAR, Kind.UNCERTAIN):
            return False
        signals = ca.vertcat(self.drift, self.command)
        return self.is_curved or bool(self.obstacles) or not is_smooth(signals, self.loop.z)

    @cached_property
    def sways(self) -> Mask:
        """The uncertain parameters that can change the slopes, directly or by moving the operating point."""
        moved = ca.vertcat(self.entries, self.drift) if self.is_curved else self.entries
        return np.asarray(dependence(moved, self.loop.uncertain.symbols).any(axis=0))

    @cached_property
    def has_table(self) -> bool:
        """Whether an uncertain parameter is looked up in a table."""
        return holds_table(ca.vertcat(self.drift, self.command, self.conditions), self.loop.uncertain.symbols)

    @cached_property
    def limited(self) -> Mask:
        """The entries of z that some limit looks at."""
        loop = self.loop
        watched = np.flatnonzero(loop.faces.H[~loop.faces.returning].any(axis=0))
        return np.asarray(dependence(loop.signals[watched.tolist(), 0], loop.z).any(axis=0))

    def unknowns(self, design: Array) -> Mask:
        """The entries of z that an equilibrium fixes.

        The others never move, or drift with no effect on the loop, nor on which of its modes acts.
        """
        zero = design == 0
        if zero.tobytes() not in self._unknowns:
            idle = self.loop.design.symbols[np.flatnonzero(zero).tolist(), 0]
            columns = [self.drift, self.command, self.conditions]
            drift, command, conditions = ca.substitute(columns, [idle], [ca.SX.zeros(idle.shape)])
            coupled = dependence(drift, self.loop.z)
            read = dependence(ca.vertcat(command, conditions), self.loop.z).any(axis=0)
            seen = observed(coupled, self.limited | read)
            self._unknowns[zero.tobytes()] = seen & np.array([not entry.is_zero() for entry in drift.nonzeros()])
        return self._unknowns[zero.tobytes()]

    def unpacked(self, entries: Any) -> Slopes:
        """From an array or an enclosure that is laid out like `entries`."""
        return Slopes(*(entries[places] for places in self._places))

    def matrix(self, entries: Any) -> Any:
        """The loop's matrix, from values of `entries`."""
        A, B, drive, control = self.unpacked(entries)
        moved = self.moved(drive, lambda duration: (A, B) if self.discrete else sample(A, B, duration))
        return np.concatenate([moved, control])

    def moved(self, drive: Any, hold: Callable[[float], tuple[Any, Any]]) -> Any:
        """The slopes of x⁺. `hold` gives those of the plant over a time, in x and in an input that is held."""
        states = self.loop.x.shape[0]
        inputs = self.loop.u.shape[0]
        x = drive[:states, :]
        for phase, share in self.loop.line.spans():
            on_x, on_input = hold(share * self.loop.dt)
            x = on_x @ x + on_input @ drive[states + phase * inputs : states + (phase + 1) * inputs, :]
        return x

    def in_loop(self, nonzero: Mask) -> Mask:
        """The rows and columns of the matrix that matter, given where it is not zero.

        They are the inputs, and the states that an input can move and that the controller or a limit can see.
        """
        inputs = np.arange(len(nonzero)) >= len(self.limited)
        watched = np.append(self.limited, inputs[inputs])
        return observed(nonzero.T, inputs) & observed(nonzero, watched)

    @cached_property
    def _places(self) -> list[Any]:
        ends = np.cumsum([slope.numel() for slope in self.slopes])
        parts = np.split(np.arange(ends[-1]), ends[:-1])
        return [part.reshape(slope.shape, order="F") for part, slope in zip(parts, self.slopes, strict=True)]


def openings(loop: Loop) -> list[Opening]:
    """One for each mode of the plant."""
    plant = loop.plant
    received = ca.SX.sym("received", loop.u.shape[0])
    if isinstance(plant, NonlinearPlant):
        motion = loop.dynamics(received)
        A, B = (slopes_of(loop, motion, signals) for signals in (loop.x, received))
        return [_opening(loop, received, _Motion(motion, A, B, plant.discrete), ca.SX(0, 1))]
    opened = []
    for mode in modes_of(plant):
        A, B, E, offset = map(symbolic, (mode.plant.A, mode.plant.B, mode.plant.E, mode.plant.offset))
        motion = A @ loop.x + B @ received + E @ loop.v + offset
        outside = symbolic(mode.H) @ loop.x - symbolic(mode.f) if len(mode.H) else ca.SX(0, 1)
        opened.append(_opening(loop, received, _Motion(motion, A, B, mode.plant.discrete), outside))
    return opened


def dependence(expression: ca.SX, symbols: ca.SX) -> Mask:
    """Whether each entry of a column holds each symbol."""
    table = np.zeros((expression.numel(), symbols.numel()), dtype=bool)
    if table.size:
        rows, columns = ca.jacobian_sparsity(ca.densify(expression), symbols).get_triplet()
        table[rows, columns] = True
    return table


def slopes_of(loop: Loop, column: ca.SX, signals: ca.SX) -> ca.SX:
    """The Jacobian, with the terms in constants alone set aside: CasADi would differentiate a table of those too."""
    if not loop.uncertain:
        return ca.jacobian(column, signals)
    rest, symbols, terms = ca.extract_parametric(column, loop.constants)
    return ca.substitute([ca.jacobian(rest, signals)], symbols, terms)[0]


def _opening(loop: Loop, received: ca.SX, mode: _Motion, outside: ca.SX) -> Opening:
    """The `mode` is in terms of the input `received`, and acts where `outside` ≤ 0."""
    motion, A, B, discrete = mode
    plan, planned = _free_plan(loop)
    command = ca.densify(planned[: loop.u.shape[0], 0])
    added = ca.SX.sym("added", loop.u.shape[0])
    own = loop.law.memory.shape[0]
    update = ca.vertcat(
        ca.substitute(loop.update[:own, 0], loop.u, command),
        ca.substitute(loop.update[own:, 0], loop.u, command + added),
    )
    applied = ca.densify(ca.substitute(loop.applied, loop.u, command + added))
    arguments = ca.vertcat(loop.z, added)
    slopes = Slopes(
        A=A,
        B=B,
        drive=slopes_of(loop, ca.vertcat(loop.x, ca.substitute(loop.received, loop.u, command + added)), arguments),
        control=slopes_of(loop, ca.vertcat(update, command), arguments),
    )
    drift = ca.vertcat(motion - loop.x if discrete else motion, update - loop.memory)
    excesses, obstacles = _input_excesses(loop, planned)
    parts = [ca.densify(part) for part in (command, drift, ca.vertcat(excesses, outside), *slopes)]
    usual = ca.vertcat(centre(loop.disturbance_set), centre(loop.noise_set), ca.SX.zeros(added.shape))
    parts = ca.substitute(parts, [received], [applied])
    parts = ca.substitute(parts, [ca.vertcat(loop.w, added)], [usual])
    return Opening(
        loop=loop,
        discrete=discrete,
        constants=ca.vertcat(loop.constants, ca.vec(plan)),
        command=parts[0],
        drift=parts[1],
        conditions=parts[2],
        slopes=Slopes(*parts[3:]),
        obstacles=(*obstacles, *[NO_MODE] * outside.shape[0]),
    )


def _free_plan(loop: Loop) -> tuple[ca.SX, ca.SX]:
    """The symbols of an MPC's plan over (x, 1) while no limit acts, and the inputs that any controller then plans."""
    if loop.command is not None:
        return ca.SX(0, 1), loop.command
    plan = ca.SX.sym("plan", loop.law.predictive.horizon * loop.u.shape[0], loop.x.shape[0] + 1)
    return plan, plan @ ca.vertcat(loop.x, 1)


def _input_excesses(loop: Loop, planned: ca.SX) -> tuple[ca.SX, list[str]]:
    """How far each planned input is past each finite limit of a clip or an MPC, and what that would mean."""
    names = loop.plant.inputs
    excesses = []
    obstacles = []
    for sign, limits in zip((-1, 1), map(symbolic, loop.input_limits), strict=True):
        for i in range(planned.shape[0]):
            limit = limits[i % len(names)]
            if not (limit.is_constant() and np.isinf(float(limit))):
                excesses.append(sign * (planned[i] - limit))
                obstacles.append(f"at rest the controller would hold {names[i % len(names)]!r} on its limit")
    return ca.vertcat(ca.SX(0, 1), *excesses), obstacles
