"""A linear loop as matrices over ζ = (z, v, noise, 1)."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array, Matrix, is_symbolic
from casccd.certify.linear.recursion import ONE, Image, Recursion, Sweep, total_extent
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instance
from casccd.loop.sampling import sample
from casccd.modeling.plants import LinearPlant


def loop_matrices(loop: Loop) -> list[Matrix]:
    """The matrices of a `System`, in the order of its fields, as they depend on the loop's constants."""
    plant = loop.plant
    assert isinstance(plant, LinearPlant)

    def column(vector: Matrix) -> Matrix:
        return vector if is_symbolic(vector) else vector[:, None]

    closed = [loop.affine(expression) for expression in (loop.u, loop.applied, loop.update)]
    signals = loop.affine(ca.SX(loop.signals), closed=False)
    return [
        plant.A,
        plant.B,
        plant.E,
        column(plant.offset),
        *closed,
        signals,
        loop.cost.rows,
        column(loop.cost.targets),
    ]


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

    def hold(self, duration: float) -> tuple[Any, Any, Any]:
        """(Φ, drive, Γ): after `duration` with v held, x is Φ x + drive ζ + Γ v. A discrete plant takes one step."""
        inputs = self.B.shape[1]
        held = np.concatenate([self.B, self.offset, self.E], axis=1)
        Phi, held = (self.A, held) if self.loop.plant.discrete else sample(self.A, held, duration)
        return (
            Phi,
            held[:, :inputs] @ self.applied + self.placed(held[:, inputs : inputs + 1], -1),
            held[:, inputs + 1 :],
        )

    def placed(self, block: Any, column: int) -> Any:
        """Rows over ζ that are zero but for `block`, which begins at `column`."""
        width, (rows, columns) = self.command.shape[1], block.shape
        before = column % width
        return np.concatenate([np.zeros((rows, before)), block, np.zeros((rows, width - before - columns))], axis=1)

    def closed(self, directions: Any) -> Any:
        """Rows over ζ, from rows over the signals."""
        rows, end = directions @ self.signals, self.noise.stop
        return np.concatenate([rows[:, :end], rows[:, -1:]], axis=1) + rows[:, end:-1] @ self.command

    @property
    def costed(self) -> Any:
        """The cost's rows over ζ, less their targets."""
        return self.closed(self.cost_rows) + self.placed(self.cost_targets, -1) * -1.0

    def recursion(self, plant_step: Any, extra: tuple[Image, ...] = ()) -> Recursion:
        """The loop whose x⁺ is `plant_step` ζ, and `extra`."""
        step, instance = np.concatenate([plant_step, self.update]), self.instance
        start = [Image(slice(0, self.states), instance.region)]
        if instance.memory_start.any():
            start.append(Image(np.append(np.zeros(self.states), instance.memory_start)[:, None], ONE))
        return Recursion(step[:, : self.order].copy(), start, [*self.sources(step), *extra])

    def sources(self, rows: Any) -> list[Image]:
        """What v, the noise and the constant add to rows over ζ."""
        instance = self.instance
        return [
            Image(rows[:, self.v], instance.disturbance_set),
            Image(rows[:, self.noise], instance.noise_set),
            Image(rows[:, -1:], ONE),
        ]

    def sweep(self, recursion: Recursion, rows: Any, extra: Array | float = 0.0) -> Sweep:
        """A sweep along rows over ζ."""
        instance = self.instance
        picks = [
            Image(self.v, instance.disturbance_set),
            Image(self.noise, instance.noise_set),
            Image(slice(-1, None), ONE),
        ]
        return Sweep(recursion, rows[:, : self.order].copy(), total_extent(picks, rows) + extra)

    @cached_property
    def sampled(self) -> Recursion:
        """The loop with v held over each step."""
        Phi, drive, Gamma = self.hold(self.loop.dt)
        return self.recursion(self.placed(Phi, 0) + drive + self.placed(Gamma, self.v.start))
