"""The one differentiable run of any loop: forwards for its values, and backwards for their derivatives.

At each instant a run is a point (z, v, noise, u, uncertain parameters). At a sample, the controller sets u, and the
wiring gives the input that the plant receives and the next memory. The plant then moves through the parts of the step.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise

import casadi as ca
import numpy as np

from casccd.arrays import Array, Indices, Mask, is_symbolic, snapped, symbolic
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instance
from casccd.loop.kind import Kind
from casccd.loop.modes import ModeNumbers, Regions, modes_of
from casccd.loop.quadratic import QuadraticProgram, QuadraticPrograms
from casccd.modeling.plants import NonlinearPlant, PiecewiseAffinePlant
from casccd.runs.cases import Cases
from casccd.runs.motions import AdaptiveMotion, AffineMotion, Formula, FormulaMotion, Motion
from casccd.runs.phased import PhasedMotion
from casccd.runs.runge_kutta import enough_substeps, runge_kutta

# Runge-Kutta steps for each that a search would take: an error near 1e-6.
_FINER = 4
# The share of a parameter's range over which a sampled plant is differenced.
_DIFFERENCE = 1e-4
# Entries of the points of one batch: 16 MB for each array of that size.
_BATCH_ENTRIES = 2_000_000


class Formulas:
    """A loop's expressions, compiled once for all designs. The slices say where each group is in a point.

    `observed` is what a run reports at each instant, in (z, w, u). It is `Loop.watched` unless given.
    """

    def __init__(self, loop: Loop, observed: ca.SX | None = None) -> None:
        self.loop = loop
        groups = [loop.x, loop.memory, loop.v, loop.law.sensors.noise, loop.u, loop.uncertain.symbols]
        ends = np.cumsum([0, *(group.shape[0] for group in groups)]).tolist()
        self.x, self.memory, self.v, self.noise, self.u, self.parameters = (slice(*pair) for pair in pairwise(ends))
        self.z = slice(0, self.memory.stop)
        self.width = ends[-1]
        self.applied = slice(self.x.stop, self.x.stop + loop.received.shape[0])
        """Among the plant's arguments. A fractional delay has an input for each phase of the step."""
        self._shared = ca.vertcat(loop.design.symbols, loop.gain)
        point = ca.vertcat(*groups)
        self.command = None if loop.command is None else Formula(loop.clipped, point, self._shared)
        self.wiring = Formula(ca.vertcat(loop.received, loop.update), point, self._shared)
        self.observed = Formula(loop.watched if observed is None else observed, point, self._shared)
        self.integrated: Callable[[float, int], Formula] = cache(self._integrated)
        self._arrivals = [np.array(phase.places(loop.memory), dtype=np.intp) for phase in loop.line.phases]

    def arrivals(self, parts: int) -> Iterator[tuple[slice, Indices]]:
        """Instants within the steps at which a fractional delay has passed, and its entries of the memory."""
        for part in range(parts):
            if phase := self.loop.line.phase_at(part / parts):
                yield slice(part, None, parts), self._arrivals[phase]

    def held(self, arguments: Array, phase: int) -> Array:
        """The plant's arguments with this phase's input alone, as `rates` takes them."""
        return arguments[..., self.loop.phase_columns(phase, arguments.shape[-1])]

    @cached_property
    def rates(self) -> Formula:
        return self._of_plant(self.loop.dynamics(self.loop.u))

    @cached_property
    def modes(self) -> ModeNumbers:
        return ModeNumbers(self.loop)

    @cached_property
    def coefficients(self) -> tuple[Mask, Formula]:
        """Where `modes.rates` has entries that are not plain numbers, and those entries in the uncertain parameters."""
        loop = self.loop
        plants = [mode.plant for mode in modes_of(loop.plant)]
        places = np.zeros((len(plants), self.x.stop, self.x.stop + loop.u.shape[0] + loop.v.shape[0] + 1), dtype=bool)
        entries = [ca.SX(0, 1)]
        for place, plant in zip(places, plants, strict=True):
            parts = plant.A, plant.B, plant.E, plant.offset
            if any(map(is_symbolic, parts)):
                by_rows = ca.densify(ca.horzcat(*map(symbolic, parts))).T.nonzeros()
                place.flat = [not entry.is_leaf() for entry in by_rows]
                entries += [by_rows[i] for i in np.flatnonzero(place)]
        return places, Formula(ca.vertcat(*entries), loop.uncertain.symbols, self._shared)

    @cached_property
    def quadratic_programs(self) -> QuadraticPrograms:
        return QuadraticPrograms(self.loop)

    def _integrated(self, share: float, substeps: int) -> Formula:
        loop = self.loop
        step = runge_kutta(loop, loop.dt * share, math.ceil(snapped(substeps * share)))
        return self._of_plant(step(loop.x, loop.u, loop.v, loop.constants))

    def _of_plant(self, expression: ca.SX) -> Formula:
        loop = self.loop
        arguments = ca.vertcat(loop.x, loop.u, loop.v, loop.uncertain.symbols, ca.SX.sym("one"))
        return Formula(expression, arguments, self._shared)


