"""A row that keeps the loop stable, for proofs that rest on the tail and not on a return to R(0)."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array, Indices
from casccd.modeling.symbols import typical_values
from casccd.symbolic.graph_tube import GraphTube, Smoother
from casccd.symbolic.linear.supports import Plan
from casccd.symbolic.tube import STABILITY, Rows, SmoothTube

# ‖F^4096‖ ≤ 0.1 lets the checker's tail bound close within the 10,000 steps that it follows.
_SQUARINGS, _SHRINK = 12, 0.1


class WithDecay:
    """A `SmoothTube` with one more row for each set of parameter values: the log of the growth over one horizon."""

    def __init__(self, tube: SmoothTube, plan: Plan, flow: ca.Function, parameters: Sequence[Array]) -> None:
        self._tube, self._plan, self._flow, self._parameters = tube, plan, flow, parameters
        self._own = Rows(np.full(len(parameters), STABILITY), np.full(len(parameters), plan.steps))
        self.rows = Rows(np.append(tube.rows.face, self._own.face), np.append(tube.rows.step, self._own.step))
        self.backoff = tube.backoff

    def values(self, design: Array, bias: float) -> tuple[float, Array]:
        cost, rows = self._tube.values(design, bias)
        return cost, np.append(rows, self._decay.values(design, bias)[1])

    def slopes(self, design: Array, bias: float, kept: Indices) -> tuple[Array, Array]:
        own = kept >= len(self._tube.rows)
        jacobian = np.zeros((len(kept), len(design)))
        gradient, jacobian[~own] = self._tube.slopes(design, bias, kept[~own])
        if own.any():
            jacobian[own] = self._decay.slopes(design, bias, kept[own] - len(self._tube.rows))[1]
        return gradient, jacobian

    def kinks(self, design: Array, bias: float) -> tuple[Array, Array]:
        return self._tube.kinks(design, bias)

    def hessian(self, design: Array, bias: float, weight: float, multipliers: Array, w: Array, d: Array) -> Array:
        others, own = np.split(multipliers, [len(self._tube.rows)])
        hessian = self._tube.hessian(design, bias, weight, others, w, d)
        return hessian + self._decay.hessian(design, bias, 0.0, own, w[:0], d[:0]) if own.any() else hessian

    @cached_property
    def _decay(self) -> GraphTube:
        loop, states = self._plan.loop, self._decaying()

        def growth(design: Any, parameters: Array) -> Any:
            power, logarithm = self._flow(design, parameters)[0][states, states], -np.log(_SHRINK) / 2**_SQUARINGS
            for squaring in range(_SQUARINGS + 1):
                norm = ca.sqrt(ca.sumsqr(power) + 1e-60)
                power, logarithm = (power / norm) @ (power / norm), logarithm + ca.log(norm) / 2**squaring
            return logarithm * self._plan.loop.horizon

        def build(design: Any, _: Smoother) -> tuple[Any, Any]:
            return ca.MX(0), ca.vertcat(*(growth(design, parameters) for parameters in self._parameters))

        return GraphTube(build, loop.design.size, self._own)

    def _decaying(self) -> list[int]:
        """The states that can affect a limit, but for those that never change."""
        plan = self._plan
        F, _, L = (m.full() for m in self._flow(typical_values(plan.loop.design), self._parameters[0])[:3])
        limits = ~plan.loop.faces.returning[plan.directions.rows.face]
        seen = L[np.unique(plan.directions.limits.index[limits])].any(axis=0)
        for _ in F:
            seen |= F[seen].any(axis=0)
        return np.flatnonzero(seen & (np.eye(len(F)) != F).any(axis=1)).tolist()
