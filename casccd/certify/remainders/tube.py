"""The exact tube of a relaxed loop, along the real loop's faces and along the operands of its bends."""

import copy
import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import casadi as ca
import numpy as np

from casccd.arrays import Array, Indices, Mask, Matrix, simplest, symbolic
from casccd.certify.findings import EXTRA_STEPS, FaceBounds
from casccd.certify.linear.between import ContinuousBounds, CutStep
from casccd.certify.linear.checker import LinearChecker
from casccd.certify.linear.matrices import magnitude
from casccd.certify.linear.sampled import SampledBounds, loop_directions
from casccd.certify.linear.system import System
from casccd.certify.remainders.ranges import Fit
from casccd.certify.remainders.starts import LaterStart, Moved
from casccd.certify.uncertain.enclosure import Enclosures
from casccd.certify.uncertain.pieces import Piece
from casccd.loop.closed_loop import Loop
from casccd.loop.evaluator import Evaluator
from casccd.loop.faces import Faces
from casccd.loop.instance import Instance
from casccd.loop.linearisation import at_centre
from casccd.loop.relaxation import Lines, Relaxation
from casccd.modeling.frozen import store
from casccd.modeling.parameters import Variable, Variables
from casccd.modeling.plants import LinearPlant
from casccd.sets import ConvexSet

# A tail bound has settled within this share of a face's range, or within the second where nothing depends on it.
_SETTLED = 1e-5
_NEARLY_SETTLED = 1e-2
# A tube that is this many times as wide as within the horizon is taken to grow without end.
_RUNAWAY = 1e3
# Radians per part of a step, and the range of parts, where a remainder or a limit needs every instant.
_PHASE = 0.05
_FEWEST_PARTS = 4
_MOST_PARTS = 32
# Multiplications spent on one tube past its horizon: about a second.
_EXTRA_WORK = 2e9
# An enclosure over parameters costs about this many times as much, for each parameter.
_ENCLOSURE_WORK = 25


@dataclass(frozen=True, eq=False)
class Restarted(Instance):
    """An instance whose runs go on from a later start. Its region is that start's `rest`, a set of the whole of z."""

    start: LaterStart

    @classmethod
    def of(cls, instance: Instance, start: LaterStart) -> "Restarted":
        """A tube asks of its region only the support."""
        region = cast(ConvexSet, start.rest)
        moved = dataclasses.replace(instance, region=region, memory_start=0 * instance.memory_start)
        return cls(**vars(moved), start=start)


@dataclass(frozen=True, eq=False)
class Bounds:
    """A row of `values` for each step, then a `tail` for all later steps, which may be infinite.

    The columns are the real loop's faces, then each operand, then each operand's negative. Each counts from its row
    in `first_steps` on, which `values` always has.
    """

    system: System
    parts: int
    values: Array
    tail: Array
    cost_table: Array
    first_steps: Indices


class _Goals(NamedTuple):
    """For each column: what its tail should meet, what its values must not pass, and a tail that is low enough."""

    targets: Array
    hopeless: Array
    enough: Array


