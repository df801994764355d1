"""Follows a tube until it returns to R(0), settles, passes a limit or uses up its steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from casccd.arrays import Array, Indices
from casccd.loop.binding import binding_limits, settled_faces
from casccd.loop.closed_loop import Loop
from casccd.results.certificate import Proof

# How far past the horizon a tube is followed.
EXTRA_STEPS = 10_000
# A tail bound within this share of the computed peak leaves nothing to gain from more steps.
_SETTLED = 1e-7
TAIL = -1


class Outlook(Protocol):
    """Proved upper bounds on H s, face by face. With between_samples, a limit's bound covers the step's interval."""

    def advance(self, count: int) -> Array:
        """The bounds at the next `count` steps."""

    def tail(self) -> Array | None:
        """One bound for all the steps that `advance` has not given yet, if there is one."""


@dataclass(frozen=True, eq=False)
class Findings:
    """What a tube showed.

    `peaks` holds each limit's largest bound, found at `steps` (or `TAIL`), and each return face's bound at the
    horizon. `proof` says why those peaks cover all that the problem asks, and is None if they do not. `suspects` are
    pairs (face, step) past a limit, the most telling first.
    """

    peaks: Array
    steps: Indices
    returns_at: int | None
    proof: Proof | None
    followed: int
    suspects: Sequence[tuple[int, int]] = ()


def follow(loop: Loop, bounds: Array, outlook: Outlook, extra: int = EXTRA_STEPS, *, patient: bool = True) -> Findings:
    """A `patient` follower goes on past its first proof by the tail, for tighter margins or a late return."""
    faces, horizon = loop.faces, loop.horizon
    limits = ~faces.returning
    values = outlook.advance(horizon + 1)
    if loop.invariance == "none":
        return summarise(loop, bounds, values, None, "horizon")
    while True:
        inside = np.flatnonzero((values[horizon:, faces.returning] <= bounds[faces.returning]).all(axis=1))
        returns_at = horizon + int(inside[0]) if inside.size else None
        if returns_at is not None and not loop.remembers:
            return summarise(loop, bounds, values[: returns_at + 1], returns_at, "return")
        so_far = summarise(loop, bounds, values, returns_at, None)
        if not ((so_far.peaks <= bounds)[limits].all() and np.isfinite(values[-1]).all()):
            return so_far
        left = horizon + extra - so_far.followed
        tail = outlook.tail()
        if tail is not None:
            whole = summarise(loop, bounds, values, returns_at, "tail", tail)
            slack = tail - values[-2:].max(axis=0)
            settled = (np.isinf(slack) | (slack <= _SETTLED * (np.abs(values).max(axis=0) + np.abs(bounds)))).all()
            if (whole.peaks <= bounds)[limits].all() and (settled or left <= 0 or not patient):
                return whole
        if left <= 0:
            return so_far
        values = np.vstack([values, outlook.advance(min(len(values), left))])


def summarise(
    loop: Loop,
    bounds: Array,
    values: Array,
    returns_at: int | None,
    proof: Proof | None,
    tail: Array | None = None,
) -> Findings:
    """The findings of a table of bounds at steps 0, 1, …, and of a bound on all later steps."""
    faces, last = loop.faces, len(values) - 1
    table = np.where(np.isfinite(values), values, np.inf)
    if not loop.between_samples:
        table[0] = np.where(settled_faces(loop), np.minimum(table[0], bounds), table[0])
    if tail is not None:
        table = np.vstack([table, np.where(np.isfinite(tail), tail, np.inf)])
    binding = binding_limits(loop, last) if tail is None else binding_limits(loop, last + 2)[:-1]
    if loop.between_samples and tail is None:
        binding[last] &= ~faces.on_state  # The interval before ends there.
    binding[loop.horizon] |= faces.returning
    table = np.where(binding, table, -np.inf)
    steps = np.argmax(table, axis=0)
    excess = np.where(np.isfinite(table) & ~faces.returning, table - bounds, 0.0)[: last + 1]
    over = np.flatnonzero((excess > 0).any(axis=0))
    over = over[np.argsort(-excess.max(axis=0)[over] / np.maximum(np.abs(bounds[over]), 1e-300))]
    suspects = [(int(i), int(pick(excess[:, i]))) for pick in (np.argmax, lambda e: np.argmax(e > 0)) for i in over[:4]]
    return Findings(table.max(axis=0), np.where(steps > last, TAIL, steps), returns_at, proof, last, suspects)


def merged(parts: Sequence[Findings]) -> Findings:
    """The findings of a union of tubes, each of which is closed in itself, as those of constant parameters are."""
    peaks = np.array([part.peaks for part in parts])
    worst = np.argmax(peaks, axis=0)
    steps = np.array([part.steps for part in parts])[worst, np.arange(peaks.shape[1])]
    returns = [part.returns_at for part in parts if part.returns_at is not None]
    proofs = {part.proof for part in parts}
    proof = None if None in proofs else "tail" if "tail" in proofs else parts[0].proof
    returns_at = max(returns) if len(returns) == len(parts) else None
    return Findings(peaks.max(axis=0), steps, returns_at, proof, max(part.followed for part in parts))
