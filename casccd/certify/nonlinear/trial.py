"""The trial of one design: enclose, look for a counterexample, split where that may help, and follow the tube on."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from casccd.arrays import Array, Mask
from casccd.certify.certificate import Certificate, Trajectory
from casccd.certify.conclusion import conclude
from casccd.certify.findings import Findings, binding_limits, summarise
from casccd.certify.nonlinear.adversary import Adversary, Runs
from casccd.certify.nonlinear.cover import Cover, Leaf
from casccd.certify.nonlinear.enclosure import Model
from casccd.certify.nonlinear.pieces import Piece
from casccd.certify.tube_cost import cost_terms
from casccd.errors import count
from casccd.modeling.loop import Loop
from casccd.modeling.problem import Problem
from casccd.modeling.validation import settled_faces
from casccd.modeling.worst_case import WorstCase

# Budgets, in the units of a `Ledger`, of which one core does about 2e7 in a second. They count work and not time, so
# that a verdict is the same on every machine.
PROOF_WORK, _COST_WORK = 4e8, 2e7
_MOST_PIECES = 4096
# Pieces that are cut in one round, and rounds between two looks for a counterexample.
_ROUND, _LOOK_EVERY = 64, 4
# The share of the tube's cost that the proved cost may exceed the reached one by, before pieces are cut for its sake.
_COST_GAP = 0.02
# Steps at which each cost row is climbed, at the most. Each run counts at every step.
_COST_AIMS = 12
# How often, and by how much, the integration is made finer where it alone stands in the way.
_FINER_TRIES, _FINER = 3, 8.0
# A tube is followed for this many horizons, or steps, whichever is more.
_MOST_HORIZONS, _MOST_STEPS = 8, 1000

Replay = Callable[[WorstCase, int, int], Trajectory]
"""Runs a case for a number of parts of steps, given the parts in one step."""


def watched_columns(loop: Loop) -> Array:
    """Rows over the signals and the cost's quantities: each face, each quantity, and each quantity's negative."""
    quantities = np.eye(loop.cost.rows.shape[0], len(loop.names) + loop.cost.rows.shape[0], len(loop.names))
    return np.vstack([np.pad(loop.faces.H, ((0, 0), (0, len(quantities)))), quantities, -quantities])


def table_cost(loop: Loop, design_cost: Array, table: Array) -> dict[str, float]:
    """The cost's terms, from bounds on `watched_columns` at steps 0 … N."""
    upper, negated = np.split(table[:, len(loop.faces) :], 2, axis=1)
    return cost_terms(loop.cost, design_cost, -negated, upper)


