"""What `compare` returns, and how it is shown."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from casccd.conventional.scenarios import Scenario
from casccd.modeling.parameters import Design
from casccd.problem import Problem, loop_of
from casccd.results.blocks import SCREEN_ROWS, Block, Cell, Displayed, Marked, Table
from casccd.results.certificate import VERDICT_TONES, Certificate, Verdict
from casccd.results.margin import share
from casccd.results.numbers import number, value_text
from casccd.results.solution import Solution

METHODS = {
    "nominal": "Plant and controller are chosen for the scenarios alone.",
    "simultaneous": "The plant is chosen with open-loop inputs on the scenarios, and an LQR gain then closes the loop.",
    "min-max": "Plant and controller are chosen for the worst disturbances from one initial state.",
    "linearised": "The set-based design of the model's linearisation, checked on the model itself.",
    "set-based": "Plant and controller are chosen for every state in R(0) and every disturbance.",
    "baseline": "The set-based problem, solved by SQP with finite differences.",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Entry:
    """One method's design and the checker's certificate for it.

    If the method failed, `message` says why and there is neither. `seconds` includes the check, and `stopped` says
    that the search was cut short. The set-based method and the baseline keep their whole `solution`.
    """

    method: str
    design: Design | None = None
    certificate: Certificate | None = None
    message: str = ""
    seconds: float = 0.0
    stopped: bool = False
    solution: Solution | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Displayed):
    """`entries` maps each method's name to its `Entry`. The conventional designs were made for `scenarios`.

    If Ctrl-C `interrupted` the comparison, the methods that had not begun have no entry.
    """

    entries: Mapping[str, Entry]
    scenarios: tuple[Scenario, ...]
    interrupted: bool = False
    _problem: Problem = field(kw_only=True)

    def __repr__(self) -> str:
        verdicts = (f"{name} {_verdict(entry).text}" for name, entry in self.entries.items())
        return f"<Comparison: {', '.join(verdicts)}>"

    def _blocks(self) -> list[Block]:
        remarks = [[name, _remark(entry)] for name, entry in self.entries.items()]
        return [Table("Methods", ("", ""), remarks), *self._overview()[::-1]]

    def _overview(self) -> list[Block]:
        rows = [
            [
                name,
                _verdict(entry),
                *_findings(entry.certificate),
                _phase(entry.certificate),
                "stopped, " * entry.stopped + f"{entry.seconds:.1f} s",
            ]
            for name, entry in self.entries.items()
        ]
        note = "Costs are those of the tubes. A broken limit or a late return can be cheaper."
        if any(row[3] for row in rows):
            note += " The true cost lies between the proved one and what trajectories reached."
        note += " Ctrl-C ended the comparison early." * self.interrupted
        columns = ("method", "verdict", "cost", "reached", "tightest", "margin", "returns", "phase", "time")
        table = Table("Verdicts", columns, rows, numeric=[2, 3, 5, 6, 7, 8], note=note).compact()
        designs = self._designs()
        return [table, designs] if len(designs.columns) > 1 else [table]

    def _designs(self) -> Table:
        """The variables that fit on a line. The report has the others."""
        variables, found = loop_of(self._problem).design, {n: e.design for n, e in self.entries.items() if e.design}
        shown, room = [], SCREEN_ROWS - 4
        for variable in variables:
            size = 1 if variable.catalogue else variable.lower.size
            if size <= room:
                shown.append(variable)
                room -= size
        columns = ["method", *(f"{each.name} ({each.unit})" if each.unit else each.name for each in shown)]
        rows = [[name, *(value_text(design[each.name], 5) for each in shown)] for name, design in found.items()]
        note = f"{len(variables) - len(shown)} more not shown." if len(shown) < len(variables) else ""
        scalars = [1 + i for i, each in enumerate(shown) if not each.shape]
        return Table("Designs", columns, rows, numeric=scalars, note=note).compact()


def _verdict(entry: Entry) -> Marked:
    if entry.certificate is None:
        return Marked("failed", "doubtful")
    return Marked(entry.certificate.verdict, VERDICT_TONES[entry.certificate.verdict])


def _findings(certificate: Certificate | None) -> list[Cell]:
    """The costs, the limit with the least room or that the counterexample breaks, and the step of the return."""
    if certificate is None:
        return [""] * 5
    run = certificate.counterexample
    room = run.violation if run else min(certificate.margins, key=share, default=None)
    limit = ["", ""] if room is None else [room.name, number(room.margin, room.unit, 3)]
    costs = ["" if cost is None else number(cost) for cost in (certificate.cost, certificate.reached_cost)]
    return [*costs, *limit, f"{certificate.returns_at:,}" if certificate.proof == "return" else ""]


def _phase(certificate: Certificate | None) -> str:
    """The phase margin, where the loop has one."""
    phase = certificate.stability.phase if certificate and certificate.stability else None
    return "" if phase is None else f"{phase:.0f}°"


def _remark(entry: Entry) -> str:
    if entry.certificate is None or (entry.solution and entry.certificate.verdict is not Verdict.SAFE):
        return entry.message
    return f"{entry.message} The checker: {entry.certificate.reason}"
