"""IPOPT on ever less smoothed tubes, each stage warm-started from the last.

A stage's `bias` is its smoothing: the share of its limit by which a row may grow.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from casccd.arrays import Array, Mask
from casccd.optimize.monitor import Monitor
from casccd.optimize.nlp.duals import DualWeights
from casccd.optimize.nlp.ipopt import Iterate, run_ipopt
from casccd.optimize.nlp.result import NlpResult, worst_per_limit
from casccd.optimize.nlp.rows import ScaledRows
from casccd.optimize.nlp.screening import Screen
from casccd.optimize.nlp.stage_program import StageProgram
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.symbolic.tube import SmoothTube

BIASES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
# The whole cost is scaled to about this, so that the last barrier costs a few parts in a million.
_COST_SIZE = 20.0
# The price of the slack t. It rises while t stays positive; past the last, the rows cannot be met from here.
_PENALTIES = (2e2, 3e3, 5e4)
# In the least-violation problem, the cost only breaks ties.
_TIE_BREAK = 1e-3
# There the slack may go this far below zero, so that a design which can meet the limits ends well inside them.
_LEAST_SLACK = -0.05
# A row is broken if it is over by this many times the bias.
_TOLERANCE = 0.05
_ITERATIONS_PER_RUN = 100
_RUNS_PER_STAGE = 12
# Steps that are taken back for rows that were missing, on one tube.
_MOST_STRAYS = 30
# Runs that may follow one that failed.
_RETRIES = 2
# A tube far thinner than its scale feels even the last smoothing. While a stage still moves the true cost by this
# share, a finer one follows, down to this bias.
_MOVING = 2e-4
_LEAST_BIAS = 2e-7


class _StageEnd(NamedTuple):
    """The smoothed cost, every row's excess, and the most that a kept row is over what the stage allows it."""

    cost: float
    excess: Array
    violation: float


