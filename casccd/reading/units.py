"""Compares the unit in a column's heading with the unit of the model."""

import math
import re
import unicodedata

_PREFIXES = {"": 1.0, "n": 1e-9, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "c": 1e-2, "k": 1e3, "M": 1e6, "G": 1e9}
_BASES = ("m", "s", "g", "N", "Nm", "Pa", "bar", "W", "J", "V", "A", "Hz", "rad", "L", "l")
_SYMBOLS = {prefix + base: (base, size) for base in _BASES for prefix, size in _PREFIXES.items()}
_SYMBOLS |= dict.fromkeys(("sec", "secs", "second", "seconds"), ("s", 1.0))
_SYMBOLS |= dict.fromkeys(("msec", "milliseconds"), ("s", 1e-3))
_SYMBOLS |= dict.fromkeys(("deg", "°"), ("rad", math.pi / 180))
_SYMBOLS |= {"min": ("s", 60.0), "h": ("s", 3600.0)}
_FACTOR = re.compile(r"([/*·⋅.\s]*)([^\W\d_]+|°)\^?(-?\d)?")


def conversion(given: str, wanted: str) -> float | None:
    """What a number in `given` is multiplied by to be in `wanted`. None if the two are not known to be alike."""
    given, wanted = (unicodedata.normalize("NFKC", unit).replace("−", "-").strip() for unit in (given, wanted))
    target = _parsed(wanted)
    for spelling in (given, given.lower()):  # Letter case counts first: a mN is not a MN.
        source = _parsed(spelling)
        if source and target and source[0] == target[0]:
            return source[1] / target[1]
    return 1.0 if "".join(given.casefold().split()) == "".join(wanted.casefold().split()) else None


def _parsed(unit: str) -> tuple[dict[str, int], float] | None:
    """The power of each base unit, and the size in those. A symbol that is not known is a base of its own."""
    if not unit or _FACTOR.sub("", unit):
        return None
    powers: dict[str, int] = {}
    size, below = 1.0, False
    for joint, symbol, exponent in _FACTOR.findall(unit):
        below = below or "/" in joint
        base, scale = _SYMBOLS.get(symbol, (symbol, 1.0))
        power = int(exponent or 1) * (-1 if below else 1)
        for part in ("N", "m") if base == "Nm" else (base,):
            powers[part] = powers.get(part, 0) + power
        size *= scale**power
    return (powers, size) if 0 < size < math.inf else None
