"""Runs of the loop from given starts and disturbances, and their derivatives, as functions of the design."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from casccd.arrays import Array, symbolic
from casccd.compiled import Compiled
from casccd.loop.closed_loop import Loop
from casccd.runs.cases import WorstCase
from casccd.symbolic.piecewise.charts import chart_of, inflow_of, loop_sets
from casccd.symbolic.step import loop_step
from casccd.symbolic.tube import Scales

# Runs that one call takes through a step.
_BATCH = 32


class RunGraphs:
    """A step shows `directions` s and then the cost's rows less their targets, each with its derivative."""

    def __init__(self, loop: Loop, scales: Scales, directions: Array) -> None:
        step, size, z = loop_step(loop, scales), loop.design.size, loop.z
        design = ca.MX.sym("design", size)
        prepared = ca.densify(step.prepare(design, []))
        self._prepare = Compiled([design], [ca.densify(ca.horzcat(prepared, ca.jacobian(prepared, design)))])

        c = ca.vertcat(loop.constants, ca.SX.sym("data", prepared.shape[0] - loop.constants.shape[0]))
        dz, dc = ca.SX.sym("dz", z.shape[0], size), ca.SX.sym("dc", c.shape[0], size)
        charts = [chart_of(given) for given in loop_sets(loop)]
        first, *picks = (ca.SX.sym("pick", chart.shape[1] - 1) for chart in charts)
        x0, *w = (chart @ ca.vertcat(pick, 1) for chart, pick in zip(charts, (first, *picks), strict=True))
        following, signals = step.closed(z, ca.vertcat(*w), c)
        costed = symbolic(loop.cost.rows) @ signals - symbolic(loop.cost.targets)
        shown = ca.vertcat(symbolic(directions) @ signals, costed)

        def carried(value: ca.SX) -> ca.SX:
            return ca.horzcat(value, ca.jtimes(value, ca.vertcat(z, c), ca.vertcat(dz, dc)))

        self._start = _batched([first, ca.horzcat(c, dc)], [carried(ca.vertcat(x0, symbolic(loop.memory_start)))])
        self._step = _batched(
            [ca.horzcat(z, dz), ca.vertcat(*picks), ca.horzcat(c, dc)], [carried(following), carried(shown)]
        )

    def __call__(self, design: Array, cases: Sequence[WorstCase], steps: int) -> tuple[Array, Array]:
        """What steps 0 … `steps` show, by step, run and row; and its derivative, on one more axis."""
        c, batches = self._prepare(design)[0], []
        for first in range(0, len(cases), _BATCH):
            batch = [cases[min(first + i, len(cases) - 1)] for i in range(_BATCH)]
            z, table = self._start(np.ravel([case.x0 for case in batch]), c)[0], []
            for w in np.array([inflow_of(case, steps) for case in batch]).swapaxes(0, 1):
                z, shown = self._step(z, w.ravel(), c)
                table.append(shown.reshape(_BATCH, 1 + len(design), -1))
            batches.append(table)
        both = np.concatenate(batches, axis=1)[:, : len(cases)]
        return both[:, :, 0], both[:, :, 1:].swapaxes(2, 3)


def _batched(inputs: list[ca.SX], outputs: list[ca.SX]) -> Compiled:
    """The map for a batch of runs, which share the last input."""
    function = ca.Function("run", [ca.vec(part) for part in inputs], [ca.densify(ca.vec(part)) for part in outputs])
    arguments = [ca.MX.sym("input", part.numel(), 1 if part is inputs[-1] else _BATCH) for part in inputs]
    many = function.map("runs", "serial", _BATCH, [len(inputs) - 1], [])
    return Compiled(arguments, [ca.densify(output) for output in many.call(arguments)])