class Stages:
    """IPOPT's stages on one tube. `run` may be called again, with tighter limits, to go on from where it ended.

    With `relaxed`, a mask over the limits, it solves the least-violation problem: it minimises their largest excess
    and holds the others.
    """

    def __init__(
        self, scaled: ScaledLoop, tube: SmoothTube, design: Array, *, monitor: Monitor, relaxed: Mask | None = None
    ) -> None:
        self.tube = tube
        self._scaled = scaled
        self._monitor = monitor
        self._rows = ScaledRows(scaled, tube)
        self._least_violation = relaxed is not None
        self._elastic_limits = np.ones(len(scaled.limit_scales), dtype=bool) if relaxed is None else relaxed
        self._elastic = self._elastic_limits[self._rows.limit]
        self._screen = Screen(self._rows, design)
        self._duals = DualWeights()
        self._cost_scale = scaled.typical_cost / _COST_SIZE
        self._penalty_level = 0
        self._strays = 0

        x = scaled.space.point(design)
        self._visited = [x]
        self._iterate = Iterate(
            x=np.append(x, 0.0), bound_multipliers=np.zeros(len(x) + 1), row_multipliers=np.zeros(0)
        )
        self._warm = False

    def run(self, biases: Sequence[float], tightening: Array) -> NlpResult:
        """One stage for each bias, and finer ones if they pay. `tightening` is each limit's share to leave free."""
        on_face = self._rows.limit < len(self._scaled.loop.faces)
        margin = tightening[self._rows.limit] + np.where(on_face, self.tube.backoff, 0.0)
        remaining = list(biases)
        true_cost = np.nan
        while remaining:
            bias = remaining.pop(0)
            # Early stages give back half of what the smoothing takes. The last must end strictly inside.
            allowed = (0.5 if remaining else -0.1) * bias - margin
            # The stability row is not smoothed, and the way back from beyond it may be closed.
            allowed = np.where(self._rows.limit == self._rows.stability_limit, np.minimum(allowed, 0.0), allowed)
            end = self._stage(bias, allowed)
            if self._is_hopeless(end, bias):
                break
            if self._least_violation:
                continue
            is_fine = bias < 20 * BIASES[-1]
            if is_fine and len(remaining) <= 1:
                earlier_cost = true_cost
                true_cost, _ = self._rows.values(self._design, 0.0)
                still_moving = abs(earlier_cost - true_cost) > _MOVING * abs(true_cost)
                if not remaining and still_moving and end.violation <= 0.1 * bias and bias > _LEAST_BIAS:
                    remaining.append(bias / 10)
            self._rescale(end.cost)
        return self._result(end, margin)

    def latest_iterates(self, count: int) -> tuple[list[Array], list[tuple[float, float]]]:
        """The last designs that IPOPT visited, and the cost and the worst excess of each without smoothing."""
        designs = [self._scaled.space.design(x) for x in self._visited[-count:]]
        values = [self._rows.values(design, 0.0) for design in designs]
        return designs, [(cost, excess.max(initial=-1.0)) for cost, excess in values]

    @property
    def is_current(self) -> bool:
        """Whether the search has learnt nothing about a stability margin since these stages began."""
        return self._rows.margins is self._scaled.stability.rows

    @property
    def _design(self) -> Array:
        return self._scaled.space.design(self._iterate.x[:-1])

    def _stage(self, bias: float, allowed: Array) -> _StageEnd:
        """Run IPOPT at one smoothing, and again while a row was missing or the penalty was too low."""
        failures = 0
        for _ in range(_RUNS_PER_STAGE):
            end = self._run_in_sight(bias, allowed)
            row_was_missing = self._widen(end, bias, allowed)
            if not self._iterate.converged:
                failures += 1
                if self._least_violation or failures > _RETRIES:
                    break
                continue
            if row_was_missing:
                continue
            if not self._needs_higher_penalty(end.violation, bias):
                break
            self._penalty_level += 1
            self._warm = False
        return end

    def _widen(self, end: _StageEnd, bias: float, allowed: Array) -> bool:
        """Keep the rows that are nearly broken at the end of a run. True if a broken one was missing."""
        slack = max(self._iterate.x[-1], 0.0) if self._least_violation else end.violation
        beyond_slack = end.excess - allowed - np.where(self._elastic, slack, 0.0)
        return self._screen.widen(self._design, beyond_slack, _TOLERANCE * bias)

    def _run_in_sight(self, bias: float, allowed: Array) -> _StageEnd:
        """One run. A step that takes it far over rows that it does not see is taken back, and those rows are kept.

        Left to go on, it would converge to a design that is unstable after the kept steps, and the way back is long.
        """
        while True:
            program = self._program(bias, allowed, watching=self._strays < _MOST_STRAYS)
            end = self._run_once(program, allowed)
            if not program.has_strayed or program.last is None:
                return end
            self._strays += 1 if self._widen(end, bias, allowed) else _MOST_STRAYS
            self._iterate = dataclasses.replace(self._iterate, x=program.last)

    def _run_once(self, program: StageProgram, allowed: Array) -> _StageEnd:
        self._monitor.check()
        space = self._scaled.space
        bias = program.bias
        least_slack = _LEAST_SLACK if self._least_violation else 0.0
        is_first = bias >= BIASES[0] and len(self._visited) == 1
        self._iterate = run_ipopt(
            program,
            self._start(program, least_slack),
            lower=np.append(space.lower, least_slack),
            upper=np.append(space.upper, np.inf),
            options=_options(bias, warm=self._warm, first=is_first),
        )
        self._warm = self._iterate.converged
        if not (self._iterate.converged or program.has_strayed) and program.best is not None:
            # A run that fails may end far from the best point that it passed.
            self._iterate = dataclasses.replace(self._iterate, x=program.best)
            self._duals = DualWeights()
        self._monitor.check()
        cost, excess = program.cost_and_excess(self._iterate.x)
        return _StageEnd(cost, excess, violation=float((excess - allowed)[program.kept].max(initial=0.0)))

    def _program(self, bias: float, allowed: Array, *, watching: bool) -> StageProgram:
        if self._least_violation:
            phase = "least violation"
            cost_weight = _TIE_BREAK
            penalty = _COST_SIZE
        else:
            phase = f"smoothing {bias:.0e}"
            cost_weight = 1.0
            penalty = _PENALTIES[self._penalty_level]

        def observe(x: Array, cost: float, violation: float) -> bool:
            if not np.array_equal(x, self._visited[-1]):
                self._visited.append(x)
                self._monitor.iterated(phase, cost, violation)
            return self._monitor.expired

        kept = self._screen.kept
        return StageProgram(
            rows=self._rows,
            duals=self._duals,
            kept=kept,
            watched=self._screen.left_out & watching,
            allowed=allowed[kept],
            elastic=self._elastic[kept],
            bias=bias,
            cost_weight=cost_weight / self._cost_scale,
            penalty=penalty,
            observe=observe,
        )

    def _start(self, program: StageProgram, least_slack: float) -> Iterate:
        """The last iterate, with no multiplier on the new rows. A cold start gets enough slack to be feasible."""
        point = self._iterate.x.copy()
        if not self._warm:
            _, excess = program.cost_and_excess(point)
            needed = (excess[program.kept] - program.allowed)[program.elastic].max(initial=least_slack)
            point[-1] = np.nan_to_num(needed, posinf=1.0) + 0.1 * program.bias
        new_rows = len(program.kept) - len(self._iterate.row_multipliers)
        row_multipliers = np.append(self._iterate.row_multipliers, np.zeros(new_rows))
        return Iterate(x=point, bound_multipliers=self._iterate.bound_multipliers, row_multipliers=row_multipliers)

    def _needs_higher_penalty(self, violation: float, bias: float) -> bool:
        if self._least_violation or self._penalty_level == len(_PENALTIES) - 1:
            return False
        return violation > _TOLERANCE * bias

    def _is_hopeless(self, end: _StageEnd, bias: float) -> bool:
        """Whether less smoothing could not help, because rows that must hold are far from met."""
        if not np.isfinite(end.cost):
            return True
        if self._least_violation:
            return not self._warm and not self._elastic_limits.all()
        return end.violation > 3 * bias

    def _rescale(self, cost: float) -> None:
        """Follow the cost where it turns out far from its typical size. The multipliers change units with it."""
        typical = self._scaled.typical_cost
        scale = float(np.clip(abs(cost), 1e-4 * typical, 1e2 * typical)) / _COST_SIZE
        if 0.5 < scale / self._cost_scale < 4:
            return
        ratio = self._cost_scale / scale
        self._iterate = dataclasses.replace(
            self._iterate,
            bound_multipliers=self._iterate.bound_multipliers * ratio,
            row_multipliers=self._iterate.row_multipliers * ratio,
        )
        self._cost_scale = scale

    def _result(self, end: _StageEnd, margin: Array) -> NlpResult:
        rows = self._rows
        limits = len(self._scaled.limit_scales)
        seen = self._screen.kept[: len(self._iterate.row_multipliers)]  # The screen may have grown since the last run.
        row_prices = np.maximum(self._iterate.row_multipliers, 0) * self._cost_scale / rows.scale[seen]
        rows_are_met = (end.excess + margin)[seen].max(initial=0.0) <= 0
        return NlpResult(
            design=self._design,
            cost=end.cost,
            feasible=bool(np.isfinite(end.cost) and rows_are_met),
            converged=self._iterate.converged,
            excess=worst_per_limit(end.excess, rows.limit, limits),
            multipliers=np.bincount(rows.limit[seen], row_prices, limits).astype(float),
            state=self,
        )


