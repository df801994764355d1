"""Whether a controller is stable by itself. One that is not runs away when a sensor fails or the actuator clips."""

import casadi as ca
import numpy as np

from casccd.arrays import Array
from casccd.loop.closed_loop import Loop
from casccd.loop.evaluator import Evaluator

# A pole this close to the unit circle is an integrator or an oscillator, which was meant.
_EDGE = 1e-6


def unstable_pole(loop: Loop, design: Array) -> float | None:
    """The size of the controller's largest pole, if that is outside the unit circle."""
    law = loop.law
    if not law.memory_names:
        return None
    constants = np.concatenate([design, loop.uncertain.middle, np.zeros(loop.gain.shape[0])])
    (A,) = Evaluator(loop.constants, [ca.jacobian(law.update, law.memory)])(constants)
    largest = float(np.abs(np.linalg.eigvals(np.nan_to_num(A))).max())
    return largest if largest > 1 + _EDGE else None


def instability_warning(loop: Loop, design: Array) -> str:
    """A sentence with a space before it, or ""."""
    pole = unstable_pole(loop, design)
    if pole is None:
        return ""
    return (
        f" The controller is unstable by itself, with a pole at |z| = {pole:.4g}: it runs away if the loop is opened."
    )
