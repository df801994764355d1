"""One step of a smooth loop as a plain CasADi map. It guides searches, and proves nothing."""

import casadi as ca
import numpy as np

from casccd.arrays import Array, symbolic
from casccd.compiled import Compiled
from casccd.loop.closed_loop import Loop
from casccd.loop.linearisation import at_centre
from casccd.loop.tape import dynamics
from casccd.modeling.plants import PiecewiseAffinePlant

# Radians that the fastest motion may turn in one Runge-Kutta step: an error of about 2e-4 of it per radian.
_PHASE = 0.4
_MOST_SUBSTEPS = 64
# Designs at which the fastest motion is looked for.
_TRIALS = 16


def plant_dynamics(loop: Loop, received: ca.SX) -> ca.SX:
    """ẋ, or x⁺ for a discrete plant, with the input `received`."""
    assert not isinstance(loop.plant, PiecewiseAffinePlant)
    return dynamics(loop.plant, loop.x, received, loop.v)


def cost_quantities(loop: Loop) -> ca.SX:
    """What the cost measures, less its targets, in (z, w, u)."""
    return ca.densify(symbolic(loop.cost.rows) @ loop.signals - symbolic(loop.cost.targets))


def runge_kutta(loop: Loop, duration: float, substeps: int) -> ca.Function:
    """x(duration) from (x, applied, v, constants), by the classical method. A discrete plant takes its one step."""
    arguments = [loop.x, loop.u, loop.v, loop.constants]
    f = ca.Function("f", arguments, [plant_dynamics(loop, loop.u)])
    if loop.plant.discrete:
        return f
    x, h, held = loop.x, duration / substeps, arguments[1:]
    for _ in range(substeps):
        k1 = f(x, *held)
        k2 = f(x + h / 2 * k1, *held)
        k3 = f(x + h / 2 * k2, *held)
        k4 = f(x + h * k3, *held)
        x = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    return ca.Function("step", arguments, [x])


def enough_substeps(loop: Loop, design: Array | None = None) -> int:
    """Runge-Kutta steps for each sample, from the fastest motion at the centre of R(0): at `design`, or at most."""
    if loop.plant.discrete:
        return 1
    slopes = ca.jacobian(plant_dynamics(loop, ca.densify(symbolic(loop.law.rest))), loop.x)
    evaluate, variables = Compiled([loop.design.symbols], [ca.densify(at_centre(loop, slopes))]), loop.design
    shares = np.random.default_rng(0).uniform(size=(_TRIALS, variables.size))
    speed = 0.0
    for values in variables.lower + shares * (variables.upper - variables.lower) if design is None else [design]:
        A = evaluate(values)[0].reshape(slopes.shape)
        if np.isfinite(A).all():
            speed = max(speed, np.abs(np.linalg.eigvals(A)).max())
    return int(np.clip(np.ceil(speed * loop.dt / _PHASE), 1, _MOST_SUBSTEPS))


def closed_step(loop: Loop, parts: int, substeps: int) -> ca.Function:
    """(z⁺, observed) from (z, w, constants), where v takes `parts` values within the step and w = (those, noise).

    `observed` has a column for the start of each part: the signals, and then the cost's quantities.
    """
    v, noise = ca.SX.sym("v", loop.v.shape[0], parts), loop.law.sensors.noise
    move = runge_kutta(loop, loop.dt / parts, -(-substeps // parts))
    arguments = [loop.x, loop.memory, loop.v, noise, loop.constants]
    control = ca.Function("control", arguments, [loop.clipped, loop.closed(loop.applied), loop.closed(loop.update)])
    observe = ca.Function("observe", [*arguments, loop.u], [ca.vertcat(loop.signals, cost_quantities(loop))])
    u, applied, following = control(loop.x, loop.memory, v[:, 0], noise, loop.constants)
    x, observed = loop.x, []
    for part in range(parts):
        observed.append(observe(x, loop.memory, v[:, part], noise, loop.constants, u))
        x = move(x, applied, v[:, part], loop.constants)
    results = [ca.densify(ca.vertcat(x, following)), ca.densify(ca.horzcat(*observed))]
    return ca.Function("closed_step", [loop.z, ca.vertcat(ca.vec(v), noise), loop.constants], results)
