"""A design, a certificate and a trajectory as tables and sentences."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from casccd.arrays import Array
from casccd.certify.certificate import Certificate, Margin, Trajectory, Verdict
from casccd.certify.margins import amount, excess_sentence
from casccd.certify.tables import Block, Cell, Marked, Sentence, Table, Tone
from casccd.errors import count
from casccd.modeling.problem import Problem

VERDICT_TONES: dict[Verdict, Tone] = {Verdict.SAFE: "good", Verdict.UNSAFE: "bad", Verdict.UNKNOWN: "doubtful"}
# Rows of a table that fit on a screen beside the rest of a summary.
SCREEN_ROWS = 12
# A value within this share of its range from a bound is on it, as far as an interior-point method can tell.
_ON_BOUND = 1e-5
# Numbers up to this many digits long are written out, with no exponent.
_PLAIN_DIGITS = 10


def number(value: float, unit: str = "", digits: int = 7) -> str:
    """'55,402.29 N', 'unbounded' or 'undefined'."""
    if np.isfinite(value):
        return amount(value + 0.0, unit, digits)
    return "undefined" if np.isnan(value) else "unbounded"


def entries(values: Any, digits: int | None = 7) -> str:
    """'[1.5, -2]'. With no `digits`, each entry reads back exactly."""
    shown = (
        repr(float(entry)).removesuffix(".0") if digits is None else f"{_rounded(entry, digits):.{_PLAIN_DIGITS}g}"
        for entry in np.ravel(values)
    )
    return f"[{', '.join(shown)}]" if np.ndim(values) else next(shown)


def design_table(
    design: Mapping[str, Any], problem: Problem | None = None, title: str = "Design", digits: int | None = 7
) -> Table:
    """One row for each scalar, and for each row of a matrix. The problem adds units, and which bounds are reached."""
    variables = {} if problem is None else {variable.name: variable for variable in problem._loop.design}
    rows: list[list[Cell]] = []
    for name, given in design.items():
        variable, value = variables.get(name), np.asarray(given, dtype=float)
        unit, remark = "", ""
        if variable is not None:
            value, unit = value.reshape(variable.shape), variable.unit
            if not value.shape and (span := variable.upper - variable.lower) > 0:
                ends = {", at its lower bound": variable.lower, ", at its upper bound": variable.upper}
                remark = next((words for words, end in ends.items() if abs(value - end) <= _ON_BOUND * span), "")
        if value.ndim == 2 and min(value.shape) > 1:
            rows += [[f"{name}[{i}]", f"{entries(row, digits)} {unit}".rstrip()] for i, row in enumerate(value)]
        else:
            rows.append([name, f"{entries(value, digits)} {unit}".rstrip() + remark])
    return Table(title, ("", ""), rows)


def verdict_sentence(certificate: Certificate) -> Sentence:
    rounding = " Rounding errors are bounded too." if certificate.rigorous and certificate.proof else ""
    lead = Marked(f"{certificate.verdict.capitalize()}.", VERDICT_TONES[certificate.verdict])
    return Sentence(lead, certificate.reason + rounding)


def cost_table(certificate: Certificate) -> Table:
    rows: list[list[Cell]] = [[term, number(value)] for term, value in certificate.cost_terms.items() if value]
    rows.append([Marked("total", "plain"), number(certificate.cost)])
    note, reached = "", certificate.reached_cost
    if reached is not None and np.isfinite(reached):
        rows.append(["reached", number(reached)])
        note = "The true cost lies between what trajectories reached and the total, which is proved."
        if reached > 0 and np.isfinite(certificate.cost):
            rows.append(["gap", f"{max(certificate.cost / reached - 1, 0):.1%}"])
    return Table("Cost", ("", ""), rows, numeric=[1], note=note)


def share(room: Margin) -> float:
    """The margin as a share of the limit's size."""
    size = abs(room.bound) or abs(room.value)
    return room.margin / size if 0 < size < np.inf else room.margin


