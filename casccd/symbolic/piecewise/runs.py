"""Runs of the loop from given starts and disturbances, and their derivatives, as functions of the design."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from casccd.arrays import Array, symbolic
from casccd.compiled import Compiled
from casccd.loop.closed_loop import Loop
from casccd.runs.cases import WorstCase
from casccd.sets import ConvexSet
from casccd.symbolic.piecewise.charts import chart_of, inflow_of, loop_sets
from casccd.symbolic.step import loop_step
from casccd.symbolic.tube import Scales

# Runs that one call takes through a step.
_BATCH = 32


class RunGraphs:
    """Runs of a switching loop, each with its derivative in the design.

    Each step shows `directions` s, for the loop's signals s, and then the cost's rows less their targets.
    """

    def __init__(self, loop: Loop, scales: Scales, directions: Array) -> None:
        step = loop_step(loop, scales)
        size = loop.design.size
        design = ca.MX.sym("design", size)
        prepared = ca.densify(step.prepare(design, []))
        self._prepare = Compiled([design], [ca.densify(ca.horzcat(prepared, ca.jacobian(prepared, design)))])

        # c is what the step needs of the design. dz and dc are the derivatives of z and c in the design.
        z = loop.z
        c = ca.vertcat(loop.constants, ca.SX.sym("data", prepared.shape[0] - loop.constants.shape[0]))
        dz = ca.SX.sym("dz", z.shape[0], size)
        dc = ca.SX.sym("dc", c.shape[0], size)

        def with_slopes(value: ca.SX) -> ca.SX:
            return ca.horzcat(value, ca.jtimes(value, ca.vertcat(z, c), ca.vertcat(dz, dc)))

        region, disturbance_set, noise_set = loop_sets(loop)
        x0_pick, x0 = _point_in(region)
        z0 = ca.vertcat(x0, symbolic(loop.memory_start))
        self._start = _batched([x0_pick, ca.horzcat(c, dc)], [with_slopes(z0)])

        v_pick, v = _point_in(disturbance_set)
        noise_pick, noise = _point_in(noise_set)
        following, signals = step.closed(z, ca.vertcat(v, noise), c)
        costed = symbolic(loop.cost.rows) @ signals - symbolic(loop.cost.targets)
        shown = ca.vertcat(symbolic(directions) @ signals, costed)
        self._step = _batched(
            [ca.horzcat(z, dz), ca.vertcat(v_pick, noise_pick), ca.horzcat(c, dc)],
            [with_slopes(following), with_slopes(shown)],
        )

    def __call__(self, design: Array, cases: Sequence[WorstCase], steps: int) -> tuple[Array, Array]:
        """What steps 0 … `steps` show, by step, run and row; and its derivative, on one more axis."""
        (c,) = self._prepare(design)
        batches = []
        for first in range(0, len(cases), _BATCH):
            batch = list(cases[first : first + _BATCH])
            batch += [cases[-1]] * (_BATCH - len(batch))
            batches.append(self._run_batch(c, batch, steps=steps, variables=len(design)))
        both = np.concatenate(batches, axis=1)[:, : len(cases)]
        return both[:, :, 0], both[:, :, 1:].swapaxes(2, 3)

    def _run_batch(self, c: Array, batch: Sequence[WorstCase], *, steps: int, variables: int) -> list[Array]:
        """For each step, a table with the axes (run, the value and then its slopes, row)."""
        (z,) = self._start(np.ravel([case.x0 for case in batch]), c)
        inflows = np.array([inflow_of(case, steps) for case in batch])
        tables = []
        for w in inflows.swapaxes(0, 1):
            z, shown = self._step(z, w.ravel(), c)
            tables.append(shown.reshape(_BATCH, 1 + variables, -1))
        return tables


def _point_in(given: ConvexSet) -> tuple[ca.SX, ca.SX]:
    """New symbols for the coordinates of the set's chart, and the point that they pick."""
    chart = chart_of(given)
    pick = ca.SX.sym("pick", chart.shape[1] - 1)
    return pick, chart @ ca.vertcat(pick, 1)


def _batched(inputs: list[ca.SX], outputs: list[ca.SX]) -> Compiled:
    """The map for a batch of runs, which share the last input."""
    function = ca.Function("run", [ca.vec(part) for part in inputs], [ca.densify(ca.vec(part)) for part in outputs])
    *own, shared = inputs
    arguments = [ca.MX.sym("input", part.numel(), _BATCH) for part in own]
    arguments.append(ca.MX.sym("input", shared.numel()))
    many = function.map("runs", "serial", _BATCH, [len(inputs) - 1], [])
    return Compiled(arguments, [ca.densify(output) for output in many.call(arguments)])
