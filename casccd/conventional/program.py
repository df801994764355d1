"""The program behind the nominal and the min-max design: the least cost over some runs, with some limits on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from casccd.arrays import Array, Indices
from casccd.conventional.runs import Aim, Case, Runs
from casccd.optimize.monitor import Monitor
from casccd.optimize.scaling.variables import Space

# The share of each limit left free, so that no conventional design is called unsafe for a solver's tolerance.
MARGIN = 1e-5
_TOLERANCE = 1e-8
# SLSQP runs in legs, each from a fresh Hessian. A leg that changes nothing by the share `_STALL` is the last.
_LEGS, _ITERATIONS, _STALL = 12, 40, 1e-6
# The least curvature assumed, which bounds the first step along a variable that the runs hardly feel.
_FLATTEST = 1e-3
# A leg that ends this far over a limit went astray, and the next starts from the best design instead.
_WILD = 1.0
_HUGE = 1e100


@dataclass(frozen=True, eq=False)
class Trial:
    """A design, its objective, and its largest excess over the program's limits as a share of them."""

    design: Array
    objective: float
    excess: float
    converged: bool = False


class Program:
    """min design cost + max over `costed` of the mean cost of a group of runs, subject to `limited` and g(p) ≤ 0.

    It is small and dense, so SLSQP solves it, with CasADi's gradients. Each row passes through asinh, which changes
    neither the feasible set nor the optimum, and keeps the steps sane where a trial design is unstable.
    """

    def __init__(self, runs: Runs, monitor: Monitor) -> None:
        self.runs, self._monitor = runs, monitor
        self.costed: list[Sequence[Case]] = []
        self.limited: list[tuple[Case, Aim]] = []
        scaled, loop = runs.scaled, runs.loop
        # The set-based search narrows the gains' bounds by what R(0) implies. A conventional design knows no R(0).
        self._space = Space(loop.design.lower, loop.design.upper, scaled.gains.natural_sizes)
        self.margins = np.full(len(scaled.limit_scales), MARGIN)
        if loop.law.clip is not None or loop.command is None:  # A clipped input may rest exactly on its limit.
            inputs = slice(loop.x.shape[0], loop.x.shape[0] + loop.u.shape[0])
            self.margins[np.flatnonzero(loop.faces.H[:, inputs].any(axis=1))] = 0.0
        self._known: tuple[object, Array] = None, np.zeros(0)
        self._constraints = len(loop.faces) + np.arange(len(loop.constraints))

    def excess(self, design: Array, limits: Indices, values: Array) -> Array:
        """By what share of each limit its value H s passes it."""
        scaled = self.runs.scaled
        return (values + scaled.terms.values(design)[1:][limits]) / scaled.limit_scales[limits]

    def solve(self, design: Array) -> Trial:
        """The best iterate: the cheapest that keeps the limits, or else the nearest to them."""
        best = last = self.trial(design)
        if not self._space.size:
            return replace(best, converged=True)
        for _ in range(_LEGS):
            before, visited = last, self._leg(last)
            best, last = min(best, *visited, key=rank), visited[-1]
            if not last.excess <= max(before.excess, _WILD) or last.objective > _HUGE / 2:
                last = best
            stuck = np.allclose(rank(last), rank(before), rtol=_STALL, atol=0)
            # A cost that fell tenfold was badly scaled at the start of the leg.
            if stuck or (last.converged and abs(last.objective) > abs(before.objective) / 10) or self._monitor.expired:
                break
        return replace(best, converged=last.converged or (stuck and best.excess <= 0))

    def _leg(self, start: Trial) -> list[Trial]:
        """Some iterations of SLSQP, in coordinates where its first quasi-Newton matrix is the Gauss-Newton Hessian."""
        space, groups, origin = self._space, len(self.costed), self._space.point(start.design)
        size = abs(start.objective) if 0 < abs(start.objective) < _HUGE else self.runs.scaled.typical_cost
        on_level = np.append(np.ones(groups), np.zeros(len(self._limits)))
        scales, margins = np.where(on_level, size, 1.0), np.append(np.zeros(groups), self.margins[self._limits])
        axes, visited = self._axes(start.design, size), []
        walls = np.column_stack([np.vstack([axes, -axes]), np.zeros(2 * space.size)])
        room = np.append(origin - space.lower, space.upper - origin)

        def design_at(point: Array) -> Array:
            return space.design(np.clip(origin + axes @ np.nan_to_num(point[:-1]), space.lower, space.upper))

        def rows(point: Array) -> Array:
            excess = np.arcsinh(self._rows(design_at(point)) / scales + margins)
            return np.append(point[-1] * on_level - excess, room + walls @ point)

        def slopes(point: Array) -> Array:
            design = design_at(point)
            outer = 1 / scales / np.hypot(1.0, self._rows(design) / scales + margins)
            inner = self._slopes(design)[:, space.free] * space.derivatives(design)[0] @ axes
            return np.vstack([np.column_stack([-outer[:, None] * inner, on_level]), walls])

        def observe(point: Array) -> None:
            visited.append(self.trial(design_at(point)))
            self._monitor.iterated("SQP", visited[-1].objective, visited[-1].excess)
            if self._monitor.expired:
                raise StopIteration

        result = minimize(
            lambda point: point[-1],
            np.append(np.zeros(space.size), np.arcsinh(start.objective / size)),
            jac=lambda point: np.eye(1, len(point), space.size)[0],
            constraints={"type": "ineq", "fun": rows, "jac": slopes},
            method="SLSQP",
            callback=observe,
            options={"ftol": _TOLERANCE, "maxiter": _ITERATIONS},
        )
        return [*visited, replace(self.trial(design_at(result.x)), converged=bool(result.success))]

    def _axes(self, design: Array, size: float) -> Array:
        """T with Tᵀ H T = I, for the Hessian H of the dearest group's cost in scaled variables."""
        space, group = self._space, self.costed[int(np.argmax(self._rows(design)[: len(self.costed)]))]
        stretch = space.derivatives(design)[0]
        H = np.mean([self.runs.curvature(design, case) for case in group], axis=0)[np.ix_(space.free, space.free)]
        if not (np.abs(H) < _HUGE).all():
            return np.eye(space.size)
        values, vectors = np.linalg.eigh(H * np.outer(stretch, stretch) / size)
        return vectors / np.sqrt(np.maximum(values, _FLATTEST))

    def trial(self, design: Array) -> Trial:
        rows, groups = self._rows(design), len(self.costed)
        return Trial(design, float(rows[:groups].max()), float(rows[groups:].max(initial=-np.inf)))

    @property
    def _limits(self) -> Indices:
        return np.array([*(aim.limit for _, aim in self.limited), *self._constraints], dtype=int)

    def _rows(self, design: Array) -> Array:
        """The objective of each group, then the excess of each limited value and each constraint."""
        key = design.tobytes(), len(self.costed), len(self.limited)
        if self._known[0] != key:
            self._known = key, self._evaluated(design)
        return self._known[1]

    def _evaluated(self, design: Array) -> Array:
        runs, coefficients = self.runs, self.runs.coefficients(design)
        cases = {*(case for group in self.costed for case in group), *(case for case, _ in self.limited)}
        outcomes = {case: runs.outcome(coefficients, case) for case in cases}
        costs = np.array([np.mean([min(outcomes[case][0], _HUGE) for case in group]) for group in self.costed])
        values = np.fmin([outcomes[case][1][aim.step, aim.limit] for case, aim in self.limited], _HUGE)
        excess = self.excess(design, self._limits, np.append(values, np.zeros(len(self._constraints))))
        return np.fmin(np.append(costs + runs.scaled.terms.values(design)[0], excess), _HUGE)

    def _slopes(self, design: Array) -> Array:
        runs, scaled, coefficients = self.runs, self.runs.scaled, self.runs.coefficients(design)
        costs = [
            np.mean([runs.by_coefficients(coefficients, case, Aim()) for case in group], axis=0)
            for group in self.costed
        ]
        values = [runs.by_coefficients(coefficients, case, aim) for case, aim in self.limited]
        through_runs = np.vstack([*costs, *values, np.zeros((len(self._constraints), len(coefficients)))])
        direct = scaled.terms.jacobian(design)[np.append(np.zeros(len(costs), dtype=int), 1 + self._limits)]
        with np.errstate(all="ignore"):
            slopes = through_runs @ runs.coefficient_slopes(design) + direct
            slopes[len(costs) :] /= scaled.limit_scales[self._limits, None]
        return np.where(np.abs(slopes) < _HUGE, slopes, 0.0)


def rank(trial: Trial) -> tuple[float, float]:
    """Less is better: first the excess over the limits, then the objective."""
    return max(trial.excess, 0.0), trial.objective
