"""`simulate`: one run of the closed loop."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from casccd.arrays import Array, as_count, as_numbers
from casccd.capacity import MAX_RECORDING_STEPS, require_at_most
from casccd.errors import ModelError, count
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instances
from casccd.magnitudes import in_signal_units
from casccd.modeling.plants import PiecewiseAffinePlant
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
        One row for each step, which sets the length of the run. By default zero, over the horizon, or for
        one and a half times the `after` of a `Settling` if that is longer.
    noise
        The sensor noise, one row for each sample. By default zero.
    parameters
        Values for uncertain and known parameters. By default the middle of each range.
    substeps
        Rows of `disturbance`, and of the result, for each sample of a continuous plant.
    """
    require_problem(problem)
    if isinstance(x0, Trajectory):
        run = x0
        return simulate(
            problem,
            design,
            run.states[0],
            run.disturbances,
            noise=run.noise,
            parameters=run.parameters,
            substeps=run.substeps,
        )
    loop = loop_of(problem)
    plant = problem.plant
    x0 = in_signal_units(x0, "x0", plant.states, plant.units)
    disturbance = in_signal_units(disturbance, "disturbance", plant.disturbances, plant.units)
    noise = in_signal_units(noise, "noise", loop.law.sensors.names, plant.units, difference=True)
    start = as_numbers(x0, "x0").ravel()
    substeps = as_count(substeps, "substeps", least=1)
    if len(start) != len(plant.states):
        raise ModelError(f"x0 has {count(len(start), 'entry')} but {plant._has('states')}.")
    if substeps > 1 and (plant.discrete or isinstance(plant, PiecewiseAffinePlant)):
        raise ModelError("substeps needs a continuous plant: a discrete one has nothing between samples.")
    v = _disturbances(loop, disturbance, substeps)
    errors = None if noise is None else _noise(loop, noise, samples=math.ceil(len(v) / substeps))
    uncertain = parameter_values(loop, parameters)
    instance = Instances(loop)(loop.design.pack(design), uncertain)
    runner = Runner(Formulas(loop), instance, accurate=True)
    return _run(runner, start, v, noise=errors, parts=substeps)


def _disturbances(loop: Loop, given: ArrayLike | None, substeps: int) -> Array:
    """One row for each substep: those that are given, or zeros over the longest horizon."""
    width = len(loop.plant.disturbances)
    if given is None:
        rows = loop.well_past_onsets(loop.horizons[-1]) * substeps
        require_at_most(rows, MAX_RECORDING_STEPS, "horizon × substeps")
        given = np.zeros((rows, width))
    return _sequence(given, "disturbance", width, loop.plant._has("disturbances"))


def _noise(loop: Loop, given: ArrayLike, *, samples: int) -> Array:
    sensors = loop.noise_set.dim
    errors = _sequence(given, "noise", sensors, f"the controller has {sensors} noisy sensors")
    if len(errors) != samples:
        raise ModelError(f"noise has {count(len(errors), 'row')} but the run has {samples} samples.")
    return errors


def parameter_values(loop: Loop, given: Mapping[str, float] | None) -> Array:
    """The uncertain and known parameters as a vector. One that is not given is at the middle of its range."""
    if given is not None and not isinstance(given, Mapping):
        raise ModelError("parameters must be a dict from names to values.")
    middles = loop.uncertain.unpack(loop.uncertain.middle)
    return loop.uncertain.pack(middles | dict(given or {}), "parameter set")


@np.errstate(all="ignore")
def _run(runner: Runner, start: Array, v: Array, *, noise: Array | None, parts: int) -> Trajectory:
    """The trajectory from `start`, with `parts` rows of `v` for each sample.

    It ends in a state. No input or output is read there, so the last disturbance and noise are left at zero.
    """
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
    binding = loop.faces.binding(rows, onward=False) & loop.faces.begun(rows + 1, parts)
    binding[:parts] &= ~loop.faces.on_rate
    return trajectory_of(runner, trace, worst_breach(runner, trace, binding))


def _sequence(values: ArrayLike, name: str, width: int, meaning: str) -> Array:
    """A table with a row for each step and `width` columns. `meaning` says why that many."""
    table = as_numbers(values, name)
    if table.ndim < 2 and (width == 1 or not table.size):
        return table.reshape(table.size, width)
    if table.ndim < 2 or table.shape[1] != width:
        given = count(table.shape[1], "column") if table.ndim == 2 else "no columns"
        raise ModelError(f"{name} has {given} but {meaning}. Give one row for each step.")
    return table
