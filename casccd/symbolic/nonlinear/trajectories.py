"""The hull of some trajectories as a tube. It lies within the true tube, so it guides a search and proves nothing.

A run is cheap and there are many, so the derivatives are assembled by hand from one step's. One sweep forward gives
the slopes of every run in the design, and one sweep back gives the curvature.
"""

from collections.abc import Sequence
from itertools import compress

import casadi as ca
import numpy as np
from scipy.optimize import lsq_linear

from casccd.arrays import Array, Indices, symbolic
from casccd.compiled import Compiled
from casccd.runs.cases import WorstCase
from casccd.symbolic.nonlinear.hull_cost import HullCost
from casccd.symbolic.nonlinear.plan import Plan
from casccd.symbolic.tube import Rows

# The positions of the sets in `Plan.bodies`.
_REGION, _DISTURBANCES, _NOISE = range(3)
# A run whose part in the Lagrangian is under this share of the largest adds no curvature that is worth a sweep.
_UNFELT = 1e-4


class Sweeps:
    """The graphs of one run, from the design and a scenario.

    A scenario is the vector (parameters, x(0), w at each step). Where a set moves with the design, its points are
    given as weights on its generators, so that they move with it.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        run = _Run(plan)
        self.values = run.values()
        """(design, scenario) ↦ what each step observes."""
        self.slopes = run.slopes()
        """(design, scenario) ↦ its slopes; and (z, its slopes) before each step, the last first, for `curvature`."""
        self.curvature = run.curvature()
        """(design, scenario, those states, seeds) ↦ the Hessian of seeds · observed, less the curvature of R(0)."""

    def scenario(self, case: WorstCase, design: Array) -> Array:
        """The scenario that picks a case's points when the sets are those of `design`."""
        assert case.x0 is not None and case.w is not None
        plan = self.plan
        steps = len(case.w)
        size = plan.loop.v.shape[0]
        v, noise = np.split(case.w, [size * plan.parts], axis=1)
        start = self._picks(_REGION, case.x0[None], design)
        v = self._picks(_DISTURBANCES, v.reshape(steps * plan.parts, size), design)
        noise = self._picks(_NOISE, noise, design)
        w = np.hstack([v.reshape(steps, plan.parts * v.shape[1]), noise])
        return np.concatenate([case.parameters, start[0], w.ravel()])

    def table(self, design: Array, scenarios: Sequence[Array]) -> Array:
        """What is observed, with the axes (scenario, instant, row)."""
        runs = np.array([self.values(design, scenario)[0] for scenario in scenarios])
        return runs.reshape(len(runs), -1, self.plan.faces.shape[1])

    def _picks(self, which: int, points: Array, design: Array) -> Array:
        """What picks each row of `points` in one of the plan's bodies: the inverse of `_point`."""
        if not self.plan.moves[which]:
            return points
        body = self.plan.bodies[which]
        centre, columns = (part.full() for part in self.plan.at(design, body.center, body.columns))
        return _weights(columns, points.T - centre).T


