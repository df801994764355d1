"""What a tube's bounds on the faces show: where each is highest, and why that covers all that the problem asks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from casccd.arrays import Array, Indices
from casccd.loop.binding import limits_and_return, settled_faces
from casccd.loop.closed_loop import Loop
from casccd.results.certificate import Proof

# How far past the horizon a tube is followed.
EXTRA_STEPS = 10_000
# A tail bound within this share of the computed peak leaves nothing to gain from more steps.
_SETTLED = 1e-7
# A tube's pace is judged only after this many steps, by which a loop of ordinary speed is well on its way.
_LEAST_FOR_PACE = 256
# A tail bound that moves by less than this share of its slack, as the steps double, is as tight as it gets.
_STEADY = 0.01
# Faces past their limits that a counterexample is looked for on.
_SUSPECTS = 4
# In place of a step: all the steps after those that were computed.
TAIL = -1


class FaceBounds(Protocol):
    """Proved upper bounds on H s, face by face. With between_samples, a limit's bound covers the step's interval."""

    def advance(self, count: int) -> Array:
        """The bounds at the next `count` steps."""

    def tail(self) -> Array | None:
        """One bound for all the steps that `advance` has not given yet, if there is one."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """If there is a `proof`, no run ever takes a limit's H s above its entry of `peaks`, at any step where it binds.

    Attributes
    ----------
    peaks, steps
        Each limit's largest bound and its step, or `TAIL`. For a face of R(0), its bound at the horizon. Without a
        proof, it is −∞ for a limit that begins after the last step.
    first, later
        Each limit's bound at step 0, and its largest after that. For a face of R(0), `later` is the bound that a proof
        by return relies on. Both are −∞ where nothing is relied on.
    returns
        Steps from the horizon on at which the whole tube was seen to lie in R(0).
    followed
        The last step that was computed.
    suspects
        Pairs (face, step) past a limit, the most telling first.
    """

    peaks: Array
    steps: Indices
    first: Array
    later: Array
    returns: frozenset[int]
    proof: Proof | None
    followed: int
    suspects: Sequence[tuple[int, int]] = ()

    @property
    def returns_at(self) -> int | None:
        return min(self.returns, default=None)

    def keeps_limits(self, loop: Loop, bounds: Array) -> bool:
        return bool((self.peaks <= bounds)[~loop.faces.returning].all())


def follow(loop: Loop, bounds: Array, tube: FaceBounds, extra: int = EXTRA_STEPS, *, patient: bool = True) -> Findings:
    """Follow a tube until it returns to R(0), settles, passes a limit, or is `extra` steps past its span.

    A `patient` follower goes on past its first proof by the tail, for tighter margins or a late return, unless the
    tube is too slow to settle in the steps that are left.
    """
    values = tube.advance(loop.span + 1)
    tail = None
    while True:
        so_far = summarise(loop, bounds, values)
        overflowed = not np.isfinite(values[-1, ~loop.faces.returning]).all()
        if so_far.proof is not None or overflowed or not so_far.keeps_limits(loop, bounds):
            return so_far
        left = loop.span + extra - so_far.followed
        earlier = tail
        latest = tube.tail()
        tail = _tighter(earlier, latest)
        if tail is not None:
            whole = summarise(loop, bounds, values, tail)
            settled = _has_settled(values, tail, bounds)
            done = left <= 0 or not patient or settled or _is_too_slow(values, earlier, latest, left)
            if done and whole.keeps_limits(loop, bounds):
                return whole
        if left <= 0:
            return so_far
        values = np.vstack([values, tube.advance(min(len(values), left))])


def summarise(loop: Loop, bounds: Array, values: Array, tail: Array | None = None) -> Findings:
    """The findings of a table of bounds at steps 0, 1, …, and of a bound on all later steps if there is one.

    A return to R(0) restarts a loop that has no memory and no limit that begins later. It is a proof then, and the
    later steps add nothing.
    """
    faces = loop.faces
    inside = (values[loop.horizon :] <= bounds)[:, faces.returning].all(axis=1)
    returns = (loop.horizon + np.flatnonzero(inside)).tolist()
    proof: Proof | None = None
    if loop.invariance == "none":
        proof = "horizon"
        returns = []
    elif returns and loop.restarts:
        proof = "return"
        values = values[: returns[0] + 1]
    elif tail is not None:
        proof = "tail"
    last = len(values) - 1
    table = _binding_bounds(loop, bounds, values, tail if proof == "tail" else None)
    steps = np.argmax(table, axis=0)
    at_return = values[last] if proof == "return" else -np.inf
    return Findings(
        peaks=table.max(axis=0),
        steps=np.where(steps > last, TAIL, steps),
        first=np.where(faces.on_state, -np.inf, table[0]),
        later=np.where(faces.returning, at_return, table[1:].max(axis=0)),
        returns=frozenset(returns),
        proof=proof,
        followed=last,
        suspects=_suspects(loop, bounds, table[: last + 1]),
    )


def merged(parts: Sequence[Findings]) -> Findings:
    """The findings of a union of tubes, each of which is closed in itself, as those of constant parameters are.

    The union is back in R(0) only at a step at which every part is. Parts that return at different steps still hold
    all their later steps within their earlier ones, which is a bound on the tail.
    """
    peaks = np.array([part.peaks for part in parts])
    steps = np.array([part.steps for part in parts])
    worst = np.argmax(peaks, axis=0)
    returns = frozenset.intersection(*(part.returns for part in parts))
    proofs = {part.proof for part in parts}
    proof = parts[0].proof
    if None in proofs:
        proof = None
    elif "tail" in proofs or (proof == "return" and not returns):
        proof = "tail"
    return Findings(
        peaks=peaks.max(axis=0),
        steps=steps[worst, np.arange(peaks.shape[1])],
        first=np.max([part.first for part in parts], axis=0),
        later=np.max([part.later for part in parts], axis=0),
        returns=returns,
        proof=proof,
        followed=max(part.followed for part in parts),
    )


def _tighter(earlier: Array | None, later: Array | None) -> Array | None:
    """The lower of two bounds on the tail. One that was found earlier still holds all the steps that are left."""
    if earlier is None:
        return later
    if later is None:
        return earlier
    return np.fmin(earlier, later)


def _has_settled(values: Array, tail: Array, bounds: Array) -> bool:
    """Whether each face that the tail bounds at all has come to rest at that bound. One that falls may return."""
    slack = np.abs(tail - values[-2:].max(axis=0))
    sizes = np.abs(values).max(axis=0) + np.abs(bounds)
    return bool((np.isinf(tail) | (slack <= _SETTLED * sizes)).all())


def _is_too_slow(values: Array, earlier: Array | None, latest: Array | None, left: int) -> bool:
    """Whether some face has a steady bound on its tail, which at its present pace it cannot reach in `left` steps."""
    if earlier is None or latest is None or len(values) < _LEAST_FOR_PACE:
        return False
    recent = values[len(values) // 2 :]
    slack = latest - recent.max(axis=0)
    pace = np.ptp(recent, axis=0) / len(recent)
    steady = np.abs(latest - earlier) < _STEADY * slack
    rising = recent[-1] > recent[0]
    return bool((steady & rising & (pace * left < slack)).any())


def _binding_bounds(loop: Loop, bounds: Array, values: Array, tail: Array | None) -> Array:
    """The table, with the tail as one more row. It is −∞ where a face does not bind, and +∞ where there is no bound."""
    last = len(values) - 1
    if tail is None:
        table = values
        binding = limits_and_return(loop, last)
        if loop.between_samples:
            # The interval before the last sample ends in its state.
            binding[last] &= ~loop.faces.on_state | loop.faces.returning
    else:
        table = np.vstack([values, tail])
        binding = limits_and_return(loop, last + 2)[:-1]
        # A limit that begins even later begins within the tail.
        binding[-1] = ~loop.faces.returning
    table = np.where(np.isfinite(table), table, np.inf)
    if not loop.between_samples:
        table[0] = np.where(settled_faces(loop), np.minimum(table[0], bounds), table[0])
    return np.where(binding, table, -np.inf)


def _suspects(loop: Loop, bounds: Array, table: Array) -> list[tuple[int, int]]:
    """For the faces that are furthest past their limits: the step where each is furthest, then where it first is."""
    excess = np.where(np.isfinite(table) & ~loop.faces.returning, table - bounds, 0.0)
    over = np.flatnonzero((excess > 0).any(axis=0))
    shares = excess.max(axis=0)[over] / np.maximum(np.abs(bounds[over]), 1e-300)
    faces = over[np.argsort(-shares)][:_SUSPECTS].tolist()
    furthest = [(face, int(np.argmax(excess[:, face]))) for face in faces]
    earliest = [(face, int(np.argmax(excess[:, face] > 0))) for face in faces]
    return list(dict.fromkeys(furthest + earliest))
