"""The one place that decides what kind of closed loop a problem has, and refuses what no kind covers."""

from enum import StrEnum

from casccd.capacity import require_at_most
from casccd.errors import ModelError
from casccd.modeling.controllers import MPC, NonlinearFeedback, Saturated
from casccd.modeling.plants import NonlinearPlant, PiecewiseAffinePlant
from casccd.modeling.specification import Specification, horizons_of

# Each step adds dense rows over all earlier variables to the program of a piecewise-affine loop.
MAX_PIECEWISE_STEPS = 2_000


class Kind(StrEnum):
    LINEAR = "linear"
    UNCERTAIN = "uncertain linear"
    NONLINEAR = "nonlinear"
    PIECEWISE = "piecewise affine"


def kind_of(problem: Specification) -> Kind:
    controller = problem.controller
    parts = [problem.plant, controller, controller.controller if isinstance(controller, Saturated) else None]
    smooth = [type(part).__name__ for part in parts if isinstance(part, NonlinearPlant | NonlinearFeedback)]
    switching = [type(part).__name__ for part in parts if isinstance(part, PiecewiseAffinePlant | Saturated | MPC)]
    uncertain = bool(problem.parameters._uncertain)
    if switching:
        extras = [*smooth, *["uncertain parameters"] * uncertain, *["between_samples=True"] * problem.between_samples]
        if extras:
            raise ModelError(f"{switching[-1]} together with {extras[0]} is not supported.")
        require_at_most(horizons_of(problem)[-1], MAX_PIECEWISE_STEPS, f"The horizon of a loop with {switching[-1]}")
        return Kind.PIECEWISE
    if smooth:
        return Kind.NONLINEAR
    return Kind.UNCERTAIN if uncertain else Kind.LINEAR
