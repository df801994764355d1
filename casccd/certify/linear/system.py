"""A linear loop at one design, as matrices over ζ = (z, v, noise, levels, 1).

z is the plant's state and the memory. A disturbance with a rate is its level, which the plant receives as it does an
input, plus what is left of it in v: see `loop.pace`.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array, Matrix, is_symbolic, simplest, symbolic
from casccd.certify.linear.lasting import lasting_sets
from casccd.certify.linear.matrices import magnitude
from casccd.certify.linear.paced import PacedSweep
from casccd.certify.linear.recursion import ONE, Image, Recursion, Sweep, total_extent
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instance
from casccd.loop.sampling import sample
from casccd.modeling.plants import LinearPlant
from casccd.sets import ConvexSet


def loop_matrices(loop: Loop) -> list[Matrix]:
    """The matrices of a `System`, in the order of its fields, as they depend on the loop's constants."""
    plant = loop.plant
    assert isinstance(plant, LinearPlant)

    def column(vector: Matrix) -> Matrix:
        return vector if is_symbolic(vector) else vector[:, None]

    order = loop.z.shape[0]
    paced = [] if loop.pace is None else loop.pace.channels.tolist()

    def rows(expression: ca.SX, *, closed: bool = True) -> Matrix:
        """A level acts as its disturbance does, so its column is a copy."""
        matrix = loop.affine(ca.SX(expression), closed=closed)
        columns = list(range(matrix.shape[1]))
        end = order + loop.w.shape[0]
        return matrix[:, [*columns[:end], *(order + i for i in paced), *columns[end:]]] if paced else matrix

    command, applied, update = map(rows, (loop.u, loop.applied, loop.update))
    B = plant.B
    if paced:
        levels = np.eye(len(paced), command.shape[1], order + loop.w.shape[0])
        B = simplest(ca.horzcat(symbolic(B), symbolic(plant.E)[:, paced]))
        applied = simplest(ca.vertcat(symbolic(applied), symbolic(levels)))
    later = range(1, len(loop.line.phases))
    later_applied = rows(ca.vertcat(*(loop.during(phase, loop.applied) for phase in later)))
    later_signals = rows(ca.vertcat(*(loop.during(phase, loop.signals) for phase in later)), closed=False)
    signals = rows(loop.signals, closed=False)
    cost = [loop.cost.rows, column(loop.cost.targets)]
    motion = [plant.A, B, plant.E, column(plant.offset)]
    return [*motion, command, applied, update, signals, *cost, later_applied, later_signals]


