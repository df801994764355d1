"""The baseline: SciPy's SQP with finite differences on a numeric tube, as one would use fmincon.

It has the same scaling, bounds and start as the IPOPT search. One sweep of differences serves the cost and every row.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from casccd.arrays import Array
from casccd.loop.binding import binding_rows
from casccd.loop.instance import Undecidable
from casccd.optimize.incumbent import Search
from casccd.optimize.monitor import Stopped
from casccd.optimize.nlp.result import NlpResult, best_first, worst_per_limit
from casccd.runs.cases import WorstCase
from casccd.symbolic.last_call import LastCall

# The share of each limit left free, as in IPOPT's last stage, so that the answer passes a checker without tolerance.
_MARGIN = 1e-6
_STEP = 1e-7  # Of a forward difference, in scaled variables.
_TOLERANCE = 1e-8
_ITERATIONS = 1000
# SLSQP's quasi-Newton matrix degrades at kinks. A run that ends infeasible is restarted with a fresh one.
_RESTARTS = 3
# Stands for an excess, or a multiple of the typical cost, that overflowed or is undefined. SLSQP needs numbers.
_HUGE = 1e12


class Baseline:
    """SLSQP on the tube whose limits hold up to `steps`, at the worst `cases`."""

    def __init__(self, search: Search, steps: int, cases: Sequence[WorstCase]) -> None:
        self._search = search
        self._scaled = search.scaled
        self._steps = steps
        self._cases = cases
        loop = search.loop
        self._binding = binding_rows(loop, steps)
        _, faces = np.nonzero(self._binding)
        constraints = len(loop.faces) + np.arange(len(loop.constraints))
        self._margins = search.scaled.stability.rows
        self._limit_of_row = np.concatenate([faces, constraints, search.scaled.stability.limits(loop)])

    def run(self, design: Array, tightening: Array) -> NlpResult:
        """The best iterate of SLSQP from `design`, with the share `tightening` of each limit left free."""
        scaled = self._scaled
        space = scaled.space
        x = space.point(design)
        self._keep_needed_rows(x)
        limit = self._limit_of_row[self._kept]
        designs: list[Array] = []
        merits: list[tuple[float, float]] = []

        def observe(x: Array) -> None:
            values = self._values(x)
            cost = values[0]
            violation = (values[1:] + tightening[limit]).max(initial=-1.0)
            designs.append(space.design(x))
            merits.append((cost, violation))
            self._search.monitor.iterated("SQP", cost, violation)

        observe(x)
        try:
            for _ in range(1 + _RESTARTS):
                result = self._minimise(x, _MARGIN + tightening[limit], observe)
                x = np.clip(np.nan_to_num(result.x), space.lower, space.upper)
                observe(x)
                _, violation = merits[-1]
                if violation <= 0:
                    break
        except Stopped:
            self._search.salvage(designs, merits)
            raise

        costs, violations = np.array(merits).T
        best = int(best_first(costs, violations)[0])
        excess = self._values(space.point(designs[best]))[1:]
        row_multipliers = np.maximum(result.multipliers[: len(limit)], 0)
        multipliers = np.bincount(limit, row_multipliers, len(tightening))
        return NlpResult(
            design=designs[best],
            cost=costs[best],
            feasible=violations[best] <= 0,
            converged=result.success,
            excess=worst_per_limit(excess, limit, len(tightening)),
            multipliers=multipliers * scaled.typical_cost / scaled.limit_scales,
        )

    def _minimise(self, start: Array, margin: Array, observe: Callable[[Array], None]) -> Any:
        """One call of SciPy's SLSQP, with each kept row at least `margin` inside its limit."""
        from scipy.optimize import minimize

        space = self._scaled.space
        cost_scale = self._scaled.typical_cost
        rows = {
            "type": "ineq",
            "fun": lambda x: -self._values(x)[1:] - margin,
            "jac": lambda x: -self._slopes(x)[1:],
        }
        return minimize(
            lambda x: self._values(x)[0] / cost_scale,
            start,
            jac=lambda x: self._slopes(x)[0] / cost_scale,
            bounds=list(zip(space.lower, space.upper, strict=True)),
            constraints=[rows] if len(margin) else [],
            method="SLSQP",
            callback=observe,
            options={"ftol": _TOLERANCE, "maxiter": _ITERATIONS},
        )

    def _keep_needed_rows(self, x: Array) -> None:
        """Leave out mirror images of other rows, and rows that are met and that no design moves.

        Two random points near x tell which those are.
        """
        self._kept = np.arange(len(self._limit_of_row))
        self._last_values = LastCall[Array]()
        self._last_slopes = LastCall[Array]()
        space = self._scaled.space
        nudges = np.random.default_rng(0).uniform(-0.05, 0.05, (2, len(x)))
        points = np.clip(x + nudges, space.lower, space.upper)
        first, second = (self._evaluate(point)[1:] for point in points)
        overflowed = max(first.max(initial=0), second.max(initial=0)) >= _HUGE
        if overflowed or self._cases:
            return
        signatures = np.column_stack([self._scaled.twins[self._limit_of_row], first, second])
        _, distinct = np.unique(signatures, axis=0, return_index=True)
        distinct.sort()
        needed = (first != second) | (first > 1e-12)
        self._kept = distinct[needed[distinct]]

    def _evaluate(self, x: Array) -> Array:
        """The cost, then the excess of each kept row."""
        scaled = self._scaled
        design = scaled.space.design(x)
        try:
            cost, supports = scaled.measure(design, self._steps, self._cases)
        except Undecidable:
            cost = np.nan
            supports = np.full(self._binding.shape, np.nan)
        excess = scaled.terms.values(design)[1:][self._limit_of_row]
        excess[: np.count_nonzero(self._binding)] += supports[self._binding]
        if self._margins:
            excess[-len(self._margins) :] += self._margins.values(design)
        excess = np.fmin(excess / scaled.limit_scales[self._limit_of_row], _HUGE)
        return np.append(np.fmin(cost, _HUGE * scaled.typical_cost), excess[self._kept])

    def _values(self, x: Array) -> Array:
        return self._last_values(self._evaluate_in_time, x)

    def _slopes(self, x: Array) -> Array:
        return self._last_slopes(self._forward_differences, x)

    def _evaluate_in_time(self, x: Array) -> Array:
        self._search.monitor.check()
        return self._evaluate(x)

    def _forward_differences(self, x: Array) -> Array:
        """The Jacobian of `_evaluate`. A variable at its upper bound steps backwards."""
        here = self._values(x)
        steps = np.where(x + _STEP <= self._scaled.space.upper, _STEP, -_STEP)
        columns = [self._evaluate(x + move) for move in np.diag(steps)]
        return (np.column_stack(columns) - here[:, None]) / steps