class RelaxedTubes:
    """The lines are further design variables of the linear loop, which is therefore compiled once."""

    def __init__(self, relaxation: Relaxation) -> None:
        real = relaxation.loop
        sizes = relaxation.operand_count, len(relaxation.bends), len(relaxation.bends)
        lines = Lines(*(ca.SX.sym(name, size) for name, size in zip(Lines._fields, sizes, strict=True)))
        origin = ca.SX.sym("origin", real.x.shape[0] + real.u.shape[0])
        lean = ca.SX.sym("lean", real.z.shape[0], real.uncertain.size)
        added = ca.vertcat(*lines, origin, ca.vec(lean))
        unbounded = np.full(added.shape[0], np.inf)
        design = Variables([*real.design, Variable("relaxation", added, -unbounded, unbounded)])
        self.felt = relaxation.felt
        self._real = real
        x, u = ca.vertsplit(origin, [0, real.x.shape[0], origin.shape[0]])
        z = ca.vertcat(x, ca.SX(real.memory.shape[0], 1))
        if real.uncertain:
            z += lean @ (real.uncertain.symbols - real.uncertain.middle)
        self._loop = dataclasses.replace(_about(_watching(*relaxation.linear(lines)), z, u), design=design)
        self._first_input = Evaluator(real.constants, [at_centre(real, real.clipped)], vectors=[0])
        self._checker = LinearChecker(self._loop)
        self._directions = loop_directions(self._loop)
        self._lasting = np.concatenate([~real.faces.returning & real.between_samples, *[relaxation.moving()] * 2])

    def bounds(self, instance: Instance, fit: Fit, piece: Piece) -> Bounds:
        """For all parameters in the piece, from the instance's start. Raises `Undecidable` at a pole."""
        system, parts, tube = self._tube(instance, fit, piece)
        first_steps = self._loop.faces.first_steps
        if isinstance(instance, Restarted):
            first_steps = np.maximum(first_steps - instance.start.step, 0)
        # Any other end of a range is cheaper to move than to hold a tail to.
        targets = np.append(instance.bounds, np.where(fit.at_kinks, fit.ends, np.inf))
        hopeless = np.append(np.full(len(instance.bounds), np.inf), fit.ends)
        # Over a wide piece a step is dear, so the first tail that is within the limits and the ranges will do.
        is_wide = (piece.lower < piece.upper).any()
        enough = np.append(instance.bounds, fit.ends) if is_wide else np.full(len(targets), -np.inf)
        values, tail = self._followed(
            tube, _Goals(targets, hopeless, enough), first_steps, self._most_steps(system, parts)
        )
        return Bounds(system, parts, values, tail, tube.cost_table, first_steps)

    def first_values(self, instance: Instance, fit: Fit, piece: Piece) -> Array:
        """The `values` of `bounds` up to the horizon."""
        return _or_infinite(self._tube(instance, fit, piece)[2].advance(self._loop.horizon + 1))

    def _tube(self, instance: Instance, fit: Fit, piece: Piece) -> tuple[System, int, SampledBounds | ContinuousBounds]:
        """The system, the parts that each of its steps is cut into, and its tube at the start."""
        is_wide = (piece.lower < piece.upper).any()
        states = self._real.x.shape[0]
        origin = np.zeros(states + self._real.u.shape[0])
        region = instance.region
        if is_wide:
            origin = np.append(np.mean(region.bounds(), axis=0)[:states], self._first_input(instance.constants)[0])
            region = cast(ConvexSet, Moved(region, origin[:states]))
        lean = np.zeros((self._real.z.shape[0], self._real.uncertain.size))
        if isinstance(instance, Restarted):
            lean = instance.start.lean
        design = np.concatenate([instance.design, *fit.lines, origin, lean.ravel(order="F")])
        centre = self._checker.instance(design, piece.centre)
        system = self._checker.system(dataclasses.replace(centre, region=region, memory_start=instance.memory_start))
        if is_wide:
            system = self._enclosures(system, piece.lower, piece.upper)
        tube: SampledBounds | ContinuousBounds
        if self._lasting.any():
            parts = _parts(system)
            system = system if self._real.between_samples else _holding(system, self._real.v.shape[0])
            tube = ContinuousBounds(system, self._directions, parts, self._lasting)
        elif self._real.between_samples:
            parts = _parts(system)
            tube = SampledBounds(system, self._directions, CutStep(system, parts).recursion())
        else:
            parts = 0
            tube = SampledBounds(system, self._directions, system.recursion())
        return system, parts, tube

    def support(self, bounds: Bounds, directions: Array, steps: int) -> Array:
        """Along rows over the real loop's signals, at samples 0 … `steps`."""
        rows = np.pad(directions, ((0, 0), (0, len(self._loop.names) - directions.shape[1])))
        return self._checker.support_of(bounds.system, rows, steps, bounds.parts)

    @cached_property
    def _enclosures(self) -> Enclosures:
        return Enclosures(self._loop, self._checker.matrices)

    def _most_steps(self, system: System, parts: int) -> int:
        rows = len(self._directions.basis) + system.order + (parts + 1) * np.count_nonzero(self._lasting)
        columns = system.order + (parts + 1) * self._loop.v.shape[0]
        work = 10 * rows * columns * system.order
        if not isinstance(system.A, np.ndarray):
            work *= _ENCLOSURE_WORK * (1 + self._loop.uncertain.size)
        return self._loop.span + min(EXTRA_STEPS, int(_EXTRA_WORK / work))

    def _followed(self, tube: FaceBounds, goals: _Goals, first_steps: Indices, most_steps: int) -> tuple[Array, Array]:
        """The values and the tail. It stops when the tail has settled or is low enough, or the tube is hopeless."""
        needed = ~self._loop.faces.returning
        values = tube.advance(max(self._loop.horizon, first_steps.max(initial=0)) + 1)
        runaway = np.minimum(_RUNAWAY * np.abs(values[:, needed]).max(initial=0.0), goals.hopeless)
        no_tail = np.full(len(needed), np.inf)
        tail = no_tail
        while self._loop.invariance != "none" and (values <= runaway)[:, needed].all():
            earlier = tail
            found = tube.tail()
            tail = tail if found is None else np.fmin(tail, found)
            settled = _has_settled(values, earlier, tail, goals.targets, first_steps)[needed].all()
            if settled or (tail < goals.enough)[needed].all() or len(values) > most_steps:
                return _or_infinite(values), _or_infinite(tail)
            values = np.vstack([values, tube.advance(min(3 * len(values), most_steps))])
        return _or_infinite(values), no_tail


