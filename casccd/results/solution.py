"""What `solve` returns, and what it reports on the way."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from casccd.errors import count
from casccd.loop.closed_loop import Loop
from casccd.modeling.parameters import Design
from casccd.results.blocks import SCREEN_ROWS, Block, Displayed, Marked, Sentence, Table, Tone
from casccd.results.certificate import Certificate, certificate_blocks, verdict_sentence
from casccd.results.design import design_table
from casccd.results.numbers import number, value_text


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


@dataclass(frozen=True)
class RunnerUp:
    """A certified design with other choices or parts than the best. `changed` names those."""

    cost: float
    design: Design
    changed: tuple[str, ...]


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
        `method`, `seconds`, `iterations`, `starts` and `seed`. With choices or parts, also how many `combinations`
        there are, how many `searches` were run, and the `relaxed_cost` if values between the rows could be had.
    runners_up
        The next best combinations of choices and parts, cheapest first.
    """

    status: Status
    message: str
    design: Design
    cost: float
    certificate: Certificate
    prices: tuple[Price, ...] = ()
    optima: tuple[Optimum, ...] = ()
    stats: Mapping[str, Any] = field(default_factory=dict)
    runners_up: tuple[RunnerUp, ...] = ()

    def __repr__(self) -> str:
        return f"<Solution: {self.status}, cost={self.cost:.8g}, verdict={self.certificate.verdict}>"

    def _blocks(self) -> list[Block]:

        return solution_blocks(self)


@dataclass(frozen=True)
class Progress:
    """One iteration. `violation` is the largest excess over a limit, as a share of that limit, in the search's tube."""

    phase: str
    iteration: int
    seconds: float
    cost: float
    violation: float


_LEADS: dict[Status, tuple[str, Tone]] = {
    Status.SOLVED: ("Solved.", "good"),
    Status.INFEASIBLE: ("Infeasible.", "bad"),
    Status.STOPPED: ("Stopped.", "doubtful"),
}


def status_sentence(solution: Solution) -> Sentence:
    stats, effort = solution.stats, ""
    if "iterations" in stats and "seconds" in stats:
        effort = f" ({count(int(stats['iterations']), 'iteration')}, {stats['seconds']:.2f} s)"
    return Sentence(Marked(*_LEADS[solution.status]), solution.message + effort)


def solution_tables(solution: Solution, loop: Loop | None = None, most: int = SCREEN_ROWS) -> Iterator[Block]:
    """The design, its certificate but for the verdict, the prices, the other optima and the runners-up."""
    if solution.design:
        yield design_table(solution.design, loop, "Closest design" if solution.status == "infeasible" else "Design")
    yield from certificate_blocks(solution.certificate, loop, most)
    if solution.prices:
        yield _price_table(solution, most)
    if len(solution.optima) > 1:
        yield _optima_table(solution, most)
    if solution.runners_up:
        yield _runners_up_table(solution)


def solution_blocks(solution: Solution, loop: Loop | None = None) -> list[Block]:
    return [status_sentence(solution), *solution_tables(solution, loop), verdict_sentence(solution.certificate)]


def _price_table(solution: Solution, most: int) -> Table:
    """The dearest first, by what loosening each by the same share of its bound would save."""
    certificate = solution.certificate

    def worth(price: Price) -> float:
        margins = certificate.return_margins if price.kind == "return" else certificate.margins
        sides = (room for room in margins if room.name == price.name and price.side in (room.side, "both"))
        return price.saving * next((abs(room.bound) for room in sides), 0.0)

    prices = sorted(solution.prices, key=worth, reverse=True)
    rows = [
        [
            f"return of {price.name}" if price.kind == "return" else price.name,
            "both sides" if price.side == "both" else price.side,
            f"{number(price.saving, digits=4)} per {price.unit or 'unit'}",
            number(worth(price) / 100, digits=3) if worth(price) else "",
        ]
        for price in prices[:most]
    ]
    note = f"… and {len(prices) - len(rows):,} cheaper ones." if len(prices) > len(rows) else ""
    return Table("Active limits", ("", "", "loosening saves", "per 1%"), rows, numeric=[2, 3], note=note).compact()


def _optima_table(solution: Solution, most: int) -> Table:
    rows = [
        [
            number(optimum.cost),
            f"{optimum.starts:,}",
            ", ".join(f"{name} = {value_text(value, 4)}" for name, value in optimum.design.items() if _is_short(value)),
        ]
        for optimum in solution.optima[:most]
    ]
    note = f"… and {len(solution.optima) - len(rows):,} dearer ones." if len(solution.optima) > len(rows) else ""
    return Table("Distinct optima", ("cost", "starts", "design"), rows, numeric=[0, 1], note=note).compact()


def _runners_up_table(solution: Solution) -> Table:
    rows = [
        [
            number(other.cost),
            f"{(other.cost - solution.cost) / abs(solution.cost):+.2%}" if solution.cost else "",
            ", ".join(f"{name} = {value_text(other.design.get(name, ''), None)}" for name in other.changed),
        ]
        for other in solution.runners_up
    ]
    stats, note = solution.stats, "Each is certified, with the other variables chosen anew."
    if "combinations" in stats and "searches" in stats:
        note += f" {stats['searches']:,} searches were run for {stats['combinations']:,} combinations."
    if "relaxed_cost" in stats:
        note += f" Values between the rows would cost {number(stats['relaxed_cost'])}."
    return Table("Runners-up", ("cost", "", "with"), rows, numeric=[0, 1], note=note).compact()


def _is_short(value: object) -> bool:
    return getattr(value, "size", 1) <= SCREEN_ROWS
