"""The functions of one signal s that plants and laws are made of. `m` is NumPy or CasADi."""

import numpy as np

GRID = np.array([-1.5, -0.4, 0.05, 0.3, 1.2])
VALUES = np.array([-0.7, -0.5, 0.05, 0.45, 0.3])


def table(m, s):
    """Straight lines through the points. The first and the last go on beyond the grid."""
    if m is not np:
        return m.interpolant("table", "linear", [GRID], VALUES)(s)
    cell = np.searchsorted(GRID[1:-1], s)
    slopes = np.diff(VALUES) / np.diff(GRID)
    return VALUES[cell] + slopes[cell] * (s - GRID[cell])


def if_else(m, condition, then, otherwise):
    choose = np.where if m is np else m.if_else
    return choose(condition, then, otherwise)


SMOOTH = {
    "identity": lambda m, s: s,
    "square": lambda m, s: s**2,
    "cube": lambda m, s: s**3 / 3,
    "sin": lambda m, s: m.sin(s),
    "cos": lambda m, s: m.cos(s),
    "tanh": lambda m, s: m.tanh(s),
    "exp": lambda m, s: m.exp(s / 2),
    "bell": lambda m, s: m.exp(-(s**2)),
    "hyperbola": lambda m, s: m.sqrt(1 + s**2),
    "sqrt": lambda m, s: 3 * m.sqrt(s + 3) - 5,
    "log": lambda m, s: 3 * m.log(s / 3 + 1),
    "reciprocal": lambda m, s: 9 / (s + 3) - 3,
    "power": lambda m, s: (s + 3) ** 1.5 / 3 - 1.7,
    "tan": lambda m, s: 3 * m.tan(s / 3),
    "atan": lambda m, s: m.arctan(2 * s) / 2,
    "asin": lambda m, s: 3 * m.arcsin(s / 4),
    "acos": lambda m, s: 3 * m.arccos(s / 4) - 4.7,
    "sinh": lambda m, s: 2 * m.sinh(s / 2),
    "cosh": lambda m, s: 2 * m.cosh(s / 2) - 2,
    "hypot": lambda m, s: m.hypot(s, 0.8 - s / 2) - 0.8,
    "log1p": lambda m, s: 3 * m.log1p(s / 3),
    "expm1": lambda m, s: 2 * m.expm1(s / 2),
}
# Continuous, but not for a matrix: the manual counts atan2 with the kinks, whatever its arguments.
KINKED = {
    "atan2": lambda m, s: m.arctan2(s, 0.7 + s / 2),
    "fabs": lambda m, s: m.fabs(s),
    "fmin": lambda m, s: m.fmin(s, 0.2),
    "fmax": lambda m, s: m.fmax(s, -0.1 - s / 3),
    "clip": lambda m, s: m.fmin(m.fmax(s, -0.3), 0.5),
    "drag": lambda m, s: s * m.fabs(s),
    "table": table,
}
# Only for a discrete plant.
JUMPING = {
    "sign": lambda m, s: m.sign(s - 0.03) / 2,
    "if_else": lambda m, s: if_else(m, s > 0.1, 0.4 - s / 2, s),
}
# "depletion" has a pole next to the origin, so it has a plant of its own.
FUNCTIONS = SMOOTH | KINKED | JUMPING | {"depletion": lambda m, s: s / (0.1 + s)}
