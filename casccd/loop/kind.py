"""The one place that decides what kind of closed loop a problem has, and refuses what no kind covers."""

from enum import StrEnum

from casccd.capacity import require_at_most
from casccd.errors import ModelError
from casccd.modeling.controllers import MPC, NonlinearFeedback, Saturated
from casccd.modeling.plants import NonlinearPlant, PiecewiseAffinePlant
from casccd.modeling.specification import Specification, horizons_of

# Each step adds dense rows over all earlier variables to the program of a piecewise-affine loop.
MAX_PIECEWISE_STEPS = 2_000

_INSTEAD = {
    MPC: "Use Saturated(LQR(...)) or another controller that is written out, or leave that part of the problem out.",
    PiecewiseAffinePlant: "Write the plant as a NonlinearPlant, with casadi.if_else, fmin or fmax for its modes.",
}


class Kind(StrEnum):
    LINEAR = "linear"
    UNCERTAIN = "uncertain linear"
    NONLINEAR = "nonlinear"
    PIECEWISE = "piecewise affine"


def kind_of(problem: Specification) -> Kind:
    """Clips, modes and an MPC have an exact proof, but only in a loop that is otherwise linear, certain and sampled.

    Beyond that, a clip is one more nonlinear operation.
    """
    controller = problem.controller
    parts = [problem.plant, controller, controller.controller if isinstance(controller, Saturated) else None]
    curved = [type(part).__name__ for part in parts if isinstance(part, NonlinearPlant | NonlinearFeedback)]
    switching = [type(part) for part in parts if isinstance(part, PiecewiseAffinePlant | Saturated | MPC)]
    uncertain = bool(problem.parameters._uncertain)
    ranged = "known parameters" if all(v.known for v in problem.parameters._uncertain) else "uncertain parameters"
    extras = [*curved, *[ranged] * uncertain, *["between_samples=True"] * problem.between_samples]
    if switching and not extras:
        what = f"The horizon of a loop with {switching[-1].__name__}"
        require_at_most(horizons_of(problem)[-1], MAX_PIECEWISE_STEPS, what)
        return Kind.PIECEWISE
    for part in switching:
        if part in _INSTEAD:
            raise ModelError(f"{part.__name__} together with {extras[0]} is not supported. {_INSTEAD[part]}")
    if curved or switching:
        return Kind.NONLINEAR
    return Kind.UNCERTAIN if uncertain else Kind.LINEAR
