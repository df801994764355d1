"""The adversary's further steps on a loop that switches.

Gradient steps stall where a peak lies on several kinks at once, or at the edge of a jump, and most peaks do. So each
is polished: a linear program gives the best run that takes the same pieces. The runner must observe ζ = (z, w, u, 1).
"""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from casccd.arrays import Array, Indices
from casccd.milp.program import Program, widened
from casccd.milp.sources import Source
from casccd.runs.adversary import Adversary
from casccd.runs.cases import Cases, joined
from casccd.runs.nature import Nature
from casccd.runs.paced_source import PacedSource

RANDOM_RUNS = 64
# Runs in one climb. Polishing does the rest.
_TRIES = 4
# A run ends this share of a guard's range past a law's kink, so that the next LP explores the piece beyond. It ends as
# far short of a mode's boundary, where the map may jump.
_OVERSHOOT = 1e-6
# Steps of all runs that one call polishes: a few tenths of a second.
_MOST_STEPS = 1_200


class Switching(Protocol):
    """A loop as piecewise-affine maps, each with its argument as rows over ζ: those that give u, then the plant."""

    @property
    def switches(self) -> Sequence[tuple[Any, Array]]: ...

    @property
    def update(self) -> Array:
        """The next memory, as rows over ζ."""


def hunt(system: Switching, adversary: Adversary) -> None:
    """Raise all of the adversary's peaks, unless they are very many."""
    scattered = adversary.scattered(RANDOM_RUNS)
    if len(scattered.distinct()) == 1:
        adversary.add(scattered[:1])  # Every set is a point, as in a step response, so this is the only run.
        return
    adversary.add(scattered)
    steps, rows = _peaks_by_priority(adversary)
    if not len(steps):
        return
    most = adversary.runner.batch_size(len(adversary.peaks))
    # A climb from another peak's run often ends on another hill than this peak's own does.
    others = adversary.runs[adversary.random.integers(len(adversary.runs), size=min(most, len(steps)))]
    adversary.climb(steps[:most], rows[:most], others, tries=_TRIES)
    adversary.climb(steps[:most], rows[:most], tries=_TRIES)
    steps, rows = _peaks_by_priority(adversary)
    polished = max(1, np.count_nonzero(np.cumsum(steps + 1) <= _MOST_STEPS))
    _polish(system, adversary, steps[:polished], rows[:polished])


def sources_of(program: Program, nature: Nature) -> list[Source]:
    """Those of the start, of v and of the noise."""
    pace = nature.pace
    v = Source(program, nature.disturbances) if pace is None else PacedSource(program, nature.disturbances, pace)
    return [Source(program, nature.start), v, Source(program, nature.noise)]


def run_at(sources: Sequence[Source], nature: Nature, point: Array) -> Cases:
    """The run at a solution of the program."""
    start, v, noise = (source.picks(point) for source in sources)
    return Cases(np.zeros((1, 0)), nature.first_states(start), v[None], noise[None])


def _peaks_by_priority(adversary: Adversary) -> tuple[Indices, Indices]:
    """The step and the row of every peak: each row's highest first, then the others at random."""
    steps, rows = np.indices(adversary.peaks.shape).reshape(2, -1)
    highest = steps == adversary.peaks.argmax(axis=0)[rows]
    order = np.argsort(adversary.random.random(len(steps)) - highest)
    return steps[order], rows[order]


def _polish(system: Switching, adversary: Adversary, steps: Indices, rows: Indices) -> None:
    program = Program()
    nature = adversary.nature
    sources = sources_of(program, nature)
    drawn = [[sources[0].draw(), nature.memory[:, None]]]
    drawn += [[source.draw() for source in sources[1:]] for _ in range(steps.max() + 1)]
    start, *inflows = (np.vstack([widened(part, program.width) for part in parts]) for parts in drawn)
    table = adversary.runner.run(adversary.holders(steps, rows).over(steps.max())).observed
    forms, guards = _within_pieces(system, table, start, inflows, steps)
    found = []
    for row, form, own_guards in zip(adversary.rows[rows], forms, guards, strict=True):
        goal = row @ form
        cutting = own_guards[own_guards.any(axis=1)]
        if len(cutting) and np.isfinite(cutting).all() and np.isfinite(goal).all():
            point = program.moved(goal, np.zeros(0), cutting)
            if point is not None:
                found.append(run_at(sources, nature, point))
    if found:
        adversary.add(joined(found))


def _within_pieces(
    system: Switching, table: Array, start: Array, inflows: list[Array], steps: Indices
) -> tuple[Array, Array]:
    """For each run of the table, were it to keep its pieces: the forms of ζ at its step, and of its guards until then.

    A guard that cannot fail is a row of zeros.
    """
    *laws, plant = system.switches
    order = len(start)
    forms = np.zeros((len(steps), table.shape[2], start.shape[1]))
    forms[:, :order] = start
    forms[:, -1, 0] = 1.0
    at_own_step = np.zeros(forms.shape)
    guards = []
    for step, inflow in enumerate(inflows):
        filled = order + len(inflow)
        forms[:, order:filled] = inflow
        for law, rows in laws:
            u, excess = _one_switch(law, table[step] @ rows.T, rows @ forms, overshoot=_OVERSHOOT)
            forms[:, filled : filled + u.shape[1]] = u
            filled += u.shape[1]
            guards.append(np.where((step <= steps)[:, None, None], excess, 0.0))
        at_own_step[steps == step] = forms[steps == step]
        x, excess = _one_switch(plant[0], table[step] @ plant[1].T, plant[1] @ forms, overshoot=-_OVERSHOOT)
        guards.append(np.where((step < steps)[:, None, None], excess, 0.0))
        forms[:, :order] = np.concatenate([x, system.update @ forms], axis=1)
    return at_own_step, np.concatenate(guards, axis=1)


def _one_switch(switch: Any, arguments: Array, forms: Array, *, overshoot: float) -> tuple[Array, Array]:
    """In the piece that each run's argument is in: the forms of the value, and of the excess over each guard."""
    values, slopes = switch.local(arguments)
    moves = forms.copy()
    moves[..., 0] -= arguments
    value = slopes @ moves
    value[..., 0] += values
    H, f = switch.guards(arguments)
    excess = H @ forms
    spans = np.abs(excess[..., 1:]).sum(axis=2)
    excess[..., 0] -= f + overshoot * spans
    return value, np.where((excess[..., 0] + spans > 0)[..., None], excess, 0.0)
