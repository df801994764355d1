"""What the checker returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal

from casccd.arrays import Array
from casccd.certify.tables import Block, Displayed


class Verdict(StrEnum):
    SAFE = "safe"
    """Proved."""
    UNSAFE = "unsafe"
    """A counterexample exists."""
    UNKNOWN = "unknown"
    """Neither."""


Proof = Literal["return", "tail", "horizon"]


@dataclass(frozen=True)
class Margin:
    """The room left at one side of one limit, where there is least, in the signal's own units.

    `margin` is `bound − value` for the upper side and `value − bound` for the lower: negative means over the limit.
    `step` is None for a constraint on the design alone, and for a bound on all steps past those computed. `time` is
    set where the value belongs to an instant. `reached`, where the tube is an enclosure, is the nearest that any
    trajectory was found to come.
    """

    name: str
    side: str
    step: int | None
    bound: float
    value: float
    margin: float
    unit: str = ""
    time: float | None = None
    reached: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Displayed):
    """One run of the closed loop. Time is the first axis.

    `time` and `states` have one row more than the others, whose rows hold from one time to the next. `inputs` is what
    the controller gives; a delayed plant receives it later. Each sample takes `substeps` rows, except in `noise`.
    `violation` is the limit that the run breaks by the largest share, or None.
    """

    time: Array
    states: Array
    inputs: Array
    disturbances: Array
    outputs: Array
    noise: Array
    parameters: Mapping[str, float] = field(default_factory=dict)
    substeps: int = 1
    violation: Margin | None = None

    def __repr__(self) -> str:
        broken = "" if self.violation is None else f", breaks {self.violation.name!r} at step {self.violation.step}"
        return f"<Trajectory: states of shape {self.states.shape}{broken}>"

    def _blocks(self) -> list[Block]:
        from casccd.certify.display import cause_table, run_sentence

        return [run_sentence(self), cause_table("Run", self)]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Certificate(Displayed):
    """The checker's answer for one design.

    Attributes
    ----------
    verdict, reason
        "safe" (proved), "unsafe" (there is a counterexample) or "unknown", and a sentence on why.
    cost, cost_terms
        The cost over the proved tube, and its parts: design, terminal, running and control.
    reached_cost
        Where the tube is an enclosure, the cost over trajectories that were found: a floor for the true cost.
    margins
        Each side of each limit and constraint.
    returns_at, return_margins
        The first step from the horizon on at which the tube lies in R(0), and the room in R(0) at the horizon.
    proof
        For "safe": "return" or "tail" cover all time; "horizon" covers steps 0 … `horizon` only.
    covers
        "samples" or "all instants".
    rigorous
        Whether rounding errors were bounded too.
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

    def __repr__(self) -> str:
        return f"<Certificate: {self.verdict}, cost={self.cost:.8g}. {self.reason}>"

    def _blocks(self) -> list[Block]:
        from casccd.certify.display import certificate_blocks, verdict_sentence

        return [verdict_sentence(self), *certificate_blocks(self)]
