"""Bounds at every instant, with u held and v any signal in its set.

A step is cut into parts of length h. Write Φⱼ = e^{A j h}, r = max |v|, and G ≥ |e^{A s}| for s ≤ h.

- What v adds over one part lies in (h/2)(E V + Φ₁ E V) + a box of radius (h³/12) G |A² E| r. A support function is
  convex, so the trapezoid rule bounds it on the chord of e^{A s} E, and the box holds the distance from that chord.
- Between two nodes, the support value along l lies under their chord plus c (t − tⱼ)(tⱼ₊₁ − t)/2, where
  c = |l A Φⱼ| G (max |A x + B u + offset| + |E| r) bounds its curvature.
"""

import numpy as np

from casccd.arrays import Array
from casccd.certify.linear.matrices import extent, magnitude, orbit
from casccd.certify.linear.recursion import Image, Recursion
from casccd.certify.linear.sampled import SampledOutlook, Watch
from casccd.certify.linear.system import System
from casccd.loop.sampling import exponential
from casccd.sets import Box

_HUGE = 1e300  # Stands for an error that overflowed: a set must be finite.
# Parts of a step, at the least and at the most.
FEWEST_PARTS, MOST_PARTS = 8, 1024
# Matrix entries that the nodes of one step may take: 400 MB.
_NODE_ENTRIES = 50_000_000


def first_parts(system: System, phase: float) -> int:
    """Enough parts that the fastest motion turns by `phase` radians in each, as a power of two."""
    A = magnitude(system.A)
    speed = np.abs(np.linalg.eigvals(A)).max() if np.isfinite(A).all() else 0.0
    wanted = 2 ** int(np.ceil(np.log2(max(speed * system.loop.dt / phase, FEWEST_PARTS))))
    return min(wanted, most_parts(system))


def most_parts(system: System) -> int:
    return max(FEWEST_PARTS, min(MOST_PARTS, _NODE_ENTRIES // system.order**2))


class Interval:
    """One step of the loop, seen at `parts` + 1 nodes."""

    def __init__(self, system: System, parts: int) -> None:
        self.system, self.parts, self.h = system, parts, system.loop.dt / parts
        self.Phi, self.drive, self.Gamma = system.hold(self.h)
        self.powers = orbit(self.Phi, np.eye(system.states))(parts + 1)
        A, disturbances = magnitude(system.A), system.instance.disturbance_set
        # A diagonal entry that is negative throughout only shrinks |e^{A s}|.
        diagonal = extent(system.A.reshape(-1, 1)[:: system.states + 1], Box(1.0, 1.0))[..., 0].max(axis=0)
        np.fill_diagonal(A, np.maximum(diagonal, 0))
        self.growth = exponential(A * self.h)
        self.push = magnitude(system.E) @ (radius := np.abs(disturbances.bounds()).max(axis=0))
        self.chord_error = self.h**3 / 12 * self.growth @ (magnitude(system.A @ (system.A @ system.E)) @ radius)

    def recursion(self) -> Recursion:
        system, size = self.system, self.system.states
        Phi, drive, _ = system.hold(system.loop.dt)
        weights = np.full((self.parts + 1, 1, 1), self.h)
        weights[[0, -1]] /= 2
        nodes = (self.powers @ system.E) * weights
        missed = np.nan_to_num(magnitude(self.powers[:-1]).sum(axis=0) @ self.chord_error, nan=_HUGE)
        lift = np.eye(system.order, size)
        inflow = (
            Image(
                lift @ np.concatenate([nodes[j] for j in range(self.parts + 1)], axis=1),
                system.instance.disturbance_set,
            ),
            Image(slice(0, size), Box.symmetric(np.minimum(missed, _HUGE))),
        )
        return system.recursion(system.placed(Phi, 0) + drive, inflow)

    def rows_at_nodes(self, directions: Array) -> tuple[Array, Array, Array]:
        """Of signal rows at each node: (their rows over ζ, their rows l Φⱼ on x, their rows on v at that instant)."""
        system, size = self.system, self.system.states
        rows = directions @ system.signals
        on_v, moved = rows[:, system.v], rows[:, :size] @ self.powers
        held = (
            system.closed(directions) + (system.placed(rows[:, :size], 0) + system.placed(on_v, system.v.start)) * -1.0
        )
        driven = np.tri(self.parts + 1, k=-1) @ (moved @ self.drive).reshape(self.parts + 1, -1)
        over_state = moved @ np.eye(size, held.shape[1])
        return over_state + driven.reshape(*over_state.shape) + held, moved, on_v


class IntervalOutlook:
    """An `Outlook` whose bounds on the limits cover each whole interval."""

    def __init__(self, system: System, watch: Watch, parts: int) -> None:
        self.interval = interval = Interval(system, parts)
        recursion, faces, disturbances = interval.recursion(), system.loop.faces, system.instance.disturbance_set
        self.samples = SampledOutlook(system, watch, recursion)
        self._limits = ~faces.returning
        self._watch = Watch.of(faces.H[self._limits])
        rows, moved, on_v = interval.rows_at_nodes(self._watch.basis)
        pushed = extent(moved @ system.E, disturbances)
        gained = (
            interval.h * (pushed[:, :-1] + pushed[:, 1:]) / 2
            + (magnitude(moved[:-1]) @ interval.chord_error)[..., None]
        )
        gained = np.concatenate([np.zeros_like(gained[:, :1]), np.cumsum(gained, axis=1)], axis=1)
        direct = gained + extent(on_v, disturbances)[:, None]
        self._nodes = system.sweep(recursion, rows.reshape(-1, rows.shape[-1]), direct.reshape(len(direct), -1, 2))
        slope = system.placed(system.A, 0) + system.B @ system.applied + system.placed(system.offset, -1)
        self._bend = magnitude(moved[:-1] @ system.A) @ interval.growth
        self._felt = np.flatnonzero((self._bend != 0).any(axis=(0, 1)))
        self._speeds = system.sweep(recursion, slope[self._felt])

    @property
    def cost_box(self) -> tuple[Array, Array]:
        return self.samples.cost_box

    def advance(self, count: int) -> Array:
        values = self.samples.advance(count)
        values[:, self._limits] = self._peaks(self._nodes.advance(count), self._speeds.advance(count))
        return values

    def tail(self) -> Array | None:
        values, nodes, speeds = self.samples.tail(), self._nodes.tail(), self._speeds.tail()
        if values is None or nodes is None or speeds is None:
            return None
        values[self._limits] = self._peaks(nodes[None], speeds[None])[0]
        return values

    def _peaks(self, nodes: Array, speeds: Array) -> Array:
        """The top of each part's parabola, and the largest over the step."""
        interval = self.interval
        values = self._watch.values(nodes.reshape(len(nodes), interval.parts + 1, len(self._watch.basis), 2))
        speed = np.tile(interval.push, (len(nodes), 1))
        speed[:, self._felt] += np.maximum(speeds.max(axis=-1), 0)
        curvature = np.einsum("jdn,kn->kjd", self._bend, speed, optimize=True)
        sag = interval.h**2 / 8 * curvature[..., self._watch.index] * np.abs(self._watch.factor)
        rise = np.abs(np.diff(values, axis=1))
        above = sag * np.maximum(1 - rise / np.where(sag > 0, 4 * sag, 1.0), 0) ** 2
        return (np.maximum(values[:, :-1], values[:, 1:]) + above).max(axis=1)
