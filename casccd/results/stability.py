"""A design's stability margins, and how they are shown."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from casccd.results.blocks import Block, Cell, Marked, Sentence, Table
from casccd.results.numbers import amount, number

# Below this phase margin in degrees, few control engineers would accept a loop.
_LOW_PHASE = 30.0
_MOST_STATES_NAMED = 4


@dataclass(frozen=True, kw_only=True)
class Stability:
    """The disk margins at the worst input. Over uncertain parameters they are the worst that a search found.

    Attributes
    ----------
    phase, gain
        In degrees, and in dB up and down. Both are zero if the loop is not stable.
    time_constant, time_unit
        That of the slowest pole, in "s", or in "step" for a problem with no dt. Infinite if the loop is not stable.
    input, frequency, parameters
        Where the margins are least. The frequency is in radians per `time_unit`. A parameter that has no effect on the
        margins, such as the setpoint of a linear loop, is left out.
    operating_point
        The plant's state, if the margins hold only there: for a nonlinear, clipped, piecewise or MPC loop.
    left_out
        Why there are no figures, if there are none.
    """

    phase: float | None = None
    gain: float | None = None
    time_constant: float | None = None
    time_unit: str = "s"
    input: str | None = None
    frequency: float | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    operating_point: Mapping[str, float] = field(default_factory=dict)
    left_out: str = ""


def stability_blocks(stability: Stability | None, *, is_required: bool = False) -> Iterator[Block]:
    """Where a margin `is_required`, the problem has said what is enough, and the verdict says whether it is met."""
    if stability is None:
        return
    if stability.phase is None or stability.gain is None or stability.time_constant is None:
        yield Sentence(None, f"Stability margins are left out: {stability.left_out}")
        return
    advice = "To ask for more, give the problem requirements=[StabilityMargin(phase=45)]."
    if stability.frequency is None:
        where = " at its operating point" * bool(stability.operating_point)
        values = f", with {_values(stability.parameters)}" * bool(stability.parameters)
        text = f"The loop has a mode that does not decay{where}{values}." + f" {advice}" * (not is_required)
        yield Sentence(Marked("No stability margin.", "doubtful"), text)
        return
    unit = stability.time_unit
    rows: list[list[Cell]] = [
        ["phase margin", number(stability.phase, "deg", 4)],
        ["gain margin", "±" * math.isfinite(stability.gain) + number(stability.gain, "dB", 4)],
        ["slowest time constant", number(stability.time_constant, "steps" if unit == "step" else unit, 4)],
    ]
    note = f"Disk margins, least at {stability.input!r} and {amount(stability.frequency, f'rad/{unit}', 3)}."
    if stability.parameters:
        note += f" The worst found over the parameters, with {_values(stability.parameters)}."
    if stability.operating_point:
        named = f" ({_values(stability.operating_point)})" * (len(stability.operating_point) <= _MOST_STATES_NAMED)
        note += f" They hold at the operating point only{named}."
    yield Table("Stability", ("", ""), rows, numeric=[1], note=note)
    if stability.phase < _LOW_PHASE and not is_required:
        yield Sentence(Marked(f"The phase margin is under {_LOW_PHASE:g}°.", "doubtful"), advice)


def _values(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value + 0.0:.5g}" for name, value in values.items())
