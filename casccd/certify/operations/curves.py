"""Functions of one argument whose slope is continuous. Each is known by its value, its range and its curvature."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from casccd.arrays import Array
from casccd.certify.operations.base import (
    Interval,
    Line,
    Rule,
    between,
    holds_zero,
    magnitude,
    middle,
    multiply,
    power,
    radius,
    scaled,
    shifted,
)

# A residual is bounded cell by cell. With this many cells, that adds about 5% to it.
_GRID = np.linspace(-1.0, 1.0, 17)
# Within one cell, a function strays from its chord by at most this many times its second derivative.
_SAG = (_GRID[1] - _GRID[0]) ** 2 / 8
_CHEBYSHEV = np.sqrt(0.75)
_POINTS = np.append(_GRID, [-_CHEBYSHEV, _CHEBYSHEV])


class Parabolas(NamedTuple):
    """Two fits of g(middle + radius · t) over |t| ≤ 1, of which the first is straight:

    g − slope · t lies in residual[0], and g − slope · t − bend · t² lies in residual[1].
    """

    slope: Array
    bend: Array
    residual: tuple[Interval, Interval]


@dataclass(frozen=True)
class Curve(Rule):
    """A function g. `curvature` takes an interval and the range of g there, and gives the range of g″.

    `extremes` gives the range of g, and is left out where g is monotone. `fault` says why that range is not finite on
    an interval, or is empty if the cause is overflow.
    """

    value: Callable[[Array], Array]
    curvature: Callable[[Interval, Interval], Interval]
    extremes: Callable[[Interval], Interval] | None = None
    fault: Callable[[Interval], str] = lambda a: ""

    def range(self, *arguments: Interval) -> Interval:
        (a,) = arguments
        if self.extremes:
            return self.extremes(a)
        return between(self.value(a[0]), self.value(a[1]))

    def fit(self, *arguments: Interval) -> Line:
        (a,) = arguments
        fits = self.parabolas(a)
        slope = np.where(radius(a) > 0, fits.slope / radius(a), 0.0)
        residual = fits.residual[0]
        return Line((slope,), middle(residual) - slope * middle(a), radius(residual))

    def trouble(self, *arguments: Interval) -> str:
        low = np.asarray(np.min(arguments[0][0]))
        high = np.asarray(np.max(arguments[0][1]))
        fault = self.fault((low, high))
        if not fault:
            return super().trouble(*arguments)
        return f"The set {fault} may be anywhere in [{low:.4g}, {high:.4g}]."

    def parabolas(self, a: Interval) -> Parabolas:
        """The slope and the bend are those of the parabola through g at the three Chebyshev nodes."""
        half = radius(a)[:, None]
        points = np.clip(middle(a)[:, None] + half * _POINTS, a[0][:, None], a[1][:, None])
        values = self.value(points)
        left = values[:, -2:-1]
        centre = values[:, len(_GRID) // 2, None]
        right = values[:, -1:]
        slope = (right - left) / (2 * _CHEBYSHEV)
        bend = ((right + left) / 2 - centre) / _CHEBYSHEV**2
        bends = np.stack([np.zeros_like(bend), bend])
        fit = slope * _GRID + bends * _GRID**2

        # In each cell, g − fit sags from its chord by no more than its curvature allows.
        cells = _cells(points[:, :-2])
        own = self.range(cells)
        least, most = self.curvature(cells, own)
        low, high = between(*_cells(values[:, :-2] - fit))
        low = low - _SAG * np.maximum(half**2 * most - 2 * bends, 0)
        high = high - _SAG * np.minimum(half**2 * least - 2 * bends, 0)

        # Subtracting the two ranges holds too, even where the curvature has no bound, as for sqrt at zero.
        fit_low, fit_high = between(*_cells(fit))
        slack = 2 * _SAG * np.abs(bends)
        low = np.fmax(low, own[0] - fit_high - slack).min(axis=-1)
        high = np.fmin(high, own[1] - fit_low + slack).max(axis=-1)
        return Parabolas(slope[:, 0], bend[:, 0], ((low[0], high[0]), (low[1], high[1])))


def power_curve(exponent: float) -> Curve:
    def fault(a: Interval) -> str:
        if a[0] < 0 and not exponent.is_integer():
            name = "sqrt" if exponent == 0.5 else f"the power {exponent:g}"
            return f"leaves the domain of {name}: its argument"
        if exponent < 0 and holds_zero(a):
            return "reaches a pole: a divisor"
        return ""

    return Curve(
        value=lambda x: x**exponent,
        curvature=lambda a, g: scaled(exponent * (exponent - 1), power(a, exponent - 2)),
        extremes=lambda a: power(a, exponent),
        fault=fault,
    )


def _cells(grid: Array) -> Interval:
    return grid[..., :-1], grid[..., 1:]


def _wave(function: Callable[[Array], Array], crest: float) -> Curve:
    """sin or cos, which is 1 at `crest` and −1 half a turn later."""

    def extremes(a: Interval) -> Interval:
        low, high = between(function(a[0]), function(a[1]))
        first = (a[0] - crest) / (2 * np.pi)
        last = (a[1] - crest) / (2 * np.pi)
        has_trough = np.floor(last - 0.5) >= first - 0.5
        has_crest = np.floor(last) >= first
        return np.where(has_trough, -1.0, low), np.where(has_crest, 1.0, high)

    return Curve(function, lambda a, g: (-g[1], -g[0]), extremes)


def _tan_range(a: Interval) -> Interval:
    """An interval shorter than π holds a pole only if cos changes its sign between the ends."""
    pole = (a[1] - a[0] >= np.pi) | (np.cos(a[0]) * np.cos(a[1]) <= 0)
    return np.where(pole, np.nan, np.tan(a[0])), np.where(pole, np.nan, np.tan(a[1]))


def _rising(function: Callable[[Array], Array], a: Interval) -> Interval:
    return function(a[0]), function(a[1])


def _outside(name: str) -> Callable[[Interval], str]:
    return lambda a: f"leaves the domain of {name}: its argument"


CURVES: dict[str, Curve] = {
    "exp": Curve(np.exp, lambda a, g: g),
    "expm1": Curve(np.expm1, lambda a, g: shifted(1, g)),
    "log": Curve(np.log, lambda a, g: scaled(-1, power(a, -2)), fault=_outside("log")),
    "log1p": Curve(np.log1p, lambda a, g: scaled(-1, power(shifted(1, a), -2)), fault=_outside("log1p")),
    "sin": _wave(np.sin, crest=np.pi / 2),
    "cos": _wave(np.cos, crest=0.0),
    "tan": Curve(
        np.tan,
        lambda a, g: _rising(lambda t: 2 * t * (1 + t**2), g),
        extremes=_tan_range,
        fault=lambda a: "reaches a pole of tan: its argument",
    ),
    "asin": Curve(np.arcsin, lambda a, g: _rising(lambda x: x / (1 - x**2) ** 1.5, a), fault=_outside("asin or acos")),
    "atan": Curve(np.arctan, lambda a, g: multiply(scaled(-2, a), power(shifted(1, power(a, 2)), -2))),
    "sinh": Curve(np.sinh, lambda a, g: g),
    "cosh": Curve(np.cosh, lambda a, g: g, extremes=lambda a: _rising(np.cosh, magnitude(a))),
    "tanh": Curve(np.tanh, lambda a, g: multiply(g, _rising(lambda square: 2 * square - 2, power(g, 2)))),
    "signed_square": Curve(lambda x: x * np.abs(x), lambda a, g: _rising(lambda x: 2 * np.sign(x), a)),
}