def where_begun(table: Array, first_steps: Indices) -> Array:
    """The table, with −∞ in each column before its first step."""
    return np.where(np.arange(len(table))[:, None] >= first_steps, table, -np.inf)


def _has_settled(values: Array, earlier: Array, tail: Array, targets: Array, first_steps: Indices) -> Mask:
    """The tail's bounds that more steps would hardly lower. One that alone misses its target must be closer."""
    spread = np.ptp(values, axis=0) + 1e-3 * np.abs(values).max(axis=0)
    values = where_begun(values, first_steps)
    last = values[-2:].max(axis=0)
    decides = (last <= targets) & (targets < tail)
    slack = np.fmin(tail - np.where(decides, last, values.max(axis=0)), earlier - tail)
    return slack <= np.where(decides, _SETTLED, _NEARLY_SETTLED) * spread


def _watching(loop: Loop, operands: ca.SX) -> Loop:
    """The loop with the operands as further signals, and a face without a limit on either side of each."""
    count = operands.shape[0]
    faces = loop.faces
    names = tuple(f"operand {i + 1}" for i in range(count))
    picks = np.eye(count, len(loop.names) + count, len(loop.names))

    def padded(rows: Matrix) -> Matrix:
        return simplest(ca.horzcat(symbolic(rows), ca.SX(rows.shape[0], count)))

    def marked(mask: Mask) -> Mask:
        return np.pad(mask, (0, 2 * count))

    watching = Faces(
        subjects=(*faces.subjects, *names, *names),
        whens=(*faces.whens, *[""] * (2 * count)),
        sides=(*faces.sides, *["upper"] * count, *["lower"] * count),
        units=(*faces.units, *[""] * (2 * count)),
        H=np.vstack([np.pad(faces.H, ((0, 0), (0, count))), picks, -picks]),
        bounds=np.full(len(faces) + 2 * count, np.inf),
        returning=marked(faces.returning),
        on_state=marked(faces.on_state),
        on_output=marked(faces.on_output),
        on_rate=marked(faces.on_rate),
        on_known=marked(faces.on_known),
        onsets=np.pad(faces.onsets, (0, 2 * count)),
    )
    return dataclasses.replace(
        loop,
        signals=ca.vertcat(loop.signals, operands),
        names=(*loop.names, *names),
        units=(*loop.units, *[""] * count),
        faces=watching,
        cost=dataclasses.replace(loop.cost, rows=padded(loop.cost.rows)),
    )


def _about(loop: Loop, z: ca.SX, u: ca.SX) -> Loop:
    """The same loop, which counts its state from `z` and its plant's input from `u`. The signals stay as they were.

    An enclosure over uncertain parameters errs in proportion to the state, so it is far tighter about the middle of
    the tube than about a zero that the loop is never near.
    """
    plant = loop.plant
    assert isinstance(plant, LinearPlant) and loop.command is not None
    x, memory = ca.vertsplit(z, [0, loop.x.shape[0], z.shape[0]])
    offset = symbolic(plant.offset) + symbolic(plant.A) @ x + symbolic(plant.B) @ u
    expressions = [loop.command, loop.update, loop.signals, loop.applied]
    command, update, signals, applied = ca.substitute(expressions, [loop.z], [loop.z + z])
    moved = copy.copy(plant)
    store(moved, offset=ca.densify(offset - x if plant.discrete else offset))
    return dataclasses.replace(
        loop, plant=moved, command=command, update=update - memory, signals=signals, applied=applied - u
    )


def _holding(system: System, count: int) -> System:
    """The system whose first `count` disturbances are held over each step, as inputs are. The others stay free."""
    held = np.eye(system.E.shape[1], count)
    free = np.eye(system.E.shape[1]) - held @ held.T
    return dataclasses.replace(
        system,
        B=np.concatenate([system.B, system.E @ held], axis=1),
        E=system.E @ free,
        applied=np.concatenate([system.applied, system.placed(held.T, system.v.start)]),
    )


def _parts(system: System) -> int:
    speed = np.abs(np.linalg.eigvals(np.nan_to_num(magnitude(system.A)))).max()
    return int(np.ceil(np.clip(speed * system.loop.dt / _PHASE, _FEWEST_PARTS, _MOST_PARTS)))


def _or_infinite(bounds: Array) -> Array:
    return np.where(np.isfinite(bounds), bounds, np.inf)
