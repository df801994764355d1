"""The checker of a loop with clips, modes or an MPC."""

import itertools
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from casccd.arrays import Array
from casccd.capacity import require_at_most
from casccd.certify.checker import Checker
from casccd.certify.conclusion import conclude
from casccd.certify.motion import Commander, Stepper, linear_stepper
from casccd.certify.piecewise.adversary import Adversary, Runs
from casccd.certify.piecewise.cases import Cases
from casccd.certify.piecewise.modes import Gap
from casccd.certify.piecewise.polishing import polish
from casccd.certify.piecewise.proof import GATING, Proof, cost_box, watched_rows, weighted_rows
from casccd.certify.piecewise.system import System, Systems
from casccd.certify.piecewise.unrolling import Budget, Unrolling
from casccd.certify.tube_cost import cost_terms
from casccd.loop.binding import binding_rows, enforced_faces, rests_on_tail
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instance
from casccd.loop.kind import MAX_PIECEWISE_STEPS
from casccd.modeling.plants import LinearPlant
from casccd.results.certificate import Certificate
from casccd.results.trajectory import Trajectory
from casccd.runs.cases import WorstCase

# Nodes for one call of `support`: a few seconds. A direction along an axis gets this many times the share of another.
_SUPPORT_NODES, _AXIS_SHARE = 8_000, 8.0
# An unproved loop is searched for a counterexample over this many times the steps that were followed.
_FURTHER = 4
# Known cases are enough if they miss less than this share of the cost, and of any limit that they come within _NEAR of.
_COST_MISSED, _LIMIT_MISSED, _NEAR = 1e-4, 1e-5, 0.1
# The search's time grows with the cases. Past this many, the oldest that hold no record go.
_MOST_CASES = 300


