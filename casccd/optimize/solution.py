"""What `solve` returns, and what it reports on the way."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from casccd.certify.certificate import Certificate
from casccd.certify.tables import Block, Displayed
from casccd.modeling.parameters import Design


class Status(StrEnum):
    SOLVED = "solved"
    """The checker found every constraint met, with no tolerance."""
    INFEASIBLE = "infeasible"
    """No design was found. That is not a proof that there is none."""
    STOPPED = "stopped"
    """The time limit or Ctrl-C ended the search."""


@dataclass(frozen=True)
class Price:
    """What the cost would fall by if an active limit were loosened by one `unit`, at first order.

    `kind` is "limit", "return" (a face of R(0) at the horizon) or "constraint". `side` is "upper", "lower", or "both"
    where the two sides are mirror images and move together.
    """

    name: str
    side: str
    kind: str
    saving: float
    unit: str = ""


@dataclass(frozen=True)
class Optimum:
    """A certified local optimum, and how many starts ended there."""

    cost: float
    design: Design
    starts: int


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Solution(Displayed):
    """The result of a search.

    Attributes
    ----------
    status, message
        "solved", "infeasible" (none found) or "stopped", and a sentence or two on why.
    design, cost, certificate
        The best certified design. If none was certified, the closest one, whose certificate says what fails.
    prices
        One for each active limit.
    optima
        The distinct optima of all starts, cheapest first.
    stats
        `method`, `seconds`, `iterations`, `starts` and `seed`.
    """

    status: Status
    message: str
    design: Design
    cost: float
    certificate: Certificate
    prices: tuple[Price, ...] = ()
    optima: tuple[Optimum, ...] = ()
    stats: Mapping[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<Solution: {self.status}, cost={self.cost:.8g}, verdict={self.certificate.verdict}>"

    def _blocks(self) -> list[Block]:
        from casccd.optimize.display import solution_blocks

        return solution_blocks(self)


@dataclass(frozen=True)
class Progress:
    """One iteration. `violation` is the largest excess over a limit, as a share of that limit, in the search's tube."""

    phase: str
    iteration: int
    seconds: float
    cost: float
    violation: float
