"""An enclosure against an adversary, over one table of targets: pieces are cut until one of the two wins."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from casccd.arrays import Array
from casccd.certify.nonlinear.adversary import Adversary, Runs
from casccd.certify.nonlinear.columns import watched_columns
from casccd.certify.nonlinear.cover import Cover, Leaf
from casccd.certify.nonlinear.enclosure import Model
from casccd.certify.nonlinear.pieces import Piece
from casccd.errors import count
from casccd.loop.binding import binding_limits, settled_faces
from casccd.loop.closed_loop import Loop
from casccd.results.trajectory import Trajectory
from casccd.runs.cases import WorstCase

# The budget of a proof, in the units of a `Ledger`, of which one core does about 2e7 in a second. It counts work and
# not time, so that a verdict is the same on every machine.
PROOF_WORK = 4e8
_MOST_PIECES = 4096
# Pieces that are cut in one round, and rounds between two looks for a counterexample.
_ROUND, _LOOK_EVERY = 32, 4
# Pieces, and faces of each, that one look starts from.
_PIECES_ATTACKED, _FACES_ATTACKED = 4, 8
# How often, and by how much, the integration is made finer where it alone stands in the way.
_FINER_TRIES, _FINER = 3, 8.0
# A run that is past a limit by this many times its room has run away.
_RUNAWAY = 100.0

Replay = Callable[[WorstCase, int, int], Trajectory]
"""Runs a case for a number of parts of steps, given the parts in one step."""


class Contest:
    """A table of targets has a row for each step of the cover and a column for each face, and is infinite where the
    face does not bind. `doubt` says why the last one was not met, if no `counterexample` does.
    """

    def __init__(self, loop: Loop, model: Model, runs: Runs, replay: Replay) -> None:
        self.loop, self.model, self._runs, self._replay = loop, model, runs, replay
        self._faces, self._bounds, self._columns = model.loop.faces, model.instance.bounds, watched_columns(model.loop)
        self.counterexample: Trajectory | None = None
        self.doubt = ""
        self.adversaries: list[Adversary] = []
        """One for each length of table that needed one, the longest last."""
        lasting = np.pad(~self._faces.returning, (0, len(self._columns) - len(self._faces)))
        first = self._adversary_for(model.horizon)
        self.cover = Cover(model, self._columns, lasting, first.spread)
        room = np.abs(self._bounds - first.reached[:, : len(self._faces)].min(axis=0))
        self._room = np.where(np.isfinite(room) & (room > 0), room, 1.0)

    def limits(self) -> Array:
        binding = binding_limits(self.loop, self.cover.steps)
        if not self.loop.between_samples:
            binding[0] &= ~settled_faces(self.model.loop)
        return np.where(binding, self._bounds, np.inf)

    def returns(self) -> Array:
        at_horizon = np.arange(self.cover.steps + 1)[:, None] == self.model.horizon
        return np.where(at_horizon & self._faces.returning, self._bounds, np.inf)

    def reached(self, adversary: Adversary) -> Array:
        """The most that each face was seen to take in each step. Those of R(0) count at the samples alone."""
        faces = len(self._faces)
        return np.where(self._faces.returning, adversary.at_samples[:, :faces], adversary.reached[:, :faces])

    def survey(self) -> None:
        """Climb every face where its bound is highest, and where it was seen to be."""
        adversary, binding = (
            self._adversary_for(self.cover.steps),
            np.isfinite(np.minimum(self.limits(), self.returns())),
        )
        for face in np.flatnonzero(binding.any(axis=0)).tolist():
            for table in (self.cover.table, adversary.reached):
                step = int(np.argmax(np.where(binding[:, face], np.nan_to_num(table[:, face]), -np.inf)))
                adversary.climb(face, step, at_sample=bool(self._faces.returning[face]))

    def settle(self, targets: Array) -> bool:
        """Cut pieces until every face is under its target. False once that is seen to be impossible or too dear."""
        cover, rounds, stuck = self.cover, 0, False
        while failing := self._failing(targets):
            spent = cover.work > PROOF_WORK or len(cover.leaves) >= _MOST_PIECES
            if (spent or rounds % _LOOK_EVERY == 0) and (worst := self._attack(failing, targets)) is None:
                return False
            if spent:
                self.doubt = f"The budget ran out with the start cut into {count(len(cover.leaves), 'piece')}."
                return False
            detail, rounds = cover.detail, rounds + 1
            if (stuck or rounds % _LOOK_EVERY == 2) and not self._worth_cutting(worst, failing[0], targets):
                return False
            if cover.detail is not detail:
                cover.redo(cover.steps)
            elif stuck:
                return False
            else:
                stuck = not cover.split(failing[:_ROUND])
        return True

    def press(self, targets: Array, work: float) -> Array:
        """Cut pieces for this much work, with no adversary. Give how far each face is then over its targets."""
        stop = self.cover.work + work
        while (failing := self._failing(targets)) and self.cover.work < stop:
            if not self.cover.split(failing[: _ROUND // 2]):
                break
        return np.where(targets < np.inf, self.cover.table[:, : len(self._faces)] - targets, -np.inf).max(axis=0)

    def _adversary_for(self, steps: int) -> Adversary:
        if not self.adversaries or self.adversaries[-1].steps != steps:
            parts = None if self.model.between_samples else 1
            self.adversaries.append(Adversary(self._runs, self.model.instance, self._columns, steps, parts))
        return self.adversaries[-1]

    def _excess(self, table: Array, targets: Array) -> Array:
        """How far each face is over its target, as a share of the range that it has room to move in."""
        return np.where(targets < np.inf, (table[:, : len(self._faces)] - targets) / self._room, -np.inf)

    def _failing(self, targets: Array) -> list[Leaf]:
        """The worst first."""
        excesses = np.array([self._excess(leaf.table, targets).max(initial=-np.inf) for leaf in self.cover.leaves])
        return [self.cover.leaves[i] for i in np.argsort(-excesses, kind="stable") if excesses[i] > 0]

    def _attack(self, failing: Sequence[Leaf], targets: Array) -> WorstCase | None:
        """The run that comes nearest to a target that is not proved, or None if one passes it."""
        adversary, returning = self._adversary_for(self.cover.steps), self._faces.returning

        def seen() -> Array:
            return self._excess(self.reached(adversary), targets)

        aims: dict[tuple[int, int], WorstCase] = {}
        for leaf in failing[:_PIECES_ATTACKED]:
            excess, start = (
                self._excess(leaf.table, targets),
                adversary.starting_at(self.model.domain.middle(leaf.piece)),
            )
            for face in np.lexsort((-seen().max(axis=0), -excess.max(axis=0)))[:_FACES_ATTACKED].tolist():
                if (over := excess[:, face] > 0).any():
                    for table in (excess[:, face], over, np.where(over, seen()[:, face], -np.inf)):
                        aims.setdefault((face, int(np.argmax(table))), start)
        for (face, step), start in aims.items():
            adversary.climb(face, step, [start, *adversary.scattered(2)], at_sample=bool(returning[face]))
        for face in np.argsort(-seen().max(axis=0), kind="stable")[:_FACES_ATTACKED].tolist():
            for _ in range(3):  # The worst step moves as the run gets worse.
                adversary.climb(face, int(np.argmax(seen()[:, face])), at_sample=bool(returning[face]))
            past = seen()[:, face]
            # The worst step tells most, unless the run is on its way to overflow.
            steps = np.argmax(np.where(past < _RUNAWAY, past, -np.inf)), np.argmax(past > 0)
            if past.max() > 0 and (returning[face] or self._breaks(adversary, face, steps)):
                return None
        unproved = np.where(self._excess(self.cover.table, targets) > 0, seen(), -np.inf)
        step, face = divmod(int(np.argmax(unproved)), len(self._faces))
        return adversary.best(face, step)

    def _breaks(self, adversary: Adversary, face: int, steps: Sequence[np.intp]) -> bool:
        """Whether the worst run at one of these steps breaks a limit when it is replayed. It is kept if so."""
        for step in map(int, steps):
            through = (adversary.parts > 1 and step < adversary.steps) or not self._faces.on_state[face]
            run = self._replay(adversary.best(face, step), (step + through) * adversary.parts, adversary.parts)
            if run.violation is not None:
                self.counterexample = run
                return True
        return False

    def _worth_cutting(self, worst: WorstCase | None, leaf: Leaf, targets: Array) -> bool:
        """Whether single starts meet the targets, with a finer integration if need be. No piece can do better."""
        assert worst is not None and worst.x0 is not None
        cover, domain = self.cover, self.model.domain
        starts = np.array([np.append(worst.x0, worst.parameters), domain.middle(leaf.piece)])
        points = np.linalg.lstsq(domain.generators, (starts - domain.centre).T)[0].T
        before, detail = np.inf, cover.detail
        for _ in range(_FINER_TRIES + 1):
            excess = max(
                self._excess(probe.table, targets).max() for probe in cover.enclose([Piece(p, p) for p in points])
            )
            if excess <= 0:
                return True
            if self.model.loop.plant.discrete or not excess < 0.9 * before or cover.work > PROOF_WORK:
                break
            before, cover.detail = excess, dataclasses.replace(cover.detail, tolerance=cover.detail.tolerance / _FINER)
        cover.detail = detail
        self.doubt = "Cutting R(0) into pieces cannot help: the bound from a single start fails too."
        return False
