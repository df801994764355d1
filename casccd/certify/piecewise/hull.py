"""A convex set that is proved to hold a switch's arguments, and which guards it may meet."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casccd.arrays import Array, Mask
from casccd.milp.program import ROUNDING, Program

# Guards are ruled out only if they miss the hull by this share of their range: far more than any tolerance of an LP.
_CLEAR = 1e-6


@dataclass(frozen=True, eq=False)
class Hull:
    """The points a with |a − middle| ≤ radius and G a ≤ h."""

    middle: Array
    radius: Array
    G: Array
    h: Array

    @classmethod
    def of(cls, *, box: Array, gates: Array, bounds: Array, noise: Array) -> "Hull":
        """From upper bounds on (a, −a) and on (gates a, −gates a), which were computed from an a ± noise."""
        upper, negated = np.split(box, 2)
        G = np.vstack([gates, -gates])
        radius = np.abs(upper + negated) / 2 + noise
        return cls(middle=(upper - negated) / 2, radius=radius, G=G, h=bounds + np.abs(G) @ noise)

    @property
    def extent(self) -> Array:
        """A bound on |a|."""
        return np.abs(self.middle) + self.radius

    def including(self, point: Array) -> "Hull":
        """A hull that holds both this one and the point."""
        radius = np.maximum(self.radius, np.abs(point - self.middle))
        return Hull(middle=self.middle, radius=radius, G=self.G, h=np.maximum(self.h, self.G @ point))

    def guards(self, H: Array, f: Array) -> tuple[Array, Array]:
        """H a ≤ f over ξ, where a = middle + radius ξ, with rows whose entries sum to at most 1 in size.

        Each row is relaxed by more than its rounding before it is scaled, so every a that keeps it still does.
        """
        rounding = ROUNDING * (np.abs(f) + np.abs(H) @ self.extent)
        scale = np.abs(H) @ self.radius + rounding
        scale[scale == 0] = 1.0
        return H * self.radius / scale[:, None], (f - H @ self.middle) / scale + rounding / scale

    def may_reach(self, H: Array, f: Array) -> Mask:
        """For each row, False only if H a < f all over the box."""
        H, f = self.guards(-H, -f)
        return -np.abs(H).sum(axis=1) <= f

    def meets(self, H: Array, f: Array) -> bool:
        """False only if no point of the hull has H a ≤ f. Intervals are tried first, and then one LP."""
        H, f = self.guards(H, f)
        spans = np.abs(H).sum(axis=1)
        if (-spans - f > _CLEAR).any():
            return False
        cutting = spans > f
        if (np.count_nonzero(H[cutting], axis=1) > 1).any():
            return not self._least_excess(H, f) > _CLEAR
        # Each row that cuts the box is about one axis, and two of them may still leave nothing between them.
        H = H[cutting]
        with np.errstate(all="ignore"):
            ends = (f[cutting, None] + _CLEAR) / H
        return not (
            ends.max(axis=0, where=H < 0, initial=-np.inf) > ends.min(axis=0, where=H > 0, initial=np.inf)
        ).any()

    @cached_property
    def _program(self) -> Program:
        program = Program()
        program.variables(len(self.middle) + 1)
        return program

    @cached_property
    def _own_guards(self) -> tuple[Array, Array]:
        return self.guards(self.G, self.h)

    def _least_excess(self, H: Array, f: Array) -> float:
        """A lower bound on the least t in [−2, 2] for which some ξ breaks neither H ξ ≤ f nor G a ≤ h by over t."""
        G, h = self._own_guards
        t = 2 * np.eye(self._program.width)[-1]
        sides = np.append(f, h)
        excess = np.column_stack([-sides, np.vstack([H, G]), np.zeros(len(sides))])
        with self._program.assuming(excess - t):
            return -self._program.relaxed(-t)
