"""max |S − ½| of one loop over all frequencies, by the level sets of Bruinsma and Steinbuch.

With the loop broken at input i and the others closed, S − ½ = ½ + Cᵢ (z − F)⁻¹ Gᵢ. A frequency is an angle: z = e^{iω}.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigvals
from scipy.linalg.lapack import dgebal

from casccd.arrays import Array
from casccd.loop.opening import Opening

Complex = NDArray[np.complex128]

# A pole this near the unit circle cannot be told from one on it.
_ON_CIRCLE = 1e-11
# Each level is this share above the highest value so far.
_ABOVE = 1e-9
_LEVELS = 60
# An eigenvalue this near the unit circle counts as a crossing. One too many costs time, and nothing else.
_NEAR_CIRCLE = 0.1
_FIRST_ANGLES = 12
# A pole whose distance from the circle is under this share of that from 1 makes a sharp peak. The angles about it are
# these multiples of that distance away, and are then refined this often.
_SHARP = 1e-4
_ABOUT_POLE = np.sinh(np.linspace(-4, 4, 33))
_ZOOMS = 9
# Rounding may have moved each entry of the matrix by this share of itself.
ROUNDING = 64 * float(np.finfo(float).eps)


class Peak(NamedTuple):
    """|S − ½| is `value` at this input and angle, and at most `bound` at all of them, but for rounding.

    Both are infinite if the loop is not stable.
    """

    value: float
    bound: float
    input: int
    angle: float


UNSTABLE = Peak(np.inf, np.inf, input=0, angle=0.0)


class Sensitivity:
    """S − ½ at each input, for the loop's matrix [[F, G], [C, 0]]."""

    def __init__(self, matrix: Array, inputs: int) -> None:
        self.size = size = len(matrix) - inputs
        self.matrix = matrix
        self.F = matrix[:size, :size]
        self.G = matrix[:size, size:]
        self.C = matrix[size:, :size]

    @classmethod
    def of(cls, opening: Opening, matrix: Array) -> "Sensitivity":
        """Without the states that are not in the loop."""
        kept = opening.in_loop(matrix != 0)
        return cls(matrix[np.ix_(kept, kept)], opening.loop.u.shape[0])

    @cached_property
    def poles(self) -> Complex:
        return 1 + np.linalg.eigvals(self.F - np.eye(self.size)).astype(complex)

    @property
    def radius(self) -> float:
        return float(np.abs(self.poles).max(initial=0.0))

    @property
    def is_stable(self) -> bool:
        return self.radius < 1 - _ON_CIRCLE

    @property
    def lowest_angle(self) -> float:
        """Below it, S is all but constant."""
        return max(float(np.abs(self.poles - 1).min(initial=1.0)), _ON_CIRCLE) / 10

    def shifted(self, angles: Array) -> Complex:
        """z − F for each angle."""
        identity = np.eye(self.size)
        return np.expm1(1j * angles)[:, None, None] * identity - (self.F - identity)

    def at(self, angles: Array) -> Complex:
        """Angles × inputs."""
        return 0.5 + np.einsum("is,asi->ai", self.C, np.linalg.solve(self.shifted(angles), self.G[None]))

    def peak(self) -> Peak:
        """Between two neighbouring crossings of a level, |S − ½| is above it throughout or nowhere.

        So a level that it does not pass at 0, at π, or midway between any two crossings is a bound.
        """
        if not self.is_stable:
            return UNSTABLE
        spread = np.geomspace(self.lowest_angle, np.pi, _FIRST_ANGLES)
        angles = np.unique(np.concatenate([[0.0], spread, np.abs(np.angle(self.poles)), self._sharp_peaks]))
        values = np.abs(self.at(angles))
        place, worst = np.unravel_index(np.argmax(values), values.shape)
        best = Peak(max(values.max(), 0.5), np.inf, int(worst), angles[place])
        for i in np.argsort(-values.max(axis=0)).tolist():
            for _ in range(_LEVELS):
                level = best.value * (1 + _ABOVE)
                ends = np.unique(np.append([0.0, np.pi], self._crossings(i, level)))
                middles = (ends[1:] + ends[:-1]) / 2
                between = np.abs(self.at(middles)[:, i])
                if between.max() <= level:
                    break
                best = Peak(between.max(), np.inf, i, middles[np.argmax(between)])
            else:
                return best
        return best._replace(bound=best.value * (1 + _ABOVE))

    def suspects(self, peak: Peak) -> Array:
        """The angles at which rounding counts most: those of the peaks, and those nearest to a pole."""
        return np.unique(np.concatenate([[0.0, np.pi, peak.angle], np.abs(np.angle(self.poles)), self._sharp_peaks]))

    @cached_property
    def _sharp_peaks(self) -> Array:
        """Their angles, by search. The crossings on either side of one are too close for an eigenproblem to place."""
        gaps = 1 - np.abs(self.poles)
        sharp = (gaps < _SHARP * np.abs(self.poles - 1)) & (self.poles.imag >= 0)
        about = np.abs(np.angle(self.poles[sharp]))[:, None] + gaps[sharp, None] * _ABOUT_POLE
        if not about.size:
            return np.zeros(0)
        angles = np.unique(np.clip(about, 0.0, np.pi))
        values = np.array([np.abs(self.at(angle)[0]) for angle in angles[:, None]])
        places, inputs = np.nonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
        return np.array([self._summit(int(i), *angles[[k, k + 2]]) for k, i in zip(places, inputs, strict=True)])

    def _summit(self, i: int, start: float, end: float) -> float:
        for _ in range(_ZOOMS):
            angles = np.linspace(start, end, 9)
            best = 1 + np.argmax(np.abs(self.at(angles[1:-1])[:, i]))
            start, end = angles[[best - 1, best + 1]]
        return float(angles[best])

    def _crossings(self, i: int, level: float) -> Array:
        """Angles that include all at which |S − ½| = level.

        For T = (S − ½) / level = D + C (z − F)⁻¹ G, they solve T(1/z) T(z) u = u, which is the eigenproblem
        z x = F x + G u, p = z (Fᵀ p + Cᵀ y), u = Gᵀ p + D y, with y = C x + D u. It is posed in z − 1, for slow loops.
        """
        size = self.size
        identity = np.eye(size)
        single = np.block([[self.F - identity, self.G[:, [i]] / level], [self.C[[i]], np.zeros((1, 1))]])
        balanced = dgebal(single, scale=1)[0]
        A, G, C = balanced[:size, :size], balanced[:size, size:], balanced[size:, :size]
        D = 0.5 / level
        x, p, u = slice(0, size), slice(size, 2 * size), slice(2 * size, None)
        left, right = np.zeros((2, 2 * size + 1, 2 * size + 1))
        left[x, x], left[x, u] = A, G
        left[p, x], left[p, p], left[p, u] = -C.T @ C, -A.T, -D * C.T
        left[u, x], left[u, p], left[u, u] = D * C, G.T, D * D - 1
        right[x, x] = identity
        right[p, x], right[p, p], right[p, u] = C.T @ C, A.T + identity, D * C.T
        z = 1 + eigvals(left, right, check_finite=False)
        return np.abs(np.angle(z[np.abs(np.abs(z) - 1) < _NEAR_CIRCLE]))
