"""Finds ranges that the operands of a loop's bends can never leave.

Fit each bend over a range, and bound the linear loop that results. Suppose that its tube keeps every operand strictly
inside its range. No real run can then be the first to leave one, since until it does it is a run of the linear loop.
So the linear bounds hold for the real loop, for as long as they hold for the linear one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casccd.arrays import Array, Mask
from casccd.certify.remainders.ranges import Fit, Fitter, Fitters
from casccd.certify.remainders.starts import LaterStart
from casccd.certify.remainders.tube import Bounds, RelaxedTubes, Restarted, where_begun
from casccd.certify.uncertain.pieces import Piece, split_weights
from casccd.errors import ModelError
from casccd.loop.closed_loop import Loop
from casccd.loop.felt import Felt, felt_by_limits
from casccd.loop.instance import Instance
from casccd.loop.relaxation import Relaxation
from casccd.sets import Box, Zonotope

# Rounds in which ranges are looked for, and further ones in which those that hold are narrowed.
_ROUNDS = 20
_NARROWINGS = 2
# A range is this share of its width wider on each side than what came out: while looking, and while narrowing.
_WIDENING = 0.03
_LAST_WIDENING = 0.004
# An operand that is past an end by less than this share of its range has only just passed it.
_NEARLY = 0.1
# What "strictly inside" means, as shares of a range's width and of its distance from zero. Rounding is far less.
_ROOM = 1e-6
_LEAST_ROOM = 1e-9
# Halvings of a step towards ranges that meet a pole or the edge of a domain.
_RETREATS = 4
# Pieces that the box of uncertain parameters is cut into, at the most.
_MOST_PIECES = 64
# Where no bend has a remainder, as when a clip never acts, the loop is linear and narrower pieces are all it needs.
_MOST_LINEAR_PIECES = 512
# A piece starts from the ranges of its middle. It gets this many rounds, or one if it leaves them by this share.
_PIECE_ROUNDS = 4
_TOO_WIDE = 0.25
# The way in which each end of a range moves to widen it.
_OUTWARDS = np.array([-1.0, 1.0])
# The merits of an attempt.
_NO_BOUND, _BOUNDED, _WITHIN_LIMITS = range(3)


@dataclass(frozen=True, eq=False)
class Attempt:
    """The linear tube of one fit, over one piece of the parameters. It bounds the real loop only if `closed`."""

    fit: Fit
    bounds: Bounds
    found: Array
    """The ranges that came out."""
    settles: bool
    closed: bool


class Envelope:
    """Proved bounds on a loop's faces: for all time, or up to the horizon if the problem asks for no more.

    A limit has −∞ at the steps before it begins.
    """

    def __init__(self, loop: Loop, tubes: RelaxedTubes, attempts: list[Attempt]) -> None:
        self._loop = loop
        self._tubes = tubes
        self._attempts = attempts

    @property
    def is_whole(self) -> bool:
        """Whether it bounds every signal. If not, it has no bound on the others, or on the cost."""
        return bool(self._tubes.felt.signals.all())

    @property
    def is_exact(self) -> bool:
        """Whether no bend ever leaves one straight piece, as when a clip never acts, and no set was enlarged."""
        if not all(isinstance(of, Box | Zonotope) for of in (self._loop.disturbance_set, self._loop.noise_set)):
            return False
        return self.is_whole and not any(attempt.fit.lines.errors.any() for attempt in self._attempts)

    @property
    def steps(self) -> int:
        """The last step that has a bound of its own."""
        return max(len(attempt.bounds.values) for attempt in self._attempts) - 1

    @property
    def ranges(self) -> Array:
        """A row (lower, upper) that holds each operand."""
        found = np.array([attempt.found for attempt in self._attempts])
        return np.column_stack([found[..., 0].min(axis=0), found[..., 1].max(axis=0)])

    @cached_property
    def cost_table(self) -> Array:
        faces = len(self._loop.faces)
        table = np.max([np.minimum(a.bounds.cost_table, a.fit.ceilings[faces:]) for a in self._attempts], axis=0)
        return np.where(self.is_whole, table, np.inf)

    def until(self, step: int) -> Array:
        """A row for each of steps 0 … `step`."""
        return self._table[np.minimum(np.arange(step + 1), self.steps + 1)]

    def onward(self, step: int) -> Array:
        """One bound for this step and all later ones."""
        return self._table[min(step, self.steps + 1) :].max(axis=0)

    def keeps(self, bounds: Array) -> bool:
        """Whether the limits among these bounds hold throughout."""
        table = self._table[:-1] if self._loop.invariance == "none" else self._table
        return bool((table[1:] <= bounds)[:, ~self._loop.faces.returning].all())

    def support(self, directions: Array, steps: int) -> Array:
        """Like `Checker.support`."""
        table = np.max([self._tubes.support(a.bounds, directions, steps) for a in self._attempts], axis=0)
        if self._loop.invariance == "none":
            table[self._loop.horizon + 1 :] = np.inf
        return np.where(np.isfinite(table) & self._covers(directions), table, np.inf)

    def _covers(self, directions: Array) -> Mask:
        return np.count_nonzero(directions[:, ~self._tubes.felt.signals], axis=1) == 0

    @cached_property
    def _table(self) -> Array:
        """A row for each step, and then one for the tail."""
        faces = len(self._loop.faces)
        tables = []
        for attempt in self._attempts:
            bounds = attempt.bounds
            later = np.tile(bounds.tail, (self.steps + 2 - len(bounds.values), 1))
            table = np.minimum(np.vstack([bounds.values, later])[:, :faces], attempt.fit.ceilings[:faces])
            tables.append(where_begun(table, bounds.first_steps[:faces]))
        return np.where(self._covers(self._loop.faces.H), np.max(tables, axis=0), np.inf)


class Remainders:
    """For a loop whose plant and controller are written out as expressions: no MPC, and no plant with modes."""

    def __init__(self, loop: Loop, felt: Felt | None = None) -> None:
        self.loop = loop
        self.relaxation = Relaxation(loop, felt)
        self.fitters = Fitters(self.relaxation)
        self._tubes = RelaxedTubes(self.relaxation)

    def envelope(self, instance: Instance, start: LaterStart | None = None) -> Envelope | None:
        """From R(0), or from a later `start`, whose step is then row 0. None if no ranges were found to hold."""
        if start is not None:
            instance = Restarted.of(instance, start)
        try:
            attempts = self._cover(instance)
        except ModelError:
            return None  # A pole, or an uncertain parameter in a place that the linear tube cannot enclose.
        return Envelope(self.loop, self._tubes, attempts) if attempts else None

    def envelope_of_limits(self, instance: Instance, start: LaterStart | None = None) -> Envelope | None:
        """Like `envelope`; but where the whole loop has none, one of the part that its limits feel."""
        whole = self.envelope(instance, start)
        if whole is not None or self._felt_part is None:
            return whole
        return self._felt_part.envelope(instance, start)

    @cached_property
    def _felt_part(self) -> "Remainders | None":
        felt = felt_by_limits(self.loop)
        return None if felt.signals.all() else Remainders(self.loop, felt)

    def _cover(self, instance: Instance) -> list[Attempt]:
        """Closed attempts on pieces that together are all the uncertain parameters, or none.

        A piece is halved while it falls short of what every single value so far has achieved.
        """
        box = Piece(self.loop.uncertain.lower, self.loop.uncertain.upper)
        middle = self._attempt(instance, Piece(box.centre, box.centre), self.fitters.first_guess(instance), _ROUNDS)
        if middle is None or not middle.closed:
            return []
        if (box.lower == box.upper).all():
            return [middle]
        weights = self._split_weights(instance, box, middle.fit)
        pending = [(box, middle)]
        ends = [self._attempt(instance, Piece(end, end), middle.found, _ROUNDS) for end in box]
        goal = min(self._merit(instance, attempt) for attempt in (middle, *ends))
        if any(end is not None and self._late_excess(instance, end) > 0 for end in (middle, *ends)):
            goal = _NO_BOUND  # It ends past a limit even at single values, so no pieces could make it a proof.
        done: list[Attempt] = []
        while pending:
            piece, guide = pending.pop(0)
            whole = self._attempt(instance, piece, guide.found, _PIECE_ROUNDS)
            merit = self._merit(instance, whole)
            most = _MOST_PIECES if guide.fit.lines.errors.any() else _MOST_LINEAR_PIECES
            if merit < goal and len(done) + len(pending) + 2 <= most:
                middle = self._attempt(instance, Piece(piece.centre, piece.centre), guide.found, _ROUNDS)
                goal = min(goal, self._merit(instance, middle))
                if middle is not None and merit < goal:
                    pending += [(half, middle) for half in piece.halves(weights)]
                    continue
            if whole is None or not whole.closed:
                return []
            done.append(whole)
        return done

    def _split_weights(self, instance: Instance, box: Piece, fit: Fit) -> Array:
        """How much a unit of each parameter's width loosens a bound. That of a setpoint loosens none."""
        if len(box.lower) == 1:
            return np.ones(1)
        return split_weights(box, lambda piece: self._tubes.first_values(instance, fit, piece))

    def _attempt(self, instance: Instance, piece: Piece, ranges: Array, rounds: int) -> Attempt | None:
        """The narrowest ranges that hold, going on from these; or else the last that were tried, if any had a fit."""
        fitter = self.fitters(instance)
        is_wide = (piece.lower < piece.upper).any()
        fit = fitter.fit(fitter.widened(ranges, _WIDENING))
        if not fit.is_finite:
            fit = fitter.fit(fitter.widened(ranges, 0.0))
        latest = None
        excesses: list[float] = []
        widths: list[Array] = []
        longest = 0
        for _ in range(rounds):
            if not fit.is_finite or (len(excesses) > 2 and 0 < excesses[-3] < excesses[-2] < excesses[-1]):
                break
            latest = self._tried(instance, piece, fit)
            if latest.closed:
                will_do = is_wide and self._merit(instance, latest) == _WITHIN_LIMITS
                return latest if will_do else self._narrowed(instance, piece, fitter, latest)
            if _holds(fit, latest.found):
                break  # The ranges are wide enough as far as the tube was followed, but it does not settle.
            if (
                is_wide
                and fit.lines.errors.any()
                and not _is_within(fit, latest.found, _TOO_WIDE * np.ptp(fit.ranges, axis=1))
            ):
                break
            widths = [*widths, np.ptp(latest.found, axis=1)] if latest.settles else []
            if _grows_without_end(widths):
                break
            excesses.append(self._late_excess(instance, latest))
            longest = max(longest, len(latest.bounds.values))
            was_cut_short = len(latest.bounds.values) < longest and not latest.settles
            held = _fit_short_of_kinks(fitter, latest)
            fit = held or _next_fit(fitter, latest, _WIDENING, may_shrink=not was_cut_short)
        return latest

    def _merit(self, instance: Instance, attempt: Attempt | None) -> int:
        if attempt is None or not attempt.closed:
            return _NO_BOUND
        return _WITHIN_LIMITS if Envelope(self.loop, self._tubes, [attempt]).keeps(instance.bounds) else _BOUNDED

    def _late_excess(self, instance: Instance, attempt: Attempt) -> float:
        """How far the end of the tube is over the limits. While that only grows, further rounds are of no use."""
        faces = self.loop.faces
        last = np.minimum(attempt.bounds.values[-1, : len(faces)], attempt.fit.ceilings[: len(faces)])
        return float(np.maximum(last - instance.bounds, 0.0)[~faces.returning].sum())

    def _tried(self, instance: Instance, piece: Piece, fit: Fit) -> Attempt:
        bounds = self._tubes.bounds(instance, fit, piece)
        operands = slice(len(self.loop.faces), None)
        peaks = bounds.values[:, operands].max(axis=0)
        settles = bool(np.isfinite(bounds.tail[operands]).all())
        if settles:
            peaks = np.maximum(peaks, bounds.tail[operands])
        upper, negated = np.split(peaks, 2)
        found = np.column_stack([-negated, upper])
        is_complete = settles or self.loop.invariance == "none"
        return Attempt(fit, bounds, found, settles, closed=is_complete and _holds(fit, found))

    def _narrowed(self, instance: Instance, piece: Piece, fitter: Fitter, closed: Attempt) -> Attempt:
        """Narrower ranges have smaller remainders. Each must be shown to hold in its turn."""
        fit = fitter.fit(fitter.widened(closed.found, _LAST_WIDENING))
        for _ in range(_NARROWINGS):
            if not _has_smaller_errors(fit, closed.fit):
                break
            narrower = self._tried(instance, piece, fit)
            if not narrower.closed:
                fit = _next_fit(fitter, narrower, _LAST_WIDENING, may_shrink=False)
                continue
            closed = narrower
            if self._merit(instance, closed) == _WITHIN_LIMITS:
                break
            fit = fitter.fit(fitter.widened(closed.found, _LAST_WIDENING))
        return closed


