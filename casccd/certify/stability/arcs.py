"""Bounds on |S − ½| over arcs of the unit circle, for every matrix of an enclosure.

Let M + Δ be the loop's matrix, with a move of z along the arc counted as a part of Δ. At M and the middle of the arc,
let R = diag((z − F)⁻¹, 0), ℓ = (Cᵢ (z − F)⁻¹, eᵢ) and r = ((z − F)⁻¹ Gᵢ, eᵢ). Then, exactly,

    S − ½ = T + ℓ Δ r + ℓ Δ y,   y = R Δ r + R Δ y.

If |R Δ| ≤ N entry by entry, and N has a spectral radius below 1, no pole lies on the arc and |y| ≤ (I − N)⁻¹ |R Δ r|.
The term of first order keeps its signs, so a bound is loose only by the square of the arc's and the box's sizes.
"""

from typing import Any, NamedTuple

import numpy as np

from casccd.arrays import Array
from casccd.certify.stability.levels import ROUNDING, Peak, Sensitivity
from casccd.certify.uncertain.spread import Spread

# Added to each entry of |R Δ r|, as a share of the largest, so that a positive y shows N's radius to be below 1.
_FLOOR = 1e-12
# Entries of the arcs' matrices that are held at once.
BATCH = 200_000


class ArcBounds(NamedTuple):
    """One row for each arc, at its worst input.

    `middle` is |S − ½| at the middle of arc and box. `slack` is the part of `bound` beyond the first order, and
    `box_slack` what is left of that on an arc of no length. `effects` says how much each parameter matters.
    """

    bound: Array
    middle: Array
    slack: Array
    box_slack: Array
    effects: Array


def bound_arcs(matrix: Spread, inputs: int, arcs: Array) -> ArcBounds:
    """`arcs` has a row (from, to) of angles for each arc."""
    centre = Sensitivity(matrix.terms[0], inputs)
    size = centre.size
    angles = arcs.mean(axis=1)
    reach = (arcs[:, 1] - arcs[:, 0])[:, None, None] / 2 + ROUNDING * angles[:, None, None]
    R = np.zeros((len(arcs), *matrix.shape), dtype=complex)
    R[:, :size, :size] = np.linalg.inv(centre.shifted(angles))
    own = np.eye(size + inputs)[size:]
    left = matrix.terms[0, size:] @ R + own
    right = R @ matrix.terms[0, :, size:] + own.T
    value = 0.5 + _diagonal(matrix.terms[0, size:], right)

    # e^{i(ω + η)} = e^{iω} (1 + iη) ± η² / 2.
    on_states = np.diag(np.arange(size + inputs) < size)
    turn = -1j * np.exp(1j * angles)[:, None, None] * reach * on_states
    error = matrix.error + ROUNDING * np.abs(matrix.terms).sum(axis=0)
    terms = [*matrix.terms[1:], turn]
    rows = np.array([left @ term for term in terms])
    steps = np.array([R @ term for term in terms])
    changes = _diagonal(rows, right)
    sizes = np.abs(rows), np.abs(steps), np.abs(steps @ right)
    factors = np.abs(left), np.abs(R), np.abs(right)
    slack = _slack(sizes, factors, error + reach**2 / 2 * on_states)
    box_slack = _slack(tuple(part[:-1] for part in sizes), factors, error)

    # Along T and across it.
    turned = changes * np.exp(-1j * np.angle(value))
    first_order = np.hypot(np.abs(value) + np.abs(turned.real).sum(axis=0), np.abs(turned.imag).sum(axis=0))
    bound = np.nan_to_num(first_order + slack, nan=np.inf, posinf=np.inf)
    worst = np.arange(len(arcs)), np.argmax(bound, axis=1)
    effects = _diagonal(sizes[0][:-1], factors[2]).transpose(1, 2, 0)
    return ArcBounds(bound[worst], np.abs(value).max(axis=1), slack[worst], box_slack[worst], effects[worst])


def with_rounding(sensitivity: Sensitivity, peak: Peak) -> float:
    """The peak's bound, and what rounding may add. It is infinite if rounding could put a pole on the circle.

    A mode that rounding hides or damps need not be at the peak that was found, so each pole's angle is an arc too.
    """
    if not peak.bound < np.inf:
        return np.inf
    matrix = Spread.constant(sensitivity.matrix, 0)
    angles = sensitivity.suspects(peak)
    batches = np.array_split(angles, min(len(angles), 1 + len(angles) * sensitivity.matrix.size // BATCH))
    try:
        bounds = [bound_arcs(matrix, len(sensitivity.C), np.column_stack([each, each])).bound for each in batches]
    except np.linalg.LinAlgError:
        return np.inf
    return float(peak.bound + max(np.concatenate(bounds).max() - peak.value, 0.0))


def _slack(sizes: tuple[Array, ...], factors: tuple[Array, ...], error: Array) -> Array:
    """|ℓ| error |r| + |ℓ Δ| |y|, as arcs × inputs.

    `sizes` holds |ℓ Δⱼ|, |R Δⱼ| and |R Δⱼ r| for each term Δⱼ, and `factors` holds |ℓ|, |R| and |r|.
    """
    rows, steps, pushes = (part.sum(axis=0) for part in sizes)
    left, R, right = factors
    N = steps + R @ error
    push = pushes + R @ error @ right
    floor = _FLOOR * push.max(axis=1, keepdims=True) + np.finfo(float).tiny
    y = np.linalg.solve(np.eye(N.shape[-1]) - N, push + floor) * (1 + _FLOOR)
    contracts = ((y > 0) & (N @ y < y)).all(axis=1)
    return np.where(contracts, _diagonal(left @ error, right) + _diagonal(rows + left @ error, y), np.inf)


def _diagonal(rows: Any, columns: Any) -> Any:
    """The diagonal of rows @ columns."""
    return np.einsum("...is,...si->...i", rows, columns)
