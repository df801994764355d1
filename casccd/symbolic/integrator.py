"""One step of a plant as a plain CasADi map. It guides a search, and proves nothing."""

import casadi as ca

from casccd.loop.closed_loop import Loop
from casccd.runs.integration import enough_substeps, runge_kutta


def plant_step(loop: Loop, parts: int = 1, substeps: int | None = None) -> ca.Function:
    """x⁺(x, applied, v, constants), over dt / `parts` with both inputs held. `constants` is `Loop.constants`.

    A continuous plant takes `substeps` classical Runge-Kutta steps, by default enough for most designs in the bounds.
    """
    return runge_kutta(loop, loop.dt / parts, substeps or -(-enough_substeps(loop) // parts))
