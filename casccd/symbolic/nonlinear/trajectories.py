"""The hull of some trajectories as a tube. It lies within the true tube, so it guides a search and proves nothing.

A run is cheap and there are many, so the derivatives are assembled by hand from one step's. One sweep forward gives
the slopes of every run in the design, and one sweep back gives the curvature.
"""

from collections.abc import Sequence

import casadi as ca
import numpy as np
from scipy.optimize import lsq_linear

from casccd.arrays import Array, Indices, symbolic
from casccd.compiled import Compiled
from casccd.runs.cases import WorstCase
from casccd.symbolic.nonlinear.hull_cost import HullCost
from casccd.symbolic.nonlinear.plan import Plan
from casccd.symbolic.tube import Rows


class Sweeps:
    """The graphs of one run, from the design and a scenario.

    A scenario is the vector (parameters, x(0), w at each step). Where a set moves with the design, its points are
    given as weights on its generators, so that they move with it.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan, loop, steps = plan, plan.loop, plan.steps + 1
        design, parameters = loop.design.symbols, loop.uncertain.symbols
        picks, points = zip(*map(self._point, (0, *[1] * plan.parts, 2)), strict=True)
        z0, w = ca.densify(ca.vertcat(points[0], symbolic(loop.memory_start))), ca.vertcat(*picks[1:])
        following, observed = plan.step(loop.z, ca.vertcat(*points[1:]), loop.constants)
        slopes, adjoint = ca.SX.sym("slopes", z0.shape[0], design.shape[0]), ca.SX.sym("adjoint", z0.shape[0])
        weights, both = ca.SX.sym("weights", observed.numel()), ca.vertcat(loop.z, design)
        chain = ca.vertcat(slopes, ca.SX.eye(design.shape[0]))
        moved = [ca.densify(ca.jtimes(part, both, chain)) for part in (following, ca.vec(observed))]
        pull = ca.gradient(ca.dot(adjoint, following) + ca.dot(weights, ca.vec(observed)), both)
        bend = ca.densify(chain.T @ ca.jtimes(pull, both, chain))

        def chained(inputs: list[ca.SX], outputs: list[ca.SX], carried: int) -> ca.Function:
            step = ca.Function("step", [*inputs, w, design, parameters], list(map(ca.densify, outputs)), {"cse": True})
            return step.mapaccum("run", steps, carried, {"base": -1})

        p, start = ca.MX.sym("design", design.shape[0]), ca.MX.sym("start", picks[0].shape[0])
        fixed, ws = ca.MX.sym("parameters", parameters.shape[0]), ca.MX.sym("w", w.shape[0], steps)
        first, first_slopes = ca.Function("first", [picks[0], design], [z0, ca.densify(ca.jacobian(z0, design))])(
            start, p
        )
        held, scenario = [ca.repmat(part, 1, steps) for part in (p, fixed)], ca.veccat(fixed, start, ws)
        self.values = Compiled([p, scenario], [chained([loop.z], [following, observed], 1)(first, ws, *held)[1]])
        zs, all_slopes, table = chained([loop.z, slopes], [following, moved[0], moved[1].T], 2)(
            first, first_slopes, ws, *held
        )
        before = ca.horzcat(
            ca.vertcat(first, ca.vec(first_slopes)), ca.vertcat(zs, ca.reshape(all_slopes, -1, steps))[:, :-1]
        )
        self.slopes = Compiled([p, scenario], [table, before[:, ::-1]])
        """Also gives (z, its slopes) before each step, the last first, for `curvature`."""
        states, seeds = ca.MX.sym("states", *before.shape), ca.MX.sym("seeds", weights.shape[0], steps)
        back = chained([adjoint, ca.vertcat(loop.z, ca.vec(slopes)), weights], [pull[: z0.shape[0]], ca.vec(bend)], 1)
        bends = back(ca.DM.zeros(z0.shape[0]), states, seeds[:, ::-1], ws[:, ::-1], *held)[1]
        self.curvature = Compiled([p, scenario, states, seeds], [ca.sum2(bends)])
        """It leaves out the curvature of R(0) itself in the design."""

    def scenario(self, case: WorstCase, design: Array) -> Array:
        assert case.x0 is not None and case.w is not None
        plan, size = self.plan, self.plan.loop.v.shape[0]
        v, noise = np.split(case.w, [size * plan.parts], axis=1)
        points = [case.x0[None], v.reshape(len(v) * plan.parts, size), noise]
        for i, body in enumerate(plan.bodies):
            if plan.moves[i]:
                centre, columns = (part.full() for part in plan.at(design, body.center, body.columns))
                points[i] = _weights(columns, points[i].T - centre).T
        w = np.hstack([points[1].reshape(len(v), plan.parts * points[1].shape[1]), points[2]])
        return np.concatenate([case.parameters, points[0][0], w.ravel()])

    def table(self, design: Array, scenarios: Sequence[Array]) -> Array:
        """What is observed, with the axes (scenario, instant, row)."""
        runs = np.array([self.values(design, scenario)[0] for scenario in scenarios])
        return runs.reshape(len(runs), -1, self.plan.faces.shape[1])

    def _point(self, which: int) -> tuple[ca.SX, ca.SX]:
        """The symbols that pick a point of one of the plan's bodies, and that point."""
        body, moves = self.plan.bodies[which], self.plan.moves[which]
        pick = ca.SX.sym("pick", body.columns.shape[moves])
        return pick, ca.densify(body.center + body.columns @ pick) if moves else pick


