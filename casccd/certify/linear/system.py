"""A linear loop at one design, as matrices over ζ = (z, v, noise, 1), where z is the plant's state and the memory."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array, Matrix, is_symbolic
from casccd.certify.linear.lasting import lasting_sets
from casccd.certify.linear.matrices import magnitude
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

    controller = [loop.affine(expression) for expression in (loop.u, loop.applied, loop.update)]
    signals = loop.affine(ca.SX(loop.signals), closed=False)
    cost = [loop.cost.rows, column(loop.cost.targets)]
    return [plant.A, plant.B, plant.E, column(plant.offset), *controller, signals, *cost]


@dataclass(frozen=True, eq=False)
class System:
    """`command`, `applied` and `update` are over ζ. `signals` is over (z, v, noise, u, 1).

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
        return slice(self.v.stop, self.command.shape[1] - 1)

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

    def placed(self, block: Any, column: int) -> Any:
        """Rows over ζ that are zero but for `block`, which begins at `column`."""
        width = self.command.shape[1]
        rows, columns = block.shape
        before = column % width
        return np.concatenate([np.zeros((rows, before)), block, np.zeros((rows, width - before - columns))], axis=1)

    def closed(self, directions: Any) -> Any:
        """Rows over ζ, from rows over the signals."""
        rows = directions @ self.signals
        inputs = slice(self.noise.stop, -1)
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
        direct = total_extent([Image(columns, of) for columns, of in self._sources], rows)
        return Sweep(recursion, rows[:, : self.order].copy(), direct + extra)

    @property
    def _sources(self) -> list[tuple[slice, ConvexSet]]:
        """The columns of ζ after z, each with the set that it is picked from."""
        return [(self.v, self.instance.disturbance_set), (self.noise, self.instance.noise_set), (slice(-1, None), ONE)]

    @cached_property
    def _lasting(self) -> list[Image]:
        drives = np.hstack([magnitude(part) for part in (self.B, self.E, self.offset)])
        driven = drives.sum(axis=1) != 0
        return lasting_sets(self.A, driven, self.instance.region, self.order, discrete=self.loop.plant.discrete)

    @cached_property
    def _sample_step(self) -> tuple[Any, Any, Any]:
        return self.hold(self.loop.dt)
