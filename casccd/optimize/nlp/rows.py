"""The constraint rows of the nonlinear program, in units of their limits."""

import numpy as np

from casccd.arrays import Array
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.symbolic.tube import STABILITY, SmoothTube


class ScaledRows:
    """A tube's rows, the constraints g(p) and a stability margin's rows, as excesses that must be at most zero.

    For each row, `limit` is its limit, numbered as in `DesignTerms`, `step` its step and `scale` that limit's size.
    """

    def __init__(self, scaled: ScaledLoop, tube: SmoothTube) -> None:
        self.scaled = scaled
        self.tube = tube
        self.stability_limit = len(scaled.limit_scales) - 1
        of_tube = np.where(tube.rows.face == STABILITY, self.stability_limit, tube.rows.face)
        constraints = len(scaled.loop.faces) + np.arange(len(scaled.loop.constraints))
        self.margins = scaled.stability.rows
        self.limit = np.concatenate([of_tube, constraints, scaled.stability.limits(scaled.loop)])
        self.first_margin = len(of_tube) + len(constraints)
        self.step = np.append(tube.rows.step, np.zeros_like(self.limit[len(of_tube) :]))
        self.scale = scaled.limit_scales[self.limit]

    def values(self, design: Array, bias: float) -> tuple[float, Array]:
        """The whole cost in the user's units, and every excess as a share of its limit."""
        tube_cost, supports = self.tube.values(design, bias)
        terms = self.scaled.terms.values(design, bias)
        excess = terms[1:][self.limit]
        excess[: len(supports)] += supports
        if self.margins:
            excess[self.first_margin :] += self.margins.values(design)
        return tube_cost + terms[0], excess / self.scale
