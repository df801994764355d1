"""`simulate`: one run of the closed loop."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from casccd.arrays import Array, as_count, as_numbers
from casccd.capacity import MAX_RECORDING_STEPS, require_at_most
from casccd.errors import ModelError, count
from casccd.loop.instance import Instances
from casccd.magnitudes import in_signal_units
from casccd.problem import Problem, loop_of, require_problem
from casccd.results.trajectory import Trajectory
from casccd.runs.cases import Cases
from casccd.runs.replay import trajectory_of, worst_breach
from casccd.runs.runner import Formulas, Runner


def simulate(
    problem: Problem,
    design: Mapping[str, Any] | None,
    x0: ArrayLike | Trajectory,
    disturbance: ArrayLike | None = None,
    *,
    noise: ArrayLike | None = None,
    parameters: Mapping[str, float] | None = None,
    substeps: int = 1,
) -> Trajectory:
    """Run the closed loop once.

    Parameters
    ----------
    x0
        The plant's first state. Give a Trajectory alone, such as a counterexample, to replay all of it.
    disturbance
        One row for each step, which sets the length of the run. By default zero, over the horizon.
    noise
        The sensor noise, one row for each sample. By default zero.
    parameters
        Values for uncertain parameters. By default the middle of each range.
    substeps
        Rows of `disturbance`, and of the result, for each sample of a continuous plant.
    """
    require_problem(problem)
    if isinstance(x0, Trajectory):
        rest: dict[str, Any] = {"noise": x0.noise, "parameters": x0.parameters, "substeps": x0.substeps}
        return simulate(problem, design, x0.states[0], x0.disturbances, **rest)
    loop, plant = loop_of(problem), problem.plant
    x0 = in_signal_units(x0, "x0", plant.states, plant.units)
    disturbance = in_signal_units(disturbance, "disturbance", plant.disturbances, plant.units)
    noise = in_signal_units(noise, "noise", loop.law.sensors.names, plant.units, difference=True)
    start, substeps = as_numbers(x0, "x0").ravel(), as_count(substeps, "substeps", least=1)
    if len(start) != len(plant.states):
        raise ModelError(f"x0 has {count(len(start), 'entry')} but {plant._has('states')}.")
    if substeps > 1 and (plant.discrete or hasattr(plant, "modes")):
        raise ModelError("substeps needs a continuous plant: a discrete one has nothing between samples.")
    if disturbance is None:
        require_at_most(loop_of(problem).horizons[-1] * substeps, MAX_RECORDING_STEPS, "horizon × substeps")
        disturbance = np.zeros((loop_of(problem).horizons[-1] * substeps, len(plant.disturbances)))
    v = _sequence(disturbance, "disturbance", len(plant.disturbances), plant._has("disturbances"))
    errors = None
    if noise is not None:
        errors = _sequence(noise, "noise", loop.noise_set.dim, f"the controller has {loop.noise_set.dim} noisy sensors")
        if len(errors) != -(-len(v) // substeps):
            raise ModelError(f"noise has {count(len(errors), 'row')} but the run has {-(-len(v) // substeps)} samples.")
    if parameters is not None and not isinstance(parameters, Mapping):
        raise ModelError("parameters must be a dict from names to values.")
    values = loop.uncertain.pack(loop.uncertain.unpack(loop.uncertain.middle) | dict(parameters or {}), "parameter set")
    instance = Instances(loop)(loop.design.pack(design), values)
    runner = Runner(Formulas(loop), instance, accurate=True)
    return _run(runner, start, v, errors, substeps)


@np.errstate(all="ignore")
def _run(runner: Runner, start: Array, v: Array, noise: Array | None, parts: int) -> Trajectory:
    """The run ends in a state. No input or output is read there, so its inflow is left at zero."""
    loop = runner.loop
    rows = len(v)
    errors = np.zeros((rows // parts + 1, loop.noise_set.dim))
    if noise is not None:
        errors[: len(noise)] = noise
    case = Cases(
        parameters=runner.instance.parameters[None],
        z0=np.append(start, runner.instance.memory_start)[None],
        v=np.vstack([v, np.zeros(v.shape[1])])[None],
        noise=errors[None],
        parts=parts,
    )
    trace = runner.run(case)
    if runner.regions is not None:
        runner.regions.require_covered(trace.points[:rows, 0, runner.formulas.x])
    binding = loop.faces.binding(rows, onward=False)
    binding[:parts] &= ~loop.faces.on_rate
    return trajectory_of(runner, trace, worst_breach(runner, trace, binding))


def _sequence(values: ArrayLike, name: str, width: int, meaning: str) -> Array:
    table = as_numbers(values, name)
    if table.ndim < 2 and (width == 1 or not table.size):
        return table.reshape(table.size, width)
    if table.ndim < 2 or table.shape[1] != width:
        given = count(table.shape[1], "column") if table.ndim == 2 else "no columns"
        raise ModelError(f"{name} has {given} but {meaning}. Give one row for each step.")
    return table