class Trial:
    """Made with all its work done. `certificate` is the outcome, and `cover` holds the pieces behind it."""

    def __init__(self, problem: Problem, model: Model, runs: Runs, replay: Replay, budget: float = PROOF_WORK) -> None:
        self._problem, self._model, self._runs, self._replay, self._budget = problem, model, runs, replay, budget
        self._faces, self._bounds = model.loop.faces, model.instance.bounds
        self._columns = watched_columns(model.loop)
        self._counterexample: Trajectory | None = None
        self._doubt = ""
        self._adversary = self._within_horizon = self._new_adversary(model.horizon)
        lasting = np.pad(~self._faces.returning, (0, len(self._columns) - len(self._faces)))
        self.cover = Cover(model, self._columns, lasting, self._adversary.spread)
        self._survey()
        if self._settle(self._limits()):
            self._settle(self._returns())
            self._lower_cost()
        self.certificate = self._conclude(self._follow())

    def _new_adversary(self, steps: int) -> Adversary:
        model = self._model
        return Adversary(self._runs, model.instance, self._columns, steps, between_samples=model.between_samples)

    def _limits(self) -> Array:
        """What each face must stay under at each step of the table, with infinity where it does not bind."""
        binding = binding_limits(self._problem, self.cover.steps)
        if not self._problem.between_samples:
            binding[0] &= ~settled_faces(self._model.loop)
        return np.where(binding, self._bounds, np.inf)

    def _returns(self) -> Array:
        at_horizon = np.arange(self.cover.steps + 1)[:, None] == self._model.horizon
        return np.where(at_horizon & self._faces.returning, self._bounds, np.inf)

    def _excess(self, table: Array, targets: Array) -> Array:
        """How far each face is over its target, as a share of the room that the centre's run leaves."""
        room = np.maximum(np.abs(self._bounds - self._adversary.reached[:, : len(self._faces)].min(axis=0)), 1e-300)
        excess = np.nan_to_num(
            (table[:, : len(self._faces)] - targets) / np.where(np.isfinite(room), room, 1.0), nan=np.inf
        )
        return np.where(targets == np.inf, -np.inf, excess)

    def _survey(self) -> None:
        """Climb every face where its bound is highest, and the cost's rows along the horizon."""
        adversary, horizon, faces = self._adversary, self._model.horizon, len(self._faces)
        for step in np.unique(np.geomspace(1, horizon + 1, _COST_AIMS).round().astype(int) - 1)[::-1]:
            for column in range(faces, len(self._columns)):
                adversary.climb(column, step, at_sample=True)
        binding = np.isfinite(np.minimum(self._limits(), self._returns()))
        for face in np.flatnonzero(binding.any(axis=0)):
            for table in (self.cover.table, adversary.reached):
                step = int(np.argmax(np.where(binding[:, face], np.nan_to_num(table[:, face]), -np.inf)))
                adversary.climb(face, step, at_sample=bool(self._faces.returning[face]))

    def _settle(self, targets: Array) -> bool:
        """Cut pieces until every face is under its target. False once that is seen to be impossible or too dear."""
        cover, rounds = self.cover, 0
        while True:
            excesses = np.array([self._excess(leaf.table, targets).max(initial=-np.inf) for leaf in cover.leaves])
            failing = [cover.leaves[i] for i in np.argsort(-excesses, kind="stable") if excesses[i] > 0]
            if not failing:
                return True
            spent = cover.work > self._budget or len(cover.leaves) >= _MOST_PIECES
            if spent or rounds % _LOOK_EVERY == 0:
                worst = self._attack(failing, targets)
                if worst is None:
                    return False
                if spent:
                    self._doubt = f"The budget ran out with the start cut into {count(len(cover.leaves), 'piece')}."
                    return False
                tolerance = cover.detail.tolerance
                if not self._worth_cutting(worst, failing[0], targets):
                    return False
                if cover.detail.tolerance < tolerance:
                    cover.redo(cover.steps)
                    continue
            if not cover.split(failing[:_ROUND]):
                self._attack(failing, targets)
                return False
            rounds += 1

    def _attack(self, failing: Sequence[Leaf], targets: Array) -> WorstCase | None:
        """The run that comes nearest to a target, or None if one passes it. A broken limit is a counterexample."""
        adversary, returning = self._adversary, self._faces.returning
        aims: dict[tuple[int, int], list[WorstCase]] = {}
        for leaf in failing[:4]:
            excess, start = (
                self._excess(leaf.table, targets),
                adversary.starting_at(self._model.domain.middle(leaf.piece)),
            )
            for face in np.argsort(-excess.max(axis=0), kind="stable")[:8]:
                if (over := excess[:, face] > 0).any():
                    seen = np.where(over, adversary.reached[:, face], -np.inf)
                    for step in (np.argmax(excess[:, face]), np.argmax(over), np.argmax(seen)):
                        aims.setdefault((int(face), int(step)), []).append(start)
        for (face, step), starts in aims.items():
            adversary.climb(face, step, [starts[0], *adversary.scattered(2)], at_sample=bool(returning[face]))
        seen = self._excess(self._reached(adversary), targets)
        for face in np.argsort(-seen.max(axis=0), kind="stable")[:4]:
            # The worst step moves as the run gets worse.
            for _ in range(3):
                step = int(np.argmax(self._excess(self._reached(adversary), targets)[:, face]))
                case = adversary.climb(face, step, at_sample=bool(returning[face]))
            if self._reached(adversary)[step, face] > targets[step, face]:
                if returning[face]:
                    return None
                whole = adversary.parts > 1 or not self._faces.on_state[face]
                run = self._replay(case, min(step + whole, adversary.steps + 1) * adversary.parts, adversary.parts)
                if run.violation is not None:
                    self._counterexample = run
                    return None
        seen = np.where(
            self._excess(self.cover.table, targets) > 0, self._excess(self._reached(adversary), targets), -np.inf
        )
        step, face = np.unravel_index(np.argmax(seen), seen.shape)
        return adversary.best(int(face), int(step))

    def _worth_cutting(self, worst: WorstCase, leaf: Leaf, targets: Array) -> bool:
        """Whether single starts meet the targets, with a finer integration if need be. No piece can do better."""
        cover, domain = self.cover, self._model.domain
        starts = np.array([np.append(worst.x0, worst.parameters), domain.middle(leaf.piece)])  # type: ignore[arg-type]
        points = np.linalg.lstsq(domain.generators, (starts - domain.centre).T)[0].T
        before, detail = np.inf, cover.detail
        for _ in range(_FINER_TRIES + 1):
            probes = cover.enclose([Piece(point, point) for point in points])
            excess = max(self._excess(probe.table, targets).max() for probe in probes)
            if excess <= 0:
                return True
            if self._model.loop.plant.discrete or not excess < 0.9 * before or cover.work > self._budget:
                break
            before, cover.detail = excess, dataclasses.replace(cover.detail, tolerance=cover.detail.tolerance / _FINER)
        cover.detail = detail
        self._doubt = "Cutting R(0) cannot help: the bound from one of its points is past the limit too."
        return False

    def _lower_cost(self) -> None:
        """Cut the pieces that raise the proved cost most above the reached one, within a small budget."""
        cover, faces = self.cover, len(self._faces)
        stop, reached, floor = (
            cover.work + _COST_WORK,
            self._adversary.at_samples,
            self._cost(self._adversary.at_samples),
        )
        design = float(self._model.instance.design_cost.sum())
        cost, before = self._cost(cover.table), np.inf
        # The last test ends it once a round gains under a twentieth of the gap.
        while (
            cover.work < stop
            and cost - floor > _COST_GAP * (floor - design)
            and not before - cost < (cost - floor) / 20
        ):
            raised = [
                np.hstack([reached[:, :faces], np.maximum(leaf.table, reached)[:, faces:]]) for leaf in cover.leaves
            ]
            gaps = np.array([self._cost(table) for table in raised]) - floor
            order = np.argsort(-gaps, kind="stable")[: _ROUND // 4]
            if not cover.split([cover.leaves[i] for i in order if gaps[i] >= gaps.max() / 3]):
                return
            cost, before = self._cost(cover.table), cost

    def _cost(self, table: Array) -> float:
        model = self._model
        return sum(table_cost(model.loop, model.instance.design_cost, table[: model.horizon + 1]).values())

    def _follow(self) -> Findings:
        """Follow the tube until it returns, settles, passes a limit or has cost too much.

        Every piece is followed to the same step, and it is their union that must return into the whole of R(0).
        """
        problem, cover, loop, horizon = self._problem, self.cover, self._model.loop, self._model.horizon
        limits, returning = ~self._faces.returning, self._faces.returning
        while True:
            values = cover.table[:, : len(self._faces)]
            if problem.invariance == "none":
                return summarise(problem, self._bounds, values, None, "horizon")
            returns_at = self._returns_at()
            if returns_at is not None and not loop.remembers:
                return summarise(problem, self._bounds, values[: returns_at + 1], returns_at, "return")
            so_far = summarise(problem, self._bounds, values, returns_at, None)
            if self._counterexample or not (so_far.peaks <= self._bounds)[limits].all() or cover.trouble:
                return so_far
            if loop.remembers or problem.invariance == "tail" or cover.steps > horizon:
                tails = cover.tails(lambda: cover.work < self._budget)[:, : len(returning)]
                unsettled: Mask = ~(np.isfinite(tails) & (tails <= np.where(limits, self._bounds, np.inf))).all(axis=1)
                if not unsettled.any():
                    return summarise(problem, self._bounds, values, returns_at, "tail", tails.max(axis=0))
                if cover.steps > horizon and len(cover.leaves) < _ROUND:
                    among = slice(self._model.domain.starts, None)
                    cover.split([leaf for leaf, bad in zip(cover.leaves, unsettled, strict=True) if bad], among)
            if cover.work > self._budget / 2 or 2 * cover.steps > max(_MOST_HORIZONS * horizon, _MOST_STEPS):
                return so_far
            cover.redo(2 * cover.steps)
            if self._returns_at() is None or loop.remembers:
                self._adversary = self._new_adversary(cover.steps)
            if self._adversary.steps == cover.steps or self._needs_cutting():
                self._settle(self._limits())

    def _needs_cutting(self) -> bool:
        """Whether a limit is passed before the tube returns. If so, an adversary is made for the longer table."""
        returns_at = self._returns_at()
        over = (self.cover.table[:, : len(self._faces)] > self._limits())[
            : None if returns_at is None else returns_at + 1
        ]
        if over.any():
            self._adversary = self._new_adversary(self.cover.steps)
        return bool(over.any())

    def _returns_at(self) -> int | None:
        returning, horizon = np.flatnonzero(self._faces.returning), self._model.horizon
        inside = np.flatnonzero((self.cover.table[horizon:, returning] <= self._bounds[returning]).all(axis=1))
        return horizon + int(inside[0]) if inside.size else None

    def _reached(self, adversary: Adversary) -> Array:
        faces = len(self._faces)
        return np.where(self._faces.returning, adversary.at_samples[:, :faces], adversary.reached[:, :faces])

    def _conclude(self, findings: Findings) -> Certificate:
        model, reached = self._model, np.full(len(self._faces), -np.inf)
        for adversary in (self._within_horizon, self._adversary):
            binding = binding_limits(self._problem, adversary.steps)
            binding[model.horizon] |= self._faces.returning
            reached = np.maximum(reached, np.where(binding, self._reached(adversary), -np.inf).max(axis=0))
        terms = table_cost(model.loop, model.instance.design_cost, self.cover.table[: model.horizon + 1])
        return conclude(
            self._problem, model.instance, findings, terms, self._counterexample, doubt=self.cover.trouble or self._doubt,
            reached=reached, reached_cost=self._cost(self._within_horizon.at_samples),
        )  # fmt: skip
