"""The one encoding of a piecewise-affine map: the convex hull of its pieces, with a binary δᵢ for each.

    a = Σ aᵢ,    value = Σ Fᵢ aᵢ + gᵢ δᵢ ± error,    Σ δᵢ = 1,
    Hᵢ aᵢ ≤ (fᵢ + slackᵢ) δᵢ,    lowerᵢ δᵢ ≤ aᵢ ≤ upperᵢ δᵢ

lowerᵢ and upperᵢ do the work of big-M values. They are proved bounds on a, cut down by the piece's own guards.
"""

from collections.abc import Sequence

import numpy as np

from casccd.arrays import Array, Indices
from casccd.certify.piecewise.hull import Hull
from casccd.certify.piecewise.switch import Piece
from casccd.milp.program import ROUNDING, Program, widened

# The weight in branching of a choice that changes the region but not the formula.
_SAME_FORMULA = 0.1
# Points of the box over which the pieces' slopes are averaged.
_SAMPLES = 256


def encode(
    program: Program, argument: Array, pieces: Sequence[Piece], hull: Hull, *, refine: bool
) -> tuple[Array, Indices]:
    """The forms of the map's value, and where each δᵢ is. The pieces must cover the hull, so a lone one needs no δ."""
    if len(pieces) == 1:
        value = pieces[0].F @ argument
        value[:, 0] += pieces[0].g
        choices = np.zeros(0, dtype=np.intp)
    else:
        choices = _choices(program, pieces)
        value = _chosen_value(program, argument, pieces, hull=hull, choices=choices, refine=refine)
    error = np.max([np.broadcast_to(piece.error, len(value)) for piece in pieces], axis=0)
    spread = boxed(program, -error, error)
    return widened(value, program.width) + spread, choices


def boxed(program: Program, lower: Array, upper: Array) -> Array:
    """The forms of new variables that range over a box, and a little more: a far end would round the near one away."""
    wide = np.flatnonzero(upper > lower)
    columns = program.variables(len(wide))
    radius = upper / 2 - lower / 2 + ROUNDING * np.maximum(np.abs(lower), np.abs(upper))
    forms = np.zeros((len(lower), program.width))
    forms[:, 0] = upper / 2 + lower / 2
    forms[wide, columns] = radius[wide]
    return forms


def _chosen_value(
    program: Program, argument: Array, pieces: Sequence[Piece], *, hull: Hull, choices: Indices, refine: bool
) -> Array:
    """The forms of Σ Fᵢ aᵢ + gᵢ δᵢ, as slope · a + one new variable for each row's residual.

    The residual's bounds are proved, so the forms alone, without the rows that tie the residual to a, enclose the map.
    They come from intervals, and with `refine` from LPs too.
    """
    guards = [hull.guards(piece.H, piece.f + piece.slack) for piece in pieces]
    varying = np.any([(piece.F != pieces[0].F).any(axis=0) | piece.H.any(axis=0) for piece in pieces], axis=0)
    slope = np.where(varying, _mean_slope(pieces, guards), pieces[0].F)
    used = np.flatnonzero(varying & (hull.radius > 0))
    shares = program.variables(len(pieces) * len(used), lower=0.0).reshape(len(pieces), len(used))

    # The argument where the hull's box is [−1, 1], less each piece's part of it.
    unshared = widened(argument[used], program.width)
    unshared[:, 0] -= hull.middle[used]
    unshared /= hull.radius[used, None]
    residual = np.zeros((len(slope), program.width))
    low = np.full(len(slope), np.inf)
    high = np.full(len(slope), -np.inf)
    for piece, (H, f), choice, share in zip(pieces, guards, choices, shares, strict=True):
        part, lower, upper = _part(program, H[:, used], f, choice=choice, share=share)
        unshared -= part
        F = ((piece.F - slope) * hull.radius)[:, used]
        g = piece.g + (piece.F - slope) @ hull.middle
        residual += F @ part
        residual[:, choice] += g
        low = np.minimum(low, g + np.minimum(F * lower, F * upper).sum(axis=1))
        high = np.maximum(high, g + np.maximum(F * lower, F * upper).sum(axis=1))
    program.require(unshared, equal=True)

    if refine and len(used) > 1:
        for i in np.flatnonzero(high > low):
            low[i] = max(low[i], -program.relaxed(-residual[i]))
            high[i] = min(high[i], program.relaxed(residual[i]))
    free = boxed(program, low, high)
    program.require((free - widened(residual, program.width))[high > low], equal=True)
    return slope @ widened(argument, program.width) + free