def margin_table(title: str, margins: Sequence[Margin], most: int = SCREEN_ROWS) -> Table:
    """The tightest first. The two sides of a limit share a row where they are mirror images."""
    rows: list[list[Cell]] = []
    for room, mirrored in sorted(_unmirrored(margins), key=lambda pair: share(pair[0])):
        sign = "±" if mirrored else ""
        relation = "within ±" if mirrored else "≤ " if room.side == "upper" else "≥ "
        left = number(room.margin, room.unit, 3)
        rows.append(
            [
                room.name,
                relation + number(room.bound, room.unit),
                sign + number(room.value, room.unit),
                "" if room.reached is None else sign + number(room.reached, room.unit),
                left if room.margin >= 0 else Marked(left, "bad"),
                "" if room.step is None else f"{room.step:,}",
            ]
        )
    hidden = len(rows[most:])
    note = f"… and {hidden:,} with more room." if hidden else ""
    worst = "proved" if any(room.reached is not None for room in margins) else "worst"
    columns = ("", "limit", worst, "reached", "margin", "step")
    return Table(title, columns, rows[:most], numeric=range(2, 6), note=note).compact()


def limit_blocks(certificate: Certificate, most: int = SCREEN_ROWS) -> Iterator[Block]:
    """The margins, and those of the return. A screen shows the latter only where they explain the verdict."""
    if certificate.margins:
        yield margin_table("Limits", certificate.margins, most)
    returning = certificate.return_margins
    if most <= SCREEN_ROWS:
        matters = certificate.proof != "tail" and certificate.verdict is not Verdict.UNSAFE
        returning = tuple(room for room in returning if matters and room.margin < 0)
    if returning:
        yield margin_table(f"Return to R(0) at step {certificate.horizon:,}", returning, most)


def cause_table(title: str, run: Trajectory, problem: Problem | None = None) -> Table:
    """What a run starts from, and what drives it."""
    start = entries(run.states[0])
    if problem is not None:
        plant = problem.plant
        start = ", ".join(
            f"{name} = {number(value, plant.units.get(name, ''))}"
            for name, value in zip(plant.states[:SCREEN_ROWS], run.states[0], strict=False)
        ) + (", …" if len(plant.states) > SCREEN_ROWS else "")
    rows = [["start", start], *([name, number(value)] for name, value in run.parameters.items())]
    if run.disturbances.size:
        rows.append(["disturbance", _sequence(run.disturbances)])
    if run.noise.size:
        rows.append(["noise", _sequence(run.noise)])
    return Table(title, ("", ""), rows)


def certificate_blocks(
    certificate: Certificate, problem: Problem | None = None, most: int = SCREEN_ROWS
) -> Iterator[Block]:
    """All but the verdict, which callers put first or last."""
    if any(certificate.cost_terms.values()):
        yield cost_table(certificate)
    yield from limit_blocks(certificate, most)
    if certificate.counterexample is not None:
        yield cause_table("Counterexample", certificate.counterexample, problem)


def run_sentence(run: Trajectory) -> Sentence:
    if run.violation is not None:
        return Sentence(Marked("Limit broken.", "bad"), f"{excess_sentence(run.violation)}.")
    if not (np.isfinite(run.states).all() and np.isfinite(run.inputs).all()):
        return Sentence(Marked("Overflow.", "doubtful"), "The run overflowed or left the model's domain.")
    samples = count(-(-len(run.inputs) // run.substeps), "step")
    return Sentence(Marked("Within limits.", "good"), f"This run of {samples} breaks no limit. One run is not a proof.")


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}") + 0.0


def _unmirrored(margins: Sequence[Margin]) -> Iterator[tuple[Margin, bool]]:
    """Each margin, less the lower sides that only repeat an upper one, and whether it stands for both."""

    def key(room: Margin) -> tuple[Any, ...]:
        sign = 1.0 if room.side == "upper" else -1.0
        reached = None if room.reached is None else number(sign * room.reached)
        return room.name, room.step, sign * room.bound, number(sign * room.value), reached, room.margin >= 0

    uppers, lowers = (
        {key(room) for room in margins if room.side == side and room.bound and room.value * room.bound >= 0}
        for side in ("upper", "lower")
    )
    for room in margins:
        mirrored = key(room) in uppers and key(room) in lowers
        if room.side == "upper" or not mirrored:
            yield room, mirrored


def _sequence(table: Array, most: int = 6) -> str:
    """'0.2 ×5, then -0.2 ×3', from one row for each step."""
    starts = np.flatnonzero(np.append(True, (table[1:] != table[:-1]).any(axis=1)))
    lengths = np.diff(starts, append=len(table))
    runs = [
        entries(table[start].squeeze(), 4) + (f" ×{length}" if length > 1 else "")
        for start, length in zip(starts[:most], lengths, strict=False)
    ]
    return ", then ".join(runs) + (f", … ({len(table):,} values in all)" if len(starts) > most else "")
