"""The tube of a loop that switches, as the envelope of its worst runs so far. It lies inside the true tube."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from casccd.arrays import Array, Indices, distinct_rows
from casccd.loop.binding import binding_rows, enforced_faces
from casccd.loop.closed_loop import Loop
from casccd.runs.cases import WorstCase
from casccd.symbolic.piecewise.runs import RunGraphs
from casccd.symbolic.tube import Rows, Scales
from casccd.symbolic.tube_cost import NORM_FLOOR, cost_groups

# The worst runs at the anchor that are kept for each row of the cost at each step.
_RIVALS = 32
# The cost's maxima are never sharper than this, which would take IPOPT many more iterations and gain nothing.
_LEAST_SOFTNESS = 5e-4


class Scenarios:
    """What every `ScenarioTube` of one loop shares: the graphs of a run, and the faces that need rows.

    A run shows `directions` values for the faces, and face i is `factor`[i] times the value at `index`[i].
    """

    def __init__(self, loop: Loop, scales: Scales) -> None:
        self.loop = loop
        self.scales = scales
        self.open = ~enforced_faces(loop)
        directions, self.index, self.factor = distinct_rows(loop.faces.H)
        self.directions = len(directions)
        self.runs = RunGraphs(loop, scales, directions)


class _Length(NamedTuple):
    """One norm in the cost, at each step: of the half-widths if `sign` is 1, and of the centres if it is −1."""

    rows: slice
    weights: Array
    sign: float
    vector: Array
    norm: Array


class ScenarioTube:
    """A `SmoothTube` over cases in the coordinates of `chart_of`, with each run replaced by its tangent at `anchor`.

    A run has a kink or a jump wherever it changes piece, and the worst lie on those, which defeats Newton's method.
    Their tangents make a convex tube. It holds near the anchor only, so the cost has a spring ½ Σ `stiffness` · move².
    There is a row for each face, step and run, and the maxima over the runs in the cost are log-sum-exps.
    """

    # For the checker's allowance, and for what the worst runs still miss.
    backoff = 2e-5

    def __init__(self, scenarios: Scenarios, steps: int, cases: Sequence[WorstCase], anchor: Array) -> None:
        self._scenarios = scenarios
        self._anchor = anchor
        self.stiffness: Array = np.zeros(len(anchor))
        values, slopes = scenarios.runs(anchor, cases, steps)
        step, face = np.nonzero(binding_rows(scenarios.loop, steps) & scenarios.open)
        direction = scenarios.index[face]
        factor = scenarios.factor[face, None]
        on_faces = values[step, :, direction] * factor
        self.rows = Rows(np.repeat(face, len(cases)), np.repeat(step, len(cases)))
        self._rows = on_faces.ravel()
        self._row_slopes = (slopes[step, :, direction] * factor[:, :, None]).reshape(len(self.rows), len(anchor))

        costed = self._cost_sides(values)
        rivals = np.argsort(-costed, axis=-1, kind="stable")[..., :_RIVALS]
        self._costed = np.take_along_axis(costed, rivals, axis=3)
        self._cost_slopes = np.take_along_axis(self._cost_sides(slopes), rivals[..., None], axis=3)

    def spring(self, design: Array) -> float:
        return float(self.stiffness @ (design - self._anchor) ** 2 / 2)

    def values(self, design: Array, bias: float) -> tuple[float, Array]:
        maxima, _ = self._maxima(design, bias)
        cost = sum(length.weights @ length.norm for length in self._lengths(maxima, bias))
        rows = self._rows + self._row_slopes @ (design - self._anchor)
        return float(cost) + self.spring(design), rows

    def slopes(self, design: Array, bias: float, kept: Indices) -> tuple[Array, Array]:
        return self._derivatives(design, bias)[0], self._row_slopes[kept]

    def kinks(self, design: Array, bias: float) -> tuple[Array, Array]:
        return np.zeros(0), np.zeros(0)

    def hessian(self, design: Array, bias: float, weight: float, multipliers: Array, w: Array, d: Array) -> Array:
        return weight * self._derivatives(design, bias)[1]

    def _cost_sides(self, table: Array) -> Array:
        """The cost's rows and their negatives, by side, step, row and run, from a table by step, run and row."""
        scenarios = self._scenarios
        costed = table[: scenarios.loop.horizon + 1, :, scenarios.directions :].swapaxes(1, 2)
        return np.stack([costed, -costed])

    def _softness(self, bias: float) -> Array:
        share = max(bias, _LEAST_SOFTNESS) if bias else NORM_FLOOR
        return self._scenarios.scales.cost_rows * share

    def _maxima(self, design: Array, bias: float) -> tuple[Array, Array]:
        """The soft maximum over the runs of each row of the cost and of its negative, and each run's share in it."""
        softness = self._softness(bias)
        values = (self._costed + self._cost_slopes @ (design - self._anchor)) / softness[:, None]
        largest = values.max(axis=-1, keepdims=True)
        shares = np.exp(np.maximum(values - largest, -50))
        total = shares.sum(axis=-1, keepdims=True)
        return (largest + np.log(total))[..., 0] * softness, shares / total

    def _lengths(self, maxima: Array, bias: float) -> list[_Length]:
        loop = self._scenarios.loop
        lengths = []
        for rows, weights in cost_groups(loop.cost, loop.horizon):
            for sign in (1.0, -1.0):
                vector = (maxima[0] + sign * maxima[1])[:, rows] / 2
                norm = np.sqrt((vector**2).sum(axis=1) + (self._softness(bias)[rows] ** 2).sum())
                lengths.append(_Length(rows=rows, weights=weights, sign=sign, vector=vector, norm=norm))
        return lengths

    def _derivatives(self, design: Array, bias: float) -> tuple[Array, Array]:
        """The cost's gradient, and its Hessian but for any part that is concave."""
        maxima, shares = self._maxima(design, bias)
        means = (shares[..., None, :] @ self._cost_slopes)[..., 0, :]
        pulls = np.zeros(maxima.shape)  # The cost's derivative in each maximum.
        hessian = np.diag(self.stiffness)
        for rows, weights, sign, vector, norm in self._lengths(maxima, bias):
            unit = vector / norm[:, None]
            moves = (means[0] + sign * means[1])[:, rows] / 2
            pulls[:, :, rows] += np.array([0.5, sign / 2])[:, None, None] * unit * weights[:, None]
            along = np.einsum("kr,krd->kd", unit, moves)
            bend = weights / norm
            hessian += np.einsum("k,krd,kre->de", bend, moves, moves) - (along.T * bend) @ along
        gradient = np.tensordot(pulls, means, axes=3) + self.stiffness * (design - self._anchor)
        apart = (self._cost_slopes - means[..., None, :]).reshape(-1, len(design))
        bends = ((np.maximum(pulls, 0) / self._softness(bias))[..., None] * shares).ravel()
        return gradient, hessian + (apart.T * bends) @ apart
