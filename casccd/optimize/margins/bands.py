"""The peak of |S − ½| in each band of frequencies, and the derivatives of the phase margin that it gives.

With ℓ, r and R as in `certify.stability.arcs`, T = S − ½ has, in any two variables a and b of the loop's matrix M,

    T_a = ℓ M_a r,   T_ab = ℓ M_ab r + ℓ M_a R M_b r + ℓ M_b R M_a r.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import eig

from casccd.arrays import Array, Indices
from casccd.certify.stability.levels import Complex, Sensitivity
from casccd.loop.operating_point import Rest, Tangent
from casccd.symbolic.opened import OpenedGraph

_ANGLES_PER_BAND = 6
_CLIMBS = 20
# A climb ends once its next step would gain less than this share.
_GAIN = 1e-12


class Bands:
    """The rows are numbered by band and then by input. `edges` holds the ends of the bands, and `hints` more angles."""

    def __init__(
        self, rest: Rest, tangent: Tangent, graph: Callable[[Tangent], OpenedGraph], edges: Array, hints: Array
    ) -> None:
        self._rest = rest
        self._tangent = tangent
        self._graph = graph
        self._edges = edges
        self._hints = hints
        self._kept = rest.opening.in_loop(tangent.matrix != 0)
        self.sensitivity = Sensitivity.of(rest.opening, tangent.matrix)
        self._inputs = np.tile(np.arange(self.sensitivity.G.shape[1]), len(edges) - 1)

    def phases(self) -> Array:
        """Each row's phase margin, in degrees."""
        return np.degrees(2 * np.arctan2(0.5, np.sqrt(self._peaks[1])))

    def slopes(self, rows: Indices) -> Array:
        """Of the `phases` of these rows, in the design."""
        value, left, right, _ = self._resolved(self._peaks[0][rows], self._inputs[rows])
        changes = np.einsum("rs,psr->rp", left, self._matrix_slopes @ right.T)
        return (_of_phase(np.abs(value) ** 2)[0] * 2 * (value.conj() * changes.T).real).T

    def hessian(self, weights: Array) -> Array:
        """Of weights · `phases`. A peak within its band moves with the design, which adds to its curvature."""
        rows = np.flatnonzero(weights)
        angles = self._peaks[0][rows]
        hessian = np.zeros((len(self._matrix_slopes),) * 2)
        on_entries = np.zeros(self.sensitivity.matrix.shape)
        on_states = np.diag(np.arange(len(on_entries)) < self.sensitivity.size)
        resolved = self._resolved(angles, self._inputs[rows])
        for weight, angle, value, left, right, R in zip(weights[rows], angles, *resolved, strict=True):
            # The angle is one more variable, the last.
            z = np.exp(1j * angle)
            before = np.vstack([left @ self._matrix_slopes, -1j * z * left @ on_states])
            after = np.vstack([self._matrix_slopes @ right, -1j * z * on_states @ right])
            first = before @ right
            second = before @ R @ after.T
            second = second + second.T
            second[-1, -1] += z * left @ on_states @ right
            gradient = 2 * (value.conj() * first).real[:-1]
            curvature = 2 * (value.conj() * second + np.outer(first, first.conj())).real
            if angle not in self._edges and curvature[-1, -1] < 0:
                curvature -= np.outer(curvature[-1], curvature[-1]) / curvature[-1, -1]
            slope, bend = _of_phase(abs(value) ** 2)
            hessian += weight * (slope * curvature[:-1, :-1] + bend * np.outer(gradient, gradient))
            on_entries += weight * slope * 2 * (value.conj() * np.outer(left, right)).real
        whole = np.zeros(self._tangent.matrix.shape)
        whole[np.ix_(self._kept, self._kept)] = on_entries
        return hessian + self._graph(self._tangent).hessian(whole, *self._arguments)

    def radius_slopes(self) -> Array:
        """Of the spectral radius, in the design."""
        size = self.sensitivity.size
        poles, left, right = eig(self.sensitivity.F, left=True)
        i = np.argmax(np.abs(poles))
        changes = left[:, i].conj() @ self._matrix_slopes[:, :size, :size] @ right[:, i]
        return (changes / np.vdot(left[:, i], right[:, i]) * np.exp(-1j * np.angle(poles[i]))).real

    @cached_property
    def _arguments(self) -> tuple[Array, ...]:
        tangent = self._tangent
        opening = self._rest.opening
        inverse = self._rest.inverse(tangent.z, tangent.constants) if opening.is_curved else np.eye(len(tangent.z))
        return tangent.constants[: opening.loop.design.size], tangent.parameters, tangent.z, inverse

    @cached_property
    def _matrix_slopes(self) -> Array:
        return self._graph(self._tangent).slopes(*self._arguments)[:, self._kept][:, :, self._kept]

    @cached_property
    def _peaks(self) -> tuple[Array, Array]:
        """Each row's angle and |T|², by Newton's method between the neighbours of the highest of a few angles."""
        lower, best, upper = self._brackets()
        angles = best.copy()
        squares = np.full(len(best), -np.inf)
        rows = np.arange(len(best))
        for _ in range(_CLIMBS):
            here = angles[rows]
            square, slope, bend = self._along_circle(here, self._inputs[rows])
            higher = square > squares[rows]
            best[rows[higher]] = here[higher]
            squares[rows[higher]] = square[higher]
            # At 0 and at π the slope is zero by symmetry, so the curvature says whether to leave.
            at_end = (here == 0) | (here == np.pi)
            rising = np.where(at_end, (bend > 0) == (here == 0), np.where(higher, slope > 0, best[rows] > here))
            lower[rows] = np.where(rising, here, lower[rows])
            upper[rows] = np.where(rising, upper[rows], here)
            newton = here - slope / np.where(bend < 0, bend, np.nan)
            inside = (newton > lower[rows]) & (newton < upper[rows])
            angles[rows] = np.where(inside, newton, (lower[rows] + upper[rows]) / 2)
            step = np.abs(angles[rows] - here)
            arrived = higher & (np.abs(slope * (newton - here)) <= _GAIN * square)
            rows = rows[~arrived & ((np.abs(slope) + np.abs(bend) * step) * step > _GAIN * square)]
            if not rows.size:
                break
        return best, squares

    def _brackets(self) -> Array:
        """For each row, the highest of its band's first angles, between its two neighbours in the band."""
        edges = self._edges
        lowest = min(self.sensitivity.lowest_angle, edges[1] / 10)
        spread = np.geomspace(np.append(lowest, edges[1:-1]), edges[1:], _ANGLES_PER_BAND + 1)[1:-1]
        angles = np.unique(
            np.concatenate([edges, spread.ravel(), self._hints, np.abs(np.angle(self.sensitivity.poles))])
        )
        values = np.abs(self.sensitivity.at(angles))
        first, last = np.searchsorted(angles, [edges[:-1], edges[1:]])[..., None]
        places = np.arange(len(angles))
        within = (first <= places) & (places <= last)
        best = np.argmax(np.where(within[..., None], values, -1.0), axis=1)
        return angles[np.clip([best - 1, best, best + 1], first, last)].reshape(3, -1)

    def _along_circle(self, angles: Array, inputs: Indices) -> tuple[Array, Array, Array]:
        """|T|², and its first two derivatives in the angle."""
        value, left, right, R = self._resolved(angles, inputs)
        size = self.sensitivity.size
        z = np.exp(1j * angles)
        once = z * np.einsum("rs,rs->r", left[:, :size], right[:, :size])
        twice = z * z * np.einsum("rs,rst,rt->r", left, R, right)
        first, second = -1j * once, once - 2 * twice
        return np.abs(value) ** 2, 2 * (value.conj() * first).real, 2 * (value.conj() * second + abs(first) ** 2).real

    def _resolved(self, angles: Array, inputs: Indices) -> tuple[Complex, Complex, Complex, Complex]:
        """T, ℓ, r and R for each pair of an angle and an input."""
        matrix = self.sensitivity.matrix
        size = self.sensitivity.size
        R = np.zeros((len(angles), *matrix.shape), dtype=complex)
        R[:, :size, :size] = np.linalg.inv(self.sensitivity.shifted(angles))
        own = np.eye(len(matrix))[size + inputs]
        left = np.einsum("rs,rst->rt", matrix[size + inputs], R) + own
        right = np.einsum("rst,tr->rs", R, matrix[:, size + inputs]) + own
        return 0.5 + np.einsum("rs,rs->r", matrix[size + inputs], right), left, right, R


def _of_phase(square: Any) -> tuple[Any, Any]:
    """The first two derivatives of 2 atan(1 / (2 √square)), in degrees."""
    slope = np.degrees(-2 / (np.sqrt(square) * (1 + 4 * square)))
    return slope, -slope * (0.5 / square + 4 / (1 + 4 * square))
