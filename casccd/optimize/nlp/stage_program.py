"""The nonlinear program that IPOPT solves at one level of smoothing.

    minimise  cost_weight · cost + penalty · t   subject to   excess of each kept row / its scale − t ≤ allowed

The slack t ≥ 0 makes every start feasible, so IPOPT seldom needs its restoration phase. With a large penalty this is
the design problem, and with a small weight it is the least-violation problem.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from casccd.arrays import Array, Indices, Mask
from casccd.optimize.nlp.duals import DualWeights
from casccd.optimize.nlp.rows import ScaledRows
from casccd.symbolic.last_call import LastCall

# Added to the Hessian's diagonal. Without it, steps along flat valleys are so long that IPOPT's filter loses its way.
_DAMPING = 0.03
# An iterate that is over an unseen row by this share of its limit has left the designs that the kept rows describe.
_ASTRAY = 0.1


@dataclass(eq=False, kw_only=True)
class StageProgram:
    """An `Nlp` over the point (x, t): the scaled variables, then the slack.

    `kept` lists the rows that IPOPT sees. For each of them, `allowed` is the excess that it may have, and `elastic`
    says whether t relaxes it. `observe` gets x, the cost and the worst excess after each iteration, and returns True
    to stop. `best` is the best point so far. A run stops as soon as an iterate is far over one of the rows `watched`,
    which IPOPT does not see. `last` is the iterate before that one.
    """

    rows: ScaledRows
    duals: DualWeights
    kept: Indices
    watched: Mask
    allowed: Array
    elastic: Mask
    bias: float
    cost_weight: float
    penalty: float
    observe: Callable[[Array, float, float], bool]

    def __post_init__(self) -> None:
        self.best: Array | None = None
        self.last: Array | None = None
        self.has_strayed = False
        self._least_merit = np.inf
        self._space = self.rows.scaled.space
        self._last_values = LastCall[tuple[float, Array]]()
        self._last_jacobian = LastCall[Array]()

    def cost_and_excess(self, point: Array) -> tuple[float, Array]:
        """The cost in the user's units, and the excess of every row, kept or not."""
        return self._last_values(self._evaluate, point[:-1])

    def values(self, point: Array) -> tuple[float, Array]:
        cost, excess = self.cost_and_excess(point)
        slack = point[-1]
        objective = self.cost_weight * cost + self.penalty * slack
        constraints = excess[self.kept] - self.allowed - np.where(self.elastic, slack, 0.0)
        return objective, constraints

    def slopes(self, point: Array) -> tuple[Array, Array]:
        x = point[:-1]
        design_slope, _ = self._space.derivatives(self._space.design(x))
        in_x = self._last_jacobian(self._jacobian_in_design, x)[:, self._space.free] * design_slope
        gradient = np.append(in_x[0], self.penalty)
        jacobian = np.column_stack([in_x[1:], np.where(self.elastic, -1.0, 0.0)])
        return gradient, jacobian

    def hessian(self, point: Array, weight: float, multipliers: Array) -> Array:
        """The Hessian in the design, carried to x by the chain rule. The program is linear in t."""
        x = point[:-1]
        free = self._space.free
        design = self._space.design(x)
        multipliers = np.maximum(multipliers, 0)
        gradient_in_design = np.append(weight, multipliers) @ self._last_jacobian(self._jacobian_in_design, x)
        hessian_in_design = self._hessian_in_design(design, weight * self.cost_weight, multipliers)
        design_slope, design_curvature = self._space.derivatives(design)

        in_x = hessian_in_design[free][:, free] * design_slope * design_slope[:, None]
        in_x += np.diag(gradient_in_design[free] * design_curvature)
        in_x += _DAMPING * np.eye(len(x))
        hessian = np.zeros((len(point), len(point)))
        hessian[:-1, :-1] = in_x
        return hessian

    def accepted(self, point: Array) -> bool:
        cost, excess = self.cost_and_excess(point)
        violation = (excess[self.kept] - self.allowed).max(initial=0.0)
        unseen = excess[self.watched].max(initial=-np.inf)
        self.has_strayed = self.last is not None and unseen > 2 * violation + _ASTRAY + self.bias
        if self.has_strayed:
            return True
        self.last = point
        merit = self.cost_weight * cost + self.penalty * violation
        if merit < self._least_merit:
            self.best = point
            self._least_merit = merit
        return self.observe(point[:-1], cost, float(excess.max(initial=-1.0)))

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        return self.rows.values(self._space.design(x), self.bias)

    def _jacobian_in_design(self, x: Array) -> Array:
        """The derivatives of the weighted cost, in row 0, and of each kept row."""
        rows = self.rows
        design = self._space.design(x)
        jacobian = rows.scaled.terms.jacobian(design, self.bias)[np.append(0, 1 + rows.limit[self.kept])]
        of_tube = self.kept < len(rows.tube.rows)
        tube_gradient, tube_jacobian = rows.tube.slopes(design, self.bias, self.kept[of_tube])
        jacobian[0] += tube_gradient
        jacobian[1:][of_tube] += tube_jacobian
        if rows.margins:
            of_margin = self.kept >= rows.first_margin
            jacobian[1:][of_margin] += rows.margins.slopes(design, self.kept[of_margin] - rows.first_margin)
        return jacobian * np.append(self.cost_weight, 1 / rows.scale[self.kept])[:, None]

    def _hessian_in_design(self, design: Array, on_cost: float, multipliers: Array) -> Array:
        """The Hessian of on_cost · cost + multipliers · kept rows. Each call moves the kinks' duals one step."""
        rows = self.rows
        on_rows = np.zeros(len(rows.limit))
        on_rows[self.kept] = multipliers / rows.scale[self.kept]
        on_limits = np.bincount(rows.limit, on_rows, len(rows.scaled.limit_scales))
        terms = rows.scaled.terms
        y, epsilon = rows.tube.kinks(design, self.bias)
        y_of_terms, epsilon_of_terms = terms.kinks(design, self.bias)
        duals = np.array(self.duals.update(np.append(y, y_of_terms), np.append(epsilon, epsilon_of_terms)))
        tube_duals, term_duals = np.split(duals, [len(y)], axis=1)
        of_tube = rows.tube.hessian(design, self.bias, on_cost, on_rows[: len(rows.tube.rows)], *tube_duals)
        if rows.margins:
            of_tube = of_tube + rows.margins.hessian(design, on_rows[rows.first_margin :])
        return of_tube + terms.hessian(design, self.bias, np.append(on_cost, on_limits), *term_duals)
