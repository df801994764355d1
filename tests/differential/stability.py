"""Disk margins by the manual: the simulator's step is differenced at rest, and S is read off a fine grid."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import root

from tests.differential.simulator import PRECISE, SOON, stretches, times

NUDGE = 2e-6
ANGLES = np.append(0.0, np.geomspace(1e-5, np.pi, 1500))


@dataclass(frozen=True)
class Broken:
    """With a signal d added to the controller's output u:   state⁺ = F state + G d,   u = C state."""

    F: np.ndarray
    G: np.ndarray
    C: np.ndarray

    def phases(self, angles):
        """The phase margin in degrees, by angle and input."""
        live = self.live()
        F, G, C = self.F[np.ix_(live, live)], self.G[live], self.C[:, live]
        shifted = np.exp(1j * np.asarray(angles))[:, None, None] * np.eye(len(F)) - F
        S = 1 + np.diagonal(C @ np.linalg.solve(shifted, G[None]), axis1=1, axis2=2)
        return np.degrees(2 * np.arctan2(0.5, np.abs(S - 0.5)))

    def poles(self):
        live = self.live()
        return np.linalg.eigvals(self.F[np.ix_(live, live)])

    def phase(self):
        """No less than the true margin."""
        if np.abs(self.poles()).max(initial=0) >= 1:
            return 0.0
        return self.phases(np.append(ANGLES, np.abs(np.angle(self.poles())))).min()

    def live(self):
        """The states on some path from d to u."""
        paths = np.linalg.matrix_power(np.eye(len(self.F)) + (self.F != 0), len(self.F)) > 0
        return (paths @ (self.G != 0)).any(axis=1) & ((self.C != 0) @ paths).any(axis=0)


class Stepper:
    """The state is x, the controller's memory, and what was sent at each of the last few samples, the latest first."""

    def __init__(self, simulator, parameters):
        self.simulator = simulator
        self.parameters = parameters
        loop = simulator.loop
        self.delays = np.broadcast_to(loop.delay, loop.sizes.inputs)
        self.kept = math.ceil(self.delays.max() - SOON)

    def step(self, states, added):
        """The next state and u, for a batch."""
        simulator, loop = self.simulator, self.simulator.loop
        count, inputs = added.shape
        x, memory, past = np.split(states, [loop.sizes.states, loop.sizes.states + simulator.memory], axis=1)
        parameters = np.tile(self.parameters, (count, 1))
        matrices, outputs = simulator.matrices(parameters)
        v = np.tile(middle(loop.disturbance, loop.sizes.disturbances), (count, 1))
        sent = np.concatenate([np.zeros((count, 1, inputs)), past.reshape(count, self.kept, inputs)], axis=1)

        def received(share):
            return sent[:, -np.floor(share - self.delays + SOON).astype(int), np.arange(inputs)]

        y = times(outputs, np.hstack([x, received(0), v]))
        controller = loop.controller
        noise = middle(loop.noise, len(controller.measures))
        measured = np.hstack([x, np.zeros((count, inputs)), y])[:, controller.measures] + noise
        u, memory = simulator.law(measured - controller.reference, memory)
        sent[:, 0] = u + added
        mode = simulator.mode(x, 0.0)
        for start, end in stretches(self.delays, 0, 1):
            advance = simulator.stepper(matrices, parameters, loop.dt * (end - start), PRECISE)
            x = advance(np.hstack([x, received(start), v]), mode)
        return np.hstack([x, memory, sent[:, :-1].reshape(count, -1)]), u

    def rest(self, x):
        """The state with this x that is nearest to rest, and how far one step moves x from there."""
        idle = np.zeros((1, len(self.delays)))
        others = np.zeros(self.simulator.memory + self.kept * len(self.delays))

        def moves(others):
            state = np.append(x, others)
            return self.step(state[None], idle)[0][0] - state

        if len(others):
            # A clip hides the way from a command that is past it, so several starts are tried.
            starts = [others, *np.random.default_rng(0).normal(size=(6, len(others)))]
            for start in starts:
                others = root(moves, start, method="lm", options={"eps": 1e-12}).x
                if np.abs(moves(others)[: len(x)]).max() < 1e-8:
                    break
        return np.append(x, others), moves(others)[: len(x)]

    def rest_near(self, x):
        """The whole state is free to move."""
        idle = np.zeros((1, len(self.delays)))
        return root(lambda state: self.step(state[None], idle)[0][0] - state, self.rest(x)[0], method="lm").x

    def broken(self, state):
        size, inputs = len(state), len(self.delays)
        nudges = NUDGE * np.vstack([np.eye(size + inputs), -np.eye(size + inputs)])
        ahead, behind = np.split(np.hstack(self.step(state + nudges[:, :size], nudges[:, size:])), 2)
        slopes = (ahead - behind).T / (2 * NUDGE)
        return Broken(slopes[:size, :size], slopes[:size, size:], slopes[size:, :size])


def middle(shape, dim):
    if shape.kind == "absent":
        return np.zeros(dim)
    return shape.vertices.mean(axis=0) if shape.kind == "Polytope" else shape.center
