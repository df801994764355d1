"""What the two tubes of a nonlinear loop share: one step of the closed loop, and the rows that are watched."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array, Mask, symbolic
from casccd.loop.binding import binding_instants, settled_faces
from casccd.loop.closed_loop import Loop
from casccd.modeling.plants import LinearPlant
from casccd.runs.runge_kutta import enough_substeps
from casccd.symbolic.linear.bodies import Body, body_of
from casccd.symbolic.step import loop_step
from casccd.symbolic.tube import Scales

# Instants of each step at which limits between samples are held, at the least.
_FEWEST_PARTS = 4


class Plan:
    """One step of a nonlinear loop as a graph, and the instants at which each face binds.

    Limits hold up to `steps`, at `parts` instants of each step. An instant is numbered step · parts + part.
    """

    def __init__(self, loop: Loop, scales: Scales, steps: int, design: Array) -> None:
        """The Runge-Kutta steps of a continuous plant are chosen at `design`."""
        self.loop = loop
        self.scales = scales
        self.horizon = loop.horizon
        self.steps = steps
        substeps = enough_substeps(loop, design)
        self.parts = max(substeps, _FEWEST_PARTS) if loop.between_samples else 1
        self._sets = loop.region, loop.disturbance_set, loop.noise_set
        self._substeps = substeps
        is_linear = isinstance(loop.plant, LinearPlant)
        sampled = loop_step(loop, scales, parts=self.parts, substeps=None if is_linear else substeps)
        self.prepare = sampled.prepare
        """(design, parameters) ↦ c, which is `Loop.constants` and then the matrices of a linear plant."""
        self.prepared_step = _watching(loop, sampled.closed)
        """`step`, in c. It is exact for a linear plant, however stiff."""
        self.binding: Mask = binding_instants(loop, steps, self.parts)
        """Instants × faces."""
        self.binding[0] &= ~settled_faces(loop)
        if loop.invariance != "return":
            self.binding &= ~loop.faces.returning

    @cached_property
    def step(self) -> ca.Function:
        """(z, w, constants) ↦ z⁺, and `Loop.watched` with a column for each part of the step."""
        return _watching(self.loop, loop_step(self.loop, self.scales, parts=self.parts, substeps=self._substeps).closed)

    @cached_property
    def faces(self) -> Array:
        """Each face as a row over what a step observes."""
        return np.pad(self.loop.faces.H, ((0, 0), (0, self.loop.cost.rows.shape[0])))

    @cached_property
    def bodies(self) -> list[Body]:
        """R(0), the disturbances and the noise."""
        return [body_of(of) for of in self._sets]

    @cached_property
    def moves(self) -> list[bool]:
        """Whether each of the `bodies` depends on the design."""
        return [of._is_symbolic for of in self._sets]

    def at(self, design: Any, *expressions: Any) -> list[Any]:
        """Expressions in the design variables, at a design given as symbols or as numbers."""
        graph = ca.Function("at", [self.loop.design.symbols], [symbolic(expression) for expression in expressions])
        return graph.call([design])


def _watching(loop: Loop, closed: ca.Function) -> ca.Function:
    """The step `closed`, with the cost's rows less their targets below its signals."""
    w = ca.SX.sym("w", closed.size1_in(1))
    c = ca.vertcat(loop.constants, ca.SX.sym("data", closed.size1_in(2) - loop.constants.shape[0]))
    following, signals = closed(loop.z, w, c)
    targets = ca.repmat(symbolic(loop.cost.targets), 1, signals.shape[1])
    watched = ca.densify(ca.vertcat(signals, symbolic(loop.cost.rows) @ signals - targets))
    return ca.Function("step", [loop.z, w, c], [following, watched])