def _grows_without_end(widths: list[Array]) -> bool:
    """Whether a range has grown by much the same large factor in the last rounds, as that of a wound-up clip does."""
    if len(widths) < 4:
        return False
    factors = np.divide(widths[-3:], widths[-4:-1])
    return bool(((factors.min(axis=0) > 1.5) & (np.ptp(factors, axis=0) < 0.05)).any())


def _holds(fit: Fit, found: Array) -> bool:
    """Whether each end of each range is clear of what came out, or is one that the operand cannot pass anyway."""
    room = _ROOM * np.ptp(fit.ranges, axis=1) + _LEAST_ROOM * np.abs(fit.ranges).max(axis=1)
    return _is_within(fit, found, -room)


def _is_within(fit: Fit, found: Array, allowance: Array) -> bool:
    """Whether what came out stays under each of the fit's ends, once that is moved outwards by its `allowance`."""
    reached = np.append(found[:, 1], -found[:, 0])
    return bool(((reached < fit.ends + np.tile(allowance, 2)) | (fit.ends == np.inf)).all())


def _fit_short_of_kinks(fitter: Fitter, latest: Attempt) -> Fit | None:
    """Where operands have passed only kinks, and by little: the same kinks, with the other ranges narrowed.

    The remainder of a clip grows fast once it acts, so it pays to shed the slack in the others first.
    """
    fit = latest.fit
    width = np.ptp(fit.ranges, axis=1)
    passed = np.append(latest.found[:, 1], -latest.found[:, 0]) >= fit.ends
    if (passed & ~fit.at_kinks).any() or not _is_within(fit, latest.found, _NEARLY * width):
        return None
    inside = fit.ranges + (_ROOM * width)[:, None] * [1.0, -1.0]
    narrower = fitter.fit(fitter.widened(np.clip(latest.found, inside[:, :1], inside[:, 1:]), _LAST_WIDENING))
    return narrower if _has_smaller_errors(narrower, fit) else None


