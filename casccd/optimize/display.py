"""A solution as tables and sentences."""

from collections.abc import Iterator

from casccd.certify.display import SCREEN_ROWS, certificate_blocks, design_table, entries, number, verdict_sentence
from casccd.certify.tables import Block, Marked, Sentence, Table, Tone
from casccd.errors import count
from casccd.modeling.problem import Problem
from casccd.optimize.solution import Price, Solution, Status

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


def solution_tables(solution: Solution, problem: Problem | None = None, most: int = SCREEN_ROWS) -> Iterator[Block]:
    """The design, its certificate but for the verdict, the prices and the other optima."""
    if solution.design:
        yield design_table(solution.design, problem, "Closest design" if solution.status == "infeasible" else "Design")
    yield from certificate_blocks(solution.certificate, problem, most)
    if solution.prices:
        yield _price_table(solution, most)
    if len(solution.optima) > 1:
        yield _optima_table(solution, most)


def solution_blocks(solution: Solution, problem: Problem | None = None) -> list[Block]:
    return [status_sentence(solution), *solution_tables(solution, problem), verdict_sentence(solution.certificate)]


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
            ", ".join(f"{name} = {entries(value, 4)}" for name, value in optimum.design.items() if _is_short(value)),
        ]
        for optimum in solution.optima[:most]
    ]
    note = f"… and {len(solution.optima) - len(rows):,} dearer ones." if len(solution.optima) > len(rows) else ""
    return Table("Distinct optima", ("cost", "starts", "design"), rows, numeric=[0, 1], note=note).compact()


def _is_short(value: object) -> bool:
    return getattr(value, "size", 1) <= SCREEN_ROWS
