"""A row that keeps the loop stable, for proofs that rest on the tail and not on a return to R(0)."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array, Indices
from casccd.loop.observability import observed
from casccd.modeling.symbols import typical_values
from casccd.symbolic.graph_tube import GraphTube, Smoother
from casccd.symbolic.linear.flow import Flow
from casccd.symbolic.linear.supports import Plan
from casccd.symbolic.tube import STABILITY, Rows, SmoothTube

# ‖F^4096‖ ≤ 0.1 lets the checker's tail bound close within the 10,000 steps that it follows.
_SQUARINGS = 12
_SHRINK = 0.1


class WithDecay:
    """A `SmoothTube` with one more row for each set of parameter values: the log of the growth over one horizon."""

    def __init__(self, tube: SmoothTube, plan: Plan, flow: ca.Function, parameters: Sequence[Array]) -> None:
        self._tube = tube
        self._plan = plan
        self._flow = flow
        self._parameters = parameters
        self._decay_rows = Rows(np.full(len(parameters), STABILITY), np.full(len(parameters), plan.steps))
        self.rows = tube.rows.followed_by(self._decay_rows)
        self.backoff = tube.backoff

    def values(self, design: Array, bias: float) -> tuple[float, Array]:
        cost, rows = self._tube.values(design, bias)
        _, growth = self._decay.values(design, bias)
        return cost, np.append(rows, growth)

    def slopes(self, design: Array, bias: float, kept: Indices) -> tuple[Array, Array]:
        first_decay_row = len(self._tube.rows)
        of_decay = kept >= first_decay_row
        jacobian = np.zeros((len(kept), len(design)))
        gradient, jacobian[~of_decay] = self._tube.slopes(design, bias, kept[~of_decay])
        if of_decay.any():
            _, jacobian[of_decay] = self._decay.slopes(design, bias, kept[of_decay] - first_decay_row)
        return gradient, jacobian

    def kinks(self, design: Array, bias: float) -> tuple[Array, Array]:
        return self._tube.kinks(design, bias)

    def hessian(self, design: Array, bias: float, weight: float, multipliers: Array, w: Array, d: Array) -> Array:
        on_tube, on_decay = np.split(multipliers, [len(self._tube.rows)])
        hessian = self._tube.hessian(design, bias, weight, on_tube, w, d)
        if not on_decay.any():
            return hessian
        no_kinks = np.zeros(0)
        return hessian + self._decay.hessian(design, bias, weight=0.0, multipliers=on_decay, w=no_kinks, d=no_kinks)

    @cached_property
    def _decay(self) -> GraphTube:
        """The added rows alone, as a tube of no cost."""
        loop = self._plan.loop
        states = self._states_that_must_decay()

        def build(design: Any, _: Smoother) -> tuple[Any, Any]:
            flows = [Flow(*self._flow(design, parameters)) for parameters in self._parameters]
            growths = [_log_growth(flow.F[states, states]) * loop.horizon for flow in flows]
            return ca.MX(0), ca.vertcat(*growths)

        return GraphTube(build, loop.design.size, self._decay_rows)

    def _states_that_must_decay(self) -> list[int]:
        """The states that can affect a limit, but for those that never change."""
        loop = self._plan.loop
        directions = self._plan.directions
        flow = Flow(*self._flow(typical_values(loop.design), self._parameters[0]))
        F = flow.F.full()
        is_limit = ~loop.faces.returning[directions.rows.face]
        limited = flow.L.full()[np.unique(directions.limits.index[is_limit])].any(axis=0)
        changing = (np.eye(len(F)) != F).any(axis=1)
        return np.flatnonzero(observed(F != 0, limited) & changing).tolist()


def _log_growth(F: Any) -> Any:
    """log(‖Fⁿ‖ / _SHRINK) / n for n = 2^_SQUARINGS. Each power is normalised, so that none overflows."""
    power = F
    logarithm = -np.log(_SHRINK) / 2**_SQUARINGS
    for squaring in range(_SQUARINGS + 1):
        norm = ca.sqrt(ca.sumsqr(power) + 1e-60)
        logarithm = logarithm + ca.log(norm) / 2**squaring
        power = (power / norm) @ (power / norm)
    return logarithm
