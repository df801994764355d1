"""A smooth plant's motion by the classical Runge-Kutta method, as a graph. It guides searches, and proves nothing."""

import casadi as ca
import numpy as np

from casccd.arrays import Array, symbolic
from casccd.compiled import Compiled
from casccd.loop.closed_loop import Loop
from casccd.loop.linearisation import at_centre

# Radians that the fastest motion may turn in one Runge-Kutta step: an error of about 2e-4 of it per radian.
_PHASE = 0.4
_MOST_SUBSTEPS = 64
# Designs at which the fastest motion is looked for.
_TRIALS = 16


def runge_kutta(loop: Loop, duration: float, substeps: int) -> ca.Function:
    """x(duration) from (x, applied, v, constants). A discrete plant takes its one step."""
    held = [loop.u, loop.v, loop.constants]
    f = ca.Function("f", [loop.x, *held], [loop.dynamics(loop.u)])
    if loop.plant.discrete:
        return f
    h = duration / substeps
    x = loop.x
    for _ in range(substeps):
        k1 = f(x, *held)
        k2 = f(x + h / 2 * k1, *held)
        k3 = f(x + h / 2 * k2, *held)
        k4 = f(x + h * k3, *held)
        x = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    return ca.Function("step", [loop.x, *held], [x])


def enough_substeps(loop: Loop, design: Array | None = None) -> int:
    """Runge-Kutta steps for each sample, from the fastest motion at the centre of R(0): at `design`, or at most."""
    if loop.plant.discrete:
        return 1
    variables = loop.design
    slopes = ca.jacobian(loop.dynamics(ca.densify(symbolic(loop.law.rest))), loop.x)
    evaluate = Compiled([variables.symbols], [ca.densify(at_centre(loop, slopes))])
    if design is None:
        shares = np.random.default_rng(0).uniform(size=(_TRIALS, variables.size))
        designs = variables.lower + shares * (variables.upper - variables.lower)
    else:
        designs = design[None]
    speed = 0.0
    for values in designs:
        A = evaluate(values)[0].reshape(slopes.shape)
        if np.isfinite(A).all():
            speed = max(speed, np.abs(np.linalg.eigvals(A)).max())
    return int(np.clip(np.ceil(speed * loop.dt / _PHASE), 1, _MOST_SUBSTEPS))
