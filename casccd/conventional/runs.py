"""Single runs of a closed loop as graphs: their quadratic cost, their values on the limits, and derivatives of both."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from casccd.arrays import Array, Mask, symbolic
from casccd.compiled import Compiled
from casccd.conventional.weights import Weights, residuals
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.symbolic.step import loop_step

# A run's table has a row for each sample. Its columns are the step's cost, the last state's cost, and then the limits.
_COSTS = 2


@dataclass(frozen=True, eq=False)
class Case:
    """A start, and w = (v, noise) at samples 0 … N. The last row moves nothing; outputs at step N may read it."""

    x0: Array
    w: Array

    @classmethod
    def of(cls, x0: Array, v: Array, noise: Array) -> "Case":
        v = np.vstack([v, v[-1:]])
        return cls(x0, np.hstack([v, np.tile(noise, (len(v), 1))]))

    @property
    def steps(self) -> int:
        return len(self.w) - 1


@dataclass(frozen=True, eq=False)
class Aim:
    """One number of a run: its cost if `limit` is None, or else that limit's H s at `step`."""

    limit: int | None = None
    step: int = 0


class Runs:
    """Uncertain parameters take the middle of their range. Limits are numbered as the loop's faces are.

    What depends on the design alone, such as the sampled plant, is gathered once in a vector of coefficients, which
    begins with the design.
    """

    def __init__(self, scaled: ScaledLoop, weights: Weights | None) -> None:
        self.scaled, self.loop = scaled, scaled.loop
        loop, self.step = scaled.loop, loop_step(scaled.loop, scaled.scales)
        self.residuals = residuals(loop, scaled.scales, weights)
        self.H = loop.faces.H[~loop.faces.returning]
        self.memory_start = ca.Function("memory", [loop.design.symbols], [ca.densify(symbolic(loop.memory_start))])
        design = ca.MX.sym("design", loop.design.size)
        gathered = ca.densify(self.step.prepare(design, loop.uncertain.middle))
        self._coefficients = Compiled([design], [gathered])
        self._slopes = Compiled([design], [ca.densify(ca.jacobian(gathered, design))])
        self._size = gathered.shape[0]
        self._graphs: dict[int, _Graphs] = {}

    def coefficients(self, design: Array) -> Array:
        return self._coefficients(design)[0]

    def coefficient_slopes(self, design: Array) -> Array:
        return self._slopes(design)[0].reshape(len(design), self._size).T

    def binding(self, steps: int) -> Mask:
        """Which limit holds at which sample. Nothing can be done about the first state, so it is left out."""
        faces = self.loop.faces
        table = faces.binding(steps, onward=False)
        table[0] &= ~faces.on_state
        return table[:, : len(self.H)]

    def outcome(self, coefficients: Array, case: Case) -> tuple[float, Array]:
        """The run's cost, and H s at each sample. Whatever overflowed is infinite."""
        table = self._at(case.steps).table(coefficients, case.x0, case.w.ravel())[0].reshape(len(case.w), -1)
        table = np.where(np.isfinite(table), table, np.inf)
        with np.errstate(over="ignore"):
            return float(table[:-1, 0].sum() + table[-1, 1]), table[:, _COSTS:]

    def value(self, coefficients: Array, case: Case, aim: Aim) -> float:
        cost, values = self.outcome(coefficients, case)
        return cost if aim.limit is None else float(values[aim.step, aim.limit])

    def by_coefficients(self, coefficients: Array, case: Case, aim: Aim) -> Array:
        if aim.limit is not None:  # Later steps cannot matter. Lengths of 4ⁿ keep the graphs few.
            case = Case(case.x0, case.w[: 4 ** -(-aim.step.bit_length() // 2) + 1])
        return self._gradient(self._at(case.steps).by_coefficients, coefficients, case, aim)

    def curvature(self, design: Array, case: Case) -> Array:
        """The Gauss-Newton Hessian of the run's cost in the design."""
        slopes = self._at(case.steps).residual_slopes(design, case.x0, case.w.ravel())[0].reshape(len(design), -1)
        with np.errstate(all="ignore"):
            return 2 * slopes @ slopes.T

    def _gradient(self, graph: Compiled, coefficients: Array, case: Case, aim: Aim) -> Array:
        seed = np.zeros((len(case.w), _COSTS + len(self.H)))
        if aim.limit is None:
            seed[:-1, 0] = seed[-1, 1] = 1.0
        else:
            seed[aim.step, _COSTS + aim.limit] = 1.0
        gradient = graph(coefficients, case.x0, case.w.ravel(), seed.ravel())[0]
        return np.where(np.isfinite(gradient), gradient, 0.0)

    def _at(self, steps: int) -> "_Graphs":
        if steps not in self._graphs:
            self._graphs[steps] = _Graphs(self, steps)
        return self._graphs[steps]

    @cached_property
    def stages(self) -> list[ca.Function]:
        """(z, w, c) ↦ (z⁺, a row of the table), and the same with the step's residuals."""
        loop = self.loop
        z, w, c = ca.SX.sym("z", loop.z.shape[0]), ca.SX.sym("w", loop.w.shape[0]), ca.SX.sym("c", self._size)
        following, signals = self.step.closed(z, w, c)
        errors = self.residuals(signals, following[: loop.x.shape[0]], c[: loop.design.size, 0])
        rows = ca.vertcat(*map(ca.sumsqr, errors), symbolic(self.H) @ signals), ca.vertcat(errors[0], 0)
        return [ca.Function("stage", [z, w, c], [ca.densify(following), ca.densify(row)]) for row in rows]


class _Graphs:
    """For runs of one length: the table, the gradient of seed·table, and the residuals' Jacobian in the design."""

    def __init__(self, runs: Runs, steps: int) -> None:
        self._runs, loop = runs, runs.loop
        self._c, self._x0 = ca.MX.sym("coefficients", runs.stages[0].size1_in(2)), ca.MX.sym("x0", loop.x.shape[0])
        self._w = ca.MX.sym("w", loop.w.shape[0], steps + 1)
        self._table = self._along(runs.stages[0], self._c)
        self.table = Compiled([self._c, self._x0, self._w], [self._table])

    @cached_property
    def by_coefficients(self) -> Compiled:
        return self._gradient(self._c)

    @cached_property
    def residual_slopes(self) -> Compiled:
        runs, design = self._runs, ca.MX.sym("design", self._runs.loop.design.size)
        errors = self._along(runs.stages[1], runs.step.prepare(design, runs.loop.uncertain.middle))
        return Compiled([design, self._x0, self._w], [ca.densify(ca.jacobian(ca.vec(errors), design))])

    def _along(self, stage: ca.Function, c: ca.MX) -> ca.MX:
        z0 = ca.vertcat(self._x0, self._runs.memory_start(c[: self._runs.loop.design.size, 0]))
        return ca.densify(stage.mapaccum(self._w.shape[1])(z0, self._w, c)[1])

    def _gradient(self, of: ca.MX) -> Compiled:
        seed = ca.MX.sym("seed", *self._table.shape)
        return Compiled([self._c, self._x0, self._w, seed], [ca.densify(ca.gradient(ca.dot(seed, self._table), of))])
