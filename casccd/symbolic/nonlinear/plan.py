"""What the two tubes of a nonlinear loop share: one step of the closed loop, and the rows that are watched."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array, Mask, symbolic
from casccd.loop.binding import binding_rows, settled_faces
from casccd.loop.closed_loop import Loop
from casccd.runs.integration import closed_step, enough_substeps
from casccd.symbolic.linear.bodies import Body, body_of
from casccd.symbolic.tube import Scales

# Instants of each step at which limits between samples are held, at the least.
_FEWEST_PARTS = 4


class Plan:
    """Limits hold up to `steps`, at `parts` instants of each step. An instant is numbered step · parts + part."""

    def __init__(self, loop: Loop, scales: Scales, steps: int, design: Array) -> None:
        """The Runge-Kutta steps of a continuous plant are chosen at `design`."""
        self.loop, self.scales, self.horizon = loop, scales, loop.horizon
        substeps = enough_substeps(self.loop, design)
        parts = max(substeps, _FEWEST_PARTS) if loop.between_samples else 1
        self.steps, self.parts = steps, parts
        self._sets = self.loop.region, self.loop.disturbance_set, self.loop.noise_set
        self.step = closed_step(self.loop, parts, substeps)
        binding = binding_rows(loop, steps)
        table = np.repeat(binding, parts, axis=0)
        within = np.arange(len(table)) % parts > 0
        table[within] &= ~self.loop.faces.returning
        table[0] &= ~settled_faces(self.loop)
        self.binding: Mask = table[: steps * parts + 1]
        """Instants × faces."""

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
