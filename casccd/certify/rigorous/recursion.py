"""The support values of z⁺ = F z + W (v, noise, 1), in balls.

ρ_k(l) = ρ_start(l Fᵏ) + Σ_{j<k} ρ_inflow(l Fʲ W)
"""

import casadi as ca
import numpy as np

from casccd.arrays import Array, Indices
from casccd.certify.rigorous.balls import Balls, above, exactly, maybe_nonzero, packed, product, unpacked
from casccd.certify.rigorous.expressions import Expressions
from casccd.certify.rigorous.supports import extent_of
from casccd.certify.settling import invariant_box
from casccd.loop.closed_loop import Loop
from casccd.loop.observability import observed
from casccd.modeling.plants import LinearPlant


class BallSystem:
    """A linear loop at one design, as rows over ζ = (z, v, noise, 1)."""

    def __init__(self, loop: Loop, evaluate: Expressions) -> None:
        plant = loop.plant
        assert isinstance(plant, LinearPlant)
        self.states, self.order = loop.x.shape[0], loop.z.shape[0]

        def closed(expression: ca.SX) -> Balls:
            return evaluate.affine(loop.closed(expression), ca.vertcat(loop.z, loop.w))

        hold = np.column_stack([evaluate.matrix(part) for part in (plant.A, plant.B, plant.E, plant.offset)])
        if not plant.discrete:
            square = np.vstack([hold * exactly(loop.dt), exactly(np.zeros((hold.shape[1] - len(hold), hold.shape[1])))])
            hold = unpacked(packed(square).exp())[: self.states]
        step = np.vstack([product(hold, closed(ca.vertcat(loop.x, loop.applied, loop.v, 1))), closed(loop.update)])
        self.F, self.W = step[:, : self.order], step[:, self.order :]
        self.signals = closed(loop.signals)
        # The loop holds some polytopes in a simpler form, which was rounded.
        disturbances = loop.specification.disturbance_set or loop.disturbance_set
        noise = getattr(loop.specification.controller, "noise", None) or loop.noise_set
        self.region, self._disturbances, self._noise = (
            extent_of(given, evaluate) for given in (loop.specification.operating_region, disturbances, noise)
        )
        self._memory, self._pushes = evaluate.vector(loop.memory_start), loop.v.shape[0]

    def start(self, rows: Balls) -> Balls:
        """The extent of the first z along rows over z."""
        return self.region(rows[:, : self.states]) + product(rows[:, self.states :], self._memory[:, None]) * [1, -1]

    def inflow(self, rows: Balls) -> Balls:
        """The extent along rows over (v, noise, 1)."""
        v, noise, one = np.split(rows, [self._pushes, -1], axis=1)
        return self._disturbances(v) + self._noise(noise) + one * [1, -1]


class BallSweep:
    """Pairs (ρ(l), ρ(−l)) for rows l over ζ, step after step."""

    def __init__(self, system: BallSystem, rows: Balls) -> None:
        self._system = system
        self._orbit, self._power = [packed(rows[:, : system.order])], packed(system.F)
        self._forced = system.inflow(rows[:, system.order :])
        self._hull: BallSweep | None = None
        self._widest = np.zeros(system.order)

    @property
    def taken(self) -> int:
        return len(self._orbit) - 1

    def advance(self, count: int) -> Balls:
        pairs, W = [], packed(self._system.W)
        for _ in range(count):
            rows, k = self._orbit[-1], len(self._orbit)
            pairs.append(self._system.start(unpacked(rows)) + self._forced)
            self._forced = self._forced + self._system.inflow(unpacked(rows * W))
            # Powers are formed by doubling. One step at a time, radii would grow with |F|ᵏ even where Fᵏ dies out.
            if k > 1 and k.bit_count() == 1:
                self._power = self._power * self._power
            self._orbit.append(self._orbit[k - (1 << k.bit_length() - 1)] * self._power)
        return np.array(pairs, dtype=object)

    def tail(self, needed_rows: Indices) -> Array | None:
        """Upper bounds for every step from m = `taken` on, by the argument of the linear checker's `Sweep.tail`."""
        system = self._system
        self._hull = hull = self._hull or BallSweep(system, exactly(np.eye(system.order, system.signals.shape[1])))
        if hull.taken < self.taken:
            self._widest = np.maximum(self._widest, above(hull.advance(self.taken - hull.taken)).max(axis=(0, 2)))
        watched = maybe_nonzero(unpacked(self._orbit[0]))[needed_rows]
        seen = observed(maybe_nonzero(system.F), watched.sum(axis=0) > 0)
        power, inflow = np.abs(unpacked(hull._orbit[-1]))[np.ix_(seen, seen)], hull._forced[seen]
        radius = invariant_box(
            lambda radius: above(product(power, exactly(radius[:, None])) + inflow).max(axis=1), self._widest[seen]
        )
        if radius is None:
            return None
        rows = unpacked(self._orbit[-1])
        pairs = above(self._forced + product(np.abs(rows[:, seen]), exactly(radius[:, None])))
        return np.where(maybe_nonzero(rows[:, ~seen]).any(axis=1, keepdims=True), np.inf, pairs)
