"""Affine arithmetic over a tape, as expressions that are smooth in the design.

A value is a centre and a row of slopes: on the tape's variables, and then on one new symbol for each operation that
is not linear. Its radius depends on the generators of the variables, which are not known here. So each radius is a
symbol, and `Radii` lists the row that it stands for.
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca

from casccd.loop.recorder import Name
from casccd.loop.tape import Tape

# Rounds off, from above, absolute values that seldom change their sign.
_BLUNT = 1e-3
# Keeps the ratio of two lengths finite where one is zero.
_TINY = 1e-14
# Keeps the derivative of a square root finite at zero.
_FLOOR = 1e-200
# The functions that are convex or concave on each side of a pole.
_ONE_SIDED = ("power", "exp", "expm1", "log", "log1p", "cosh")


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


class _Fit(NamedTuple):
    """|g(c + δ) − value − slope · δ − shift| ≤ left, for |δ| ≤ r."""

    value: ca.SX
    slope: ca.SX
    shift: ca.SX
    left: ca.SX


def can_enclose(tape: Tape) -> bool:
    """Whether every operation has a bound here. Those with a kink or a jump have none that is smooth."""
    known = {"add", "subtract", "multiply", "square", "sin", "cos", "tanh", *_ONE_SIDED}
    return all(operation.name in known for operation in tape.operations)


def enclose(tape: Tape, variables: Sequence[Value], gram: ca.SX, share: float, radii: Radii) -> list[Value]:
    """The results of a tape that passes `can_enclose`. The last `tape.curved` slopes are those on the new symbols.

    `gram` is G Gᵀ for the generators G behind the slopes. Remainders are scaled by `share`, and hold when it is 1.
    """
    width = gram.shape[0]
    values = [*variables, *(Value(coefficient, ca.SX(1, width)) for coefficient in ca.vertsplit(tape.coefficients))]
    first = width - tape.curved
    column = first
    last_use = {position: i for i, operation in enumerate(tape.operations) for position in operation.operands}
    last_use |= dict.fromkeys(tape.results, len(tape.operations))
    for i, operation in enumerate(tape.operations):
        a = values[operation.operands[0]]
        b = values[(operation.parameters or operation.operands)[-1]]
        level = max(a.level, b.level)
        if tape.is_linear(operation):
            values.append(_tangent(operation.name, a, b))
            continue
        if operation.name == "multiply":
            centre, slopes, _ = _tangent(operation.name, a, b)
            shift, left = _product(a.slopes, b.slopes, gram, radii, level)
        else:
            centre, slope, shift, left = _function(operation.name, a.centre, radii.of(a.slopes, level), b.centre)
            slopes = slope * a.slopes
        # A remainder that acts through this value alone joins its own, which loses nothing and saves a generator.
        later = (value for position, value in enumerate(values) if last_use.get(position, -1) > i)
        shared = {j for value in later for j in value.slopes.sparsity().get_col()}
        own = [j for j in slopes.sparsity().get_col() if j >= first and j not in shared]
        joined = sum(ca.sqrt(slopes[j] ** 2 + (_BLUNT * left) ** 2 + _FLOOR) for j in own)
        slopes[0, own] = ca.SX(1, len(own))
        slopes[column] = share * left + joined
        column += 1
        values.append(Value(centre + share * shift, slopes, level + 1))
    return [values[position] for position in tape.results]


def _tangent(name: Name, a: Value, b: Value) -> Value:
    """A sum or a difference, or a product without its term of second order."""
    level = max(a.level, b.level)
    if name == "multiply":
        return Value(a.centre * b.centre, a.centre * b.slopes + b.centre * a.slopes, level)
    sign = 1 if name == "add" else -1
    return Value(a.centre + sign * b.centre, a.slopes + sign * b.slopes, level)


def _product(a: ca.SX, b: ca.SX, gram: ca.SX, radii: Radii, level: int) -> tuple[ca.SX, ca.SX]:
    """The middle and the radius of [−¼‖s a − b/s‖₁², ¼‖s a + b/s‖₁²], which holds (a·ξ)(b·ξ) for any s.

    Here s evens out the two lengths.
    """
    first = a @ gram @ a.T
    second = b @ gram @ b.T
    floor = _TINY * (first + second) + _FLOOR
    s = ((second + floor) / (first + floor)) ** 0.25
    above, below = (radii.of(s * a + sign * b / s, level) ** 2 / 4 for sign in (1, -1))
    return (above - below) / 2, (above + below) / 2


def _function(name: Name, c: ca.SX, r: ca.SX, exponent: ca.SX) -> _Fit:
    if name == "square":
        return _Fit(value=c**2, slope=2 * c, shift=r**2 / 2, left=r**2 / 2)
    if name == "sin":
        return _wave(ca.sin(c), ca.cos(c), r)
    if name == "cos":
        return _wave(ca.cos(c), -ca.sin(c), r)
    if name == "tanh":
        return _tanh(c, r)
    if name == "power" and exponent.is_minus_one():
        return _reciprocal(c, r)
    return _one_sided(name, c, r, exponent)


def _wave(value: ca.SX, slope: ca.SX, r: ca.SX) -> _Fit:
    """g(c + δ) = g(c) cos δ + g′(c) sin δ, with cos δ = 1 − r²/4 ± r²/4 and sin δ = (1 − r²/8) δ ± (r³/24 + r⁵/120)."""
    left = _size(value) * r**2 / 4 + _size(slope) * (r**3 / 24 + r**5 / 120)
    return _Fit(value=value, slope=slope * (1 - r**2 / 8), shift=-value * r**2 / 4, left=left)


def _tanh(c: ca.SX, r: ca.SX) -> _Fit:
    """With T = tanh δ, tanh(c + δ) = t + (1 − t²)(T − t T²/(1 + t T)), and T = k δ ± (1 − k) k r, k = tanh(r)/r."""
    t = ca.tanh(c)
    most = ca.tanh(r)
    k = most / r
    size = ca.sqrt((t**2 + _BLUNT**2) / (1 + _BLUNT**2))
    bent = most**2 / (1 - size * most) / 2
    left = (1 - t**2) * ((1 - k) * most + size * bent)
    return _Fit(value=t, slope=(1 - t**2) * k, shift=-(1 - t**2) * t * bent, left=left)


def _reciprocal(c: ca.SX, r: ca.SX) -> _Fit:
    """The chord has the slope −1/(c² − r²), and is farthest from the curve at ±√(c² − r²)."""
    root = ca.sqrt(c**2 - r**2)
    half = (c**2 / root**2 - ca.fabs(c) / root) / c
    return _Fit(value=1 / c, slope=-1 / root**2, shift=c / root**2 - 1 / c - half, left=ca.sign(c) * half)


def _one_sided(name: Name, c: ca.SX, r: ca.SX, exponent: ca.SX) -> _Fit:
    """A convex or concave function lies between its tangent and the farther of its two ends."""
    x = ca.SX.sym("x")
    g = x**exponent if name == "power" else getattr(ca, name)(x)
    value = ca.substitute(g, x, c)
    slope = ca.substitute(ca.jacobian(g, x), x, c)
    before = ca.substitute(g, x, c - r) - value + slope * r
    after = ca.substitute(g, x, c + r) - value - slope * r
    blunt = _BLUNT * (before + after)
    high = _larger(_larger(before, after, blunt), 0, blunt)
    low = -_larger(_larger(-before, -after, blunt), 0, blunt)
    if name == "power" and not (exponent.is_constant() and float(exponent) > 0):
        high += 1e-300 * ca.sqrt(c**2 - r**2)  # NaN across a pole.
    return _Fit(value=value, slope=slope, shift=(high + low) / 2, left=(high - low) / 2)


def _size(value: ca.SX) -> ca.SX:
    return ca.sqrt(value**2 + _BLUNT**2)


def _larger(first: ca.SX, second: ca.SX, blunt: ca.SX) -> ca.SX:
    return (first + second + ca.sqrt((first - second) ** 2 + blunt**2 + _FLOOR)) / 2
