"""Operations on forms. Each gives a form and a radius, with |true value − form| ≤ radius at every point.

The operands have the axes (piece, column).
"""

from collections.abc import Sequence

import numpy as np

from casccd.arrays import Array
from casccd.certify.nonlinear.forms import Basis, pairing, size
from casccd.certify.operations.base import Interval, Rule, middle, radius
from casccd.certify.operations.curves import Curve
from casccd.certify.operations.joint import Product, Select, Square


def apply(rule: Rule, basis: Basis, forms: Sequence[Array], ranges: Sequence[Interval]) -> tuple[Array, Array]:
    """The operation on `forms`, whose true values are also known to lie in `ranges`."""
    if isinstance(rule, Product | Square):
        return product(basis, forms[0], forms[-1])
    if isinstance(rule, Curve):
        return _curve(rule, basis, forms[0], ranges[0])
    if isinstance(rule, Select):
        return _select(basis, forms, ranges[0])
    line = rule.fit(*ranges)
    result = np.sum([slope[:, None] * form for slope, form in zip(line.slopes, forms, strict=True)], axis=0)
    result[:, 0] += line.offset
    return result, line.error


def product(basis: Basis, a: Array, b: Array) -> tuple[Array, Array]:
    """a b, with every product of two tracked symbols kept."""
    a_parts = _parts(basis, a)
    b_parts = a_parts if b is a else _parts(basis, b)
    result = a[:, :1] * b + b[:, :1] * a
    result[:, 0] = a[:, 0] * b[:, 0]

    first, second, table = pairing(len(basis.columns))
    pairs = a_parts[0][:, first] * b_parts[0][:, second]
    pairs += pairs if b is a else a_parts[0][:, second] * b_parts[0][:, first]
    # A square was counted twice, and ξ² is half of its column 2 ξ² − 1, plus a half.
    pairs[:, table.diagonal()] /= 4
    result[:, basis.pairs] += pairs
    result[:, 0] += pairs[:, table.diagonal()].sum(axis=-1)

    left = _left_by_square(*a_parts) if b is a else _left_by_product(a_parts, b_parts)
    result[:, 0] += middle(left)
    return result, radius(left)


def _parts(basis: Basis, form: Array) -> tuple[Array, Array]:
    """The coefficients of the tracked symbols, and those of the other columns but the centre."""
    rest = form.copy()
    rest[:, 0] = 0.0
    rest[:, basis.columns] = 0.0
    return form[:, basis.columns], rest


def _left_by_square(tracked: Array, rest: Array) -> Interval:
    """The range of (t + r)² − t², for |t| ≤ T = ‖tracked‖₁ and |r| ≤ R = ‖rest‖₁."""
    T = size(tracked)
    R = size(rest)
    least = np.minimum(T, R)
    return least * (least - 2 * T), R * (R + 2 * T)


def _left_by_product(a: tuple[Array, Array], b: tuple[Array, Array]) -> Interval:
    """The range of a b less the product of the tracked parts, for two forms without centres, given as `_parts`.

    a b = ((s a + b/s)² − (s a − b/s)²)/4 for any s, and what a square leaves out has a lopsided range. That is far
    tighter than the product of the radii where a and b move together.
    """
    Ta, Ra = map(size, a)
    Tb, Rb = map(size, b)
    s = np.sqrt((Tb + Rb) / (Ta + Ra))[:, None]
    a_tracked, a_rest = (s * part for part in a)
    b_tracked, b_rest = (part / s for part in b)
    plus = _left_by_square(a_tracked + b_tracked, a_rest + b_rest)
    minus = _left_by_square(a_tracked - b_tracked, a_rest - b_rest)
    plain = Ta * Rb + Ra * (Tb + Rb)
    return np.fmax((plus[0] - minus[1]) / 4, -plain), np.fmin((plus[1] - minus[0]) / 4, plain)


def _curve(curve: Curve, basis: Basis, a: Array, within: Interval) -> tuple[Array, Array]:
    """A line or a parabola in t = (a − middle)/radius: whichever leaves out less."""
    fits = curve.parabolas(within)
    half = radius(within)
    t = a.copy()
    t[:, 0] -= middle(within)
    t *= np.where(half > 0, 1 / half, 0.0)[:, None]
    result = fits.slope[:, None] * t
    offset = middle(fits.residual[0])
    left = radius(fits.residual[0])
    if len(basis.columns):
        square, square_left = product(basis, t, t)
        curved_left = radius(fits.residual[1]) + np.abs(fits.bend) * square_left
        curved = curved_left < left
        result[curved] += fits.bend[curved, None] * square[curved]
        offset = np.where(curved, middle(fits.residual[1]), offset)
        left = np.where(curved, curved_left, left)
    result[:, 0] += offset
    return result, left


def _select(basis: Basis, forms: Sequence[Array], condition: Interval) -> tuple[Array, Array]:
    """The branch that is taken, or b + c (a − b) where either may be."""
    c, a, b = forms
    takes_a, takes_b = Select.taken(condition)
    result, left = product(basis, c, a - b)
    result += b
    result[~takes_b] = a[~takes_b]
    result[~takes_a] = b[~takes_a]
    return result, np.where(takes_a & takes_b, left, 0.0)
