"""One step of a plant as a plain CasADi map. It guides a search, and proves nothing."""

import casadi as ca
import numpy as np

from casccd.arrays import symbolic
from casccd.compiled import Compiled
from casccd.modeling.linearisation import at_centre
from casccd.modeling.loop import Loop
from casccd.modeling.plants import PiecewiseAffinePlant
from casccd.modeling.tape import dynamics

# Radians that the fastest motion may turn in one Runge-Kutta step: an error of about 3e-4 of it per radian.
_PHASE = 0.4
_MOST_SUBSTEPS = 64
# Designs at which the fastest motion is looked for.
_TRIALS = 16


def plant_step(loop: Loop, parts: int = 1, substeps: int | None = None) -> ca.Function:
    """x⁺(x, applied, v, constants), over dt / `parts` with both inputs held. `constants` is `Loop.constants`.

    A continuous plant takes `substeps` classical Runge-Kutta steps, by default enough for most designs in the bounds.
    """
    assert not isinstance(loop.plant, PiecewiseAffinePlant)
    arguments = [loop.x, loop.u, loop.v, loop.constants]
    f = ca.Function("f", arguments, [dynamics(loop.plant, loop.x, loop.u, loop.v)])
    if loop.plant.discrete:
        return f
    substeps = substeps or -(-enough_substeps(loop) // parts)
    x, h, held = loop.x, loop.dt / parts / substeps, arguments[1:]
    for _ in range(substeps):
        k1 = f(x, *held)
        k2 = f(x + h / 2 * k1, *held)
        k3 = f(x + h / 2 * k2, *held)
        k4 = f(x + h * k3, *held)
        x = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    return ca.Function("step", arguments, [x])


def enough_substeps(loop: Loop) -> int:
    """Runge-Kutta steps for each sample, from the plant's fastest motion at the centre of R(0)."""
    assert not isinstance(loop.plant, PiecewiseAffinePlant)
    slopes = ca.jacobian(dynamics(loop.plant, loop.x, loop.u, loop.v), loop.x)
    slopes = ca.densify(at_centre(loop, ca.substitute(slopes, loop.u, ca.densify(symbolic(loop.law.rest)))))
    evaluate, design = Compiled([loop.design.symbols], [slopes]), loop.design
    speed = 0.0
    for share in np.random.default_rng(0).uniform(size=(_TRIALS, design.size)):
        A = evaluate(design.lower + share * (design.upper - design.lower))[0].reshape(slopes.shape)
        if np.isfinite(A).all():
            speed = max(speed, np.abs(np.linalg.eigvals(A)).max())
    return int(np.clip(np.ceil(speed * loop.dt / _PHASE), 1, _MOST_SUBSTEPS))
