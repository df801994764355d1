"""Bounds on a linear tube over many steps at once, so that a slow loop need not be followed step by step.

The tube's bound along l at step k is ρ_start(l Fᵏ) + Σ_{j<k} ρ_inflow(l Fʲ). Over a leap of b = 2ⁿ steps from a row l,
each l Fʲ is off the chord from l to l Fᵇ by at most

    sag = ½ Σ_{h = 1, 2, 4, …, b/2} |l (Fʰ − I)²| G,   where G ≥ |Fʲ| for j ≤ b,

since each halving of the leap moves a midpoint by ½ l (Fʰ − I)² Fʲ. A support function is convex, so along the chord it
is at most the chord of its values. The sag is small once every mode has either died out or is slow against the leap.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from casccd.arrays import Array
from casccd.certify.linear.matrices import magnitude, orbit

# A leap is at most this share of the steps before it, and this many are taken at once. The slack goes as its square.
_LEAPS = 64
# The relative rounding error of Fᵏ grows by about this much with each step.
_ROUNDING = 4 * np.finfo(float).eps

Support = Callable[[Any], Array]
"""From a stack of rows to ρ(l) and ρ(−l), with the axes (corner of the parameter box, stack, row, sign)."""


class Leaps:
    """Goes on from `step`, where l Fᵏ is `rows` and the sum over the inflow so far is `forced`."""

    def __init__(self, F: Any, start: Support, inflow: Support, *, step: int, rows: Any, forced: Array) -> None:
        self.step = step
        self.rows = rows
        self.forced = forced
        self._start = start
        self._inflow = inflow
        self._identity = np.eye(F.shape[0])
        self._start_radius = start(self._identity[None]).max(axis=(0, 1, 3))
        self._inflow_radius = inflow(self._identity[None]).max(axis=(0, 1, 3))
        self._length = 1
        self._power = F
        self._growth = np.maximum(self._identity, magnitude(F))
        self._bends: list[Any] = []

    def advance(self) -> Array:
        """Take some leaps, and give one bound for all their steps, as rows × 2."""
        while 2 * self._length * _LEAPS <= self.step:
            self._double()
        length = self._length
        self.step += _LEAPS * length
        ends = orbit(self._power, self.rows)(_LEAPS + 1)
        sag = self._sag(ends[:-1])

        pushes = self._inflow(ends)
        first = pushes[:, :-1]
        drop = first - pushes[:, 1:]
        # The sum over j < b of the chord, first − drop j / b, and of what the sag may add to each term.
        gained = length * first - (length - 1) / 2 * drop + length * (sag @ self._inflow_radius)[..., None]
        before_each = np.concatenate([np.zeros_like(gained[:, :1]), gained], axis=1)
        forced = self.forced[:, None] + np.cumsum(before_each, axis=1)
        at_ends = self._start(ends) + forced
        # The partial sums are a parabola in j, which rises over its own chord by at most drop b / 8.
        bulge = np.maximum(drop, 0) * length / 8
        within = np.maximum(at_ends[:, :-1], at_ends[:, 1:]) + bulge + (sag @ self._start_radius)[..., None]

        self.rows = ends[-1]
        self.forced = forced[:, -1]
        return within.max(axis=(0, 1))

    def _sag(self, rows: Any) -> Array:
        """How far l Fʲ may be from its chord, entry by entry, over the leap from each row l."""
        bent = np.zeros(rows.shape)
        for bend in self._bends:
            bent += magnitude(rows @ bend)
        return (bent / 2 + _ROUNDING * self.step * magnitude(rows)) @ self._growth

    def _double(self) -> None:
        """Make the leap twice as long. For b < j ≤ 2b, |Fʲ| ≤ |Fʲ⁻ᵇ| |Fᵇ|."""
        change = self._power + -self._identity
        self._bends.append(change @ change)
        self._growth = np.maximum(self._growth, self._growth @ magnitude(self._power))
        self._power = self._power @ self._power
        self._length *= 2
