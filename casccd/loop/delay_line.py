"""The earlier inputs that a loop keeps, and which of them the plant receives when.

With a delay of n + f samples, 0 < f < 1, step k applies u(k − n − 1) for the share f of the step and u(k − n) for the
rest. So a step has a phase for each distinct f, and within a phase all that the plant receives is constant.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import casadi as ca

# Instants that are this share of a step apart differ by rounding alone, as the ends of delays of 0.4 and 1.4 do.
_SAME = 1e-13


@dataclass(frozen=True, eq=False)
class Phase:
    """From the share `start` of a step to `end`, the entries `stale` of the memory already have their next values."""

    start: float
    end: float
    stale: ca.SX

    def places(self, symbols: ca.SX) -> list[int]:
        """Where `stale` is among these symbols."""
        return list(ca.jacobian_sparsity(self.stale, symbols).T.row()) if self.stale.shape[0] else []


class Span(NamedTuple):
    """A share of a step that lies within the phase of this number."""

    phase: int
    share: float


class DelayLine:
    """`memory` has each entry (lag, input) of `entries`, and then the `last` inputs that only a rate limit needs.

    The oldest entry of a fractional delay stands for what the plant receives and for nothing else, so that a `Phase`
    can move it on early.
    """

    def __init__(self, u: ca.SX, delays: Sequence[float], *, keeps_last: bool) -> None:
        inputs = range(len(delays))
        lengths = [math.ceil(delay) for delay in delays]
        self.entries = [(lag, i) for lag in range(1, max(lengths, default=0) + 1) for i in inputs if lag <= lengths[i]]
        given = {(0, i): u[i] for i in inputs} | {entry: ca.SX.sym("earlier") for entry in self.entries}
        last = {i: ca.SX.sym("last") for i in inputs if keeps_last and delays[i] < 1}
        self.inputs = [*(i for _, i in self.entries), *last]
        """The input that each entry of the memory is an earlier value of."""
        self.memory = _column([*(given[entry] for entry in self.entries), *last.values()])
        self.update = _column([*(given[lag - 1, i] for lag, i in self.entries), *(u[i] for i in last)])
        self.applied = _column([given[lengths[i], i] for i in inputs])
        self.last = _column([last[i] if i in last else given[1, i] for i in inputs if keeps_last])

        fractions = {i: delays[i] % 1 for i in inputs if delays[i] % 1}

        def phase(start: float, end: float) -> Phase:
            arrived = [i for i, fraction in fractions.items() if fraction <= start + _SAME]
            return Phase(start, end, stale=_column([given[lengths[i], i] for i in arrived]))

        instants = [0.0]
        for fraction in sorted(fractions.values()):
            if fraction > instants[-1] + _SAME:
                instants.append(fraction)
        self.phases = tuple(phase(*pair) for pair in pairwise([*instants, 1.0]))

    def phase_at(self, share: float) -> int:
        """The number of the phase at this share of a step. A phase has begun at its start."""
        return sum(phase.start <= share + _SAME for phase in self.phases[1:])

    def spans(self, part: int = 0, parts: int = 1) -> list[Span]:
        """What one of the equal parts of a step consists of, in the order of time."""
        if len(self.phases) == 1:
            return [Span(0, 1 / parts)]
        return self.spans_between(part / parts, (part + 1) / parts)

    def spans_between(self, start: float, end: float) -> list[Span]:
        """The same from one share of a step to another."""
        shares = [round(min(end, phase.end) - max(start, phase.start), 14) for phase in self.phases]
        return [Span(number, share) for number, share in enumerate(shares) if share > _SAME]


def _column(entries: Sequence[ca.SX]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *entries)