class Trajectories:
    """A `SmoothTube` with a row for each scenario, at each instant at which a face binds."""

    backoff = 0.0

    def __init__(self, sweeps: Sweeps, scenarios: Sequence[Array]) -> None:
        self._sweeps, self._scenarios, plan = sweeps, list(scenarios), sweeps.plan
        self._faces, self._cost = plan.faces, HullCost(plan.loop.cost, plan.scales, plan.horizon)
        self._costed = np.s_[:, : plan.horizon * plan.parts + 1 : plan.parts, len(plan.loop.names) :]
        self._at = np.nonzero(np.broadcast_to(plan.binding, (len(scenarios), *plan.binding.shape)))
        self.rows = Rows(self._at[2], self._at[1] // plan.parts)
        self._valued = self._sloped = b""

    def values(self, design: Array, bias: float) -> tuple[float, Array]:
        table = self._table(design)
        return self._cost(table[self._costed], bias), (table @ self._faces.T)[self._at]

    def slopes(self, design: Array, bias: float, kept: Indices) -> tuple[Array, Array]:
        slopes, (scenario, instant, face) = self._table_slopes(design), (index[kept] for index in self._at)
        on_table = self._cost.gradient(self._table(design)[self._costed], bias)
        gradient = np.tensordot(on_table, slopes[self._costed], 3)
        return gradient, np.einsum("kr,krp->kp", self._faces[face], slopes[scenario, instant])

    def kinks(self, design: Array, bias: float) -> tuple[Array, Array]:
        return self._cost.kinks(self._table(design)[self._costed], bias)

    def hessian(self, design: Array, bias: float, weight: float, multipliers: Array, w: Array, d: Array) -> Array:
        table, slopes = self._table(design), self._table_slopes(design)
        on_cost, hessian = self._cost.curvature(table[self._costed], slopes[self._costed], bias, w, d)
        seeds, active = np.zeros(table.shape), np.flatnonzero(multipliers)
        seeds[self._costed] = weight * on_cost
        scenario, instant, face = (index[active] for index in self._at)
        np.add.at(seeds, (scenario, instant), multipliers[active, None] * self._faces[face])
        runs = zip(self._scenarios, self._states, seeds.reshape(len(seeds), -1), strict=True)
        bend = np.sum([self._sweeps.curvature(design, *run)[0] for run in runs], axis=0).reshape(hessian.shape)
        return weight * hessian + (bend + bend.T) / 2

    def _table(self, design: Array) -> Array:
        if self._valued != design.tobytes():
            self._valued, self._values = design.tobytes(), self._sweeps.table(design, self._scenarios)
        return self._values

    def _table_slopes(self, design: Array) -> Array:
        if self._sloped != design.tobytes():
            slopes, self._states = zip(*(self._sweeps.slopes(design, run) for run in self._scenarios), strict=True)
            self._sloped, self._slopes = design.tobytes(), np.reshape(slopes, (*self._table(design).shape, len(design)))
        return self._slopes


def _weights(columns: Array, offsets: Array) -> Array:
    """Weights on the columns that give each offset, within [−1, 1] where there is a choice."""
    if columns.shape[1] <= columns.shape[0]:
        return np.linalg.lstsq(columns, offsets)[0].astype(float)
    scale = np.maximum(np.abs(columns).sum(axis=1, keepdims=True), 1e-300)
    return np.array([lsq_linear(columns / scale, offset, (-1, 1), "bvls").x for offset in (offsets / scale).T]).T