def _options(bias: float, *, warm: bool, first: bool) -> dict[str, Any]:
    """IPOPT's options for one run. The barrier ends in step with the smoothing: more of either is wasted."""
    mu = 0.1 * bias
    options: dict[str, Any] = {
        "mu_target": mu,
        "tol": 30 * bias,
        "compl_inf_tol": 5 * mu,
        "constr_viol_tol": _TOLERANCE * bias,
        "dual_inf_tol": 1e20,
        "acceptable_iter": 0,
        "bound_relax_factor": 0.0,
        "nlp_scaling_method": "none",
        "max_iter": _ITERATIONS_PER_RUN,
    }
    if first:
        options["mu_init"] = 1.0
    else:
        options["mu_init"] = mu if warm else 10 * mu
    # IPOPT pushes its start away from the bounds. A start that is near the optimum must stay where it is.
    if warm:
        options |= {
            "warm_start_init_point": "yes",
            "warm_start_bound_push": 1e-9,
            "warm_start_bound_frac": 1e-9,
            "warm_start_slack_bound_push": mu,
            "warm_start_slack_bound_frac": mu,
            "warm_start_mult_bound_push": mu,
        }
    elif not first:
        push = min(bias, 1e-2)
        options |= {"bound_push": push, "bound_frac": push, "slack_bound_push": push}
    return options