def _has_smaller_errors(fit: Fit, other: Fit) -> bool:
    return fit.is_finite and bool((fit.lines.errors < 0.99 * other.lines.errors).any())


def _next_fit(fitter: Fitter, latest: Attempt, widening: float, *, may_shrink: bool) -> Fit:
    """On the ranges that came out, a little wider.

    A line that was fitted to a narrow range says little far from it, so a range grows by a few times its width at the
    most. It grows less where it would meet a pole. Wider ranges make a wider tube, so an end that was only just
    passed moves on by as much again.
    """
    ranges = latest.fit.ranges
    operands = latest.bounds.values[:3, latest.bounds.values.shape[1] - ranges.size :]
    early_width = operands.max(axis=0).reshape(2, -1).sum(axis=0)
    reach = np.maximum(np.ptp(ranges, axis=1), early_width)[:, None]
    found = np.clip(latest.found, ranges[:, :1] - reach, ranges[:, 1:] + reach)
    passed_by = np.maximum((found - ranges) * _OUTWARDS, 0.0)
    if (passed_by <= _NEARLY * reach).all():
        found = found + passed_by * _OUTWARDS
    wanted = fitter.widened(found, widening)
    if not may_shrink:
        wanted = np.maximum(wanted * _OUTWARDS, ranges * _OUTWARDS) * _OUTWARDS
    for _ in range(_RETREATS):
        fit = fitter.fit(wanted)
        if fit.is_finite:
            break
        wanted = (wanted + ranges) / 2
    return fit