@dataclass(frozen=True, eq=False)
class System:
    """`command`, `applied` and `update` are over ζ. `signals` is over (z, v, noise, levels, u, 1).

    `later_applied` and `later_signals` stack what replaces those two in each further phase of a fractional delay.

    A matrix is an array, or an enclosure over a box of uncertain parameters.
    """

    loop: Loop
    instance: Instance
    A: Any
    B: Any
    E: Any
    offset: Any
    command: Any
    applied: Any
    update: Any
    signals: Any
    cost_rows: Any
    cost_targets: Any
    later_applied: Any
    later_signals: Any

    @property
    def matrices(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)[2:]]

    @property
    def states(self) -> int:
        return self.A.shape[0]

    @property
    def order(self) -> int:
        """The length of z."""
        return self.states + self.update.shape[0]

    @property
    def v(self) -> slice:
        return slice(self.order, self.order + self.E.shape[1])

    @property
    def noise(self) -> slice:
        return slice(self.v.stop, self.v.stop + self.instance.noise_set.dim)

    @property
    def levels(self) -> slice:
        return slice(self.noise.stop, self.command.shape[1] - 1)

    @property
    def v_set(self) -> ConvexSet:
        """Where v may be, less its levels."""
        return self._sources[-3][1]

    @property
    def remembers(self) -> bool:
        """Whether the memory acts on an input at this design. An integral whose gain is zero does not."""
        memory = slice(self.states, self.order)
        return bool(magnitude(self.command)[:, memory].any() or magnitude(self.applied)[:, memory].any())

    def hold(self, duration: float) -> tuple[Any, Any, Any]:
        """(Φ, drive, Γ): after `duration` with v held, x is Φ x + drive ζ + Γ v. A discrete plant takes one step."""
        Phi = self.A
        held = np.concatenate([self.B, self.offset, self.E], axis=1)
        if not self.loop.plant.discrete:
            Phi, held = sample(self.A, held, duration)
        inputs = self.B.shape[1]
        drive = held[:, :inputs] @ self.applied + self.placed(held[:, inputs : inputs + 1], -1)
        return Phi, drive, held[:, inputs + 1 :]

    def during(self, phase: int) -> "System":
        """The system whose plant receives, and whose signals show, the inputs of this phase of the step."""
        if phase == 0:
            return self
        inputs = self.loop.u.shape[0]
        count = self.signals.shape[0]
        applied = np.concatenate([self.later_applied[(phase - 1) * inputs : phase * inputs], self.applied[inputs:]])
        return replace(self, applied=applied, signals=self.later_signals[(phase - 1) * count : phase * count])

    def through(self, phases: int) -> tuple[Any, Any, Any]:
        """`hold` over this many phases from the sample, each with its own inputs."""
        dt = self.loop.dt
        Phi, drive, Gamma = self.hold(self.loop.line.phases[0].end * dt)
        for number, phase in enumerate(self.loop.line.phases[1:phases], start=1):
            moved, driven, pushed = self.during(number).hold((phase.end - phase.start) * dt)
            Phi, drive, Gamma = moved @ Phi, moved @ drive + driven, moved @ Gamma + pushed
        return Phi, drive, Gamma

    def placed(self, block: Any, column: int) -> Any:
        """Rows over ζ that are zero but for `block`, which begins at `column`."""
        width = self.command.shape[1]
        rows, columns = block.shape
        before = column % width
        return np.concatenate([np.zeros((rows, before)), block, np.zeros((rows, width - before - columns))], axis=1)

    def closed(self, directions: Any) -> Any:
        """Rows over ζ, from rows over the signals."""
        rows = directions @ self.signals
        inputs = slice(self.levels.stop, -1)
        return np.concatenate([rows[:, : inputs.start], rows[:, -1:]], axis=1) + rows[:, inputs] @ self.command

    @property
    def costed(self) -> Any:
        """The cost's rows over ζ, less their targets."""
        return self.closed(self.cost_rows) + self.placed(self.cost_targets, -1) * -1.0

    def recursion(self, *inflow: Image) -> Recursion:
        """The loop from sample to sample. What v adds to x is `inflow`, or without that, the effect of a held v."""
        instance = self.instance
        Phi, drive, Gamma = self._sample_step
        plant_step = self.placed(Phi, 0) + drive
        if not inflow:
            plant_step = plant_step + self.placed(Gamma, self.v.start)
        step = np.concatenate([plant_step, self.update])
        start = [Image(slice(0, instance.region.dim), instance.region)]
        if instance.memory_start.any():
            start.append(Image(np.append(np.zeros(self.states), instance.memory_start)[:, None], ONE))
        sources = [Image(step[:, columns], of) for columns, of in self._sources]
        return Recursion(step[:, : self.order].copy(), start, [*sources, *inflow], self._lasting)

    def sweep(self, recursion: Recursion, rows: Any, extra: Array | float = 0.0) -> Sweep:
        """A sweep along rows over ζ, with `extra` added to every bound."""
        direct = total_extent([Image(columns, of) for columns, of in self._sources[-3:]], rows) + extra
        on_z = rows[:, : self.order].copy()
        if self.loop.pace is None:
            return Sweep(recursion, on_z, direct)
        return PacedSweep(recursion, on_z, direct, on_levels=rows[:, self.levels], pace=self.loop.pace)

    @cached_property
    def _sources(self) -> list[tuple[slice, ConvexSet]]:
        """The columns of ζ after z, each with the set that it is picked from: any levels, v, the noise and the 1."""
        others = [(self.noise, self.instance.noise_set), (slice(-1, None), ONE)]
        if self.loop.pace is None:
            return [(self.v, self.instance.disturbance_set), *others]
        levels, rest = self.loop.pace.split(self.instance.disturbance_set)
        return [(self.levels, levels), (self.v, rest), *others]

    @cached_property
    def _lasting(self) -> list[Image]:
        drives = np.hstack([magnitude(part) for part in (self.B, self.E, self.offset)])
        driven = drives.sum(axis=1) != 0
        return lasting_sets(self.A, driven, self.instance.region, self.order, discrete=self.loop.plant.discrete)

    @cached_property
    def _sample_step(self) -> tuple[Any, Any, Any]:
        return self.through(len(self.loop.line.phases))
