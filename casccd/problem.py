"""The co-design problem: what a user wrote, and the closed loop that it compiles to."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from casccd.errors import ModelError
from casccd.loop.closed_loop import Loop
from casccd.loop.closing import close_loop
from casccd.modeling.frozen import freeze, thaw
from casccd.modeling.specification import Specification, arguments_of


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Problem(Specification):
    """A plant, a controller, what may happen to them and what must not. It checks itself when made.

    Parameters
    ----------
    plant, controller, parameters, cost
        Without a controller, u = 0.
    dt
        The sample time. A discrete plant needs none.
    horizon
        N, in steps, or "auto" for the first of 5, 10, 20, … 320 that admits a design.
    operating_region
        R(0): where the plant may start.
    disturbance_set
        Where v may be at each step. Without it, v = 0.
    safe_set, input_set, input_rate_set
        Limits on x, on u and on (u − previous u) / dt: a Box, a Polytope, or a dict from signal names to
        (lower, upper). A dict for `safe_set` may name outputs too.
    constraints
        From names to comparisons in the design variables, such as ``{"mass": 2 * a + b <= 10}``.
    input_delay
        The plant receives each input this many samples late: one number, a list with one for each input, or a dict by
        name. For a continuous plant it may be fractional.
    invariance
        "return": R(N) ⊆ R(0). "tail": the limits hold at every step, with no need to return. "none": the horizon only.
    between_samples
        Whether the limits hold at every instant, with v any signal in its set, and not only at samples.
    requirements
        A list of `Settling` and `StabilityMargin`.
    disturbance_rate_set
        Bounds on (v − previous v) / dt: a Box, or a dict from names to (lower, upper). A rate of zero is a constant,
        unknown load.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        loop_of(self)  # Closing the loop is the last check.

    @cached_property
    def _loop(self) -> Loop:
        """It refers back to the problem. So it is not a field, which tools that walk a dataclass would follow."""
        return close_loop(self)

    def __repr__(self) -> str:
        plant = self.plant
        return (
            f"<Problem: {self._loop.kind}, states={len(plant.states)}, inputs={len(plant.inputs)}, "
            f"variables={self._loop.design.size}, horizon={self.horizon}>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, freeze(arguments_of(self))


def loop_of(problem: Problem) -> Loop:
    """The closed loop, which is all that other packages take from a problem. With "auto", it has the first horizon."""
    require_problem(problem)
    return problem._loop


def problem_of(loop: Loop) -> Problem:
    """The problem that states this loop, at its horizon."""
    given = loop.specification
    if isinstance(given, Problem):
        return with_horizon(given, loop.horizon)
    return with_horizon(Problem(**arguments_of(given)), loop.horizon)


def with_horizon(problem: Problem, horizon: int) -> Problem:
    return problem if horizon == problem.horizon else dataclasses.replace(problem, horizon=horizon)


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        hint = " Call it: problem()." if callable(problem) else ""
        raise ModelError(f"Expected a Problem, not a {type(problem).__name__}.{hint}")


def _restored(data: bytes, graph: str) -> Problem:
    return Problem(**thaw(data, graph))
