"""The baseline: SciPy's SQP with finite differences on a numeric tube, as one would use fmincon.

It has the same scaling, bounds and start as the IPOPT search. One sweep of differences serves the cost and every row.
"""

from collections.abc import Sequence

import numpy as np

from casccd.arrays import Array
from casccd.loop.binding import binding_rows
from casccd.loop.instance import Undecidable
from casccd.optimize.incumbent import Search
from casccd.optimize.monitor import Stopped
from casccd.optimize.nlp.result import NlpResult
from casccd.runs.cases import WorstCase

# The share of each limit left free, as in IPOPT's last stage, so that the answer passes a checker without tolerance.
_MARGIN = 1e-6
_STEP = 1e-7  # Of a forward difference, in scaled variables.
_TOLERANCE, _ITERATIONS = 1e-8, 1000
# SLSQP's quasi-Newton matrix degrades at kinks. A run that ends infeasible is restarted with a fresh one.
_RESTARTS = 3
_HUGE = 1e12


class Baseline:
    def __init__(self, search: Search, steps: int, cases: Sequence[WorstCase]) -> None:
        self._search, self._scaled, self._steps, self._cases = search, search.scaled, steps, cases
        faces = search.scaled.loop.faces
        self._binding = binding = binding_rows(search.loop, steps)
        constraints = len(faces) + np.arange(len(search.scaled.loop.constraints))
        self._limit = np.append(np.nonzero(binding)[1], constraints)
        self._rows = np.arange(len(self._limit))
        self._known: tuple[bytes, Array] = b"", np.zeros(0)
        self._swept: tuple[bytes, Array] = b"", np.zeros(0)

    def run(self, design: Array, tightening: Array) -> NlpResult:
        from scipy.optimize import minimize

        space, monitor = self._scaled.space, self._search.monitor
        x = space.point(design)
        self._drop_needless_rows(x)
        limit = self._limit[self._rows]
        margin, scale = _MARGIN + tightening[limit], self._scaled.typical_cost
        visited, merits = [], []

        def observe(x: Array) -> None:
            values = self._at(x)
            visited.append(space.design(x))
            merits.append((values[0], (values[1:] + tightening[limit]).max(initial=-1.0)))
            monitor.iterated("SQP", *merits[-1])

        observe(x)
        rows = {"type": "ineq", "fun": lambda x: -self._at(x)[1:] - margin, "jac": lambda x: -self._slopes(x)[1:]}
        try:
            for _ in range(1 + _RESTARTS):
                result = minimize(
                    lambda x: self._at(x)[0] / scale,
                    x,
                    jac=lambda x: self._slopes(x)[0] / scale,
                    bounds=list(zip(space.lower, space.upper, strict=True)),
                    constraints=[rows] if len(limit) else [],
                    method="SLSQP",
                    callback=observe,
                    options={"ftol": _TOLERANCE, "maxiter": _ITERATIONS},
                )
                x = np.clip(np.nan_to_num(result.x), space.lower, space.upper)
                observe(x)
                if merits[-1][1] <= 0:
                    break
        except Stopped:
            self._search.salvage(visited, merits)
            raise
        cost, excess = np.array(merits).T
        best = int(np.lexsort((cost, np.maximum(excess, 0)))[0])
        worst = np.full(len(tightening), -np.inf)
        np.maximum.at(worst, limit, self._at(space.point(visited[best]))[1:])
        prices = np.bincount(limit, np.maximum(result.multipliers[: len(limit)], 0), len(worst)) * scale
        return NlpResult(
            visited[best], cost[best], excess[best] <= 0, result.success, worst, prices / self._scaled.limit_scales
        )

    def _drop_needless_rows(self, x: Array) -> None:
        """Rows that no design moves and that are met, and mirror images of other rows."""
        space, generator = self._scaled.space, np.random.default_rng(0)
        self._rows, self._known, self._swept = np.arange(len(self._limit)), (b"", np.zeros(0)), (b"", np.zeros(0))
        points = np.clip(x + generator.uniform(-0.05, 0.05, (2, len(x))), space.lower, space.upper)
        first, second = (self._evaluate(point)[1:] for point in points)
        keys = np.column_stack([self._scaled.twins[self._limit], first, second])
        distinct = np.sort(np.unique(keys, axis=0, return_index=True)[1])
        usable = max(first.max(initial=0), second.max(initial=0)) < _HUGE and not self._cases
        if usable:
            self._rows = distinct[(first != second)[distinct] | (first[distinct] > 1e-12)]

    def _evaluate(self, x: Array) -> Array:
        """The cost, then the excess of each row."""
        scaled = self._scaled
        design = scaled.space.design(x)
        try:
            cost, values = scaled.measure(design, self._steps, self._cases)
        except Undecidable:
            cost, values = np.nan, np.full(self._binding.shape, np.nan)
        excess = scaled.terms.values(design)[1:][self._limit]
        excess[: np.count_nonzero(self._binding)] += values[self._binding]
        excess = np.fmin(excess / scaled.limit_scales[self._limit], _HUGE)[self._rows]
        return np.append(np.fmin(cost, _HUGE * scaled.typical_cost), excess)

    def _at(self, x: Array) -> Array:
        if self._known[0] != x.tobytes():
            self._search.monitor.check()
            self._known = x.tobytes(), self._evaluate(x)
        return self._known[1]

    def _slopes(self, x: Array) -> Array:
        if self._swept[0] != x.tobytes():
            here, steps = self._at(x), np.where(x + _STEP <= self._scaled.space.upper, _STEP, -_STEP)
            columns = [self._evaluate(x + move) for move in np.diag(steps)]
            self._swept = x.tobytes(), (np.column_stack(columns) - here[:, None]) / steps
        return self._swept[1]
