"""The closed loop: plant, controller, delay line and limits as one system of expressions.

    z = (x, memory)     the plant's state, then the controller's memory, the delay line and the last input
    w = (v, noise)      what nature picks at each step
    u = clip(command)   what the controller gives at this step; the plant receives `applied`
    s = (x, u, y, rate) the signals that limits and costs are linear in, then any references of limits (`loop.known`)

Every expression may also hold `constants` = (design, uncertain parameters, LQR gain).
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from casccd.arrays import Indices, Matrix, simplest, symbolic
from casccd.loop.constraints import Constraints
from casccd.loop.cost import CostRows
from casccd.loop.delay_line import DelayLine
from casccd.loop.faces import Faces
from casccd.loop.kind import Kind
from casccd.loop.pace import Pace
from casccd.modeling.controllers import Law
from casccd.modeling.parameters import Variables
from casccd.modeling.plants import AnyPlant, LinearPlant, NonlinearPlant
from casccd.modeling.requirements import LeastMargin, least_margins
from casccd.modeling.specification import Specification, horizons_of
from casccd.sets import ConvexSet


@dataclass(frozen=True, eq=False)
class Loop:
    specification: Specification
    kind: Kind
    horizon: int
    plant: AnyPlant
    law: Law
    dt: float
    design: Variables
    uncertain: Variables
    x: ca.SX
    memory: ca.SX
    v: ca.SX
    u: ca.SX
    command: ca.SX | None
    """In (z, w), before any clip. None where u comes from an optimisation."""
    applied: ca.SX
    """In (z, u), at the sample. A fractional delay changes it within the step: see `line.phases`."""
    update: ca.SX
    """The next memory, in (z, w, u)."""
    memory_start: Matrix
    remembers: bool
    """Whether the memory acts on the plant. If so, a return of x to R(0) does not restart the loop."""
    signals: ca.SX
    """In (z, w, u)."""
    names: tuple[str, ...]
    units: tuple[str, ...]
    region: ConvexSet
    disturbance_set: ConvexSet
    faces: Faces
    constraints: Constraints
    cost: CostRows
    line: DelayLine
    pace: Pace | None
    references: ca.SX = dataclasses.field(default_factory=lambda: ca.SX(0, 1))
    """The terms of limits that hold known parameters. They are the last of the problem's own signals."""

    @property
    def invariance(self) -> str:
        return self.specification.invariance

    @property
    def between_samples(self) -> bool:
        return self.specification.between_samples

    @property
    def restarts(self) -> bool:
        """Whether a run that is back in R(0) starts afresh: no memory acts, and no limit depends on the clock."""
        return not (self.remembers or self.faces.onsets.any())

    @property
    def last_onset(self) -> int:
        """The first sample at which every limit binds."""
        return int(np.ceil(self.faces.onsets.max(initial=0.0)))

    @property
    def span(self) -> int:
        """The steps that it takes to see the whole cost and every limit."""
        return max(self.horizon, self.last_onset)

    def well_past_onsets(self, steps: int) -> int:
        """So many steps, or more if a picture or a run needs them to show each limit at work."""
        return max(steps, self.last_onset + (self.last_onset + 1) // 2)

    @property
    def horizons(self) -> tuple[int, ...]:
        """Those that the problem allows, in the order to try them."""
        return horizons_of(self.specification)

    @cached_property
    def least_margins(self) -> tuple[LeastMargin, ...]:
        """The stability margins that the problem asks for."""
        return least_margins(self.specification.requirements)

    def at_horizon(self, horizon: int) -> "Loop":
        return self if horizon == self.horizon else dataclasses.replace(self, horizon=horizon)

    @cached_property
    def z(self) -> ca.SX:
        return ca.vertcat(self.x, self.memory)

    @cached_property
    def w(self) -> ca.SX:
        return ca.vertcat(self.v, self.law.sensors.noise)

    @property
    def noise_set(self) -> ConvexSet:
        return self.law.sensors.noise_set

    @property
    def input_limits(self) -> tuple[Matrix, Matrix]:
        """The lower and the upper limit that a clip or an MPC keeps u within. They are infinite without one."""
        if self.law.predictive is not None:
            return self.law.predictive.lower, self.law.predictive.upper
        unlimited = np.full(self.u.shape[0], np.inf)
        return self.law.clip or (-unlimited, unlimited)

    @cached_property
    def gain(self) -> ca.SX:
        """The symbols of an LQR's gain, column by column."""
        return ca.vec(self.law.riccati.gain) if self.law.riccati else ca.SX(0, 1)

    @cached_property
    def constants(self) -> ca.SX:
        return ca.vertcat(self.design.symbols, self.uncertain.symbols, self.gain)

    @cached_property
    def clipped(self) -> ca.SX:
        """u as an expression in (z, w)."""
        assert self.command is not None
        if self.law.clip is None:
            return self.command
        lower, upper = (ca.densify(symbolic(limit)) for limit in self.law.clip)
        return ca.fmin(ca.fmax(self.command, lower), upper)

    @cached_property
    def received(self) -> ca.SX:
        """What the plant receives in each phase of a step, one after another. In (z, u)."""
        return ca.vertcat(*(self.during(phase, self.applied) for phase in range(len(self.line.phases))))

    def during(self, phase: int, expression: ca.SX) -> ca.SX:
        """What the plant receives, or the signals, during this phase of a step; from their expression at the sample."""
        moved_on = self.line.phases[phase]
        places = moved_on.places(self.memory)
        return ca.substitute(expression, moved_on.stale, self.update[places, 0]) if places else expression

    def phase_columns(self, phase: int, width: int) -> Indices:
        """Of `width` columns that begin with x and `received`, all but the inputs of the other phases."""
        states = self.x.shape[0]
        inputs = states + phase * self.u.shape[0] + np.arange(self.u.shape[0])
        return np.r_[:states, inputs, states + self.received.shape[0] : width]

    @cached_property
    def watched(self) -> ca.SX:
        """The signals, and then the quantities that the cost measures, less their targets. In (z, w, u)."""
        quantities = symbolic(self.cost.rows) @ self.signals - symbolic(self.cost.targets)
        return ca.densify(ca.vertcat(self.signals, quantities))

    def dynamics(self, received: ca.SX) -> ca.SX:
        """ẋ, or x⁺ for a discrete plant, with the input `received`. A plant with modes has no one expression."""
        plant = self.plant
        if isinstance(plant, NonlinearPlant):
            return ca.densify(plant.f(self.x, received, self.v))
        assert isinstance(plant, LinearPlant)
        driven = symbolic(plant.A) @ self.x + symbolic(plant.B) @ received + symbolic(plant.E) @ self.v
        return ca.densify(driven + symbolic(plant.offset))

    def closed(self, expression: ca.SX) -> ca.SX:
        """The expression with the controller put in for u."""
        return ca.substitute(expression, self.u, self.clipped)

    def affine(self, expression: ca.SX, *, closed: bool = True) -> Matrix:
        """M with expression = M (z, w, 1), for a linear loop; or M (z, w, u, 1) if it is not to be `closed`."""
        expression = self.closed(expression) if closed else expression
        arguments = ca.vertcat(self.z, self.w) if closed else ca.vertcat(self.z, self.w, self.u)
        if expression.shape[0] == 0:
            return np.zeros((0, arguments.shape[0] + 1))
        both = ca.horzcat(ca.jacobian(expression, arguments), expression)
        return simplest(ca.substitute(both, arguments, ca.SX.zeros(arguments.shape[0])))
