"""IPOPT on ever less smoothed tubes, each stage warm-started from the last."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from casccd.arrays import Array, Mask
from casccd.optimize.monitor import Monitor
from casccd.optimize.nlp.duals import DualWeights
from casccd.optimize.nlp.ipopt import Iterate, run_ipopt
from casccd.optimize.nlp.result import NlpResult
from casccd.optimize.nlp.screening import Screen
from casccd.optimize.nlp.stage_program import Program, Rowed
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.symbolic.tube import SmoothTube

BIASES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
# The whole cost is scaled to about this, so that the last barrier costs a few parts in a million.
_COST_SIZE = 20.0
# The price of the slack t. It rises while t stays positive; past the last, the rows cannot be met from here.
_PENALTIES = (2e2, 3e3, 5e4)
# In the least-violation problem, the cost only breaks ties.
_TIE_BREAK = 1e-3
# Of one run of IPOPT; runs in one stage; and runs that may follow one that failed.
_ITERATIONS, _REPEATS, _RETRIES = 100, 12, 2
# A tube far thinner than its scale feels even the last smoothing. While a stage still moves the true cost by this
# share, a finer one follows, down to this bias.
_MOVING, _LEAST_BIAS = 2e-4, 2e-7


class Stages:
    """One descent on one tube. `run` may be called again, with tighter limits, to go on from where it ended.

    With `relaxed`, a mask over the limits, it minimises their largest excess and holds the others.
    """

    def __init__(
        self, scaled: ScaledLoop, tube: SmoothTube, design: Array, monitor: Monitor, relaxed: Mask | None = None
    ) -> None:
        self._scaled, self._monitor, self._relaxed = scaled, monitor, relaxed
        self.rowed = Rowed(scaled, tube)
        self._screen, self._duals = Screen(self.rowed, design), DualWeights()
        start = np.append(scaled.space.point(design), 0.0)
        self._iterate, self._warm = Iterate(start, np.zeros(len(start)), np.zeros(0)), False
        self._cost_scale, self._penalty = scaled.typical_cost / _COST_SIZE, 0
        self.visited = [start[:-1]]

    def run(self, biases: Sequence[float], tightening: Array) -> NlpResult:
        """`tightening` is the share of each limit to leave free."""
        rowed, scaled = self.rowed, self._scaled
        margin = tightening[rowed.limit] + rowed.tube.backoff * (rowed.limit < len(scaled.loop.faces))
        ladder, exact = list(biases), np.nan
        while ladder:
            bias = ladder.pop(0)
            # Early stages give back half of what the smoothing takes. The last must end strictly inside.
            allowed = (0.5 if ladder else -0.1) * bias - margin
            cost, excess, over = self._settle(bias, allowed)
            design = scaled.space.design(self._iterate.x[:-1])
            hopeless = over > 3 * bias if self._relaxed is None else not (self._warm or self._relaxed.all())
            if hopeless or not np.isfinite(cost):
                break
            if self._relaxed is None and len(ladder) <= 1 and bias < 20 * BIASES[-1]:
                before, exact = exact, rowed.values(design, 0.0)[0]
                if (
                    not ladder
                    and over <= 0.1 * bias
                    and bias > _LEAST_BIAS
                    and abs(before - exact) > _MOVING * abs(exact)
                ):
                    ladder.append(bias / 10)
            self._rescale(cost)
        limits = len(scaled.limit_scales)
        worst = np.full(limits, -np.inf)
        np.maximum.at(worst, rowed.limit, excess)
        kept = self._screen.kept[: len(self._iterate.on_rows)]
        prices = np.maximum(self._iterate.on_rows, 0) * self._cost_scale / rowed.scale[kept]
        feasible = bool(np.isfinite(cost) and (excess + margin)[kept].max(initial=0.0) <= 0)
        return NlpResult(
            design,
            cost,
            feasible,
            self._iterate.converged,
            worst,
            np.bincount(rowed.limit[kept], prices, limits).astype(float),
            self,
        )

    def _settle(self, bias: float, allowed: Array) -> tuple[float, Array, float]:
        """Repeat a stage until no row is missing. The cost, the rows, and the most that a kept row is over."""
        elastic = True if self._relaxed is None else self._relaxed[self.rowed.limit]
        failures = 0
        for _ in range(_REPEATS):
            cost, excess = self._stage(bias, allowed)
            design = self._scaled.space.design(self._iterate.x[:-1])
            over = float((excess - allowed)[self._screen.kept].max(initial=0.0))
            slack = over if self._relaxed is None else max(self._iterate.x[-1], 0.0)
            missing = self._screen.widen(design, excess - allowed - slack * elastic, 0.05 * bias)
            failures += not self._iterate.converged
            if failures > (_RETRIES if self._relaxed is None else 0):
                break
            if missing or not self._iterate.converged:
                continue
            if self._relaxed is not None or not over > 0.05 * bias or not self._raise_penalty(over, bias):
                break
        return cost, excess, over

    def _stage(self, bias: float, allowed: Array) -> tuple[float, Array]:
        self._monitor.check()
        space, kept, old = self._scaled.space, self._screen.kept, self._iterate
        designing = self._relaxed is None
        elastic = np.ones(len(kept), dtype=bool) if self._relaxed is None else self._relaxed[self.rowed.limit[kept]]
        phase = f"smoothing {bias:.0e}" if designing else "least violation"

        def observe(x: Array, cost: float, violation: float) -> bool:
            if not np.array_equal(x, self.visited[-1]):
                self.visited.append(x)
                self._monitor.iterated(phase, cost, violation)
            return self._monitor.expired

        weight, penalty = (1.0, _PENALTIES[self._penalty]) if designing else (_TIE_BREAK, _COST_SIZE)
        program = Program(
            self.rowed, self._duals, kept, allowed[kept], elastic, bias, weight / self._cost_scale, penalty, observe
        )
        point, floor = old.x.copy(), 0.0 if designing else -0.05
        needed = (program.everything(point)[1] - allowed)[kept][elastic].max(initial=floor)
        if not self._warm:
            point[-1] = np.nan_to_num(needed, posinf=1.0) + 0.1 * bias
        start = Iterate(point, old.on_bounds, np.append(old.on_rows, np.zeros(len(kept) - len(old.on_rows))))
        options = _options(bias, warm=self._warm, first=bias >= BIASES[0] and len(self.visited) == 1)
        self._iterate = run_ipopt(
            program, start, np.append(space.lower, floor), np.append(space.upper, np.inf), options
        )
        self._warm = self._iterate.converged
        if not self._warm and program.best is not None:
            # A run that fails may end far from the best point that it passed.
            self._iterate, self._duals = dataclasses.replace(self._iterate, x=program.best), DualWeights()
        self._monitor.check()
        return program.everything(self._iterate.x)

    def _raise_penalty(self, over: float, bias: float) -> bool:
        """Whether to repeat the stage at a higher penalty. An excess that less smoothing may remove can wait."""
        if self._penalty == len(_PENALTIES) - 1 or (over < 0.5 * bias and bias > BIASES[-1]):
            return False
        self._penalty += 1
        self._warm = False
        return True

    def _rescale(self, cost: float) -> None:
        """Follow the cost down where it turns out far below its typical size."""
        typical = self._scaled.typical_cost
        scale = float(np.clip(abs(cost), 1e-4 * typical, 1e2 * typical)) / _COST_SIZE
        if self._relaxed is None and not 0.5 < scale / self._cost_scale < 4:
            old, ratio = self._iterate, self._cost_scale / scale
            self._iterate = Iterate(old.x, old.on_bounds * ratio, old.on_rows * ratio, old.converged)
            self._cost_scale = scale


def _options(bias: float, *, warm: bool, first: bool) -> dict[str, Any]:
    """The barrier ends in step with the smoothing: solving either more exactly than the other is wasted."""
    mu = 0.1 * bias
    options = {
        "mu_target": mu,
        "mu_init": 1.0 if first else mu if warm else 10 * mu,
        "tol": 30 * bias,
        "compl_inf_tol": 5 * mu,
        "constr_viol_tol": 0.05 * bias,
        "dual_inf_tol": 1e20,
        "acceptable_iter": 0,
        "bound_relax_factor": 0.0,
        "nlp_scaling_method": "none",
        "max_iter": _ITERATIONS,
    }
    if warm:
        pushes = {
            "bound_push": 1e-9,
            "bound_frac": 1e-9,
            "slack_bound_push": mu,
            "slack_bound_frac": mu,
            "mult_bound_push": mu,
        }
        return (
            options | {"warm_start_init_point": "yes"} | {f"warm_start_{name}": push for name, push in pushes.items()}
        )
    return (
        options if first else options | dict.fromkeys(("bound_push", "bound_frac", "slack_bound_push"), min(bias, 1e-2))
    )
