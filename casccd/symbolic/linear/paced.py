"""What disturbances with a rate add to a smooth linear tube.

The support value over sequences that obey a rate is a linear program in the effects gⱼ. Each point T of its dual gives
an upper bound, a sum of absolute values (see `Ramps.pivots`):

    hₖ ≤ r (Σ_{j<k} |Tⱼ − Tⱼ₋₁| + |Sₖ₊₁ − Tₖ₋₁|) + Σ_{j<k} ρ_change(Sⱼ₊₁ − Tⱼ),   with r the level's half-width.

Which of the running sums S make up T is chosen at one design, the anchor, for each stretch of steps. It is the
best there for the stretch's last step, and the other steps' bounds are scaled to be exact at the anchor too. For a
constant load, T = 0 is exact at every design.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array, Indices
from casccd.loop.closed_loop import Loop
from casccd.sets.ramps import Ramps
from casccd.symbolic.graph_tube import Smoother
from casccd.symbolic.linear.bodies import body_of
from casccd.symbolic.linear.supports import running_sums
from casccd.symbolic.tube import SmoothTube

# Each stretch of steps repeats the terms of all earlier ones. These keep the graph small.
_MOST_STRETCHES = 24
_MOST_TERMS = 4000


class Levels:
    """Bounds for graphs in the symbol `design`, which are exact where it is `anchor`."""

    def __init__(self, loop: Loop, design: ca.MX, anchor: Array, smoother: Smoother, allowance: float) -> None:
        assert loop.pace is not None
        levels, _ = loop.pace.split(loop.disturbance_set)
        half_widths = ca.densify(ca.sum2(body_of(levels).columns))
        self._half_widths = ca.Function("half_widths", [loop.design.symbols], [half_widths])(design)
        self._pace = loop.pace
        self._horizon = loop.horizon
        self._design = design
        self._anchor = anchor
        self._smoother = smoother
        self._allowance = allowance

    def __call__(self, spans: ca.MX, directions: int) -> tuple[ca.MX, ca.MX]:
        """What each effect adds to ρ(l) and to ρ(−l), as rows. `spans` has a row of effects for each level."""
        pace = self._pace
        numbers = ca.Function("numbers", [self._design], [spans, self._half_widths])(self._anchor)
        effects, half_widths = (np.nan_to_num(each.full(), posinf=0.0, neginf=0.0) for each in numbers)
        sides = [ca.MX(directions, spans.shape[1] // directions)] * 2
        for i, half_width in enumerate(np.maximum(half_widths.ravel(), 0.0)):
            # The effects run backwards in time, in which a rise is a fall.
            fall, rise = np.minimum([pace.rise[i], pace.fall[i]], 2 * half_width)
            table = ca.reshape(spans[i, :], directions, -1)
            anchored = effects[i].reshape(-1, directions)
            up = down = self._bounds(table, anchored, self._half_widths[i], half_width, fall, rise)
            if fall != rise:
                down = self._bounds(-table, -anchored, self._half_widths[i], half_width, fall, rise)
            sides = [sides[0] + up, sides[1] + down]
        up, down = (ca.vec(side - _one_step_later(side)).T for side in sides)
        return up, down

    def _bounds(self, effects: Any, anchored: Array, radius: Any, size: float, fall: float, rise: float) -> Any:
        """hₖ, as directions × steps. At the anchor, `effects` is `anchored` transposed and `radius` is `size`."""
        sums = running_sums(effects)
        if not (fall or rise):
            return self._smoother.abs(radius * sums, self._allowance)

        def ramps() -> Ramps:
            return Ramps(anchored.shape[1:], -size, size, fall=fall, rise=rise)

        exact = np.cumsum(ramps().gains(anchored), axis=0).T
        anchored_sums = ca.DM(np.cumsum(anchored, axis=0).T)
        smooth_abs = partial(self._smoother.abs, allowance=self._allowance)
        stretches = []
        for first, end in pairwise(self._stretch_ends(*anchored.shape)):
            pivots = ramps().pivots(anchored[:end])
            loose = _dual(anchored_sums[:, :end], pivots, size, fall, rise, ca.fabs).full()[:, first:]
            shares = np.divide(exact[:, first:end], loose, where=loose > 0, out=np.ones(loose.shape))
            smooth = _dual(sums[:, :end], pivots, radius, fall, rise, smooth_abs)[:, first:]
            stretches.append(ca.DM(np.clip(np.nan_to_num(shares, nan=1.0), 0.0, 1.0)) * smooth)
        return ca.horzcat(*stretches)

    def _stretch_ends(self, steps: int, directions: int) -> list[int]:
        """From 0 to `steps`. The horizon is cut as finely as is affordable, and all later steps are one stretch."""
        early = min(steps, self._horizon + 1)
        count = int(np.clip(_MOST_TERMS // (early * directions), 1, min(early, _MOST_STRETCHES)))
        return sorted({*np.linspace(0, early, count + 1).round().astype(int).tolist(), steps})


class Refitted:
    """A `SmoothTube` that `build` makes anew, anchored at the present design, whenever the smoothing changes."""

    def __init__(self, build: Callable[[Array], SmoothTube], anchor: Array) -> None:
        self._build = build
        self._tube = build(anchor)
        self._bias = 0.0
        self.rows = self._tube.rows
        self.backoff = self._tube.backoff

    def values(self, design: Array, bias: float) -> tuple[float, Array]:
        return self._at(design, bias).values(design, bias)

    def slopes(self, design: Array, bias: float, kept: Indices) -> tuple[Array, Array]:
        return self._at(design, bias).slopes(design, bias, kept)

    def kinks(self, design: Array, bias: float) -> tuple[Array, Array]:
        return self._at(design, bias).kinks(design, bias)

    def hessian(self, design: Array, bias: float, weight: float, multipliers: Array, w: Array, d: Array) -> Array:
        return self._at(design, bias).hessian(design, bias, weight, multipliers, w, d)

    def _at(self, design: Array, bias: float) -> SmoothTube:
        """A bias of zero only looks at the present tube."""
        if bias not in (0.0, self._bias):
            self._bias = bias
            self._tube = self._build(design)
        return self._tube


def _dual(sums: Any, pivots: Indices, radius: Any, fall: float, rise: float, size: Callable[[Any], Any]) -> Any:
    """The bound above, from the running sums. `size` stands for the absolute value."""
    directions, steps = sums.shape
    places = pivots * directions + np.arange(directions)
    chosen = ca.reshape(ca.vec(ca.horzcat(0 * sums[:, 0], sums))[places.ravel().tolist()], directions, steps)
    before = _one_step_later(chosen)
    ahead = chosen - sums
    passed = size(ca.densify(radius * (chosen - before))) + size(ca.densify((rise + fall) / 2 * ahead))
    passed += (rise - fall) / 2 * ahead
    return size(ca.densify(radius * (sums - before))) + _one_step_later(running_sums(passed))


def _one_step_later(table: Any) -> Any:
    return ca.horzcat(type(table).zeros(table.shape[0], 1), table[:, :-1])