def _part(program: Program, H: Array, f: Array, *, choice: int, share: Indices) -> tuple[Array, Array, Array]:
    """(ξ, lower, upper): forms ξ = lower δ + (upper − lower) s that are held to 0 ≤ s ≤ δ and H ξ ≤ f δ.

    δ is the variable at `choice`, and s are those at `share`.
    """
    lower, upper = _cut_box(H, f)
    entries = np.arange(len(share))
    part = np.zeros((len(share), program.width))
    part[:, choice] = lower
    part[entries, share] = upper - lower
    within = np.zeros_like(part)
    within[:, choice] = -1.0
    within[entries, share] = 1.0
    # The box keeps the other guards by itself.
    oblique = np.count_nonzero(H, axis=1) > 1
    highest = np.maximum(H * lower, H * upper).sum(axis=1)
    cutting = oblique & (highest > f)
    excess = H[cutting] @ part
    excess[:, choice] -= f[cutting]
    program.require(np.vstack([within, excess]))
    return part, lower, upper


def _choices(program: Program, pieces: Sequence[Piece]) -> Indices:
    """The δ's, which sum to 1. Pieces with the same formula get one more binary, their sum, to be branched on first."""
    coefficients = [np.append(piece.F, piece.g) for piece in pieces]
    _, formulas = np.unique(coefficients, axis=0, return_inverse=True)
    shared = np.flatnonzero(np.bincount(formulas) > 1)
    weights = np.where(np.isin(formulas, shared), _SAME_FORMULA, 1.0)
    if len(pieces) <= 3:
        weights[0] = 0.0  # It is whole whenever the others are, and is no use to branch on.
    choices = program.variables(len(pieces), lower=0.0, weights=weights)
    sums = program.variables(len(shared), lower=0.0, weights=1.0)
    rows = np.zeros((1 + len(sums), program.width))
    rows[:, choices] = np.vstack([np.ones(len(pieces)), formulas == shared[:, None]])
    rows[np.arange(len(rows)), np.append(0, sums)] = -1.0
    program.require(rows, equal=True)
    return choices


def _cut_box(H: Array, f: Array) -> tuple[Array, Array]:
    """A box around the part of the cube [−1, 1] where H ξ ≤ f: each Hᵢⱼ ξⱼ ≤ fᵢ + Σ_{k≠j} |Hᵢₖ|.

    The rows come from `Hull.guards`, which has relaxed f by more than this sum's rounding. So an entry that is mere
    noise cuts nothing off.
    """
    room = (f + np.abs(H).sum(axis=1))[:, None] - np.abs(H)
    with np.errstate(all="ignore"):
        ends = np.clip(room / H, -1.0, 1.0)
    lower = ends.max(axis=0, where=H < 0, initial=-1.0)
    upper = ends.min(axis=0, where=H > 0, initial=1.0)
    return np.minimum(lower, upper), np.maximum(lower, upper)


def _mean_slope(pieces: Sequence[Piece], guards: Sequence[tuple[Array, Array]]) -> Array:
    """About the mean derivative over the box, which for a clip is its secant. Any slope would be sound."""
    grid = np.tile(np.linspace(-1, 1, _SAMPLES), (pieces[0].F.shape[1], 1))
    points = np.random.default_rng(0).permuted(grid, axis=1)
    nearest = np.argmin([(H @ points - f[:, None]).max(axis=0, initial=0.0) for H, f in guards], axis=0)
    weights = np.bincount(nearest, minlength=len(pieces)) / _SAMPLES
    return np.tensordot(weights, [piece.F for piece in pieces], axes=1)
