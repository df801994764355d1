"""The support values of z⁺ = F z + W (v, noise, 1), in balls.

ρ_k(l) = ρ_start(l Fᵏ) + Σ_{j<k} ρ_inflow(l Fʲ W)
"""

import casadi as ca
import numpy as np

from casccd.arrays import Array, Indices
from casccd.certify.rigorous.balls import Balls, above, exactly, maybe_nonzero, packed, product, unpacked
from casccd.certify.rigorous.expressions import Expressions
from casccd.certify.rigorous.paced import PacedExtent
from casccd.certify.rigorous.supports import Extent, extent_of
from casccd.certify.settling import invariant_box
from casccd.loop.closed_loop import Loop
from casccd.loop.observability import observed
from casccd.modeling.plants import LinearPlant


class BallSystem:
    """A linear loop at one design, as rows over ζ = (z, v, noise, 1)."""

    def __init__(self, loop: Loop, evaluate: Expressions) -> None:
        plant = loop.plant
        assert isinstance(plant, LinearPlant)
        self.states = loop.x.shape[0]
        self.order = loop.z.shape[0]

        def closed(expression: ca.SX) -> Balls:
            return evaluate.affine(loop.closed(expression), ca.vertcat(loop.z, loop.w))

        x = closed(loop.x)
        for number, phase in enumerate(loop.line.phases):
            duration = (exactly(phase.end) - exactly(phase.start)) * exactly(loop.dt)
            held = closed(ca.vertcat(loop.during(number, loop.applied), loop.v, 1))
            x = product(_plant_step(plant, duration, evaluate), np.vstack([x, held]))
        step = np.vstack([x, closed(loop.update)])
        self.F = step[:, : self.order]
        self.W = step[:, self.order :]
        self.signals = closed(loop.signals)
        # The loop holds some polytopes in a simpler form, which was rounded.
        given = loop.specification
        self.region = extent_of(given.operating_region, evaluate)
        self._disturbances = extent_of(given.disturbance_set or loop.disturbance_set, evaluate)
        self._noise = extent_of(getattr(given.controller, "noise", None) or loop.noise_set, evaluate)
        self._memory = evaluate.vector(loop.memory_start)
        self._disturbance_count = loop.v.shape[0]
        self._pace = loop.pace

    def start(self, rows: Balls) -> Balls:
        """(ρ(l), ρ(−l)) of the set of first states z, for rows l over z."""
        on_x, on_memory = np.split(rows, [self.states], axis=1)
        return self.region(on_x) + product(on_memory, self._memory[:, None]) * [1, -1]

    def inflows(self, count: int) -> Extent:
        """For `count` rows l over (v, noise, 1), given step after step: what each step adds to (ρ(l), ρ(−l))."""
        disturbances = self._disturbances
        if self._pace is not None:
            disturbances = PacedExtent(disturbances, self._pace, (count, self._disturbance_count))

        def inflow(rows: Balls) -> Balls:
            v, noise, one = np.split(rows, [self._disturbance_count, -1], axis=1)
            return disturbances(v) + self._noise(noise) + one * [1, -1]

        return inflow


def _plant_step(plant: LinearPlant, duration: Balls, evaluate: Expressions) -> Balls:
    """M with x⁺ = M (x, u, v, 1), where u and v are held for the `duration`."""
    rows = np.column_stack([evaluate.matrix(part) for part in (plant.A, plant.B, plant.E, plant.offset)])
    if plant.discrete:
        return rows
    states, columns = rows.shape
    held = exactly(np.zeros((columns - states, columns)))
    square = np.vstack([rows * duration, held])
    return unpacked(packed(square).exp())[:states]


class BallSweep:
    """Balls that hold (ρ_k(l), ρ_k(−l)) for rows l over ζ = (z, v, noise, 1), at steps k = 0, 1, … in turn."""

    def __init__(self, system: BallSystem, rows: Balls) -> None:
        self._system = system
        self._orbit = [packed(rows[:, : system.order])]
        self._power = packed(system.F)
        self._inflow = system.inflows(len(rows))
        self._forced = self._inflow(rows[:, system.order :])
        self._hull: BallSweep | None = None
        self._widest = np.zeros(system.order)

    @property
    def taken(self) -> int:
        return len(self._orbit) - 1

    def advance(self, count: int) -> Balls:
        """The pairs of the next `count` steps, by step, row and sign."""
        W = packed(self._system.W)
        pairs = []
        for _ in range(count):
            rows = self._orbit[-1]
            pairs.append(self._system.start(unpacked(rows)) + self._forced)
            self._forced = self._forced + self._inflow(unpacked(rows * W))
            self._extend_orbit()
        return np.array(pairs, dtype=object)

    def tail(self, needed_rows: Indices) -> Array | None:
        """Bounds that are ≥ the pairs at every step from m = `taken` on, or None if none is found.

        With a box of radius r that holds z at steps 0 … m − 1, and that m steps map into itself, they are
        |l Fᵐ| r + what the inflow adds in m steps. The box need only cover the states that `needed_rows` depend on.
        """
        hull = self._state_hull()
        watched = maybe_nonzero(unpacked(self._orbit[0]))[needed_rows]
        seen = observed(maybe_nonzero(self._system.F), watched.sum(axis=0) > 0)
        power = np.abs(unpacked(hull._orbit[-1]))[np.ix_(seen, seen)]
        inflow = hull._forced[seen]

        def image(radius: Array) -> Array:
            return above(product(power, exactly(radius[:, None])) + inflow).max(axis=1)

        radius = invariant_box(image, self._widest[seen])
        if radius is None:
            return None
        rows = unpacked(self._orbit[-1])
        pairs = above(self._forced + product(np.abs(rows[:, seen]), exactly(radius[:, None])))
        unbounded = maybe_nonzero(rows[:, ~seen]).any(axis=1, keepdims=True)
        return np.where(unbounded, np.inf, pairs)

    def _extend_orbit(self) -> None:
        """Append l Fᵏ as l Fᵏ⁻ᵖ · Fᵖ, where p is the largest power of two that is at most k.

        One step at a time, radii would grow with |F|ᵏ even where Fᵏ dies out.
        """
        k = len(self._orbit)
        p = 2 ** (k.bit_length() - 1)
        if k == p and k > 1:
            self._power = self._power * self._power
        self._orbit.append(self._orbit[k - p] * self._power)

    def _state_hull(self) -> "BallSweep":
        """The sweep along the axes of z, brought up to this one's step. `_widest` is its largest value so far."""
        system = self._system
        if self._hull is None:
            self._hull = BallSweep(system, exactly(np.eye(system.order, system.signals.shape[1])))
        behind = self.taken - self._hull.taken
        if behind > 0:
            self._widest = np.maximum(self._widest, above(self._hull.advance(behind)).max(axis=(0, 2)))
        return self._hull
