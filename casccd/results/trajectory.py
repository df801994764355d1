"""One run of a closed loop."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from casccd.arrays import Array
from casccd.errors import count
from casccd.loop.closed_loop import Loop
from casccd.results.blocks import SCREEN_ROWS, Block, Displayed, Marked, Sentence, Table
from casccd.results.margin import Margin, excess_sentence
from casccd.results.numbers import entries, number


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
        return [run_sentence(self), cause_table("Run", self)]


def run_sentence(run: Trajectory) -> Sentence:
    if run.violation is not None:
        return Sentence(Marked("Limit broken.", "bad"), f"{excess_sentence(run.violation)}.")
    if not (np.isfinite(run.states).all() and np.isfinite(run.inputs).all()):
        return Sentence(Marked("Overflow.", "doubtful"), "The run overflowed or left the model's domain.")
    samples = count(-(-len(run.inputs) // run.substeps), "step")
    return Sentence(Marked("Within limits.", "good"), f"This run of {samples} breaks no limit. One run is not a proof.")


def cause_table(title: str, run: Trajectory, loop: Loop | None = None) -> Table:
    """What a run starts from, and what drives it."""
    start = entries(run.states[0])
    if loop is not None:
        plant = loop.plant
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


def _sequence(table: Array, most: int = 6) -> str:
    """'0.2 ×5, then -0.2 ×3', from one row for each step."""
    starts = np.flatnonzero(np.append(True, (table[1:] != table[:-1]).any(axis=1)))
    lengths = np.diff(starts, append=len(table))
    runs = [
        entries(table[start].squeeze(), 4) + (f" ×{length}" if length > 1 else "")
        for start, length in zip(starts[:most], lengths, strict=False)
    ]
    return ", then ".join(runs) + (f", … ({len(table):,} values in all)" if len(starts) > most else "")
