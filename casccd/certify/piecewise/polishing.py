"""The best run that takes the same pieces as a given one, by an LP.

Gradient steps stall where a peak lies on several kinks at once, or at the edge of a jump, and most peaks do.
"""

import numpy as np

from casccd.arrays import Array, Indices
from casccd.certify.piecewise.adversary import Adversary, Runs
from casccd.certify.piecewise.program import Program, widened
from casccd.certify.piecewise.sources import Source, run_at
from casccd.certify.piecewise.system import System

# A run ends this share of a guard's range past a law's kink, so that the next LP explores the piece beyond. It ends as
# far short of a mode's boundary, where the map may jump.
_OVERSHOOT = 1e-6
# Steps of all runs that one call polishes: a few tenths of a second.
_MOST_STEPS = 1_200


def polish(system: System, adversary: Adversary) -> None:
    """Give the adversary the polished runs of its peaks, as far as the budget goes."""
    steps, aims = adversary.entries(len(adversary.aims) * (adversary.steps + 1))
    kept = (np.cumsum(steps + 1) <= _MOST_STEPS) | (np.arange(len(steps)) == 0)
    steps, aims = steps[kept], aims[kept]
    if not len(steps):
        return
    program = Program()
    sources = [Source(program, part) for part in (adversary.start, *system.inflows)]
    drawn = [[sources[0].draw(), adversary.memory[:, None]]]
    drawn += [[source.draw() for source in sources[1:]] for _ in range(steps.max() + 1)]
    start, *inflows = (np.vstack([widened(part, program.width) for part in parts]) for parts in drawn)
    found = []
    for goal, guards in zip(*_cells(system, adversary, start, inflows, steps, aims), strict=True):
        if np.isfinite(guards).all() and np.isfinite(goal).all() and len(guards):
            point = program.moved(goal, np.zeros(0), guards)
            found += [] if point is None else [run_at(sources, adversary.memory, point)]
    if found:
        adversary.add(Runs.joined(found))


def _cells(
    system: System, adversary: Adversary, start: Array, inflows: list[Array], steps: Indices, aims: Indices
) -> tuple[Array, list[Array]]:
    """For each peak's run, the form of its aim and those of the guards that could fail, all in its own pieces."""
    table = adversary.simulate(adversary.best(steps, aims))[0]
    one, order, switches = np.eye(1, start.shape[1]), system.order, system.switches
    forms = np.zeros((len(steps), table.shape[2], start.shape[1]))
    forms[:, :order], forms[:, -1] = start, one
    goals, guards = np.zeros((len(steps), start.shape[1])), []
    for k, inflow in enumerate(inflows):
        forms[:, order : (filled := order + len(inflow))] = inflow
        for switch, rows in switches:
            argument, (H, f) = rows @ forms, switch.guards(table[k] @ rows.T)
            value, slope = switch.local(table[k] @ rows.T)
            value = slope @ (argument - (table[k] @ rows.T)[:, :, None] * one) + value[:, :, None] * one
            excess, is_plant = H @ argument - f[:, :, None] * one, switch is system.plant
            range_ = np.abs(excess[:, :, 1:]).sum(axis=2)
            excess[:, :, 0] += _OVERSHOOT * range_ * (1 if is_plant else -1)
            guards.append(excess * ((excess[:, :, 0] + range_ > 0) & (k + is_plant <= steps)[:, None])[:, :, None])
            if not is_plant:
                forms[:, filled : (filled := filled + value.shape[1])] = value
        goals[steps == k] = (adversary.aims[aims][:, None] @ forms)[steps == k, 0]
        forms[:, :order] = np.concatenate([value, system.update @ forms], axis=1)
    return goals, [rows[rows.any(axis=1)] for rows in np.concatenate(guards, axis=1)]
