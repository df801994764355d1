"""The values that a sweep gives its knobs."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from casccd.capacity import MAX_SWEEP_POINTS, require_at_most
from casccd.errors import ModelError
from casccd.io.models.knobs import Knobs, finite_number

Grid = dict[str, tuple[Any, ...]]

_FORMS = "KNOB=LO:HI:COUNT, KNOB=LO:HI:COUNT:log or KNOB=A,B,C"


def checked_grid(over: Mapping[str, Collection[Any]]) -> Grid:
    if not isinstance(over, Mapping) or not over:
        raise ModelError('over must be a dict from knobs to their values, such as {"force": [3000, 4000]}.')
    for name, values in over.items():
        listed = isinstance(values, Sequence) or getattr(values, "ndim", 0) > 0
        if isinstance(values, str) or not listed or len(values) == 0:
            raise ModelError(f"The values of {name!r} must be a list with at least one entry, not {values!r}.")
    require_at_most(math.prod(map(len, over.values())), MAX_SWEEP_POINTS, "The number of points")
    return {
        name: tuple(value.item() if isinstance(value, np.generic) else value for value in values)
        for name, values in over.items()
    }


def parse_grid(texts: Iterable[str], knobs: Knobs) -> Grid:
    """The grid of texts such as "force=3000:5000:5". Each value gets its knob's type."""
    grid: Grid = {}
    for text in texts:
        name, equals, values = (part.strip() for part in text.partition("="))
        if not (name and equals and values):
            raise ModelError(f"--over needs {_FORMS}, not {text!r}.")
        if name in grid:
            raise ModelError(f"The knob {name!r} is swept twice.")
        knobs.require_known(name)
        entries = _spaced(name, values) if ":" in values else values.split(",")
        grid[name] = tuple(knobs.value(name, entry) for entry in dict.fromkeys(map(str.strip, entries)))
    return grid


def _spaced(name: str, text: str) -> list[str]:
    parts = [part.strip() for part in text.split(":")]
    logarithmic = parts[-1] == "log"
    try:
        low, high, count = map(finite_number, parts[:-1] if logarithmic else parts)
    except ValueError:
        raise ModelError(f"--over needs {_FORMS}, with numbers for LO, HI and COUNT, not {name}={text!r}.") from None
    if not count.is_integer() or count < (1 if low == high else 2):
        raise ModelError(f"The COUNT of {name!r} must be a whole number, at least 2, not {parts[2]}.")
    require_at_most(int(count), MAX_SWEEP_POINTS, f"The COUNT of {name!r}")
    if logarithmic and np.sign(low) * np.sign(high) <= 0:
        raise ModelError(f"For log spacing, LO and HI of {name!r} must have the same sign, and neither may be zero.")
    # Even steps are taken in fractions, so that 0.03:0.05:5 holds 0.035 itself and not a neighbour.
    first, span = Fraction(repr(low)), Fraction(repr(high)) - Fraction(repr(low))
    if logarithmic:
        return [f"{value:.12g}" for value in np.geomspace(low, high, int(count))]
    return [repr(float(first + span * i / max(int(count) - 1, 1))) for i in range(int(count))]
