"""Which face holds at which step."""

from casccd.arrays import Mask
from casccd.modeling.problem import Problem


def rests_on_tail(problem: Problem) -> bool:
    """Whether a proof for all time needs a bound on the tail: none is to return, or a return would not restart it."""
    return problem.invariance == "tail" or (problem.invariance == "return" and problem._loop.remembers)


def binding_limits(problem: Problem, steps: int) -> Mask:
    """The limits of a run of `steps` steps, as a (steps + 1) × faces table.

    A run that goes on leaves the outputs at its last step to the next run. One that ends there must hold them too.
    """
    faces, ends = problem._loop.faces, problem.invariance == "none"
    table = faces.binding(steps, onward=not ends)
    if ends and not problem.between_samples:
        table[steps] |= faces.on_output & ~faces.returning
    return table


def binding_rows(problem: Problem, steps: int) -> Mask:
    """What a search must meet: the limits up to `steps`, and the return at the horizon where that is asked."""
    table = binding_limits(problem, steps)
    table[problem._steps] |= problem._loop.faces.returning & (problem.invariance == "return")
    return table
