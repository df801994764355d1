"""The runs that a conventional design is made for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from casccd.arrays import Array, as_numbers
from casccd.capacity import MAX_HORIZON, require_at_most
from casccd.errors import ModelError, count
from casccd.loop.evaluator import Evaluator
from casccd.modeling.frozen import store
from casccd.modeling.symbols import typical_values
from casccd.problem import Problem, loop_of
from casccd.results.trajectory import Trajectory
from casccd.runs.simulation import simulate

# The length of a default scenario where the horizon is "auto": the middle of the ladder.
_AUTO_STEPS = 40


@dataclass(frozen=True, eq=False)
class Scenario:
    """One initial state and one disturbance sequence.

    Parameters
    ----------
    x0
        The plant's first state.
    disturbance
        One row for each step, which sets the length of the run. By default zero, over the horizon.
    """

    x0: ArrayLike
    disturbance: ArrayLike | None = None

    def __post_init__(self) -> None:
        store(self, x0=as_numbers(self.x0, "The scenario's x0").ravel())
        if self.disturbance is not None:
            store(self, disturbance=as_numbers(self.disturbance, "The scenario's disturbance"))

    def _arrays(self, problem: Problem) -> tuple[Array, Array]:
        """x0, and the disturbance as steps × disturbances, if they fit the plant."""
        plant, x0 = problem.plant, np.asarray(self.x0, dtype=float)
        width = len(plant.disturbances)
        if len(x0) != len(plant.states):
            raise ModelError(f"The scenario's x0 has {count(len(x0), 'entry')} but {plant._has('states')}.")
        if self.disturbance is None:
            return x0, np.zeros((default_steps(problem), width))
        v = np.asarray(self.disturbance, dtype=float)
        v = v.reshape(-1, 1) if v.ndim < 2 and width == 1 else v
        if v.ndim < 2 or v.shape[1] != width or not len(v):
            raise ModelError(
                f"The scenario's disturbance has the shape {v.shape} but {plant._has('disturbances')}. "
                "Give one row for each step, and at least one."
            )
        require_at_most(len(v), MAX_HORIZON, "The length of the scenario")
        return x0, v

    def _run(self, problem: Problem, design: Mapping[str, Any] | None) -> Trajectory:
        return simulate(problem, design, *self._arrays(problem))


def default_steps(problem: Problem) -> int:
    loop = loop_of(problem)
    return loop.well_past_onsets(_AUTO_STEPS if problem.horizon == "auto" else loop.horizon)


def scenarios_for(
    problem: Problem,
    given: Scenario | Sequence[Scenario] | None,
    seed: int = 0,
    design: Mapping[str, Any] | None = None,
) -> list[Scenario]:
    """The given scenarios if they fit the plant, or else some made from the problem's sets, at `design` if given."""
    if given is None:
        variables = loop_of(problem).design
        return _from_sets(problem, seed, typical_values(variables) if design is None else variables.pack(design))
    scenarios = list(given) if isinstance(given, list | tuple) else [given]
    checked = [Scenario(*scenario._arrays(problem)) for scenario in scenarios if isinstance(scenario, Scenario)]
    if not checked or len(checked) < len(scenarios):
        raise ModelError("scenarios must be a Scenario(x0, disturbance), or a list of one or more.")
    return checked


def _from_sets(problem: Problem, seed: int, design: Array) -> list[Scenario]:
    """Runs from two pairs of opposite corners of R(0). Each disturbance lies between two random extreme points."""
    loop, random, steps = loop_of(problem), np.random.default_rng(seed), default_steps(problem)
    region, disturbances = Evaluator(loop.design.symbols, [loop.region, loop.disturbance_set])(design)

    def sequence() -> Array:
        ends = disturbances.support_point(random.standard_normal((2, steps, disturbances.dim)))
        v = ends[0] + random.uniform(size=(steps, 1)) * (ends[1] - ends[0])
        return v if loop.pace is None else loop.pace.obeyed(v)

    aims = np.array([np.ones(region.dim), np.append(-1.0, random.choice([-1.0, 1.0], region.dim - 1))])
    aims[1, -1] = 1.0 if region.dim > 1 else -1.0  # So that the second pair is not the first again.
    lower, upper = region.bounds()
    aims /= np.where(upper > lower, upper - lower, 1.0)
    return [Scenario(region.support_point(sign * aim), sequence()) for aim in aims for sign in (1.0, -1.0)]
