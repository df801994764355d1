"""A switching loop at one design: switches joined by matrices over ζ = (z, w, u, 1)."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from casccd.arrays import Array, Matrix, symbolic
from casccd.certify.piecewise.critical_regions import CriticalRegions
from casccd.certify.piecewise.modes import Modes
from casccd.certify.piecewise.quadratic import QuadraticPrograms
from casccd.certify.piecewise.switch import Clip, Piece, Switch
from casccd.errors import ModelError
from casccd.loop.closed_loop import Loop
from casccd.loop.evaluator import Evaluator
from casccd.loop.instance import Instance, Undecidable
from casccd.loop.modes import modes_of
from casccd.loop.sampling import sample
from casccd.modeling.controllers.saturated import require_ordered
from casccd.sets import Box, ConvexSet, Ellipsoid, Zonotope


@dataclass(frozen=True, eq=False)
class System:
    """One step of the loop, whose state z is the plant's state x and a memory, under disturbance and noise w.

    The input u is the values of the `laws`, each at its own rows over (z, w, 1). The next x is the value of `plant` at
    `drive` ζ, and the next memory is `update` ζ. The signals that limits and costs see are `signals` ζ.
    """

    instance: Instance
    laws: list[tuple[Switch, Array]]
    plant: Modes
    drive: Array
    update: Array
    signals: Array

    @property
    def states(self) -> int:
        return self.instance.region.dim

    @property
    def order(self) -> int:
        """The length of z."""
        return self.states + len(self.update)

    @property
    def inflows(self) -> tuple[ConvexSet, ConvexSet]:
        """The sets that make up w."""
        return self.instance.disturbance_set, self.instance.noise_set

    @cached_property
    def odd(self) -> bool:
        """Whether the negative of every run is a run too. From a symmetric start, ρ(−l) is then ρ(l)."""
        matrices = [self.drive, self.update, self.signals, *(rows for _, rows in self.laws)]
        return (
            all(switch.odd for switch in (self.plant, *(law for law, _ in self.laws)))
            and not any(matrix[:, -1].any() for matrix in matrices)
            and all(map(is_symmetric, self.inflows))
        )

    @property
    def switches(self) -> list[tuple[Switch, Array]]:
        """The laws and then the plant, each with its argument as rows over ζ."""
        inputs = self.signals.shape[1] - self.order - sum(part.dim for part in self.inflows) - 1
        spread = [(law, np.insert(rows, [-1] * inputs, 0.0, axis=1)) for law, rows in self.laws]
        return [*spread, (self.plant, self.drive)]

    def following(self, now: Array) -> Array:
        """The next ζ, with the same w."""
        z = np.append(self.plant.local((self.drive @ now)[None])[0], self.update @ now)
        w = now[len(z) : len(z) + sum(part.dim for part in self.inflows)]
        return np.concatenate([z, w, self.command(z[None], w[None])[0][0], [1.0]])

    def command(self, z: Array, w: Array) -> tuple[Array, Array]:
        """u for each row of z and w, and its derivative in (z, w)."""
        known = np.column_stack([z, w, np.ones(len(z))])
        values: list[Array] = [np.zeros((len(z), 0))]
        slopes: list[Array] = [np.zeros((len(z), 0, known.shape[1] - 1))]
        for law, rows in self.laws:
            value, slope = law.local(known @ rows.T)
            values.append(value)
            slopes.append(slope @ rows[:, :-1])
        return np.concatenate(values, axis=1), np.concatenate(slopes, axis=1)


class Systems:
    """Makes the `System` of each instance."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._modes = modes_of(loop.plant)
        wiring = [loop.x if loop.command is None else loop.command, ca.vertcat(loop.x, loop.applied, loop.v)]
        matrices = [loop.affine(ca.SX(rows), closed=False) for rows in (*wiring, loop.update, loop.signals)]
        dynamics = [
            part for mode in self._modes for part in (mode.A, ca.horzcat(*map(symbolic, (mode.B, mode.E, mode.offset))))
        ]
        free = np.full(loop.u.shape[0], np.inf)
        vectors: list[Matrix] = [*(loop.law.clip or (-free, free)), *(mode.f for mode in self._modes)]
        self._matrices = Evaluator(loop.constants, matrices)
        self._dynamics = Evaluator(loop.constants, dynamics)
        self._vectors = Evaluator(loop.constants, vectors, range(len(vectors)))
        self._programs = QuadraticPrograms(loop) if loop.law.predictive else None

    def dynamics(self, instance: Instance) -> list[tuple[Array, Array]]:
        """Each mode's A and [B E offset], before any sampling."""
        matrices = self._dynamics(instance.constants)
        return list(zip(matrices[::2], matrices[1::2], strict=True))

    def __call__(self, instance: Instance) -> System:
        loop = self._loop
        matrices = self._matrices(instance.constants)
        command, drive, update, signals = matrices
        lower, upper, *sides = self._vectors(instance.constants)
        pieces = []
        for mode, (A, held), f in zip(self._modes, self.dynamics(instance), sides, strict=True):
            if not mode.discrete:
                A, held = sample(A, held, loop.dt)
            H = np.pad(mode.H, ((0, 0), (0, held.shape[1] - 1)))
            pieces.append(Piece(H=H, f=f, F=np.column_stack([A, held[:, :-1]]), g=held[:, -1]))
        finite = [*matrices, *sides, *(part for piece in pieces for part in (piece.F, piece.g)), instance.cost_rows]
        if not all(np.isfinite(part).all() for part in finite) or np.isnan([lower, upper]).any():
            raise Undecidable("At this design, an entry of the plant, the controller or the cost is NaN or infinite.")
        try:
            require_ordered(lower, upper, "Saturated", loop.plant.inputs)
        except ModelError as error:
            raise Undecidable(f"At this design the model is undefined. {error}") from None
        command = np.delete(command, np.s_[-1 - len(lower) : -1], axis=1)
        laws: list[tuple[Switch, Array]]
        if self._programs:
            laws = [(CriticalRegions(self._programs(instance.constants)), command)]
        else:
            laws = [(Clip(low, high), row[None]) for low, high, row in zip(lower, upper, command, strict=True)]
        plant = Modes(pieces, loop.plant.states, _state_scale(instance, pieces))
        return System(instance=instance, laws=laws, plant=plant, drive=drive, update=update, signals=signals)


def _state_scale(instance: Instance, pieces: list[Piece]) -> Array:
    """The size of each state in R(0). One that starts at zero takes the size that the others and v first give it."""
    scale = np.abs(instance.region.bounds()).max(axis=0)
    kicks = np.abs(instance.disturbance_set.bounds()).max(axis=0)
    for _ in range(int((scale == 0).sum())):
        sizes = np.concatenate([scale, np.zeros(pieces[0].F.shape[1] - len(scale) - len(kicks)), kicks])
        scale = np.where(scale > 0, scale, np.max([np.abs(p.F) @ sizes + np.abs(p.g) for p in pieces], axis=0))
    return np.where(scale > 0, scale, 1.0)


def is_symmetric(given: ConvexSet) -> bool:
    if isinstance(given, Box):
        return bool((given.lower == -given.upper).all())
    return isinstance(given, Zonotope | Ellipsoid) and not given.center.any()
