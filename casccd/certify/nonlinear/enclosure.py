"""Carries pieces of R(0) through the closed loop, step by step, as forms."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import casadi as ca
import numpy as np

from casccd.arrays import Array
from casccd.certify.nonlinear.flow import Stride, stride
from casccd.certify.nonlinear.forms import Basis, Forms, boxed, size
from casccd.certify.nonlinear.pieces import Domain, Frame, Piece, hull
from casccd.certify.nonlinear.program import Ledger, Recorded
from casccd.certify.nonlinear.step_size import Pace
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instance
from casccd.runs.integration import cost_quantities, plant_dynamics

# Disturbance symbols that keep their identity and their shape. Older ones become errors.
_KEPT_SYMBOLS = 512
# Errors that are kept before the small ones are boxed. A flow makes far more of them, each far smaller.
_KEPT_ERRORS, _KEPT_FLOW_ERRORS = 1024, 192


@dataclass(frozen=True, eq=False)
class Detail:
    """How fine an enclosure is.

    With `second_order`, it tracks the start, the parameters and the latest `window` disturbance symbols. A continuous
    plant takes `parts` strides for each step or, without `parts`, as many as keep the integration's share of the
    enclosure near `tolerance` times each state's `scale`.
    """

    second_order: bool = False
    window: int = 0
    parts: int | None = None
    scale: Array | float = np.inf
    tolerance: float = 1e-3


class Programs:
    """A loop's expressions over one table of rows: x, memory, parameters, v, noise, u and the next memory."""

    def __init__(self, loop: Loop) -> None:
        following = ca.SX.sym("following", loop.memory.shape[0])
        groups = [loop.x, loop.memory, loop.uncertain.symbols, loop.v, loop.law.sensors.noise, loop.u, following]
        ends = np.cumsum([0, *(group.shape[0] for group in groups)]).tolist()
        self.x, self.memory, self.parameters, self.v, self.noise, self.u, self.following = (
            slice(*pair) for pair in pairwise(ends)
        )
        self.loop, rows, design = loop, ca.vertcat(*groups), loop.design.symbols
        self.control = Recorded(ca.vertcat(loop.clipped, loop.closed(loop.update)), rows, design)
        self.plant = Recorded(plant_dynamics(loop, loop.applied), rows, design)
        self.observe = Recorded(ca.vertcat(loop.signals, cost_quantities(loop)), rows, design)


class Model:
    """The loop at one design."""

    def __init__(self, programs: Programs, instance: Instance, horizon: int, *, between_samples: bool) -> None:
        self.rows, self.loop, self.instance = programs, programs.loop, instance
        self.horizon, self.between_samples = horizon, between_samples
        self.control, self.plant, self.observe = (
            recorded(instance.design) for recorded in (programs.control, programs.plant, programs.observe)
        )
        self.is_curved = any(program.nodes for program in (self.control, self.plant, self.observe))
        self.domain = Domain(instance.region, self.loop.uncertain)
        self.v, self.noise = Frame.of(instance.disturbance_set), Frame.of(instance.noise_set)