class _Run:
    """Builds the graphs of `Sweeps`, each by repeating a graph of one step.

    The `data` that every step shares, such as a sampled plant, is worked out once for a run, with its derivatives.
    """

    def __init__(self, plan: Plan) -> None:
        loop = plan.loop
        self._steps = plan.steps + 1
        self._z = loop.z
        self._design = loop.design.symbols
        start, x0 = _point(plan, _REGION)
        z0 = ca.densify(ca.vertcat(x0, symbolic(loop.memory_start)))
        inflows = [_point(plan, _DISTURBANCES) for _ in range(plan.parts)] + [_point(plan, _NOISE)]
        picks, points = zip(*inflows, strict=True)
        w = ca.vertcat(*picks)
        given = ca.vertcat(self._design, loop.uncertain.symbols)
        self._data = ca.SX.sym("data", plan.prepare.size1_out(0) - given.shape[0])
        data_slopes = ca.SX.sym("slopes", self._data.shape[0], loop.design.size)
        self._step_inputs = [w, self._design, loop.uncertain.symbols, self._data, ca.vec(data_slopes)]
        self._following, self._observed = plan.prepared_step(loop.z, ca.vertcat(*points), ca.vertcat(given, self._data))
        self._moving = ca.vertcat(self._z, self._design, self._data)
        self._z_slopes = ca.SX.sym("slopes", z0.shape[0], loop.design.size)
        self._chain = ca.vertcat(self._z_slopes, ca.SX.eye(loop.design.size), data_slopes)

        design = ca.MX.sym("design", loop.design.size)
        parameters = ca.MX.sym("parameters", loop.uncertain.size)
        start_pick = ca.MX.sym("start", start.shape[0])
        self._ws = ca.MX.sym("w", w.shape[0], self._steps)
        self._arguments = [design, ca.veccat(parameters, start_pick, self._ws)]
        self._data_values = ca.densify(plan.prepare(design, parameters)[given.shape[0] :, 0])
        held = [design, parameters, self._data_values, ca.vec(ca.densify(ca.jacobian(self._data_values, design)))]
        self._held = [ca.repmat(part, 1, self._steps) for part in held]
        first = ca.Function("first", [start, self._design], [z0, ca.densify(ca.jacobian(z0, self._design))])
        self._first, self._first_slopes = first(start_pick, design)

    def values(self) -> Compiled:
        forward = self._repeated([self._z], [self._following, self._observed], carried=1)
        *held, data_slopes = self._held
        _, observed = forward(self._first, self._ws, *held, ca.MX(*data_slopes.shape))
        return Compiled(self._arguments, [observed])

    def slopes(self) -> Compiled:
        following_slopes = ca.densify(self._along_design(self._following))
        observed_slopes = ca.densify(self._along_design(ca.vec(self._observed)))
        outputs = [self._following, following_slopes, observed_slopes.T]
        forward = self._repeated([self._z, self._z_slopes], outputs, carried=2)
        zs, z_slopes, table = forward(self._first, self._first_slopes, self._ws, *self._held)
        first = ca.vertcat(self._first, ca.vec(self._first_slopes))
        after = ca.vertcat(zs, ca.reshape(z_slopes, -1, self._steps))
        before = ca.horzcat(first, after[:, :-1])
        return Compiled(self._arguments, [table, before[:, ::-1]])

    def curvature(self) -> Compiled:
        order = self._z.shape[0]
        adjoint = ca.SX.sym("adjoint", order)
        weights = ca.SX.sym("weights", self._observed.numel())
        weighted = ca.dot(adjoint, self._following) + ca.dot(weights, ca.vec(self._observed))
        pull = ca.gradient(weighted, self._moving)
        bend = ca.densify(self._chain.T @ self._along_design(pull))
        state = ca.vertcat(self._z, ca.vec(self._z_slopes))
        on_data = pull[order + self._design.shape[0] :, 0]
        backward = self._repeated([adjoint, state, weights], [pull[:order], ca.vec(bend), on_data], carried=1)
        states = ca.MX.sym("states", state.shape[0], self._steps)
        seeds = ca.MX.sym("seeds", weights.shape[0], self._steps)
        _, bends, on_data = backward(ca.DM.zeros(order), states, seeds[:, ::-1], self._ws[:, ::-1], *self._held)
        design = self._arguments[0]
        pulls = ca.MX.sym("pulls", self._data.shape[0])
        of_data = ca.densify(ca.hessian(ca.dot(pulls, self._data_values), design)[0])
        bent = ca.Function("bent", [*self._arguments, pulls], [ca.vec(of_data)])(*self._arguments, ca.sum2(on_data))
        return Compiled([*self._arguments, states, seeds], [ca.sum2(bends) + bent])

    def _along_design(self, expression: ca.SX) -> ca.SX:
        """The total derivative in the design: directly, and through z and the data."""
        return ca.jtimes(expression, self._moving, self._chain)

    def _repeated(self, inputs: list[ca.SX], outputs: list[ca.SX], *, carried: int) -> ca.Function:
        """A step taken once for each step of the run. Its first `carried` outputs are the next step's first inputs."""
        dense = [ca.densify(output) for output in outputs]
        step = ca.Function("step", [*inputs, *self._step_inputs], dense, {"cse": True})
        return step.mapaccum("run", self._steps, carried, {"base": -1})


