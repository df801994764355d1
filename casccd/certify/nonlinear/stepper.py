"""The plant's own motion, for simulation and for the replay of a counterexample."""

import numpy as np
from scipy.integrate import DOP853, Radau

from casccd.arrays import Array
from casccd.certify.motion import Stepper
from casccd.compiled import Compiled
from casccd.loop.instance import Instance

_TOLERANCE = 1e-12
# An integrator that needs more steps than this for one sample has met a stiff plant, or a solution that escapes.
_MOST_STEPS = 2000


def nonlinear_stepper(f: Compiled, instance: Instance, *, discrete: bool) -> Stepper:
    """`f` takes (x, applied, v, constants). A solution that ceases to exist is NaN from then on."""
    lower, upper = instance.region.bounds()

    def step(x: Array, applied: Array, v: Array, duration: float) -> Array:
        first = f(x, applied, v, instance.constants)[0]
        if discrete:
            return first
        scale = np.abs(x) + np.abs(first) * duration + upper - lower
        if np.isfinite(scale).all():
            floor = _TOLERANCE * np.where(scale > 0, scale, 1e-6 * scale.max() or 1.0)
            for method in (DOP853, Radau):
                solver = method(
                    lambda _, y: f(y, applied, v, instance.constants)[0], 0.0, x, duration, rtol=_TOLERANCE, atol=floor
                )
                for _ in range(_MOST_STEPS):
                    solver.step()
                    if solver.status == "finished":
                        return solver.y
                    if solver.status == "failed":
                        return np.full(len(x), np.nan)
        return np.full(len(x), np.nan)

    return step
