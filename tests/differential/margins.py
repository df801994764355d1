"""Which face a `Margin` speaks of."""

import re

import numpy as np

TERM = re.compile(r"(?P<sign>[-−+]?) ?(?P<weight>\d[\d.,]*(?:e[-+]?\d+)?)? ?(?P<name>[xuy]\d(?: rate)?)")
# A margin's name rounds its weights, to about this share.
ROUNDED = 5e-3


def side(margin):
    return 1 if margin.side == "upper" else -1


def match(loop, margin, rows, bounds, reach=0.0):
    """The face row · z ≤ bound that the margin names, as (row, the margin's value for it, doubt), or None.

    `reach` is the largest |z| that the value will be held against.
    """
    named = np.zeros(loop.sizes.signals)
    for term in TERM.finditer(margin.name):
        weight = float((term["weight"] or "1").replace(",", ""))
        named[loop.sizes.names.index(term["name"])] = -weight if term["sign"] in ("-", "−") else weight
    if not named.any():  # Of two faces whose names would be the same, one goes by its number.
        same = np.flatnonzero(np.isclose(bounds, margin.bound, rtol=1e-12, atol=0))
        return (rows[same[0]], margin.value, 0) if len(same) == 1 and " face " in margin.name else None
    named *= side(margin) * loop.units
    factors = np.linalg.norm(named) / np.linalg.norm(rows, axis=1)
    turned = np.linalg.norm(rows * factors[:, None] - named, axis=1) / np.linalg.norm(named)
    moved = np.abs(bounds * factors - side(margin) * margin.bound) / (abs(margin.bound) + 1e-6 * np.linalg.norm(named))
    index = np.argmin(turned + moved)
    if not turned[index] + moved[index] < ROUNDED:
        return None
    # A rounded name may fit several faces that are all but parallel, and says only that one of them has this value.
    others = (turned + moved < ROUNDED) & (np.arange(len(rows)) != index)
    apart = np.linalg.norm(rows[others] * (factors[others] / factors[index])[:, None] - rows[index], axis=1)
    spread = apart.max(initial=0.0) * reach
    # The two bounds give the factor to full precision, unless they are nearly zero.
    if abs(bounds[index]) > 1e-4 * np.linalg.norm(rows[index]):
        return rows[index], margin.value * bounds[index] / margin.bound, spread
    value = bounds[index] - margin.margin / factors[index]
    return rows[index], value, spread + ROUNDED * abs(margin.margin / factors[index])
