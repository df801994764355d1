"""How fast the disturbances may change: `disturbance_rate_set`, compiled.

At samples, lower · dt ≤ v(k) − v(k − 1) ≤ upper · dt. Between samples, that bounds v(t) − v(s) for any two instants
s ≤ t ≤ s + dt. Such a signal is a level, which is held over each step and obeys the rate, plus a wander:

- Within a step, v stays within half of ω = dt · max |rate| of the middle of its range there.
- Those middles obey the rate, since the top and the bottom of the range both do.
- Both facts survive clipping the middles to the disturbance's own range less ω/2 on each side.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array, Indices, Mask, is_symbolic, symbolic
from casccd.errors import ModelError, listing
from casccd.loop.faces import limit_faces
from casccd.modeling.specification import Specification
from casccd.sets import Box, ConvexSet, Polytope, Zonotope
from casccd.sets.ramps import Ramps

_WHAT = "disturbance_rate_set"


@dataclass(frozen=True, eq=False)
class Pace:
    """The disturbances `channels` change at a rate from `lower` ≤ 0 to `upper` ≥ 0. The others are free."""

    channels: Indices
    lower: Array
    upper: Array
    dt: float
    between_samples: bool

    @property
    def fall(self) -> Array:
        """The most that each may lose in one step."""
        return -self.lower * self.dt

    @property
    def rise(self) -> Array:
        return self.upper * self.dt

    @property
    def constant(self) -> Indices:
        """The disturbances that never change."""
        return self.channels[(self.lower == 0) & (self.upper == 0)]

    @property
    def drifts(self) -> bool:
        """Whether some rate is not zero."""
        return len(self.constant) < len(self.channels)

    @property
    def is_symmetric(self) -> bool:
        return bool((self.lower == -self.upper).all())

    def split(self, disturbances: ConvexSet) -> tuple[Box, Box]:
        """The sets of the channels' levels, and of what is left of v. That is zero in those channels, at samples."""
        assert isinstance(disturbances, Box)
        in_symbols = disturbances._is_symbolic
        convert, least = (symbolic, ca.fmin) if in_symbols else (np.array, np.minimum)
        lower, upper = (convert(end)[:] for end in (disturbances.lower, disturbances.upper))
        channels = self.channels.tolist()
        wander = convert(np.zeros(len(channels)))
        if self.between_samples:
            wander = least(convert(np.maximum(self.fall, self.rise)), upper[channels] - lower[channels]) / 2
        highest = upper[channels] - wander
        levels = Box(least(lower[channels] + wander, highest), highest)
        lower[channels] = -wander
        upper[channels] = wander
        return levels, Box(lower, upper)

    def extreme(self, disturbances: ConvexSet, slopes: Array, parts: int) -> Array:
        """The channels of the sequences that go furthest along `slopes`, whose axes are (run, instant, disturbance)."""
        lower, upper = (end[self.channels] for end in disturbances.bounds())
        weights = slopes[..., self.channels].swapaxes(0, 1)
        ramps = Ramps(weights.shape[1:], lower, upper, fall=self.fall / parts, rise=self.rise / parts)
        return ramps.support_points(weights).swapaxes(0, 1)

    def obeyed(self, v: Array, parts: int = 1) -> Array:
        """Sequences that follow these as closely as the rate allows. Time is the last axis but one."""
        paced = v[..., self.channels]
        for now in range(1, v.shape[-2]):
            before = paced[..., now - 1, :]
            paced[..., now, :] = np.clip(paced[..., now, :], before - self.fall / parts, before + self.rise / parts)
        obeying = v.copy()
        obeying[..., self.channels] = paced
        return obeying

    def too_fast(self, v: Array) -> Mask:
        """For each step but the first and each channel, whether a sequence breaks the rate by more than rounding."""
        paced = v[:, self.channels]
        slack = 1e-9 * np.abs(paced).max(axis=0)
        changes = np.diff(paced, axis=0)
        return (changes > self.rise + slack) | (changes < -self.fall - slack)


def pace_of(problem: Specification) -> Pace | None:
    """None if the problem limits no rate."""
    if problem.disturbance_rate_set is None:
        return None
    names = problem.plant.disturbances
    if not names:
        raise ModelError(f"The problem has a {_WHAT} but the plant has no disturbances. Give the plant an E.")
    if problem.disturbance_set is None:
        raise ModelError(f"{_WHAT} needs a disturbance_set too, which says how large the disturbances may be.")
    lower, upper = _rates(problem.disturbance_rate_set, names)
    for i in np.flatnonzero((lower > 0) | (upper < 0)):
        raise ModelError(
            f"{_WHAT} gives {names[i]!r} a rate from {lower[i]:g} to {upper[i]:g}, so it could never rest and would "
            "leave disturbance_set. The range must include zero."
        )
    channels = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
    if not channels.size:
        return None
    return Pace(channels, lower[channels], upper[channels], problem.dt or 1.0, problem.between_samples)


def as_box(disturbances: ConvexSet, names: tuple[str, ...]) -> Box:
    """The disturbance set of a problem with a rate, which must be a box. Some other sets are boxes too."""
    if isinstance(disturbances, Box):
        return disturbances
    if not disturbances._is_symbolic and (disturbances.dim == 1 or _lies_along_axes(disturbances)):
        return Box(*disturbances.bounds())
    raise ModelError(
        f"{_WHAT} needs a disturbance_set that is a Box, and this {type(disturbances).__name__} ties "
        f"{listing(names)} together. Use its bounding Box, or make each generator of a Zonotope a disturbance."
    )


def _lies_along_axes(given: ConvexSet) -> bool:
    return isinstance(given, Zonotope) and bool((np.count_nonzero(given.generators, axis=0) <= 1).all())


def _rates(given: Any, names: tuple[str, ...]) -> tuple[Array, Array]:
    """The least and the greatest rate of each disturbance, which may be infinite."""
    if not isinstance(given, Box | Polytope | Mapping):
        raise ModelError(
            f"{_WHAT} must be a Box or a dict from names to (lower, upper), but its type is {type(given).__name__}. "
            "For a constant load, give it the rates (0, 0)."
        )
    ends = np.full((2, len(names)), np.inf)
    for face in limit_faces(given, _WHAT, names, {name: i for i, name in enumerate(names)}, names):
        if is_symbolic(face.bound) and not face.bound.is_constant():
            raise ModelError(f"{_WHAT} cannot depend on a variable. Make the rate a knob of the model, and sweep it.")
        used = np.flatnonzero(face.weights)
        if len(used) != 1:
            raise ModelError(
                f"{_WHAT} has a face, {face.name}, that ties several rates together. Give each disturbance its own "
                "range, as a Box."
            )
        weight = face.weights[used[0]]
        place = int(weight > 0), face.columns[used[0]]
        ends[place] = min(ends[place], float(face.bound) / abs(weight))
    return -ends[0], ends[1]
