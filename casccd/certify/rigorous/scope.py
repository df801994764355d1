"""What the rigorous proof covers."""

from casccd.errors import ModelError
from casccd.loop.closed_loop import Loop
from casccd.loop.kind import Kind

# Products of two balls, at some 50 ns each.
_MOST_PRODUCTS = 3e9
# Balls kept, at some 100 bytes each.
_MOST_BALLS = 5e6
# The matrix exponential takes about this many matrix products.
_EXPONENTIAL = 40


def uncovered(what: str) -> ModelError:
    return ModelError(f"The rigorous proof does not cover {what}. It is for linear loops, at their samples.")


def require_covered(loop: Loop) -> None:
    if loop.kind is Kind.UNCERTAIN:
        raise uncovered("known parameters" if loop.uncertain.known == loop.uncertain else "uncertain parameters")
    if loop.kind is not Kind.LINEAR:
        raise uncovered(f"a {loop.kind} loop")
    if loop.between_samples:
        raise uncovered("between_samples=True")
    if loop.least_margins:
        raise ModelError(
            "The rigorous proof does not cover StabilityMargin. Verify the margin without rigorous=True, and the "
            "limits rigorously on the problem without that requirement."
        )
    if affordable_steps(loop) < loop.last_onset:
        raise uncovered(f"a Settling that begins after step {affordable_steps(loop):,}, in a loop this large")
    if affordable_steps(loop) < loop.horizons[0]:
        raise ModelError(
            f"The rigorous proof does not cover a loop this large: with {loop.z.shape[0]:,} states and these "
            f"limits it takes at most {affordable_steps(loop):,} steps, and the horizon is {loop.horizons[0]:,}."
        )


def affordable_steps(loop: Loop) -> int:
    """How far a tube can be followed in a few minutes and half a gigabyte."""
    order = loop.z.shape[0]
    rows = 1 + len(loop.faces) // 2
    if loop.invariance != "none":
        rows += order  # A bound on the tail follows each state too.
    balls_per_step = order * rows
    products = _MOST_PRODUCTS - _EXPONENTIAL * order**3
    by_memory = _MOST_BALLS / balls_per_step
    by_time = products / (balls_per_step * order)
    return max(0, int(min(by_memory, by_time)))