def _point(plan: Plan, which: int) -> tuple[ca.SX, ca.SX]:
    """The symbols that pick a point of one of the plan's bodies, and that point."""
    body = plan.bodies[which]
    size, generators = body.columns.shape
    if not plan.moves[which]:
        pick = ca.SX.sym("pick", size)
        return pick, pick
    pick = ca.SX.sym("pick", generators)
    return pick, ca.densify(body.center + body.columns @ pick)


class Trajectories:
    """A `SmoothTube` with a row for each scenario, at each instant at which a face binds."""

    backoff = 0.0

    def __init__(self, sweeps: Sweeps, scenarios: Sequence[Array]) -> None:
        plan = sweeps.plan
        self._sweeps = sweeps
        self._scenarios = list(scenarios)
        self._faces = plan.faces
        self._cost = HullCost(plan.loop.cost, plan.scales, plan.horizon)
        samples = slice(0, plan.horizon * plan.parts + 1, plan.parts)
        self._costed = np.s_[:, samples, len(plan.loop.names) :]
        self._at = np.nonzero(np.broadcast_to(plan.binding, (len(scenarios), *plan.binding.shape)))
        _, instant, face = self._at
        self.rows = Rows(face, instant // plan.parts)
        # The designs at which the table and its slopes were last computed.
        self._valued = b""
        self._sloped = b""

    def values(self, design: Array, bias: float) -> tuple[float, Array]:
        table = self._table(design)
        return self._cost(table[self._costed], bias), (table @ self._faces.T)[self._at]

    def slopes(self, design: Array, bias: float, kept: Indices) -> tuple[Array, Array]:
        slopes = self._table_slopes(design)
        scenario, instant, face = (index[kept] for index in self._at)
        on_table = self._cost.gradient(self._table(design)[self._costed], bias)
        gradient = np.tensordot(on_table, slopes[self._costed], 3)
        return gradient, np.einsum("kr,krp->kp", self._faces[face], slopes[scenario, instant])

    def kinks(self, design: Array, bias: float) -> tuple[Array, Array]:
        return self._cost.kinks(self._table(design)[self._costed], bias)

    def hessian(self, design: Array, bias: float, weight: float, multipliers: Array, w: Array, d: Array) -> Array:
        table = self._table(design)
        slopes = self._table_slopes(design)
        on_cost, hessian = self._cost.curvature(table[self._costed], slopes[self._costed], bias, w, d)
        seeds = np.zeros(table.shape)
        seeds[self._costed] = weight * on_cost
        active = np.flatnonzero(multipliers)
        scenario, instant, face = (index[active] for index in self._at)
        np.add.at(seeds, (scenario, instant), multipliers[active, None] * self._faces[face])
        runs = zip(self._scenarios, self._states, seeds.reshape(len(seeds), -1), strict=True)
        pulls = np.abs(seeds * table).sum(axis=(1, 2))
        felt = compress(runs, ~(pulls < _UNFELT * pulls.max()))
        bend = np.sum([self._sweeps.curvature(design, *run)[0] for run in felt], axis=0).reshape(hessian.shape)
        return weight * hessian + (bend + bend.T) / 2

    def _table(self, design: Array) -> Array:
        if self._valued != design.tobytes():
            self._values = self._sweeps.table(design, self._scenarios)
            self._valued = design.tobytes()
        return self._values

    def _table_slopes(self, design: Array) -> Array:
        if self._sloped != design.tobytes():
            slopes, self._states = zip(*(self._sweeps.slopes(design, run) for run in self._scenarios), strict=True)
            self._slopes = np.reshape(slopes, (*self._table(design).shape, len(design)))
            self._sloped = design.tobytes()
        return self._slopes


def _weights(columns: Array, offsets: Array) -> Array:
    """Weights on the columns that give each offset, within [−1, 1] where there is a choice."""
    if columns.shape[1] <= columns.shape[0]:
        return np.linalg.lstsq(columns, offsets)[0].astype(float)
    scale = np.maximum(np.abs(columns).sum(axis=1, keepdims=True), 1e-300)
    return np.array([lsq_linear(columns / scale, offset, (-1, 1), "bvls").x for offset in (offsets / scale).T]).T
