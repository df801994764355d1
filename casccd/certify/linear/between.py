"""Bounds at every instant, with u held and v any signal in its set.

A step is cut into parts of length h. Write Φⱼ = e^{A j h}, r = max |v|, and G ≥ |e^{A s}| for s ≤ h.

- What v adds over one part lies in (h/2)(E V + Φ₁ E V) + a box of radius (h³/12) G |A² E| r. A support function is
  convex, so the trapezoid rule bounds it on the chord of e^{A s} E, and the box holds the distance from that chord.
- Between two nodes, the support value along l lies under their chord plus c (t − tⱼ)(tⱼ₊₁ − t)/2, where
  c = |l A Φⱼ| G (max |A x + B u + offset| + |E| r) bounds its curvature.

A fractional delay changes u within the step. Each of its phases is then cut and bounded in that way by itself.
"""

import math
from typing import Any

import numpy as np

from casccd.arrays import Array, Mask
from casccd.certify.directions import Directions
from casccd.certify.linear.matrices import extent, magnitude, orbit
from casccd.certify.linear.recursion import ONE, Image, Recursion, total_extent
from casccd.certify.linear.sampled import SampledBounds
from casccd.certify.linear.system import System
from casccd.loop.sampling import exponential
from casccd.sets import Box

# Stands for an error that overflowed: a set must be finite.
_HUGE = 1e300


class CutStep:
    """One step of the loop, or a `share` of one, seen at `parts` + 1 nodes. The names follow the formulas above."""

    def __init__(self, system: System, parts: int, share: float = 1.0) -> None:
        self.system = system
        self.parts = parts
        self.h = system.loop.dt * share / parts
        Phi, self.drive, self._Gamma = system.hold(self.h)
        self.powers = orbit(Phi, np.eye(system.states))(parts + 1)
        self.growth = exponential(_growth_rates(system) * self.h)
        radius = np.abs(system.v_set.bounds()).max(axis=0)
        self.push = magnitude(system.E) @ radius
        bent = magnitude(system.A @ (system.A @ system.E)) @ radius
        self.chord_error = self.h**3 / 12 * self.growth @ bent

    def share(self, share: float, phase: int = 0) -> "CutStep":
        """That share of this step, with the inputs of that phase, and cut at least as finely."""
        return self if share == 1 else CutStep(self.system.during(phase), math.ceil(share * self.parts), share)

    def recursion(self) -> Recursion:
        """From sample to sample. Its tube holds the runs under every signal v."""
        return self.system.recursion(*self.inflow())

    def inflow(self) -> list[Image]:
        """Sets whose sum holds all that a signal v adds to z."""
        weights = np.full((self.parts + 1, 1, 1), self.h)
        weights[[0, -1]] /= 2
        missed = magnitude(self.powers[:-1]).sum(axis=0) @ self.chord_error
        box = Box.symmetric(np.fmin(missed, _HUGE))
        nodes = self._inflow((self.powers @ self.system.E) * weights)
        return [nodes, Image(slice(0, self.system.states), box)]

    def held_recursion(self) -> Recursion:
        """From sample to sample with v held over each part. Its tube is exact for those runs, so it lies inside."""
        return self.system.recursion(self._inflow(self.powers[:-1] @ self._Gamma))

    def rows_at_nodes(self, directions: Array, entry: Any) -> tuple[Any, Any, Any]:
        """Of signal rows at each node: (their rows over ζ, their rows l Φⱼ on x, their rows on v at that instant).

        At the first node, x is `entry` ζ.
        """
        system = self.system
        rows = directions @ system.signals
        on_x = rows[:, : system.states]
        on_v = rows[:, system.v]
        moving = system.placed(on_x, 0) + system.placed(on_v, system.v.start)
        held = system.closed(directions) + moving * -1.0
        moved = on_x @ self.powers
        over_state = moved @ entry
        earlier_parts = np.tri(self.parts + 1, k=-1)
        driven = earlier_parts @ (moved @ self.drive).reshape(self.parts + 1, -1)
        return over_state + driven.reshape(*over_state.shape) + held, moved, on_v

    def _inflow(self, effects: Any) -> Image:
        """One copy of the disturbance set for each matrix of `effects` on x."""
        system = self.system
        side_by_side = np.concatenate([effects[j] for j in range(effects.shape[0])], axis=1)
        return Image(np.eye(system.order, system.states) @ side_by_side, system.v_set)


class ContinuousBounds:
    """`FaceBounds` whose bounds on the limits cover each whole interval from a sample to the next.

    A claim that ends at the horizon ends at that sample, so its last bounds are those of the sample alone.
    `worst_moments` has, for each step so far and each face, the share of the step at which its bound is highest.
    With `lasting`, only those faces are bounded between samples.
    """

    def __init__(self, system: System, directions: Directions, parts: int, lasting: Mask | None = None) -> None:
        whole = CutStep(system, parts)
        recursion = whole.recursion()
        self._loop = system.loop
        faces = system.loop.faces
        self.worst_moments = np.zeros((0, len(faces)))
        self._samples = SampledBounds(system, directions, recursion)
        self._limits = ~faces.returning if lasting is None else lasting
        watched = Directions.of(faces.H[self._limits])
        self._phases = [_PhaseBounds(whole, recursion, watched, phase) for phase in range(len(self._loop.line.phases))]

    @property
    def cost_table(self) -> Array:
        return self._samples.cost_table

    def advance(self, count: int) -> Array:
        loop = self._loop
        values = self._samples.advance(count)
        moments = np.zeros(values.shape)
        peaks, when = np.stack([phase.advance(count) for phase in self._phases], axis=1)
        steps = len(self.worst_moments) + np.arange(count)
        going_on = (steps != loop.horizon) | (loop.invariance != "none")
        within = np.ix_(going_on, self._limits)
        values[within] = peaks.max(axis=0)[going_on]
        moments[within] = np.take_along_axis(when, peaks.argmax(axis=0)[None], axis=0)[0, going_on]
        self.worst_moments = np.vstack([self.worst_moments, moments])
        return values

    def tail(self) -> Array | None:
        values = self._samples.tail()
        peaks = [peak for phase in self._phases if (peak := phase.tail()) is not None]
        if values is None or len(peaks) < len(self._phases):
            return None
        values[self._limits] = np.max(peaks, axis=0)
        return values


