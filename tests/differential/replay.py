"""Findings about the checker's own runs: its counterexamples, and `simulate`."""

import numpy as np

import casccd as cc
from tests.differential.adversary import Adversary
from tests.differential.claims import TOLERANCE, covered, peak
from tests.differential.simulator import Choices

# Two integrators, or two QP solvers, agree to this share of the largest signal so far.
AGREEMENT = 1e-6
# A state this near a boundary may be given to either mode.
SLACKS = (1e-9, 0, 1e-7, -1e-7, 3e-9, 3e-10)
# A flat ellipsoid's shape matrix fixes its width only to the square root of the rounding error.
ADMISSIBLE = 1e-7


def check_simulate(simulator, problem, design):
    loop = simulator.loop
    adversary = Adversary(simulator, loop.horizon + 1)
    vertices = adversary.random_runs()
    choices = adversary.choices(adversary.center + 0.9 * (vertices[1:2] - adversary.center))
    z = simulator.run(choices)
    if not np.abs(z).max() < 1e3:
        return
    steps, substeps, width = choices.disturbances.shape[1:]
    trajectory = cc.simulate(
        problem,
        design,
        choices.start[0] * loop.units[loop.sizes.x],
        choices.disturbances.reshape(steps * substeps, width) * loop.disturbance_units,
        noise=None if loop.noise.kind == "absent" else choices.noise[0] * loop.units[loop.controller.measures],
        parameters={f"theta{i}": value for i, value in enumerate(choices.parameters[0])},
        substeps=substeps,
    )
    gap = disagreement(loop, trajectory, z)
    if not gap <= AGREEMENT:
        yield f"simulate: it differs from the simulator by {gap:.3g}"


def check_counterexample(simulator, trajectory):
    loop = simulator.loop
    if trajectory is None:
        yield "false unsafe: there is no counterexample"
        return
    choices = choices_of(loop, trajectory)
    parts = {
        "start": (loop.start, choices.start),
        "parameters": (loop.parameters, choices.parameters),
        "disturbance": (loop.disturbance, np.concatenate(choices.disturbances[0])),
        "noise": (loop.noise, choices.noise[0]),
    }
    for name, (shape, points) in parts.items():
        if not shape.excess(points) <= ADMISSIBLE:
            yield f"false unsafe: the counterexample's {name} is {shape.excess(points):.3g} outside its set"
    if not loop.between_samples and np.ptp(choices.disturbances, axis=2).any():
        yield "false unsafe: the counterexample's disturbance changes within a step"
    if loop.rates is not None:
        excess = loop.rates.excess(loop.disturbance, parts["disturbance"][1], trajectory.substeps)
        if not excess <= ADMISSIBLE:
            yield f"false unsafe: the counterexample's disturbance changes by {excess:.3g} more than its rate allows"
    replays = [simulator.run(choices, slack=slack) for slack in SLACKS[: None if len(loop.plant.modes) > 1 else 1]]
    z = min(replays, key=lambda replay: disagreement(loop, trajectory, replay))
    gap = disagreement(loop, trajectory, z)
    if not gap <= AGREEMENT:
        yield f"simulate: the counterexample differs from the simulator by {gap:.3g}"
    if not any(breaks(loop, limit, z, len(trajectory.inputs), trajectory.substeps) for limit in loop.limits):
        yield "false unsafe: the counterexample breaks no limit"


def choices_of(loop, trajectory):
    """The trajectory's choices, filled up to whole steps and one more, so that its last state starts a substep."""
    substeps, rows = trajectory.substeps, len(trajectory.inputs)
    steps = rows // substeps + 1
    v = np.tile(loop.disturbance.center, (steps * substeps, 1))
    v[:rows] = trajectory.disturbances / loop.disturbance_units
    if rows:
        v[rows:] = v[rows - 1]
    noise = np.tile(loop.noise.center, (steps, 1))
    if loop.noise.kind != "absent" and rows:
        noise[: len(trajectory.noise)] = trajectory.noise / loop.units[loop.controller.measures]
    parameters = [trajectory.parameters[f"theta{i}"] for i in range(loop.parameters.dim)]
    start = trajectory.states[:1] / loop.units[loop.sizes.x]
    return Choices(start, np.array([parameters]), v.reshape(1, steps, substeps, v.shape[1]), noise[None])


def disagreement(loop, trajectory, z):
    """The largest gap between the trajectory and the run z, as a share of the largest signal so far."""
    sizes = loop.sizes
    ours = np.vstack([*z[0, :, :-1], z[0, -1, -1]])
    scale = np.fmax.accumulate(np.fmax(1, np.fmax.reduce(np.abs(ours), axis=1)))
    gaps = []
    for theirs, signals in ((trajectory.states, sizes.x), (trajectory.inputs, sizes.u), (trajectory.outputs, sizes.y)):
        rows = len(theirs)
        gap = np.abs(theirs / loop.units[signals] - ours[:rows, signals]) / scale[:rows, None]
        both_undefined = np.isnan(theirs) & np.isnan(ours[:rows, signals])
        gaps.append(np.where(both_undefined, 0.0, gap).max(initial=0))
    return np.max(gaps)


def breaks(loop, limit, z, rows, substeps):
    """Whether the first `rows` substeps of the run reach the limit where it must hold, to within rounding."""
    steps, points = z.shape[1:3]
    mask = covered(loop, limit.row[None], steps, points, loop.invariance != "none")[..., 0]
    instants = substeps * np.arange(steps)[:, None] + np.arange(points)
    on_states = not limit.row[loop.sizes.states :].any()
    mask &= (instants < rows) | (instants == rows) & (on_states | (np.arange(points) > 0))
    found = peak(z, limit.row, mask)
    return found.value > limit.bound - TOLERANCE / 100 * found.scale
