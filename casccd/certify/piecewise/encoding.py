"""The one encoding of a piecewise-affine map: the convex hull of its pieces, with a binary δᵢ for each.

    a = Σ aᵢ,    value = Σ Fᵢ aᵢ + gᵢ δᵢ,    Hᵢ aᵢ ≤ fᵢ δᵢ,    lowerᵢ δᵢ ≤ aᵢ ≤ upperᵢ δᵢ,    Σ δᵢ = 1

lowerᵢ and upperᵢ do the work of big-M values. They are proved bounds on a, cut down by the piece's own guards.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casccd.arrays import Array, Indices, Mask
from casccd.certify.piecewise.program import Program, widened
from casccd.certify.piecewise.switch import Piece

# A piece is dropped only if it misses the arguments by this share of their range: far more than any tolerance.
_CLEAR = 1e-6
# A box grows by this share of its bounds, so that rounding never leaves an argument outside it.
_ROUNDING = 1e-12
# The weight in branching of a choice that changes the region but not the formula.
_SAME_FORMULA = 0.1
# Points of the box over which the pieces' slopes are averaged.
_SAMPLES = 256


@dataclass(frozen=True, eq=False)
class Hull:
    """Proved bounds on an argument: a box about `middle`, and G a ≤ h."""

    middle: Array
    radius: Array
    G: Array
    h: Array

    @classmethod
    def of(cls, box: Array, gates: Array, bounds: Array) -> "Hull":
        """From upper bounds on (a, −a), and on (gates a, −gates a)."""
        upper, negated = np.split(box, 2)
        radius = (upper + negated) / 2 + _ROUNDING * (np.abs(upper) + np.abs(negated))
        return cls((upper - negated) / 2, np.abs(radius), np.vstack([gates, -gates]), bounds)

    def guards(self, H: Array, f: Array) -> tuple[Array, Array]:
        """H a ≤ f in the coordinates where the box is [−1, 1], with each row ranging over about as much."""
        range_ = np.abs(H) @ self.radius + _ROUNDING * np.abs(f) / _CLEAR
        range_[range_ == 0] = 1.0
        return H * self.radius / range_[:, None], (f - H @ self.middle) / range_

    def meets(self, pieces: Sequence[Piece]) -> Mask:
        """A `Meets`: first by intervals, and then by one LP for each piece that they leave open."""
        guards = [self.guards(piece.H, piece.f) for piece in pieces]
        met = np.array([(-np.abs(H).sum(axis=1) - f <= _CLEAR).all() for H, f in guards], dtype=bool)
        for i in np.flatnonzero(met):
            H, f = guards[i]
            if (np.count_nonzero(H[np.abs(H).sum(axis=1) > f], axis=1) > 1).any():
                met[i] = self._distance(H, f) <= _CLEAR
        return met

    @cached_property
    def _program(self) -> Program:
        program = Program()
        program.variables(len(self.middle) + 1)
        return program

    def _distance(self, H: Array, f: Array) -> float:
        """A lower bound on the least excess over both H a ≤ f and G a ≤ h within the box."""
        G, h = self.guards(self.G, self.h)
        rows = np.column_stack([-np.append(f, h), np.vstack([H, G]), np.full(len(f) + len(h), -2.0)])
        with self._program.assuming(rows):
            return -self._program.relaxed(-2 * np.eye(self._program.width)[-1])


def encode(
    program: Program, argument: Array, pieces: Sequence[Piece], hull: Hull, *, refine: bool
) -> tuple[Array, Indices]:
    """The forms of the map's value, as slope · a + one new variable for each row's residual, and where each δᵢ is.

    The residual's bounds are proved, so the forms alone, without the rows that tie the residual to a, enclose the map.
    They come from intervals, and with `refine` from LPs too.
    """
    guards = [hull.guards(piece.H, piece.f) for piece in pieces]
    slope = _mean_slope(pieces, guards)
    varying = np.any([(piece.F != pieces[0].F).any(axis=0) | piece.H.any(axis=0) for piece in pieces], axis=0)
    used = np.flatnonzero(varying & (hull.radius > 0))
    slope[:, ~varying] = pieces[0].F[:, ~varying]
    choices = _choices(program, pieces)
    shares = program.variables(len(pieces) * len(used), lower=0.0).reshape(len(pieces), len(used))
    one = np.eye(1, program.width)[0]

    link = (widened(argument[used], program.width) - np.outer(hull.middle[used], one)) / hull.radius[used, None]
    residual, ends = np.zeros((len(slope), program.width)), []
    for piece, (H, f), choice, share in zip(pieces, guards, choices, shares, strict=True):
        H, chosen = H[:, used], np.eye(1, program.width, choice)[0]
        lower, upper = _cut_box(H, f)
        part, within = np.outer(lower, chosen), np.outer(-np.ones(len(used)), chosen)
        part[np.arange(len(used)), share], within[np.arange(len(used)), share] = upper - lower, 1.0
        cutting = (np.count_nonzero(H, axis=1) > 1) & (np.maximum(H * lower, H * upper).sum(axis=1) > f)
        program.require(np.vstack([within, H[cutting] @ part - np.outer(f[cutting], chosen)]))
        F, g = ((piece.F - slope) * hull.radius)[:, used], piece.g + (piece.F - slope) @ hull.middle
        link, residual = link - part, residual + F @ part + np.outer(g, chosen)
        ends += [g + pick(F * lower, F * upper).sum(axis=1) for pick in (np.minimum, np.maximum)]
    program.require(link, equal=True)

    low, high = np.min(ends, axis=0), np.max(ends, axis=0)
    for i in np.flatnonzero(high > low) if refine and len(used) > 1 else ():
        low[i], high[i] = max(low[i], -program.relaxed(-residual[i])), min(high[i], program.relaxed(residual[i]))
    free = boxed(program, low, high)
    program.require((free - widened(residual, program.width))[high > low], equal=True)
    return slope @ widened(argument, program.width) + free, choices


def boxed(program: Program, lower: Array, upper: Array) -> Array:
    """The forms of new variables that range over a box."""
    wide = np.flatnonzero(upper > lower)
    columns = program.variables(len(wide))
    forms = np.zeros((len(lower), program.width))
    forms[:, 0], forms[wide, columns] = (upper + lower) / 2, (upper - lower)[wide] / 2
    return forms


def _choices(program: Program, pieces: Sequence[Piece]) -> Indices:
    """The δ's, which sum to 1. Pieces with the same formula get one more binary, their sum, to be branched on first."""
    formulas = np.unique([np.append(piece.F, piece.g) for piece in pieces], axis=0, return_inverse=True)[1]
    sizes = np.bincount(formulas)
    weights = np.where(sizes[formulas] > 1, _SAME_FORMULA, 1.0)
    # Of two or three, the first is whole whenever the others are, and is no use to branch on.
    weights[0] *= len(pieces) > 3
    choices = program.variables(len(pieces), lower=0.0, weights=weights)
    sums = program.variables(int((sizes > 1).sum()), lower=0.0, weights=1.0)
    rows = np.zeros((1 + len(sums), program.width))
    rows[:, choices] = np.vstack([np.ones(len(pieces)), formulas == np.flatnonzero(sizes > 1)[:, None]])
    rows[np.arange(len(rows)), np.append(0, sums)] = -1.0
    program.require(rows, equal=True)
    return choices


def _cut_box(H: Array, f: Array) -> tuple[Array, Array]:
    """A box around the part of the cube [−1, 1] where H a ≤ f."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = ((f + np.abs(H).sum(axis=1))[:, None] - np.abs(H)) / H
    lower = np.where(H < 0, ends, -1.0).max(axis=0, initial=-1.0).clip(max=1.0)
    upper = np.where(H > 0, ends, 1.0).min(axis=0, initial=1.0).clip(min=-1.0)
    return np.minimum(lower, upper), np.maximum(lower, upper)


def _mean_slope(pieces: Sequence[Piece], guards: Sequence[tuple[Array, Array]]) -> Array:
    """About the mean derivative over the box, which for a clip is its secant. Any slope would be sound."""
    points = np.random.default_rng(0).permuted(
        np.tile(np.linspace(-1, 1, _SAMPLES), (guards[0][0].shape[1], 1)), axis=1
    )
    nearest = np.argmin([(H @ points - f[:, None]).max(axis=0, initial=0.0) for H, f in guards], axis=0)
    weights = np.bincount(nearest, minlength=len(pieces)) / _SAMPLES
    return np.tensordot(weights, [piece.F for piece in pieces], axes=1)
