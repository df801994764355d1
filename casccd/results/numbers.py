"""Numbers as people read them."""

from typing import Any

import numpy as np

# Numbers up to this many digits long are written out, with no exponent.
_PLAIN_DIGITS = 10


def amount(value: float, unit: str = "", digits: int = 6) -> str:
    """'5,210 N'."""
    return f"{float(f'{value:.{digits}g}'):,.{max(digits, 9)}g} {unit}".rstrip()


def number(value: float, unit: str = "", digits: int = 7) -> str:
    """'55,402.29 N', 'unbounded' or 'undefined'."""
    if np.isfinite(value):
        return amount(value + 0.0, unit, digits)
    return "undefined" if np.isnan(value) else "unbounded"


def entries(values: Any, digits: int | None = 7) -> str:
    """'[1.5, -2]'. With no `digits`, each entry reads back exactly."""
    shown = (
        repr(float(entry)).removesuffix(".0") if digits is None else f"{_rounded(entry, digits):.{_PLAIN_DIGITS}g}"
        for entry in np.ravel(values)
    )
    return f"[{', '.join(shown)}]" if np.ndim(values) else next(shown)


def value_text(value: Any, digits: int | None = 7) -> str:
    """A design's value: the label of a part, or else its `entries`."""
    return value if isinstance(value, str) else entries(value, digits)


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}") + 0.0
