"""Branch and bound over R(0) and the parameters: pieces are cut until bounds meet their targets or a run passes one."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from casccd.arrays import Array, Indices
from casccd.certify.audit import REPLAY_ERROR
from casccd.certify.nonlinear.cover import Cover, Leaf
from casccd.certify.nonlinear.enclosure import Model
from casccd.certify.nonlinear.pieces import Piece
from casccd.errors import count
from casccd.loop.binding import binding_limits, settled_faces
from casccd.runs.adversary import Adversary
from casccd.runs.cases import Cases, joined
from casccd.runs.nonlinear import face_instants, face_peaks, first_adversary
from casccd.runs.replay import breaks_limit
from casccd.runs.runner import Formulas, Runner

# The budget of a proof, in the units of a `Ledger`, of which one core does about 2e7 in a second. It counts work and
# not time, so that a verdict is the same on every machine.
PROOF_WORK = 4e8
# A proof that is forecast to end within this many budgets may go on past the first.
_OVERDRAFT = 6
# One cut brings a bound about this many times nearer to the runs. The forecast is rough, so a leaf is cut twice
# at once only if it needs well over one cut.
_GAIN = 3.0
_FAR = 1.5
_MOST_PIECES = 4096
# Pieces that are cut in one round, and rounds between two looks for a counterexample.
_ROUND = 32
_LOOK_EVERY = 4
# A few pieces cost little more than one. Once a round is full, shorter strides gain more for their work than cuts do.
_CROWDED_TIME_SHARE = 0.3
# Pieces, and faces of each, that one look starts from.
_PIECES_ATTACKED = 4
_FACES_ATTACKED = 8
# Where the integration alone stands in the way, its tolerance is divided by this, up to this many times.
_FINER = 8.0
_FINER_TRIES = 3


class Refinement:
    """A table of targets has a row for each step of the cover and a column for each face, and is infinite where the
    face does not bind.

    Where the last one was not met, `breach` holds runs that break a limit, or else `doubt` says why, and `spent`
    whether that was the budget. `adversaries` has one for each length of table that needed one, the longest last.
    """

    def __init__(self, model: Model, formulas: Formulas, most_work: float = np.inf) -> None:
        self.model = model
        self.loop = model.loop
        self.breach: Cases | None = None
        self.doubt = ""
        self.spent = False
        self._faces = model.loop.faces
        self._bounds = model.instance.bounds
        self._runner = Runner(formulas, model.instance, accurate=False)
        self._replayer = Runner(formulas, model.instance, accurate=True)
        first, self.scale = first_adversary(self._runner, self.loop.horizon)
        self.adversaries = [first]
        self.cover = Cover(model, self.scale, most_work)
        room = np.abs(self._bounds - first.within_steps[:, : len(self._faces)].min(axis=0))
        self._room = np.where(np.isfinite(room) & (room > 0), room, 1.0)

    def limits(self) -> Array:
        binding = binding_limits(self.loop, self.cover.steps)
        if not self.loop.between_samples:
            binding[0] &= ~settled_faces(self.loop)
        return np.where(binding, self._bounds, np.inf)

    def returns(self) -> Array:
        at_horizon = np.arange(self.cover.steps + 1)[:, None] == self.loop.horizon
        return np.where(at_horizon & self._faces.returning, self._bounds, np.inf)

    def survey(self) -> None:
        """Climb every face where its bound is highest, and where it was seen to be."""
        adversary = self._adversary
        binding = np.isfinite(np.minimum(self.limits(), self.returns()))
        faces = np.flatnonzero(binding.any(axis=0))

        def climb_highest(table: Array) -> None:
            steps = np.argmax(np.where(binding, np.nan_to_num(table), -np.inf), axis=0)[faces]
            adversary.climb(face_instants(adversary, steps, faces), faces)

        climb_highest(self.cover.table[:, : len(self._faces)])
        climb_highest(face_peaks(adversary))

    def settle(self, targets: Array) -> bool:
        """Cut pieces until every face is under its target. False once that is seen to be impossible or too dear."""
        cover = self.cover
        rounds = 0
        stuck = False
        while failing := self._failing(targets):
            spent = self._too_dear(failing, targets)
            if (spent or rounds % _LOOK_EVERY == 0) and self._attack(failing, targets):
                return False
            if spent:
                self.spent = True
                self.doubt = f"The budget ran out with the start cut into {count(len(cover.leaves), 'piece')}."
                return False
            rounds += 1
            detail = cover.detail
            if (stuck or rounds % _LOOK_EVERY == 2) and not self._worth_cutting(failing[0], targets):
                return False
            if cover.detail is not detail:
                cover.redo(cover.steps)
            elif stuck:
                self.doubt = "The start cannot be cut into smaller pieces."
                return False
            else:
                stuck = not self._split(failing[:_ROUND], targets)
        return True

    def press(self, targets: Array, work: float) -> Array:
        """Cut pieces for this much work, with no adversary. Give how far each face is then over its targets."""
        cover = self.cover
        stop = cover.work + work
        while (failing := self._failing(targets)) and cover.work < stop:
            if not cover.split(failing[: _ROUND // 2]):
                break
        return np.where(targets < np.inf, cover.table[:, : len(self._faces)] - targets, -np.inf).max(axis=0)

    def probe(self, targets: Array, share: float) -> Array:
        """Like `press`, but on this share of each parameter's range, about each face's worst run. It proves nothing."""
        self.survey()
        seen = self._excess(face_peaks(self._adversary), targets)
        faces = np.flatnonzero((targets < np.inf).any(axis=0))
        worst = np.unique(self._holders(seen.argmax(axis=0)[faces], faces).parameters, axis=0)
        pieces = [self.model.domain.narrowed(values, share) for values in worst]
        tables = [leaf.table[:, : len(self._faces)] for leaf in self.cover.enclose(pieces)]
        return np.where(targets < np.inf, np.max(tables, axis=0, initial=-np.inf) - targets, -np.inf).max(axis=0)

    @property
    def _adversary(self) -> Adversary:
        """The one whose runs are as long as the cover."""
        if self.adversaries[-1].steps != self.cover.steps:
            self.adversaries.append(first_adversary(self._runner, self.cover.steps)[0])
        return self.adversaries[-1]

    def _excess(self, table: Array, targets: Array) -> Array:
        """How far each face is over its target, as a share of the range that it has room to move in."""
        return np.where(targets < np.inf, (table[:, : len(self._faces)] - targets) / self._room, -np.inf)

    def _failing(self, targets: Array) -> list[Leaf]:
        """The worst first."""
        excesses = np.array([self._excess(leaf.table, targets).max(initial=-np.inf) for leaf in self.cover.leaves])
        return [self.cover.leaves[i] for i in np.argsort(-excesses, kind="stable") if excesses[i] > 0]

    def _split(self, failing: Sequence[Leaf], targets: Array) -> bool:
        """Cut these leaves, and twice those whose halves would be enclosed only to fail."""
        if len(failing) == _ROUND:
            self.cover.detail = dataclasses.replace(self.cover.detail, time_share=_CROWDED_TIME_SHARE)
        needed = self._cuts_needed(failing, targets)
        far = [leaf for leaf, cuts in zip(failing, needed, strict=True) if cuts > _FAR]
        return self.cover.split(failing, twice=far)

    def _cuts_needed(self, leaves: Sequence[Leaf], targets: Array) -> Array:
        """A forecast for each failing leaf, from how far its bounds and the targets are above the known runs.

        It is infinite for a leaf that has no bound.
        """
        seen = face_peaks(self._adversary)
        bounds = np.array([leaf.table[:, : len(self._faces)] for leaf in leaves])
        ratios = np.where(bounds > targets, (bounds - seen) / np.maximum(targets - seen, 0), 1.0)
        return np.log(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf).max(axis=(1, 2))) / np.log(_GAIN)

    def _too_dear(self, failing: Sequence[Leaf], targets: Array) -> bool:
        """Whether the budget is spent, with no end in sight."""
        cover = self.cover
        if len(cover.leaves) >= _MOST_PIECES:
            return True
        if cover.work <= PROOF_WORK:
            return False
        pieces = 2 ** np.maximum(self._cuts_needed(failing, targets), 1)
        to_come = pieces @ [leaf.work for leaf in failing]
        return not cover.work + to_come <= _OVERDRAFT * PROOF_WORK

    def _attack(self, failing: Sequence[Leaf], targets: Array) -> bool:
        """Whether a run is found that passes a target."""
        adversary = self._adversary
        self._climb_from(failing[:_PIECES_ATTACKED], targets)
        seen = self._excess(face_peaks(adversary), targets)
        faces = np.argsort(-seen.max(axis=0), kind="stable")[:_FACES_ATTACKED]
        for _ in range(3):  # The worst step moves as the run gets worse.
            adversary.climb(face_instants(adversary, np.argmax(seen[:, faces], axis=0), faces), faces)
            seen = self._excess(face_peaks(adversary), targets)
        faces = faces[seen[:, faces].max(axis=0) > 0]
        if not faces.size:
            return False
        if self._faces.returning[faces].any():
            return True
        steps = np.append(np.argmax(seen[:, faces], axis=0), np.argmax(seen[:, faces] > 0, axis=0))
        runs = self._holders(steps, np.tile(faces, 2)).distinct()
        if breaks_limit(self._replayer, runs, REPLAY_ERROR):
            self.breach = runs
        return self.breach is not None

    def _climb_from(self, leaves: Sequence[Leaf], targets: Array) -> None:
        """Climb where the leaves' bounds are over: from the middle of each, random runs and the worst known."""
        adversary = self._adversary
        seen = self._excess(face_peaks(adversary), targets)
        aims: dict[tuple[int, int], Array] = {}
        for leaf in leaves:
            excess = self._excess(leaf.table, targets)
            for face in np.lexsort((-seen.max(axis=0), -excess.max(axis=0)))[:_FACES_ATTACKED].tolist():
                over = excess[:, face] > 0
                if over.any():
                    for column in (excess[:, face], over, np.where(over, seen[:, face], -np.inf)):
                        aims.setdefault((int(np.argmax(column)), face), self.model.domain.middle(leaf.piece))
        steps, faces = np.array(list(aims)).T
        x0, parameters = np.split(np.array(list(aims.values())), [self.loop.x.shape[0]], axis=1)
        calm = adversary.nature.calm(adversary.steps)[[0] * len(aims)]
        middles = dataclasses.replace(calm, parameters=parameters, z0=adversary.nature.first_states(x0))
        starts = joined([middles, adversary.scattered(2 * len(aims)), self._holders(steps, faces)])
        adversary.climb(np.tile(face_instants(adversary, steps, faces), 4), np.tile(faces, 4), starts)

    def _holders(self, steps: Indices, faces: Indices) -> Cases:
        return self._adversary.holders(face_instants(self._adversary, steps, faces), faces)

    def _worth_cutting(self, leaf: Leaf, targets: Array) -> bool:
        """Whether single starts meet the targets, with a finer integration if need be. No piece can do better."""
        cover = self.cover
        domain = self.model.domain
        unproved = self._excess(cover.table, targets) > 0
        seen = np.where(unproved, self._excess(face_peaks(self._adversary), targets), -np.inf)
        step, face = np.unravel_index([np.argmax(seen)], seen.shape)
        nearest = self._holders(step, face)
        starts = [np.append(nearest.z0[0, self.model.rows.x], nearest.parameters[0]), domain.middle(leaf.piece)]
        points = np.linalg.lstsq(domain.generators, (starts - domain.centre).T)[0].T
        pieces = [Piece(point, point) for point in points]
        detail = cover.detail
        before = np.inf
        for _ in range(_FINER_TRIES + 1):
            excess = max(self._excess(probe.table, targets).max() for probe in cover.enclose(pieces, detail))
            if excess <= 0:
                cover.detail = detail
                return True
            if self.loop.plant.discrete or not excess < 0.9 * before or cover.work > PROOF_WORK:
                break
            before = excess
            detail = dataclasses.replace(detail, tolerance=detail.tolerance / _FINER)
        self.doubt = "Cutting R(0) into pieces cannot help: the bound from a single start fails too."
        return False
