"""Products and elementary functions of forms. Each gives a form, and the radius of what that leaves out.

The operands have the axes (piece, column).
"""

import numpy as np

from casccd.arrays import Array
from casccd.certify import intervals
from casccd.certify.intervals import RULES, Interval
from casccd.certify.nonlinear.forms import Basis, pairing, size
from casccd.loop.tape import Name

# A function's residual is bounded cell by cell. With this many cells, that adds about 5% to it.
_GRID = np.linspace(-1.0, 1.0, 17)
_SAG = (_GRID[1] - _GRID[0]) ** 2 / 8
_CHEBYSHEV = np.sqrt(0.75)


def product(basis: Basis, a: Array, b: Array) -> tuple[Array, Array]:
    """a b, with every product of two tracked symbols kept.

    Less their centres, a b = ((s a + b/s)² − (s a − b/s)²)/4 for any s, and what a square leaves out has a lopsided
    range. That is far tighter than the product of the radii where a and b move together.
    """
    a_tracked, a_rest = _parts(basis, a)
    b_tracked, b_rest = (a_tracked, a_rest) if b is a else _parts(basis, b)
    result = a[:, :1] * b + b[:, :1] * a
    result[:, 0] = a[:, 0] * b[:, 0]
    first, second, table = pairing(len(basis.columns))
    pairs = a_tracked[:, first] * b_tracked[:, second]
    pairs += pairs if b is a else a_tracked[:, second] * b_tracked[:, first]
    pairs[:, table.diagonal()] /= 4
    result[:, basis.pairs] += pairs
    result[:, 0] += pairs[:, table.diagonal()].sum(axis=-1)

    Ta, Ra = size(a_tracked), size(a_rest)
    if b is a:
        low, high = _left_by_square(Ta, Ra)
    else:
        Tb, Rb = size(b_tracked), size(b_rest)
        s = np.sqrt((Tb + Rb) / (Ta + Ra))[:, None]
        a_tracked, a_rest, b_tracked, b_rest = s * a_tracked, s * a_rest, b_tracked / s, b_rest / s
        plus = _left_by_square(size(a_tracked + b_tracked), size(a_rest + b_rest))
        minus = _left_by_square(size(a_tracked - b_tracked), size(a_rest - b_rest))
        plain = Ta * Rb + Ra * (Tb + Rb)
        low, high = np.fmax((plus[0] - minus[1]) / 4, -plain), np.fmin((plus[1] - minus[0]) / 4, plain)
    result[:, 0] += (low + high) / 2
    return result, (high - low) / 2


def _parts(basis: Basis, form: Array) -> tuple[Array, Array]:
    rest = form.copy()
    rest[:, 0] = rest[:, basis.columns] = 0.0
    return form[:, basis.columns], rest


def _left_by_square(T: Array, R: Array) -> Interval:
    """The range of (t + r)² − t², for |t| ≤ T and |r| ≤ R."""
    least = np.minimum(T, R)
    return least * (least - 2 * T), R * (R + 2 * T)


def function(basis: Basis, name: Name, a: Array, within: Interval, exponent: float) -> tuple[Array, Array]:
    """The function of a, which lies `within`, by a line or a parabola: whichever leaves out less.

    Both pass through the function at the Chebyshev nodes.
    """
    low, high = within[0][:, None], within[1][:, None]
    middle, radius = (low + high) / 2, (high - low) / 2
    points = np.clip(middle + radius * np.append(_GRID, [-_CHEBYSHEV, _CHEBYSHEV]), low, high)
    values = points**exponent if name == "power" else getattr(np, name)(points)
    slope = (values[:, -1:] - values[:, -2:-1]) / (2 * _CHEBYSHEV)
    bend = ((values[:, -1:] + values[:, -2:-1]) / 2 - values[:, len(_GRID) // 2, None]) / _CHEBYSHEV**2
    bends = np.stack([np.zeros_like(bend), bend])
    below, above = _residual(name, exponent, points[:, :-2], values[:, :-2], radius, slope, bends)

    t = a.copy()
    t[:, 0] -= middle[:, 0]
    t *= np.where(radius > 0, 1 / radius, 0.0)
    result, left = slope * t, (above - below) / 2
    curved = np.zeros(len(a), dtype=bool)
    if len(basis.columns):
        square, square_left = product(basis, t, t)
        left[1] += np.abs(bend[:, 0]) * square_left
        curved = left[1] < left[0]
        result[curved] += bend[curved] * square[curved]
    result[:, 0] += np.where(curved, above[1] + below[1], above[0] + below[0]) / 2
    return result, np.where(curved, left[1], left[0])


def _residual(
    name: Name, exponent: float, points: Array, values: Array, radius: Array, slope: Array, bend: Array
) -> Interval:
    """The range of g − slope t − bend t² over −1 ≤ t ≤ 1, from the values of g on the grid.

    In each cell it sags from its chord by no more than its curvature allows. Where the curvature has no bound, as for
    sqrt at zero, the two ranges are subtracted instead.
    """
    cells = points[:, :-1], points[:, 1:]
    own = intervals.power(cells, exponent) if name == "power" else RULES[name](cells)
    curvature = _curvature(name, exponent, cells, own)
    fit = slope * _GRID + bend * _GRID**2
    ends, fit_ends = _cell_ranges(values - fit), _cell_ranges(fit)
    slack = 2 * _SAG * np.abs(bend)
    low = np.fmax(ends[0] - _SAG * np.maximum(radius**2 * curvature[1] - 2 * bend, 0), own[0] - fit_ends[1] - slack)
    high = np.fmin(ends[1] - _SAG * np.minimum(radius**2 * curvature[0] - 2 * bend, 0), own[1] - fit_ends[0] + slack)
    return low.min(axis=-1), high.max(axis=-1)


def _cell_ranges(values: Array) -> Interval:
    return np.minimum(values[..., :-1], values[..., 1:]), np.maximum(values[..., :-1], values[..., 1:])


def _curvature(name: Name, exponent: float, cells: Interval, own: Interval) -> Interval:
    """The range of the second derivative, given that of the function itself."""
    if name == "exp":
        return own
    if name in ("sin", "cos"):
        return -own[1], -own[0]
    if name == "tanh":
        square = intervals.power(own, 2.0)
        return intervals.multiply(own, (2 * square[0] - 2, 2 * square[1] - 2))
    factor, degree = (-1.0, -2.0) if name == "log" else (exponent * (exponent - 1), exponent - 2)
    low, high = intervals.power(cells, degree)
    return (factor * low, factor * high) if factor > 0 else (factor * high, factor * low)
