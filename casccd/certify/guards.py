"""Whether rounding chose the mode of a run, at a guard across which the plant jumps."""

import numpy as np

from casccd.arrays import Array
from casccd.certify.rounding_error import rounding_errors
from casccd.loop.modes import SEAM, Regions
from casccd.runs.runner import Runner, Trace

# Two modes agree at a guard if their steps from there differ by less than this share of their terms.
_CONTINUOUS = 1e-6


def grazes_a_jump(runner: Runner, trace: Trace, end: int) -> bool:
    """Whether the one run of `trace` does before the instant `end`. Its start is given, so it may lie on a guard."""
    regions = runner.regions
    if regions is None:
        return False
    states = trace.points[:end, 0, runner.formulas.x]
    H = np.vstack([H for H, _ in regions.faces])
    f = np.concatenate([f for _, f in regions.faces])
    distances = np.abs(states @ H.T - f)
    near = distances <= SEAM * (np.abs(states) + regions.scale) @ np.abs(H).T
    for instant in (1 + np.flatnonzero(near[1:].any(axis=1))).tolist():
        if _jumps(runner, regions, trace, instant):
            guards = H[near[instant]]
            rows = np.pad(guards, [(0, 0), (0, trace.observed.shape[2] - H.shape[1])])
            copies = np.zeros(len(rows), dtype=int)
            errors = rounding_errors(runner, trace[copies], copies + instant, rows)
            if (distances[instant, near[instant]] < errors).any():
                return True
    return False


def _jumps(runner: Runner, regions: Regions, trace: Trace, instant: int) -> bool:
    """Whether the modes whose regions meet at this state take it to different places."""
    parameters = trace.cases.parameters[0]
    arguments: Array = np.delete(trace.arguments[instant, 0], np.arange(-1 - len(parameters), -1))
    state = arguments[runner.formulas.x]
    size = np.abs(state) + regions.scale
    meeting = [(H @ state - f <= SEAM * np.abs(H) @ size).all() for H, f in regions.faces]
    matrices = runner.matrices(parameters, trace.cases.parts, 0)[meeting]
    steps = matrices @ arguments
    return bool((np.abs(steps - steps[:1]) > _CONTINUOUS * (np.abs(matrices) @ np.abs(arguments) + size)).any())
