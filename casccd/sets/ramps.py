"""Sequences that stay within bounds and change by a bounded amount at each step.

The support value max Σ gⱼ vⱼ is a linear program, which dynamic programming solves for every length at once:

    fⱼ(v) = gⱼ v + max { fⱼ₋₁(v') : −fall ≤ v − v' ≤ rise },   lower ≤ v ≤ upper.

Each fⱼ is concave and piecewise linear. The inner maximum moves its rising pieces down by `fall` and its other pieces
up by `rise`, and puts a flat piece between them. Then gⱼ adds to every slope.
"""

from typing import Any

import numpy as np

from casccd.arrays import Array, Indices

# Places for pieces are added this many at a time.
_PLACES = 8


class Ramps:
    """One set of sequences for each entry of an array of `shape`, to which the bounds broadcast.

    A table of weights g has time on its first axis, and then that shape. Given fractions, the arithmetic is exact.
    """

    def __init__(self, shape: tuple[int, ...], lower: Any, upper: Any, *, fall: Any, rise: Any) -> None:
        width = upper - lower
        ends = lower, upper, np.minimum(fall, width), np.minimum(rise, width)
        self._lower, self._upper, self._fall, self._rise = (np.broadcast_to(end, shape).reshape(-1, 1) for end in ends)
        self._is_constant = not ((self._fall != 0) | (self._rise != 0)).any()
        # The pieces of f, in no order, with the step at which each was put in. One of no length is a free place.
        self._left = self._lower.copy()
        self._right = self._upper.copy()
        self._slopes = 0 * self._lower
        self._births = np.zeros(self._slopes.shape, dtype=np.intp)
        self._peak = self._lower
        self._taken = 0
        # For each entry, the row of these tables that it has. Entries whose programs are the same may share one.
        self._rows = np.arange(len(self._lower))

    def gains(self, weights: Any) -> Any:
        """What each of these further weights adds to the support value."""
        if self._is_constant:
            return self._gains_of_constants(_columns(weights)).reshape(weights.shape)
        columns = _columns(weights)
        if columns.dtype != object:
            columns = columns[:, self._share_rows(columns[..., 0].T)]
        return np.array([self._step(weight) for weight in columns])[:, self._rows].reshape(weights.shape)

    def support_points(self, weights: Array) -> Array:
        """Sequences that attain the support values of these weights, which must be the first."""
        if self._is_constant:
            ends = np.where(_columns(weights).sum(axis=0) > 0, self._upper, self._lower)
            return np.tile(ends, (len(weights), 1)).reshape(weights.shape)
        points = []
        for weight in _columns(weights):
            self._step(weight)
            points.append(self._peak)
        for j in range(len(points) - 1, 0, -1):
            points[j - 1] = np.clip(points[j - 1], points[j] - self._rise, points[j] + self._fall)
        return np.array(points).reshape(weights.shape)

    def pivots(self, weights: Array) -> Indices:
        """The program's dual for these weights, which must be the first.

        Let Sᵢ be the sum of the first i weights. For any T with T₋₁ = 0, whose last entry is the sum of them all,

            Σ gⱼ vⱼ = Σ (Tⱼ − Tⱼ₋₁) vⱼ + Σ (Tⱼ − Sⱼ₊₁) (vⱼ₊₁ − vⱼ).

        Bounding each term by itself gives the support value if Tⱼ = S[pivots[j]].
        """
        columns = _columns(weights)
        outermost = []
        for weight in columns:
            self._step(weight)
            alive = self._right > self._left
            first = np.where(alive, self._left, np.inf).argmin(axis=1)
            last = np.where(alive, self._right, -np.inf).argmax(axis=1)
            outermost.append(np.take_along_axis(self._births, np.column_stack([first, last]), axis=1).T)
        sums = np.vstack([0 * columns[0].T, np.cumsum(columns[..., 0], axis=0)])
        each = np.arange(sums.shape[1])
        pivots = [np.full(len(each), len(columns))]
        for first, last in outermost[:0:-1]:
            later = sums[pivots[-1], each]
            pivots.append(np.select([later < sums[first, each], later > sums[last, each]], [first, last], pivots[-1]))
        return np.array(pivots[::-1]).reshape(weights.shape)

    def _share_rows(self, weights: Array) -> Indices:
        """Keep one row for all entries with the same bounds, past and coming `weights`. Give one entry for each row."""
        past = self._rows[:, None] * (self._taken > 0)
        bounds = np.hstack([self._lower, self._upper, self._fall, self._rise])[self._rows]
        programs = np.hstack([past, bounds, weights]).astype(float)
        seen: dict[bytes, int] = {}
        rows = np.array([seen.setdefault(program.tobytes(), len(seen)) for program in programs], dtype=np.intp)
        entries = np.unique(rows, return_index=True)[1]
        for name in ("_lower", "_upper", "_fall", "_rise", "_left", "_right", "_slopes", "_births", "_peak"):
            setattr(self, name, getattr(self, name)[self._rows[entries]])
        self._rows = rows
        return entries

    def _gains_of_constants(self, columns: Any) -> Any:
        sums = np.cumsum(np.concatenate([self._slopes[None], columns]), axis=0)
        self._slopes = sums[-1]
        return np.diff(np.maximum(sums * self._lower, sums * self._upper), axis=0)

    def _step(self, weight: Any) -> Any:
        """From fⱼ₋₁ to fⱼ. Gives max fⱼ − max fⱼ₋₁."""
        self._spread()
        lengths = self._right - self._left
        slopes = self._slopes + weight
        rising = slopes > 0
        # The peak moves over the pieces whose slope has changed its sign.
        lost = np.where(rising != (self._slopes > 0), lengths * abs(self._slopes), 0).sum(axis=1, keepdims=True)
        self._peak = np.where(rising & (lengths > 0), self._right, self._lower).max(axis=1, keepdims=True)
        self._slopes = slopes
        self._taken += 1
        return weight * self._peak - lost

    def _spread(self) -> None:
        """The inner maximum."""
        free = self._right <= self._left
        if not free.any(axis=1).all():
            self._left, self._right = (_extended(ends, self._lower) for ends in (self._left, self._right))
            self._slopes, self._births = (_extended(table, table[:, :1]) for table in (self._slopes, self._births))
            free = self._right <= self._left
        shift = np.where(self._slopes > 0, -self._fall, self._rise)
        left = self._left + shift
        right = self._right + shift
        flat = np.arange(len(free)), free.argmax(axis=1)
        left[flat] = (self._peak - self._fall)[:, 0]
        right[flat] = (self._peak + self._rise)[:, 0]
        self._slopes[flat] = 0
        self._births[flat] = self._taken
        self._left = np.minimum(np.maximum(left, self._lower), self._upper)
        self._right = np.minimum(np.maximum(right, self._lower), self._upper)


def _extended(table: Any, column: Any) -> Any:
    return np.hstack([table, column.repeat(_PLACES, axis=1)])


def _columns(weights: Any) -> Any:
    return weights.reshape(len(weights), weights[0].size, 1)
