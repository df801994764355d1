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

# ‖F^4096‖ ≤ 0.1 lets the checker's tail bound close within the 10,000 steps that it follows, whatever the modes.
_SQUARINGS = 12
# The checker leaps over a slow mode that turns by at most this many radians in a time constant, to about 2³⁰ steps.
_WELL_DAMPED = 10
_MOST_SQUARINGS = 26
# A loop with such a mode gets this many of its time constants to shrink in, which leaves room for slower designs.
_TIME_CONSTANTS = 16
# Designs within the bounds at which the loop's modes and couplings are looked at.
_PROBES = 4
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
        probes = probe_flows(self._plan, self._flow, self._parameters[0])
        states = states_that_must_decay(self._plan, probes)
        squarings = self._squarings(probes, states)

        def build(design: Any, _: Smoother) -> tuple[Any, Any]:
            flows = [Flow(*self._flow(design, parameters)) for parameters in self._parameters]
            growths = [_log_growth(flow.F[states, states], squarings) * loop.horizon for flow in flows]
            return ca.MX(0), ca.vertcat(*growths)

        return GraphTube(build, loop.design.size, self._decay_rows)

    def _squarings(self, probes: Sequence[Flow], states: list[int]) -> int:
        """More than usual where a probe, or the design nearest zero, has a mode that is slow but well damped."""
        design = self._plan.loop.design
        weakest = Flow(*self._flow(np.clip(0.0, design.lower, design.upper), self._parameters[0]))
        blocks = [probe.F.full()[np.ix_(states, states)] for probe in (*probes, weakest)]
        modes = np.linalg.eigvals(np.nan_to_num(blocks, posinf=0.0, neginf=0.0))
        decay = 1 - np.abs(modes)
        within_reach = (np.abs(modes - 1) <= _WELL_DAMPED * decay) & (decay > 2.0**-_MOST_SQUARINGS)
        slowest = decay[within_reach].min(initial=1.0)
        if slowest * 2**_SQUARINGS > -np.log(_SHRINK):
            return _SQUARINGS
        return min(int(np.ceil(np.log2(_TIME_CONSTANTS / slowest))), _MOST_SQUARINGS)


def probe_flows(plan: Plan, flow: ca.Function, parameters: Array) -> list[Flow]:
    """The loop's matrices at a few designs within the bounds."""
    return [Flow(*flow(typical_values(plan.loop.design, seed), parameters)) for seed in range(_PROBES)]


def states_that_must_decay(plan: Plan, probes: Sequence[Flow]) -> list[int]:
    """The states that can affect a limit and that the design can affect. No row could change the others' modes."""
    loop = plan.loop
    directions = plan.directions
    F = probes[0].F.full()
    is_limit = ~loop.faces.returning[directions.rows.face]
    limited = probes[0].L.full()[np.unique(directions.limits.index[is_limit])].any(axis=0)
    designed = np.ptp([probe.F.full() for probe in probes], axis=0).any(axis=1)
    return np.flatnonzero(observed(F != 0, limited) & observed(F.T != 0, designed)).tolist()


def _log_growth(F: Any, squarings: int) -> Any:
    """log(‖Fⁿ‖ / _SHRINK) / n for n = 2^squarings. Each power is normalised, so that none overflows."""
    power = F
    logarithm = -np.log(_SHRINK) / 2**squarings
    for squaring in range(squarings + 1):
        norm = ca.sqrt(ca.sumsqr(power) + 1e-60)
        logarithm = logarithm + ca.log(norm) / 2**squaring
        power = (power / norm) @ (power / norm)
    return logarithm
