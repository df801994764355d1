"""Carries pieces of R(0) through the closed loop, step by step, as forms.

For every run from a piece there are values of the symbols and errors at which each form equals what it stands for.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise

import casadi as ca
import numpy as np

from casccd.arrays import Array, Mask
from casccd.certify.nonlinear.flow import Stride, stride
from casccd.certify.nonlinear.forms import Basis, Forms, boxed, size
from casccd.certify.nonlinear.hold import Hold, Holds, is_held
from casccd.certify.nonlinear.pieces import Domain, Frame, Piece, hull
from casccd.certify.nonlinear.program import Ledger, Program, Recorded
from casccd.certify.nonlinear.step_size import StepSize
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instance
from casccd.modeling.plants import NonlinearPlant

# Disturbance symbols that keep their identity and their shape. Older ones become errors.
_KEPT_SYMBOLS = 512
# Errors that are kept before they are merged: this many times the square of the loop's order, since more states give
# more directions, up to a limit, since the work of merging goes as the square of their number.
_ERRORS_BY_ORDER = 12
_KEPT_ERRORS = 256
# A piece is given up when its errors are this many times the rest of it and the state's scale. Beyond the second
# figure, it is given up at the first stride that fails: shorter ones would only follow it as it blows up.
_USELESS = 4.0
_AILING = 0.5

SWAMPED = "The enclosure's remainders grew without bound."


@dataclass(frozen=True, eq=False, kw_only=True)
class Detail:
    """How fine an enclosure is.

    With `second_order`, it tracks the start, the parameters and the latest `window` disturbance symbols. A continuous
    plant takes `parts` strides for each step or, without `parts`, as many as keep the integration's share of the
    enclosure near `tolerance` times each state's `scale`, or near `time_share` of what the set's size causes.
    """

    second_order: bool = False
    window: int = 0
    parts: int | None = None
    scale: Array | float = np.inf
    tolerance: float = 1e-3
    time_share: float = 1.0


class Programs:
    """A loop's expressions over one table of rows: x, memory, parameters, v, noise, u and the next memory."""

    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        following = ca.SX.sym("following", loop.memory.shape[0])
        groups = [loop.x, loop.memory, loop.uncertain.symbols, loop.v, loop.law.sensors.noise, loop.u, following]
        ends = np.cumsum([0, *(group.shape[0] for group in groups)]).tolist()
        places = [slice(*pair) for pair in pairwise(ends)]
        self.x, self.memory, self.parameters, self.v, self.noise, self.u, self.following = places
        rows = ca.vertcat(*groups)
        design = ca.vertcat(loop.design.symbols, loop.gain)
        self._control = Recorded(ca.vertcat(loop.clipped, loop.closed(loop.update)), rows, design)
        self._plant = Recorded(loop.dynamics(loop.applied), rows, design)
        self._observe = Recorded(loop.watched, rows, design)
        self.arrivals = [phase.places(rows) for phase in loop.line.phases]
        self.loads = np.zeros(0, dtype=np.intp) if loop.pace is None else loop.pace.constant
        """The disturbances that are constant."""
        self.holds = Holds(loop) if is_held(loop) else None

    def model(self, instance: Instance) -> "Model":
        return Model(
            rows=self,
            loop=self.loop,
            instance=instance,
            control=self._control(instance.certain),
            plant=self._plant(instance.certain),
            observe=self._observe(instance.certain),
            domain=Domain(instance.region, self.loop.uncertain),
            v=Frame.of(instance.disturbance_set).with_loads(self.loads),
            noise=Frame.of(instance.noise_set),
            between_samples=self.loop.between_samples,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """The loop at one design. `control` gives u and the next memory, and `observe` gives `Loop.watched`."""

    rows: Programs
    loop: Loop
    instance: Instance
    control: Program
    plant: Program
    observe: Program
    domain: Domain
    v: Frame
    noise: Frame
    between_samples: bool

    @property
    def is_curved(self) -> bool:
        return any(program.nodes for program in (self.control, self.plant, self.observe))

    @property
    def multiplies_signals(self) -> bool:
        """Whether products of disturbances can arise. A clip makes none, and nor does an uncertain coefficient."""
        loop = self.loop
        return isinstance(loop.plant, NonlinearPlant) or not ca.is_linear(loop.command, ca.vertcat(loop.z, loop.w))


class Enclosure:
    """The loop's `state` for a batch of pieces, and bounds on the rows `watched` over `Loop.watched`.

    Bounds have the axes (piece, row, side), where the sides are the most of a row and of its negative. A piece that is
    lost is NaN. `slack` is the most that each piece's errors have been at a sample, as a share of a state's scale.
    """

    def __init__(self, model: Model, pieces: Sequence[Piece], watched: Array, detail: Detail) -> None:
        loop = model.loop
        self.model = model
        self.detail = detail
        self._watched = watched
        self._hold = self._hold_over(pieces)
        # Time within a stride is a symbol too, and comes first.
        self._clocks = 0 if loop.plant.discrete or self._hold else 1
        self.state = self._start(pieces)
        coordinates = len(pieces[0].lower)
        suspects = slice(1 + self._clocks, 1 + self._clocks + coordinates)
        self.ledger = Ledger(suspects, blame=np.zeros((len(pieces), coordinates)))
        self.step_size = StepSize(
            loop.dt,
            duration=loop.dt * loop.horizon,
            parts=detail.parts,
            allowed=detail.tolerance * detail.scale,
            time_share=detail.time_share,
        )
        self.slack = np.zeros(len(pieces))
        self._miss: Array | float = 0.0

    @property
    def lost(self) -> Mask:
        return np.isnan(self.state.data[:, 0, 0])

    def advance(self, steps: int, most_work: float = np.inf) -> tuple[Array, Array]:
        """Bounds at the present sample and the next `steps`: at the samples, and from each sample to the next.

        They have the axes (piece, step, row, side). The two tables agree at the last sample, and everywhere unless the
        limits hold between samples. Once `most_work` is spent, the later steps are left without bounds.
        """
        sampled = np.full((len(self.lost), steps + 1, len(self._watched), 2), np.inf)
        throughout = sampled.copy()
        for step in range(steps + 1):
            now = self.commanded(self.model.v, self.model.noise)
            sampled[:, step] = throughout[:, step] = self.observed(now)
            if step == steps:
                break
            now, within = self.flow(now)
            throughout[:, step] = np.maximum(sampled[:, step], within)
            self.end_step(now)
            if self.lost.all() or self.ledger.work > most_work:
                break
        return np.nan_to_num(sampled, nan=np.inf, posinf=np.inf), np.nan_to_num(throughout, nan=np.inf, posinf=np.inf)

    def commanded(self, v: Frame, noise: Frame) -> Forms:
        """The state with this sample's disturbance, noise, input and next memory."""
        rows = self.model.rows
        tracked = self.detail.window > 0
        now = renewed(self.state, rows.v, v, tracked=tracked and not self.model.between_samples)
        now = renewed(now, rows.noise, noise, tracked=tracked)
        return now.with_rows(slice(rows.u.start, None), self.model.control(now, self.ledger))

    def observed(self, now: Forms) -> Array:
        low, high = self.model.observe(now, self.ledger).mapped(self._watched).bounds()
        self.ledger.work += now.data.size
        return np.stack([high, -low], axis=-1)

    def flow(self, now: Forms, start: float = 0.0, end: float = 1.0) -> tuple[Forms, Array | float]:
        """The forms from one share of a step to another, and bounds on the way if the limits hold between samples."""
        line = self.model.loop.line
        bounds: Array | float = -np.inf
        for span in line.spans_between(start, end):
            now, within = self._flow(self._in_phase(now, span.phase), span.share)
            bounds = np.maximum(bounds, within)
            if np.isnan(now.data[:, 0, 0]).all():
                break
        return self._in_phase(now, line.phase_at(end)), bounds

    def _in_phase(self, now: Forms, phase: int) -> Forms:
        """With the inputs that a fractional delay has let through by then. The next memory is already set."""
        rows = self.model.rows
        for stale in rows.arrivals[phase]:
            fresh = stale - rows.memory.start + rows.following.start
            now = now.with_rows(slice(stale, stale + 1), now.rows(slice(fresh, fresh + 1)))
        return now

    def _flow(self, now: Forms, share: float) -> tuple[Forms, Array | float]:
        """Over this share of a step, with the input held."""
        model = self.model
        rows = model.rows
        if model.loop.plant.discrete:
            return now.with_rows(rows.x, model.plant(now, self.ledger)), -np.inf
        if self._hold:
            moved = self._hold(share)(now, model.plant, self.ledger, self.detail.scale)
            return now.with_rows(rows.x, moved), -np.inf
        varying = model.v.generators.shape[1] if model.between_samples else 0
        bounds: Array | float = -np.inf
        self.step_size.begin(share)
        while h := self.step_size.length():
            before = renewed(now, rows.v, model.v, tracked=False) if varying else now
            step = stride(model.plant, before, rows.x.stop, h=h, varying=varying, miss=self._miss, ledger=self.ledger)
            trouble = ""
            worth_retrying = step.defined & ~self._swamped(before.basis, before.data[:, rows.x], _AILING)
            if not step.proved[worth_retrying].all():
                trouble = self.step_size.shorten(step)
                if not trouble:
                    continue
            lost = ~step.proved | self._swamped(before.basis, step.end, _USELESS)
            if not (lost.all() or self.step_size.accepts(step, ~lost, between_samples=model.between_samples)):
                continue
            if (lost & step.defined).any():
                self.ledger.trouble = self.ledger.trouble or trouble or SWAMPED
            after = before.with_rows(rows.x, Forms.of(before.basis, step.end))
            after.data[lost] = after.low[lost] = after.high[lost] = np.nan
            if model.between_samples:
                bounds = np.maximum(bounds, np.maximum(self._swept(before, step), self._swept(after, step)))
            now = self._tidied(after)
            self._miss = step.miss
            if lost.all():
                break
        return now, bounds

    def end_step(self, now: Forms) -> None:
        """Move the memory on, and drop what belongs to the step that ended."""
        rows = self.model.rows
        now = now.with_rows(rows.memory, now.rows(rows.following))
        passing = np.setdiff1d(np.arange(rows.v.start, rows.following.stop), rows.v.start + rows.loads)
        now.data[:, passing] = now.low[:, passing] = now.high[:, passing] = 0.0
        self.state = self._tidied(now)
        errors = size(self.state.data[:, rows.x, self.state.basis.errors])
        self.slack = np.maximum(self.slack, (errors / self.detail.scale).max(axis=1))

    def _hold_over(self, pieces: Sequence[Piece]) -> Callable[[float], Hold] | None:
        """The hold for each share of a step, if the plant has one."""
        model = self.model
        if model.rows.holds is None:
            return None
        lower = np.array([piece.lower[model.domain.starts :] for piece in pieces])
        upper = np.array([piece.upper[model.domain.starts :] for piece in pieces])
        return cache(partial(model.rows.holds, model.instance, lower, upper))

    def _start(self, pieces: Sequence[Piece]) -> Forms:
        """Each coordinate of a piece is a symbol, and so is each constant disturbance."""
        model = self.model
        rows = model.rows
        domain = model.domain
        lower = np.array([piece.lower for piece in pieces])
        upper = np.array([piece.upper for piece in pieces])
        coordinates = self._clocks + lower.shape[1]
        count = coordinates + len(rows.loads)
        shapes = [frame.shape for frame in (model.v, model.noise) if frame.shape]
        shape = np.full(count, -1)
        vertices = [piece.vertices for piece in pieces if piece.vertices is not None]
        if vertices:
            shape[self._clocks : self._clocks + domain.starts] = len(shapes)
            shapes.append(hull(vertices))
        tracked = (np.arange(count) < self._clocks) | self.detail.second_order
        basis = Basis(tracked=tracked, block=np.zeros(count, dtype=np.intp), shape=shape, shapes=tuple(shapes))
        data = np.zeros((len(pieces), rows.following.stop, basis.pairs.stop))
        placed = np.r_[rows.x, rows.parameters]
        data[:, placed, 0] = domain.centre + (lower + upper) / 2 @ domain.generators.T
        data[:, placed, 1 + self._clocks : 1 + coordinates] = domain.generators * (upper - lower)[:, None] / 2
        data[:, rows.memory, 0] = model.instance.memory_start
        low, high = (end[rows.loads] for end in model.instance.disturbance_set.bounds())
        data[:, rows.v.start + rows.loads, 0] = (low + high) / 2
        data[:, rows.v.start + rows.loads, 1 + np.arange(coordinates, count)] = (high - low) / 2
        return Forms.of(basis, data)

    def _tidied(self, now: Forms) -> Forms:
        order = self.model.rows.memory.stop
        # Merging adds an error for each row, so there must be room for several times that.
        most = max(min(_ERRORS_BY_ORDER * order**2, _KEPT_ERRORS), 8 * now.data.shape[1])
        return now.forgetting(self.detail.window, _KEPT_SYMBOLS).reduced(most)

    def _swamped(self, basis: Basis, x: Array, times: float) -> Mask:
        """The pieces in which a state's errors are over this many times the rest of it and its scale."""
        excess = size(x[..., basis.errors]) - times * (self.detail.scale + size(x[..., basis.symbols]))
        return excess.max(axis=1) > 0

    def _swept(self, end: Forms, step: Stride) -> Array:
        """Bounds about one end of a stride. The signals are linear in x, so the two ends cover the chord."""
        rows = self.model.rows
        # An output feels the disturbance of the instant, which is free of the mean that moved the state.
        end = renewed(end, rows.v, self.model.v, tracked=False)
        x = boxed(np.concatenate([end.data[:, rows.x], step.bow[..., None] / 2], axis=-1), step.sway)
        x[..., 0] += step.bow / 2
        return self.observed(end.with_rows(rows.x, Forms.of(end.basis, x)))


def renewed(now: Forms, rows: slice, frame: Frame, *, tracked: bool) -> Forms:
    """The forms with these rows set to any point of the frame's set, whatever came before. Its loads stay."""
    if rows.start == rows.stop:
        return now
    count = frame.generators.shape[1]
    shape = now.basis.shapes.index(frame.shape) if frame.shape else -1
    now = now.with_block(count, shape, tracked=tracked)
    changing = np.delete(np.arange(rows.start, rows.stop), frame.loads)
    centre, generators = (np.delete(part, frame.loads, axis=0) for part in (frame.centre, frame.generators))
    now.data[:, changing] = 0.0
    now.data[:, changing, 0] = centre
    now.data[:, changing, now.basis.symbols.stop - count : now.basis.symbols.stop] = generators
    low = now.low.copy()
    high = now.high.copy()
    low[:, changing] = centre - size(generators)
    high[:, changing] = centre + size(generators)
    return dataclasses.replace(now, low=low, high=high)