@dataclass(frozen=True, eq=False)
class Trace:
    """Runs that were made. Each array has the axes (instant, run, entry). `arguments` are those of the plant."""

    cases: Cases
    points: Array
    arguments: Array
    observed: Array

    def __getitem__(self, chosen: Indices | Mask) -> "Trace":
        return Trace(self.cases[chosen], self.points[:, chosen], self.arguments[:, chosen], self.observed[:, chosen])


@dataclass(frozen=True, eq=False)
class Slopes:
    """The derivatives of one number of each run in nature's picks, as `cases`.

    The others have the axes (instant or step, run, entry). They are the derivatives in what the plant, the wiring and
    the controller gave there, and that in the point by way of the controller.
    """

    cases: Cases
    on_moved: Array
    on_wired: Array
    on_commanded: Array
    by_commanding: Array


class Runner:
    """Runs a loop at one design.

    An `accurate` one is behind `simulate` and every verdict. Any other takes fixed Runge-Kutta steps where the plant is
    nonlinear, which is far quicker, and only guides an adversary.
    """

    def __init__(self, formulas: Formulas, instance: Instance, *, accurate: bool) -> None:
        self.formulas = formulas
        self.loop = formulas.loop
        self.instance = instance
        self._accurate = accurate
        self._shared = instance.certain
        self._steps: dict[tuple[bytes, int, int | None], Array] = {}

    @cached_property
    def substeps(self) -> int:
        """Runge-Kutta steps in one sample time, where those are taken."""
        return _FINER * enough_substeps(self.loop, self.instance.design)

    @cached_property
    def regions(self) -> Regions | None:
        """Where each mode acts, if the plant has modes."""
        if not isinstance(self.loop.plant, PiecewiseAffinePlant):
            return None
        return self.formulas.modes.regions(self.instance, self.matrices(self.instance.parameters, 1))

    def batch_size(self, instants: int) -> int:
        """How many runs of this length to make at once."""
        return 1 + _BATCH_ENTRIES // (instants * self.formulas.width)

    def blank(self, cases: Cases) -> Trace:
        """The trace before it is run, with nature's picks alone. A linear loop's slopes need no more."""
        at = self.formulas
        runs, instants = cases.v.shape[:2]
        points = np.zeros((instants, runs, at.width))
        points[0, :, at.x] = cases.z0[:, at.x]
        points[: cases.parts, :, at.memory] = cases.z0[:, at.memory]
        points[..., at.v] = cases.v.swapaxes(0, 1)
        points[..., at.noise] = cases.noise.swapaxes(0, 1)[np.arange(instants) // cases.parts]
        points[..., at.parameters] = cases.parameters
        unset = np.zeros((instants, runs, at.applied.stop))
        arguments = np.dstack([unset, points[..., at.v], points[..., at.parameters], np.ones((instants, runs))])
        return Trace(cases, points, arguments, observed=np.zeros((instants, runs, 0)))

    def run(self, cases: Cases) -> Trace:
        at = self.formulas
        motions = self._motions(cases)
        trace = self.blank(cases)
        points = trace.points
        arguments = trace.arguments
        instants, runs = points.shape[:2]
        inputs = self.loop.received.shape[0]
        next_memory = np.zeros(points[:: cases.parts, :, at.memory].shape)
        for step, first in enumerate(range(0, instants, cases.parts)):
            following = first + cases.parts
            points[first:following, :, at.u] = self._command(points[first])
            wired = at.wiring.values(points[first], self._shared)
            arguments[first:following, :, at.applied] = wired[:, :inputs]
            points[following : following + cases.parts, :, at.memory] = next_memory[step] = wired[:, inputs:]
            for instant in range(first, min(following, instants - 1)):
                arguments[instant, :, at.x] = points[instant, :, at.x]
                points[instant + 1, :, at.x] = motions[instant - first](arguments[instant])
        for later, stale in at.arrivals(cases.parts):
            points[later, :, at.memory.start + stale] = next_memory[: len(points[later]), :, stale]
        observed = at.observed.values(points.reshape(instants * runs, at.width), self._shared)
        return Trace(cases, points, arguments, observed.reshape(instants, runs, observed.shape[1]))

    def slopes(self, trace: Trace, weights: Array) -> Slopes:
        """Of Σ weights · observed, for each run. `weights` has the shape of what was observed."""
        at = self.formulas
        cases = trace.cases
        motions = self._motions(cases)
        samples = trace.points[:: cases.parts]
        weighted = weights.any(axis=2)
        by_observing = np.zeros(trace.points.shape)
        by_observing[weighted] = at.observed.pulls(trace.points[weighted], weights[weighted], self._shared)
        on_arrived = np.zeros(samples[..., at.memory].shape)
        for later, stale in at.arrivals(cases.parts):
            on_arrived[: len(by_observing[later]), :, stale] += by_observing[later, :, at.memory.start + stale]
            by_observing[later, :, at.memory.start + stale] = 0.0
        by_moving = np.zeros(trace.arguments.shape)
        by_wiring = np.zeros(samples.shape)
        by_commanding = np.zeros(samples.shape)
        on_moved = np.zeros(trace.points[..., at.x].shape)
        on_commanded = np.zeros(samples[..., at.u].shape)
        on_wired = np.zeros((*samples.shape[:2], self.loop.received.shape[0] + self.loop.memory.shape[0]))

        observing = by_observing if cases.parts == 1 else _step_sums(by_observing, cases.parts)
        on_z = np.zeros(cases.z0.shape)
        last = int(np.nonzero(weighted)[0].max(initial=0))
        for step in range(last // cases.parts, -1, -1):
            first = step * cases.parts
            following = min(first + cases.parts, last + 1)
            on_x = on_z[:, at.x]
            for instant in range(following - 1, first - 1, -1):
                if instant < last:
                    on_moved[instant] = on_x
                    by_moving[instant] = motions[instant - first].pull(trace.arguments[instant], on_x)
                on_x = by_moving[instant, :, at.x] + by_observing[instant, :, at.x]
            on_applied = by_moving[first:following, :, at.applied].sum(axis=0)
            on_wired[step] = np.concatenate([on_applied, on_z[:, at.memory] + on_arrived[step]], axis=1)
            by_wiring[step] = at.wiring.pulls(samples[step], on_wired[step], self._shared)
            on_point = by_wiring[step] + observing[step]
            on_commanded[step] = on_point[:, at.u]
            by_commanding[step] = self._command_pull(samples[step], on_commanded[step])
            on_point[:, at.x] = by_wiring[step, :, at.x] + on_x
            on_z = (on_point + by_commanding[step])[:, at.z]

        on_points = by_observing.copy()
        on_points[:: cases.parts] += by_wiring + by_commanding
        on_v, on_parameters = np.split(by_moving[..., at.applied.stop : -1], [cases.v.shape[2]], axis=2)
        on_cases = Cases(
            parameters=(on_points[..., at.parameters] + on_parameters).sum(axis=0),
            z0=on_z,
            v=(on_points[..., at.v] + on_v).swapaxes(0, 1),
            noise=_step_sums(on_points[..., at.noise], cases.parts).swapaxes(0, 1),
            parts=cases.parts,
        )
        return Slopes(on_cases, on_moved, on_wired, on_commanded, by_commanding)

    @cached_property
    def _quadratic_program(self) -> QuadraticProgram:
        return self.formulas.quadratic_programs(self.instance.constants)

    def _command(self, points: Array) -> Array:
        if self.formulas.command is not None:
            return self.formulas.command.values(points, self._shared)
        return self._quadratic_program.first_inputs(points[:, self.formulas.x])[0]

    def _command_pull(self, points: Array, adjoints: Array) -> Array:
        at = self.formulas
        if at.command is not None:
            return at.command.pulls(points, adjoints, self._shared) if adjoints.size else np.zeros(points.shape)
        pulls = np.zeros(points.shape)
        gains = self._quadratic_program.first_inputs(points[:, at.x])[1]
        pulls[:, at.x] = np.einsum("ri,rij->rj", adjoints, gains)
        return pulls

    def _motions(self, cases: Cases) -> list[Motion]:
        """One for each part of a step."""
        if len(self.loop.line.phases) == 1:
            return [self._motion(cases, 0)] * cases.parts
        return [self._motion(cases, part) for part in range(cases.parts)]

    def _motion(self, cases: Cases, part: int) -> Motion:
        loop = self.loop
        if isinstance(loop.plant, NonlinearPlant):
            spans = loop.line.spans(part, cases.parts)
            motions = [self._integrator(span.share) for span in spans]
            width = self.formulas.applied.stop + loop.v.shape[0] + loop.uncertain.size + 1
            columns = [loop.phase_columns(span.phase, width) for span in spans]
            return motions[0] if len(loop.line.phases) == 1 else PhasedMotion(motions, columns, loop.x.shape[0])
        alike = (cases.parameters == cases.parameters[0]).all()
        distinct = cases.parameters[:1] if alike else cases.parameters
        matrices = np.concatenate([self.matrices(values, cases.parts, part) for values in distinct])
        places = [-1] * loop.uncertain.size
        slopes = None
        if loop.kind is Kind.NONLINEAR and loop.uncertain and not self._accurate:
            differences = [self._matrix_slopes(values, cases.parts, part) for values in distinct]
            slopes = np.insert(differences, places, 0.0, axis=3)
        return AffineMotion(np.insert(matrices, places, 0.0, axis=2), self.regions, slopes)

    def _matrix_slopes(self, parameters: Array, parts: int, part: int) -> Array:
        """A linear plant's matrix differenced in each parameter, towards the middle of its range."""
        uncertain = self.loop.uncertain
        moves = _DIFFERENCE * (uncertain.upper - uncertain.lower) * np.where(parameters > uncertain.middle, -1, 1)
        moved = np.concatenate([self.matrices(parameters + move, parts, part) for move in np.diag(moves)])
        return (moved - self.matrices(parameters, parts, part)) / np.where(moves != 0, moves, 1.0)[:, None, None]

    def _integrator(self, share: float) -> Motion:
        """Over this share of a step, with the input held."""
        loop = self.loop
        if not self._accurate:
            return FormulaMotion(self.formulas.integrated(share, self.substeps), self._shared)
        if loop.plant.discrete:
            return FormulaMotion(self.formulas.rates, self._shared)
        lower, upper = self.instance.region.bounds()
        return AdaptiveMotion(self.formulas.rates, self._shared, loop.dt * share, upper - lower)

    def matrices(self, parameters: Array, parts: int, part: int | None = None) -> Array:
        """Each mode's matrix over (x, applied input, v, 1), for one part of a step with the input held.

        If it is said which `part`, the matrix is over the input of each phase, as the plant's arguments are.
        """
        key = parameters.tobytes(), parts, part if len(self.loop.line.phases) > 1 else None
        if key not in self._steps:
            constants = np.concatenate([self.instance.design, parameters, self.instance.gain])
            modes = self.formulas.modes
            if part is None:
                self._steps[key] = modes.steps(constants, self.loop.dt / parts)
            else:
                self._steps[key] = modes.phased_steps(constants, part, parts)
        return self._steps[key]


def _step_sums(table: Array, parts: int) -> Array:
    """From a row for each instant, the sum over each step."""
    return np.add.reduceat(table, np.arange(0, len(table), parts), axis=0)
