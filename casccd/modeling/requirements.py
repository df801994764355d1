"""What an engineer signs beside the limits."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from casccd.arrays import as_number
from casccd.errors import ModelError
from casccd.magnitudes import in_unit
from casccd.modeling.frozen import store
from casccd.modeling.plants import Plant

# A disk for gains of a thousand times either way is within 0.12° of the largest that any sampled loop has.
_MOST_GAIN = 60.0


class Requirement:
    """An entry of a problem's `requirements`."""

    def _prepared(self, plant: Plant, dt: float | None) -> Self:
        """The same requirement, with bare numbers in place of quantities in the units of the plant's signals."""
        return self


@dataclass(frozen=True)
class StabilityMargin(Requirement):
    """The loop is stable, with at least this disk margin at each plant input, for all uncertain parameters.

    With the loop broken at one input and the others closed, the disk margin is α = 1 / max |S − ½| over all
    frequencies. A nonlinear, clipped or MPC loop is held to it at its operating point.

    Parameters
    ----------
    gain
        In dB, up and down: 20 log₁₀ ((2 + α) / (2 − α)) is at least this.
    phase
        In degrees, below 90: 2 atan(α / 2) is at least this.
    """

    gain: float | None = None
    phase: float | None = None

    def __post_init__(self) -> None:
        if self.gain is None and self.phase is None:
            raise ModelError("StabilityMargin needs a gain in dB, a phase in degrees, or both, such as phase=45.")
        self._convert("gain", "dB", _MOST_GAIN, "It holds up and down alike, and 6 dB is a factor of two.")
        self._convert("phase", "degrees", 90.0, "No disk margin of a sampled loop is larger; 30 to 60 is usual.")

    def _convert(self, name: str, unit: str, most: float, advice: str) -> None:
        given = getattr(self, name)
        if given is None:
            return
        what = f"StabilityMargin's {name}"
        value = as_number(in_unit(given, what, unit), what)
        if not 0 < value < most:
            raise ModelError(f"{what} is {value:g} {unit}, and must be above 0 and below {most:g}. {advice}")
        store(self, **{name: value})


PHASE_MARGIN = "phase margin"
GAIN_MARGIN = "gain margin"


class LeastMargin(NamedTuple):
    """One limit on the disk margin: at least `bound`, in `unit`, which is "deg" or "dB"."""

    name: str
    unit: str
    bound: float

    @property
    def peak(self) -> float:
        """The largest |S − ½| that meets it."""
        if self.unit == "deg":
            return 0.5 / math.tan(math.radians(self.bound) / 2)
        return 0.5 / math.tanh(self.bound * math.log(10) / 40)

    def value(self, peak: float) -> float:
        """The margin, in `unit`, of a loop with max |S − ½| = `peak`."""
        return phase_margin(peak) if self.unit == "deg" else gain_margin(peak)


def phase_margin(peak: float) -> float:
    """2 atan(α / 2) in degrees, for α = 1 / peak."""
    return math.degrees(2 * math.atan2(0.5, peak))


def gain_margin(peak: float) -> float:
    """(2 + α) / (2 − α) in dB, for α = 1 / peak."""
    return 40 / math.log(10) * math.atanh(0.5 / peak) if peak > 0.5 else math.inf


def least_margins(requirements: Iterable[Requirement]) -> tuple[LeastMargin, ...]:
    """The strictest phase margin and the strictest gain margin among the requirements, where there is one."""
    asked = [entry for entry in requirements if isinstance(entry, StabilityMargin)]
    phase = max((entry.phase or 0.0 for entry in asked), default=0.0)
    gain = max((entry.gain or 0.0 for entry in asked), default=0.0)
    both = LeastMargin(PHASE_MARGIN, "deg", phase), LeastMargin(GAIN_MARGIN, "dB", gain)
    return tuple(least for least in both if least.bound)


def as_requirements(given: Any) -> tuple[Requirement, ...]:
    """One requirement may stand for a list of one, and None for none."""
    if given is None:
        return ()
    is_list = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    listed = tuple(given) if is_list else (given,)
    for entry in listed:
        if not isinstance(entry, Requirement):
            raise ModelError(
                f"requirements must be a list such as [StabilityMargin(phase=45)]. It has a {type(entry).__name__}."
            )
    return listed
