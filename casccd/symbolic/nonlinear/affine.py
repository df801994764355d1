"""Affine arithmetic over a tape, as expressions that are smooth in the design.

A value is a centre and a row of slopes: on the tape's variables, and then on one new symbol for each operation that
is not linear. Its radius depends on the generators of the variables, which are not known here. So each radius is a
symbol, and `Radii` lists the row that it stands for.
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca

from casccd.loop.tape import Name, Tape

# Rounds off, from above, absolute values that seldom change their sign.
_BLUNT = 1e-3
# Keeps the ratio of two lengths finite where one is zero.
_TINY = 1e-14


class Value(NamedTuple):
    """`level` counts the radii that must be found, one after another, before this value is known."""

    centre: ca.SX
    slopes: ca.SX
    level: int = 0


class Radii:
    """For each level, the rows whose radii are needed and the symbols that stand for them."""

    def __init__(self) -> None:
        self.rows: list[list[ca.SX]] = []
        self.symbols: list[list[ca.SX]] = []
        self._known: dict[int, tuple[ca.SX, ca.SX]] = {}

    def of(self, slopes: ca.SX, level: int) -> ca.SX:
        if id(slopes) not in self._known:
            while len(self.rows) <= level:
                self.rows.append([])
                self.symbols.append([])
            self.rows[level].append(slopes)
            self.symbols[level].append(ca.SX.sym("radius"))
            self._known[id(slopes)] = slopes, self.symbols[level][-1]
        return self._known[id(slopes)][1]


def enclose(tape: Tape, variables: Sequence[Value], gram: ca.SX, share: float, radii: Radii) -> list[Value]:
    """The tape's results. The last `tape.curved` slopes are those on the new symbols.

    `gram` is G Gᵀ for the generators G behind the slopes. Remainders are scaled by `share`, and hold when it is 1.
    """
    width = gram.shape[0]
    values = [*variables, *(Value(coefficient, ca.SX(1, width)) for coefficient in ca.vertsplit(tape.coefficients))]
    first = column = width - tape.curved
    last_use = {position: i for i, operation in enumerate(tape.operations) for position in operation.operands}
    last_use |= dict.fromkeys(tape.results, len(tape.operations))
    for i, operation in enumerate(tape.operations):
        a, b = values[operation.operands[0]], values[operation.operands[-1]]
        level = max(a.level, b.level)
        if operation.name in ("add", "subtract"):
            sign = 1 if operation.name == "add" else -1
            values.append(Value(a.centre + sign * b.centre, a.slopes + sign * b.slopes, level))
        elif tape.is_linear(operation):
            values.append(Value(a.centre * b.centre, a.centre * b.slopes + b.centre * a.slopes, level))
        else:
            if operation.name == "multiply":
                centre, slopes = a.centre * b.centre, a.centre * b.slopes + b.centre * a.slopes
                shift, left = _product(a.slopes, b.slopes, gram, radii, level)
            else:
                centre, slope, shift, left = _function(operation.name, a.centre, radii.of(a.slopes, level), b.centre)
                slopes = slope * a.slopes
            # A remainder that acts through this value alone joins its own, which loses nothing and saves a generator.
            later = (value for position, value in enumerate(values) if last_use.get(position, -1) > i)
            shared = {j for value in later for j in value.slopes.sparsity().get_col()}
            own = [j for j in slopes.sparsity().get_col() if j >= first and j not in shared]
            joined = sum(ca.sqrt(slopes[j] ** 2 + (_BLUNT * left) ** 2 + 1e-200) for j in own)
            slopes[0, own] = ca.SX(1, len(own))
            slopes[column], column = share * left + joined, column + 1
            values.append(Value(centre + share * shift, slopes, level + 1))
    return [values[position] for position in tape.results]


def _product(a: ca.SX, b: ca.SX, gram: ca.SX, radii: Radii, level: int) -> tuple[ca.SX, ca.SX]:
    """(a·ξ)(b·ξ) lies in [−¼‖s a − b/s‖₁², ¼‖s a + b/s‖₁²] for any s. Here s evens out the two lengths."""
    first, second = a @ gram @ a.T, b @ gram @ b.T
    floor = _TINY * (first + second) + 1e-200
    s = ((second + floor) / (first + floor)) ** 0.25
    above, below = (radii.of(s * a + sign * b / s, level) ** 2 / 4 for sign in (1, -1))
    return (above - below) / 2, (above + below) / 2


def _function(name: Name, c: ca.SX, r: ca.SX, exponent: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
    """(g(c), slope, shift, radius) with g(c + δ) ∈ g(c) + slope δ + shift ± radius for |δ| ≤ r."""
    if name == "square":
        return c**2, 2 * c, r**2 / 2, r**2 / 2
    if name in ("sin", "cos"):
        # g(c + δ) = g(c) cos δ + g'(c) sin δ, with cos δ = 1 − r²/4 ± r²/4 and sin δ = (1 − r²/8) δ ± (r³/24 + r⁵/120).
        value, slope = (ca.sin(c), ca.cos(c)) if name == "sin" else (ca.cos(c), -ca.sin(c))
        left = _size(value) * r**2 / 4 + _size(slope) * (r**3 / 24 + r**5 / 120)
        return value, slope * (1 - r**2 / 8), -value * r**2 / 4, left
    if name == "tanh":
        # With T = tanh δ, tanh(c + δ) = t + (1 − t²)(T − t T²/(1 + t T)), and T = k δ ± (1 − k) k r, k = tanh(r)/r.
        t, most = ca.tanh(c), ca.tanh(r)
        k, size = most / r, ca.sqrt((t**2 + _BLUNT**2) / (1 + _BLUNT**2))
        bent = most**2 / (1 - size * most) / 2
        return t, (1 - t**2) * k, -(1 - t**2) * t * bent, (1 - t**2) * ((1 - k) * most + size * bent)
    if name == "power" and exponent.is_minus_one():
        # The chord has the slope −1/(c² − r²), and is farthest from the curve at ±√(c² − r²).
        root = ca.sqrt(c**2 - r**2)
        half = (c**2 / root**2 - ca.fabs(c) / root) / c
        return 1 / c, -1 / root**2, c / root**2 - 1 / c - half, ca.sign(c) * half
    return _one_sided(name, c, r, exponent)


def _one_sided(name: Name, c: ca.SX, r: ca.SX, exponent: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
    """A convex or concave function lies between its tangent and the farther of its two ends."""
    x = ca.SX.sym("x")
    g = x**exponent if name == "power" else getattr(ca, name)(x)
    value, slope, left, right = (
        ca.substitute(part, x, at) for part, at in ((g, c), (ca.jacobian(g, x), c), (g, c - r), (g, c + r))
    )
    gaps = left - value + slope * r, right - value - slope * r
    blunt = _BLUNT * (gaps[0] + gaps[1])
    high = _larger(_larger(*gaps, blunt), 0, blunt)
    low = -_larger(_larger(-gaps[0], -gaps[1], blunt), 0, blunt)
    if name == "power" and not (exponent.is_constant() and float(exponent) > 0):
        high += 1e-300 * ca.sqrt(c**2 - r**2)  # NaN across a pole.
    return value, slope, (high + low) / 2, (high - low) / 2


def _size(value: ca.SX) -> ca.SX:
    return ca.sqrt(value**2 + _BLUNT**2)


def _larger(first: ca.SX, second: ca.SX, blunt: ca.SX) -> ca.SX:
    return (first + second + ca.sqrt((first - second) ** 2 + blunt**2 + 1e-200)) / 2
