"""The closed loop by the manual's formulas, for a batch of runs at once."""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from tests.differential.functions import FUNCTIONS, KINKED
from tests.differential.integration import integrate, integrate_kinked, zero_order_hold
from tests.differential.laws import control_law

# The integrator's error for a run that is used as evidence.
PRECISE = 1e-11
# Instants that are this many samples apart are the same.
SOON = 1e-9


@dataclass(frozen=True)
class Choices:
    """All that an adversary may choose. The first axis is the run."""

    start: np.ndarray
    parameters: np.ndarray
    disturbances: np.ndarray  # Run, step, substep, entry.
    noise: np.ndarray  # Run, step, entry.


def times(matrices, vectors):
    """Each run's matrix, or one for all, times each run's vector."""
    return vectors @ matrices.T if matrices.ndim == 2 else np.einsum("rij,rj->ri", matrices, vectors)


def stretches(delays, substep, substeps):
    """The substep as pairs of shares of the step, cut wherever an input arrives."""
    start, end = substep / substeps, (substep + 1) / substeps
    arrivals = sorted(share for share in set(np.round(delays % 1, 13)) if start + SOON < share < end - SOON)
    return pairwise([start, *arrivals, end])


class Simulator:
    def __init__(self, loop):
        self.loop = loop
        matrix = self.matrices(loop.parameters.center[None])[0][0]
        sampled = self.sample(matrix.reshape(matrix.shape[-2:]), loop.dt)
        A, B = sampled[:, loop.sizes.x], sampled[:, loop.sizes.u]
        self.law, self.memory = control_law(loop.controller, A, B, sampled[:, -1], loop.dt)

    def run(self, choices, tolerance=PRECISE, slack=0.0):
        """z by run, step, point and signal.

        A step's points are the starts of its substeps and then its end, where u and v have not yet changed.
        A state within `slack` of a region counts as in it.
        """
        loop, sizes, controller = self.loop, self.loop.sizes, self.loop.controller
        count, steps, substeps, _ = choices.disturbances.shape
        matrices, outputs = self.matrices(choices.parameters)
        stepper = cache(lambda share: self.stepper(matrices, choices.parameters, loop.dt * share, tolerance))
        x = choices.start
        memory = np.zeros((count, self.memory))
        rest = controller.u_ref
        if controller.lower is not None:
            rest = np.clip(rest, controller.lower, controller.upper)
        delays = np.broadcast_to(loop.delay, sizes.inputs)
        # Row k + 1 is the input of step k. Row 0 is what the plant receives before the first one arrives.
        sent = np.zeros((steps + 1, count, sizes.inputs))
        sent[0] = rest

        def received(time):
            """Just after this time, in samples."""
            rows = np.floor(time - delays + SOON).astype(int).clip(-1) + 1
            return sent[rows, :, np.arange(sizes.inputs)].T

        idle = np.zeros((count, sizes.inputs))
        previous = None
        z = np.empty((count, steps, substeps + 1, sizes.signals))
        with np.errstate(all="ignore"):
            for step in range(steps):
                v = choices.disturbances[:, step]
                y = times(outputs, np.hstack([x, received(step), v[:, 0]]))
                measured = np.hstack([x, idle, y])[:, controller.measures] + choices.noise[:, step]
                u, memory = self.law(measured - controller.reference, memory)
                sent[step + 1] = u
                rate = idle if previous is None else u - previous
                previous = u
                mode = self.mode(x, slack)
                for point in range(substeps + 1):
                    held = v[:, min(point, substeps - 1)]
                    w = np.concatenate([x, received(step + min(point / substeps, 1 - 2 * SOON)), held], axis=1)
                    z[:, step, point] = np.concatenate([x, u, times(outputs, w), rate], axis=1)
                    for start, end in stretches(delays, point, substeps) if point < substeps else ():
                        x = stepper(round(end - start, 15))(np.hstack([x, received(step + start), held]), mode)
        return z

    def matrices(self, parameters):
        """Each mode's (A, B, E, offset), and (C, D, F). With uncertain parameters there is one of each for each run."""
        plant = self.loop.plant
        matrices, outputs = [mode.matrix for mode in plant.modes], plant.outputs
        for variation in plant.variations:
            argument = parameters @ variation.argument[:-1] + variation.argument[-1]
            weight = FUNCTIONS[variation.function](np, argument)[:, None, None]
            matrices = [matrix + weight * variation.matrix for matrix in matrices]
            outputs = outputs + weight * variation.outputs
        return matrices, outputs

    def sample(self, matrix, time):
        return matrix if self.loop.plant.discrete else zero_order_hold(matrix, time)

    def mode(self, x, slack):
        """The first mode whose region holds each x, or else the nearest."""
        modes = self.loop.plant.modes
        if len(modes) == 1:
            return None
        outside = np.array([(x @ mode.H.T - mode.f).max(axis=1) for mode in modes])
        return np.argmin(np.maximum(outside, slack), axis=0)

    def stepper(self, matrices, parameters, time, tolerance):
        """The map from (x, u, v) and the mode to x after `time`."""
        plant, n = self.loop.plant, self.loop.sizes.states
        if not plant.terms:
            sampled = [self.sample(matrix, time) for matrix in matrices]

            def advance(w, mode):
                ends = [times(matrix[..., :-1], w) + matrix[..., -1] for matrix in sampled]
                return ends[0] if mode is None else np.choose(mode[:, None], ends)

            return advance
        matrix = np.broadcast_to(matrices[0], (len(parameters), *plant.modes[0].matrix.shape))
        ones = np.ones((len(parameters), 1))
        # One run can afford strides of its own, which also follow it close to the edge of a function's domain.
        is_rough = len(parameters) == 1 or any(term.function in KINKED for term in plant.terms)
        solve = integrate_kinked if is_rough else integrate

        def advance(w, mode):
            rest = np.hstack([w[:, n:], parameters, ones])
            held = (matrix[..., :n], times(matrix[..., n:], np.hstack([w[:, n:], ones])), rest)
            if plant.discrete:
                return self.slope(w[:, :n], *held)
            return solve(self.slope, w[:, :n], held, time, tolerance)

        return advance

    def slope(self, x, A, drive, rest):
        """f(x, u, v) of a nonlinear plant."""
        w = np.concatenate([x, rest], axis=1)
        total = times(A, x) + drive
        for term in self.loop.plant.terms:
            total += ((w @ term.factor) * FUNCTIONS[term.function](np, w @ term.argument))[:, None] * term.column
        return total
