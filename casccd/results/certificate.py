"""What the checker returns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal

import numpy as np

from casccd.loop.closed_loop import Loop
from casccd.modeling.requirements import GAIN_MARGIN, PHASE_MARGIN
from casccd.results.blocks import SCREEN_ROWS, Block, Cell, Displayed, Marked, Sentence, Table, Tone
from casccd.results.margin import Margin, margin_table
from casccd.results.numbers import number
from casccd.results.stability import Stability, stability_blocks
from casccd.results.trajectory import Trajectory, cause_table


class Verdict(StrEnum):
    SAFE = "safe"
    """Proved."""
    UNSAFE = "unsafe"
    """A counterexample exists."""
    UNKNOWN = "unknown"
    """Neither."""


Proof = Literal["return", "tail", "horizon"]
VERDICT_TONES: dict[Verdict, Tone] = {Verdict.SAFE: "good", Verdict.UNSAFE: "bad", Verdict.UNKNOWN: "doubtful"}


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Certificate(Displayed):
    """The checker's answer for one design.

    Attributes
    ----------
    verdict, reason
        "safe" (proved), "unsafe" (there is a counterexample) or "unknown", and a sentence on why.
    cost, cost_terms
        The cost, and its parts: design, terminal, running and control. Where the tube is an enclosure, a proved bound.
    reached_cost
        Where the tube is an enclosure, the cost of the boxes around the trajectories that were found.
    margins
        Each side of each limit and constraint, and each margin that a `StabilityMargin` asks for.
    returns_at, return_margins
        A step from the horizon on at which the whole tube lies in R(0), and the room in R(0) at the horizon.
    proof
        For "safe": "return" or "tail" cover all time; "horizon" covers steps 0 … `horizon` only.
    covers
        "samples" or "all instants".
    rigorous
        Whether rounding errors were bounded too.
    stability
        The phase margin, the gain margin and the slowest time constant. None without a controller.
    """

    verdict: Verdict
    reason: str
    cost: float
    horizon: int
    covers: Literal["samples", "all instants"]
    cost_terms: Mapping[str, float] = field(default_factory=dict)
    reached_cost: float | None = None
    margins: tuple[Margin, ...] = ()
    return_margins: tuple[Margin, ...] = ()
    returns_at: int | None = None
    proof: Proof | None = None
    counterexample: Trajectory | None = None
    rigorous: bool = False
    stability: Stability | None = None

    def __repr__(self) -> str:
        return f"<Certificate: {self.verdict}, cost={self.cost:.8g}. {self.reason}>"

    def _blocks(self) -> list[Block]:

        return [verdict_sentence(self), *certificate_blocks(self)]


def verdict_sentence(certificate: Certificate) -> Sentence:
    lead = Marked(f"{certificate.verdict.capitalize()}.", VERDICT_TONES[certificate.verdict])
    return Sentence(lead, certificate.reason)


def cost_table(certificate: Certificate) -> Table:
    rows: list[list[Cell]] = [[term, number(value)] for term, value in certificate.cost_terms.items() if value]
    rows.append([Marked("total", "plain"), number(certificate.cost)])
    note, reached = "", certificate.reached_cost
    if reached is not None and np.isfinite(reached):
        rows.append(["reached", number(reached)])
        note = "The total is a proved bound. The reached cost is that of the worst trajectories found."
        if reached > 0 and np.isfinite(certificate.cost):
            rows.append(["gap", f"{max(certificate.cost / reached - 1, 0):.1%}"])
    return Table("Cost", ("", ""), rows, numeric=[1], note=note)


def limit_blocks(certificate: Certificate, loop: Loop | None = None, most: int = SCREEN_ROWS) -> Iterator[Block]:
    """The margins, and those of the return. A screen shows the latter only where they explain the verdict."""
    if certificate.margins:
        yield margin_table("Limits", certificate.margins, most)
    returning = certificate.return_margins if _return_matters(certificate, loop) else ()
    if most <= SCREEN_ROWS:
        explains = certificate.proof != "tail" and certificate.verdict is not Verdict.UNSAFE
        returning = tuple(room for room in returning if explains and room.margin < 0)
    if returning:
        yield margin_table(f"Return to R(0) at step {certificate.horizon:,}", returning, most)


def _return_matters(certificate: Certificate, loop: Loop | None) -> bool:
    """Whether the problem asks for a return, or the proof uses one.

    A certificate alone does not say what was asked. But no return would mend a missed constraint or stability margin.
    """
    if loop is not None:
        return loop.invariance == "return" or certificate.proof == "return"
    return not any(room.step is None and room.margin < 0 for room in certificate.margins)


def certificate_blocks(certificate: Certificate, loop: Loop | None = None, most: int = SCREEN_ROWS) -> Iterator[Block]:
    """All but the verdict, which callers put first or last."""
    if any(certificate.cost_terms.values()):
        yield cost_table(certificate)
    yield from limit_blocks(certificate, loop, most)
    is_required = any(room.name in (PHASE_MARGIN, GAIN_MARGIN) for room in certificate.margins)
    yield from stability_blocks(certificate.stability, is_required=is_required)
    if certificate.counterexample is not None:
        yield cause_table("Counterexample", certificate.counterexample, loop)