class _PhaseBounds:
    """Bounds along `directions` over one phase of each step. Without a fractional delay, that is the `whole` step."""

    def __init__(self, whole: CutStep, recursion: Recursion, directions: Directions, number: int) -> None:
        system = whole.system
        self._phase = system.loop.line.phases[number]
        self._directions = directions
        self.step = step = whole.share(self._phase.end - self._phase.start, number)
        # The phase begins at x = entry ζ, plus what v has added since the sample.
        entry = system.placed(np.eye(system.states), 0)
        since_sample: list[Image] = []
        if number:
            Phi, drive, _ = system.through(number)
            entry = system.placed(Phi, 0) + drive
            since_sample = whole.share(self._phase.start).inflow()
        over_z = np.eye(system.states, system.order)

        rows, moved, on_v = step.rows_at_nodes(directions.basis, entry)
        direct = self._added_by_disturbance(moved, on_v) + total_extent(since_sample, moved @ over_z)
        self._nodes = system.sweep(recursion, rows.reshape(-1, rows.shape[-1]), direct.reshape(len(direct), -1, 2))
        self._bend = magnitude(moved[:-1] @ system.A) @ step.growth
        self._felt = np.flatnonzero((self._bend != 0).any(axis=(0, 1)))
        rates = system.A @ entry + system.B @ step.system.applied + system.placed(system.offset, -1)
        pushed = total_extent(since_sample, system.A[self._felt] @ over_z)
        self._speeds = system.sweep(recursion, rates[self._felt], pushed)

    def advance(self, count: int) -> Array:
        """Two tables over the next steps and the limits: the bounds, and the shares of the step where they peak."""
        nodes = self._at_nodes(self._nodes.advance(count))
        moments = np.linspace(self._phase.start, self._phase.end, self.step.parts + 1)
        return np.array([self._peaks(nodes, self._speeds.advance(count)), moments[np.argmax(nodes, axis=1)]])

    def tail(self) -> Array | None:
        nodes = self._nodes.tail()
        speeds = self._speeds.tail()
        if nodes is None or speeds is None:
            return None
        return self._peaks(self._at_nodes(nodes[None]), speeds[None])[0]

    def _added_by_disturbance(self, moved: Any, on_v: Any) -> Array:
        """Bounds on what v adds to each direction at each node: through x since the sample, and directly."""
        step = self.step
        disturbances = step.system.v_set
        pushed = extent(moved @ step.system.E, disturbances)
        trapezoids = step.h * (pushed[:, :-1] + pushed[:, 1:]) / 2
        by_part = trapezoids + (magnitude(moved[:-1]) @ step.chord_error)[..., None]
        so_far = np.concatenate([np.zeros_like(by_part[:, :1]), np.cumsum(by_part, axis=1)], axis=1)
        return so_far + extent(on_v, disturbances)[:, None]

    def _at_nodes(self, pairs: Array) -> Array:
        """The limits' bounds, with the axes (step, node, limit)."""
        return self._directions.values(pairs.reshape(len(pairs), self.step.parts + 1, len(self._directions.basis), 2))

    def _peaks(self, nodes: Array, speeds: Array) -> Array:
        """The top of each part's parabola, and the largest over the step.

        A parabola that sags by s over a chord that rises by r tops its higher end by s (1 − r / 4s)², if r < 4s.
        """
        step = self.step
        speed = np.tile(step.push, (len(nodes), 1))
        speed[:, self._felt] += np.maximum(speeds.max(axis=-1), 0)
        curvature = np.einsum("jdn,kn->kjd", self._bend, speed, optimize=True)
        sag = step.h**2 / 8 * curvature[..., self._directions.index] * np.abs(self._directions.factor)
        rise = np.abs(np.diff(nodes, axis=1))
        above = sag * np.maximum(1 - rise / np.where(sag > 0, 4 * sag, 1.0), 0) ** 2
        return (np.maximum(nodes[:, :-1], nodes[:, 1:]) + above).max(axis=1)


def _growth_rates(system: System) -> Array:
    """M with |e^{A s}| ≤ e^{M h} for s ≤ h. A diagonal entry that is negative throughout only shrinks the left side."""
    rates = magnitude(system.A)
    diagonal = system.A.reshape(-1, 1)[:: system.states + 1]
    highest = extent(diagonal, ONE)[..., 0].max(axis=0)
    np.fill_diagonal(rates, np.maximum(highest, 0))
    return rates