class Enclosure:
    """The loop's state for a batch of pieces. `watched` has rows over the signals and then the cost's quantities."""

    def __init__(self, model: Model, pieces: Sequence[Piece], watched: Array, detail: Detail) -> None:
        self.model, self.detail, self._watched = model, detail, watched
        self.state = self._start(pieces)
        first = int(not model.loop.plant.discrete) + 1
        self.ledger = Ledger(slice(first, first + len(pieces[0].lower)), np.zeros((len(pieces), len(pieces[0].lower))))
        self.pace = Pace(model.loop.dt, model.horizon, detail.parts, detail.scale, detail.tolerance)
        self._miss: Array | float = 0.0

    def advance(self, steps: int) -> tuple[Array, Array]:
        """Bounds at the present sample and the next `steps`: at the samples, and from each sample to the next.

        They have the axes (piece, step, row, side), where the sides are the most of a row and of its negative. The
        two tables agree at the last sample, and everywhere unless the limits hold between samples.
        """
        sampled, throughout = [], []
        for step in range(steps + 1):
            now = self._commanded()
            sampled.append(self._observed(now))
            throughout.append(sampled[-1] if step == steps else self._move(now, sampled[-1]))
            if np.isnan(self.state.data[:, 0, 0]).all():
                break
        tables = np.full((2, len(sampled[0]), steps + 1, *sampled[0].shape[1:]), np.inf)
        tables[:, :, : len(sampled)] = np.stack(sampled, axis=1), np.stack(throughout, axis=1)
        tables[np.isnan(tables)] = np.inf
        return tables[0], tables[1]

    def _start(self, pieces: Sequence[Piece]) -> Forms:
        model, rows, domain = self.model, self.model.rows, self.model.domain
        lower, upper = np.array([piece.lower for piece in pieces]), np.array([piece.upper for piece in pieces])
        clock, count = int(not model.loop.plant.discrete), lower.shape[1]
        shapes = [frame.shape for frame in (model.v, model.noise) if frame.shape]
        shape = np.full(clock + count, -1)
        if vertices := [piece.vertices for piece in pieces if piece.vertices is not None]:
            shape[clock : clock + domain.starts] = len(shapes)
            shapes.append(hull(vertices))
        tracked = (np.arange(clock + count) < clock) | self.detail.second_order
        basis = Basis(tracked, np.zeros(clock + count, dtype=np.intp), shape, tuple(shapes))
        data, placed = np.zeros((len(pieces), rows.following.stop, basis.pairs.stop)), np.r_[rows.x, rows.parameters]
        data[:, placed, 0] = domain.centre + (lower + upper) / 2 @ domain.generators.T
        data[:, placed, 1 + clock : basis.symbols.stop] = domain.generators * (upper - lower)[:, None] / 2
        data[:, rows.memory, 0] = model.instance.memory_start
        return Forms.of(basis, data)

    def _commanded(self) -> Forms:
        """The state with this sample's disturbance, noise, input and next memory."""
        model, rows, window = self.model, self.model.rows, self.detail.window
        now = _renewed(self.state, rows.v, model.v, tracked=window > 0 and not model.between_samples)
        now = _renewed(now, rows.noise, model.noise, tracked=window > 0)
        return now.with_rows(slice(rows.u.start, None), model.control(now, self.ledger))

    def _observed(self, now: Forms) -> Array:
        low, high = self.model.observe(now, self.ledger).mapped(self._watched).bounds()
        self.ledger.work += now.data.size
        return np.stack([high, -low], axis=-1)

    def _move(self, now: Forms, bounds: Array) -> Array:
        """Take one step, and give `bounds` widened to all of it."""
        model, rows = self.model, self.model.rows
        if model.loop.plant.discrete:
            now = now.with_rows(rows.x, model.plant(now, self.ledger))
        else:
            now, bounds = self._flow(now, bounds)
        now = now.with_rows(rows.memory, now.rows(rows.following))
        now.data[:, rows.v.start :] = now.low[:, rows.v.start :] = now.high[:, rows.v.start :] = 0.0
        self.state = self._tidied(now)
        return bounds

    def _tidied(self, now: Forms) -> Forms:
        most = _KEPT_ERRORS if self.model.loop.plant.discrete else _KEPT_FLOW_ERRORS
        return now.forgetting(self.detail.window, _KEPT_SYMBOLS).reduced(max(most, 8 * now.data.shape[1]))

    def _flow(self, now: Forms, bounds: Array) -> tuple[Forms, Array]:
        model, rows, pace = self.model, self.model.rows, self.pace
        varying = model.v.generators.shape[1] * model.between_samples
        pace.begin()
        while h := pace.length():
            before = _renewed(now, rows.v, model.v, tracked=False) if varying else now
            step = stride(model.plant, before, rows.x.stop, h, varying, self._miss, self.ledger)
            if not step.proved[step.defined].all() and pace.retry(step):
                continue
            after = before.with_rows(rows.x, Forms.of(before.basis, step.end))
            lost = ~step.proved | pace.hopeless(after.basis, step.end)
            if (lost & step.defined).any():
                self.ledger.trouble = self.ledger.trouble or pace.complaint
            after.data[lost] = after.low[lost] = after.high[lost] = np.nan
            if model.between_samples:
                bounds = np.maximum(bounds, np.maximum(self._swept(before, step), self._swept(after, step)))
            now, self._miss = self._tidied(after), step.miss
            if lost.all():
                break
            pace.accept(step, ~lost, between_samples=model.between_samples)
        return now, bounds

    def _swept(self, end: Forms, step: Stride) -> Array:
        """Bounds about one end of a stride. The signals are linear in x, so the two ends cover the chord."""
        rows = self.model.rows
        # An output feels the disturbance of the instant, which is free of the mean that moved the state.
        end = _renewed(end, rows.v, self.model.v, tracked=False)
        x = boxed(np.concatenate([end.data[:, rows.x], step.bow[..., None] / 2], axis=-1), step.sway)
        x[..., 0] += step.bow / 2
        return self._observed(end.with_rows(rows.x, Forms.of(end.basis, x)))


def _renewed(now: Forms, rows: slice, frame: Frame, *, tracked: bool) -> Forms:
    """The forms with these rows set to any point of the frame's set, whatever came before."""
    if rows.start == rows.stop:
        return now
    count, shape = frame.generators.shape[1], now.basis.shapes.index(frame.shape) if frame.shape else -1
    now = now.with_block(count, shape, tracked=tracked)
    now.data[:, rows] = 0.0
    now.data[:, rows, 0] = frame.centre
    now.data[:, rows, now.basis.symbols.stop - count : now.basis.symbols.stop] = frame.generators
    low, high = now.low.copy(), now.high.copy()
    low[:, rows], high[:, rows] = frame.centre - size(frame.generators), frame.centre + size(frame.generators)
    return dataclasses.replace(now, low=low, high=high)