class PiecewiseChecker(Checker):
    def __init__(self, loop: Loop) -> None:
        super().__init__(loop)
        self._systems, self._cases = Systems(self.loop), Cases(self.loop)
        self._seeds, self._enforced = itertools.count(), enforced_faces(self.loop)
        self._proved: list[WorstCase] = []
        self._memo: tuple[bytes, dict[tuple[int, bytes], float]] = b"", {}

    def system(self, design: Array) -> System:
        return self._systems(self.instance(design))

    def certify(self, design: Array) -> Certificate:
        loop, system = self.loop, self.system(design)
        proof = Proof(loop, system)
        findings = proof.follow()
        run = self._counterexample(system, proof)
        if run is None and findings.proof is None and loop.invariance != "none":
            proof.tube.look_ahead(min(_FURTHER * findings.followed, MAX_PIECEWISE_STEPS))
            run = self._counterexample(system, proof)
        adversary, reached = proof.tube.adversary, proof.reached()
        self._proved = self._cases.of(system.instance, self._records(system, adversary))
        doubt = "The MILPs used up their budget of nodes." if proof.exhausted else ""
        reached[findings.followed + 1 :] = -np.inf
        return conclude(
            loop, system.instance, findings, self._terms(system, np.array(proof.table)), run,
            doubt=doubt, reached=reached.max(axis=0), reached_cost=self._cost(system, adversary),
        )  # fmt: skip

    def support(self, design: Array, directions: Array, steps: int) -> Array:
        require_at_most(steps, MAX_PIECEWISE_STEPS, "The number of steps in the tube of a piecewise-affine loop")
        system, rows = self.system(design), np.arange(len(directions))
        if self._memo[0] != design.tobytes():
            self._memo = design.tobytes(), {}
        tube = Unrolling(
            system, system.instance.region, directions @ system.signals, steps, Budget(*GATING), self._memo[1]
        )
        distinct = np.unique(tube.adversary.aim[rows], return_index=True)[1]
        shares = np.where(np.count_nonzero(directions[distinct], axis=1) == 1, _AXIS_SHARE, 1.0)
        budget, table = Budget(_SUPPORT_NODES, 0), []
        for left in range(steps + 1, 0, -1):
            # Most MILPs need far less than their share, so each may take several.
            allowed = 3 * max(budget.left, 0) / left * shares / shares.sum()
            for row, nodes in zip(distinct, allowed, strict=True):
                budget.each = int(nodes)
                tube.tighten(row, budget)
            table.append(tube.enclosed(rows))
            if left > 1:
                tube.advance()
        return np.array(table)

    def measure(self, design: Array, steps: int, cases: Sequence[WorstCase] = ()) -> tuple[float, Array]:
        system = self.system(design)
        adversary = self._adversary(system, steps, cases)
        if not cases:
            adversary.scatter()
        values, bounds = adversary.reached[:, : len(self.loop.faces)], system.instance.bounds
        # A face that the clip keeps is given room to spare, or the search's margin would forbid saturation.
        values = np.where(self._enforced, bounds - np.abs(bounds) - 1, np.nan_to_num(values, neginf=np.inf))
        return self._cost(system, adversary), values

    def worst_cases(
        self, design: Array, known: Sequence[WorstCase], steps: int | None = None
    ) -> list[WorstCase] | None:
        """Limits count up to `steps`: by default as far as the known cases go, or a proof by the tail might."""
        loop, system = self.loop, self.system(design)
        steps = steps or loop.horizon * (_FURTHER if rests_on_tail(loop) else 1)
        adversary = self._adversary(system, steps, known, seed=next(self._seeds))
        cost, before = self._cost(system, adversary), adversary.reached
        if self._proved:
            adversary.add(self._cases.runs(system.instance, self._proved, steps))
        adversary.scatter()
        adversary.climb()
        polish(system, adversary)
        faces, binding = len(self.loop.faces), binding_rows(loop, steps)
        old, new = (np.where(binding, table[:, :faces], -np.inf).max(axis=0) for table in (before, adversary.reached))
        missed = (new > system.instance.bounds) & (new - old > _LIMIT_MISSED * self._face_scales(system, adversary))
        if known and not missed.any() and not self._cost(system, adversary) - cost > _COST_MISSED * abs(cost):
            return None
        records = self._cases.of(system.instance, self._records(system, adversary))
        distinct = {(np.append(case.x0, case.w) + 0.0).tobytes(): case for case in (*records, *known)}  # type: ignore[arg-type]
        return list(distinct.values())[: max(_MOST_CASES, len(records))]

    def stepper(self, instance: Instance) -> Stepper:
        plant = self.loop.plant
        if isinstance(plant, LinearPlant):
            A, held = self._systems.dynamics(instance)[0]
            inputs = self.loop.u.shape[0]
            return linear_stepper(A, held[:, :inputs], held[:, inputs:-1], held[:, -1], discrete=plant.discrete)
        modes = self._systems(instance).plant

        def step(x: Array, applied: Array, v: Array, duration: float) -> Array:
            modes.require_covered(x[None])
            return modes.local(np.concatenate([x, applied, v])[None])[0][0]

        return step

    def commander(self, instance: Instance) -> Commander:
        system = self._systems(instance)
        return lambda z, w: system.command(z[None], w[None])[0][0]

    def _adversary(self, system: System, steps: int, cases: Sequence[WorstCase], seed: int = 0) -> Adversary:
        adversary = Adversary(system, system.instance.region, watched_rows(self.loop, system), steps, seed)
        if cases:
            adversary.add(self._cases.runs(system.instance, cases, steps))
        return adversary

    def _terms(self, system: System, table: Array) -> dict[str, float]:
        return cost_terms(self.loop.cost, system.instance.design_cost, *cost_box(self.loop, system, table))

    def _cost(self, system: System, adversary: Adversary) -> float:
        return sum(self._terms(system, adversary.reached).values())

    def _face_scales(self, system: System, adversary: Adversary) -> Array:
        """How far each face's value moves, or its limit where it does not."""
        values = np.nan_to_num(adversary.reached[:, : len(self.loop.faces)], neginf=0.0)
        return np.maximum(np.ptp(values, axis=0), np.abs(system.instance.bounds - values.min(axis=0)))

    def _records(self, system: System, adversary: Adversary) -> Runs:
        """The runs that set the cost, and those that come nearest to a limit."""
        faces, binding = len(self.loop.faces), binding_rows(self.loop, adversary.steps)
        values = np.where(binding, adversary.reached[:, :faces], -np.inf)
        near = binding & (values >= values.max(axis=0) - _NEAR * self._face_scales(system, adversary))
        wanted = np.zeros((adversary.steps + 1, len(adversary.aim)), dtype=bool)
        weighted = np.tile(weighted_rows(self.loop), 2)
        wanted[:, :faces], wanted[: len(weighted), faces : faces + weighted.shape[1]] = near, weighted
        return adversary.holders(*np.nonzero(wanted))

    def _counterexample(self, system: System, proof: Proof) -> Trajectory | None:
        """The first of the worst runs that does break a limit when it is replayed."""
        faces, bounds, reached = self.loop.faces, system.instance.bounds, proof.reached()
        excess = np.where(faces.returning, -np.inf, reached - bounds)
        over = np.flatnonzero((excess > 0).any(axis=0))
        for face in over[np.argsort(-excess.max(axis=0)[over] / np.maximum(np.abs(bounds[over]), 1e-300))]:
            for step in (np.argmax(excess[:, face]), np.argmax(excess[:, face] > 0)):
                found = proof.tube.adversary.holders(np.array([step]), np.array([face]))
                v, noise = np.split(found.w[0, : step + (not faces.on_state[face])], [self.loop.v.shape[0]], axis=1)
                with suppress(Gap):
                    run = self.replay(system.instance, found.z0[0, : system.states], v, noise)
                    if run.violation is not None:
                        return run
        return None
