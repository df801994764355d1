"""Runs as the search's worst cases, and back. A case is in the coordinates of `chart_of`, so it suits any design."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import lsq_linear

from casccd.arrays import Array
from casccd.loop.closed_loop import Loop
from casccd.loop.evaluator import Evaluator
from casccd.loop.instance import Instance
from casccd.runs.cases import Cases, WorstCase
from casccd.sets import ConvexSet, Zonotope
from casccd.symbolic.piecewise.charts import chart_of, inflow_of, loop_sets


class Charts:
    def __init__(self, loop: Loop) -> None:
        self._sets = loop_sets(loop)
        self._charts = Evaluator(loop.constants, [chart_of(given) for given in self._sets])

    def runs(self, instance: Instance, cases: Sequence[WorstCase], steps: int) -> Cases:
        """The runs that these cases are at this design."""
        charts = self._charts(instance.constants)
        w = np.array([inflow_of(case, steps) for case in cases])
        coordinates = [np.array([case.x0 for case in cases]), *np.split(w, [charts[1].shape[1] - 1], axis=2)]
        x0, v, noise = (part @ chart[:, :-1].T + chart[:, -1] for part, chart in zip(coordinates, charts, strict=True))
        z0 = np.column_stack([x0, np.tile(instance.memory_start, (len(x0), 1))])
        return Cases(np.zeros((len(x0), 0)), z0, v, noise)

    def cases(self, instance: Instance, runs: Cases) -> list[WorstCase]:
        points = [runs.z0[:, : instance.region.dim], runs.v, runs.noise]
        x0, v, noise = map(_coordinates, self._sets, self._charts(instance.constants), points)
        return [WorstCase(np.zeros(0), *case) for case in zip(x0, np.concatenate([v, noise], axis=2), strict=True)]


def _coordinates(given: ConvexSet, chart: Array, points: Array) -> Array:
    if not given._is_symbolic:
        return points
    scale = np.abs(chart[:, :-1]).sum(axis=1)
    scale[scale == 0] = 1.0
    columns = chart[:, :-1] / scale[:, None]
    offsets = (points - chart[:, -1]) / scale
    if not isinstance(given, Zonotope):
        return offsets @ np.linalg.pinv(columns).T
    distinct, places = np.unique(offsets.reshape(-1, given.dim), axis=0, return_inverse=True)
    solved = np.array([lsq_linear(columns, offset, (-1, 1), method="bvls").x for offset in distinct])
    return solved[places].reshape(*points.shape[:-1], columns.shape[1])
