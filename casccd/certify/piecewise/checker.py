"""The checker of a loop with clips, modes or an MPC."""

from functools import cached_property

import numpy as np

from casccd.arrays import Array
from casccd.capacity import require_at_most
from casccd.certify.checker import Checker, Evidence
from casccd.certify.findings import summarise
from casccd.certify.piecewise.proof import GATING, Proof, less_targets
from casccd.certify.piecewise.system import System, Systems
from casccd.certify.piecewise.unrolling import Budget, Unrolling
from casccd.certify.remainders.proof import Envelope, Remainders
from casccd.loop.binding import rests_on_tail
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instance
from casccd.loop.kind import MAX_PIECEWISE_STEPS
from casccd.loop.watched import weighted_entries
from casccd.modeling.plants import LinearPlant
from casccd.runs.cases import Cases

# Nodes for one call of `support`: a few seconds. A direction along an axis gets this many times the share of another.
_SUPPORT_NODES = 8_000
_AXIS_SHARE = 8.0
# An unproved loop is searched for a counterexample over this many times the steps that were followed.
FURTHER = 4


def has_relaxed_tail(loop: Loop) -> bool:
    """Whether the loop needs a bound on its tail, and its only switches are clips, which remainders can stand for."""
    return rests_on_tail(loop) and isinstance(loop.plant, LinearPlant) and loop.command is not None


class PiecewiseChecker(Checker):
    def __init__(self, loop: Loop) -> None:
        super().__init__(loop)
        self.latest: Proof | None = None
        """The latest proof. A search learns from the runs that its MILPs found."""
        self._systems = Systems(loop)
        self._memo: tuple[bytes, dict[tuple[int, bytes], float]] = b"", {}

    def system(self, design: Array) -> System:
        return self._systems(self.instance(design))

    def examine(self, instance: Instance) -> Evidence:
        system = self._systems(instance)
        proof = self.latest = Proof(self.loop, system)
        relaxes = has_relaxed_tail(self.loop) and not proof.broken
        envelope = self._remainders.envelope(instance) if relaxes else None
        if envelope is not None and envelope.is_exact and envelope.keeps(instance.bounds):
            return self._without_switching(proof, envelope)
        findings = proof.follow(envelope)
        if findings.proof is None and not proof.broken:
            proof.tube.look_ahead(min(FURTHER * findings.followed, MAX_PIECEWISE_STEPS))
        spent = "The MILPs used up their budget of nodes." if proof.exhausted else ""
        return Evidence(
            instance=instance,
            findings=findings,
            cost_table=less_targets(self.loop, system, np.array(proof.table)),
            runs=self._worst_runs(proof),
            doubt=f"{proof.tube.trouble} {spent}".strip(),
            unrounded=proof.clipped_faces,
        )

    def support(self, design: Array, directions: Array, steps: int) -> Array:
        require_at_most(steps, MAX_PIECEWISE_STEPS, "The number of steps in the tube of a piecewise-affine loop")
        system = self.system(design)
        if self._memo[0] != design.tobytes():
            self._memo = design.tobytes(), {}
        rows = directions @ system.signals
        tube = Unrolling(system, system.instance.region, rows, steps, Budget(*GATING), memo=self._memo[1])
        distinct = np.unique(tube.aims.index[: len(rows)], return_index=True)[1]
        shares = np.where(np.count_nonzero(directions[distinct], axis=1) == 1, _AXIS_SHARE, 1.0)
        budget = Budget(_SUPPORT_NODES, 0)
        table = []
        for steps_left in range(steps + 1, 0, -1):
            # Most MILPs need far less than their share, so each may take several.
            allowed = 3 * max(budget.left, 0) / steps_left * shares / shares.sum()
            for row, nodes in zip(distinct, allowed, strict=True):
                budget.each = int(nodes)
                tube.tighten(row, budget)
            table.append(tube.enclosed(np.arange(len(rows))))
            if steps_left > 1:
                tube.advance()
        return np.array(table)

    @cached_property
    def _remainders(self) -> Remainders:
        return Remainders(self.loop)

    def _without_switching(self, proof: Proof, envelope: Envelope) -> Evidence:
        """A clip that is proved never to begin or cease to act leaves a linear loop, which needs no MILP."""
        instance = proof.tube.system.instance
        steps = envelope.steps
        return Evidence(
            instance=instance,
            findings=summarise(self.loop, instance.bounds, envelope.until(steps), envelope.onward(steps + 1)),
            cost_table=envelope.cost_table,
            attained_cost_table=envelope.cost_table,
            runs=self._worst_runs(proof),
            unrounded=proof.clipped_faces,
        )

    def _worst_runs(self, proof: Proof) -> Cases:
        """Those that take each face highest, that first pass each limit, and that set the cost."""
        tube = proof.tube
        reached = proof.reached()
        past = reached > tube.system.instance.bounds
        faces = np.arange(reached.shape[1])
        broken = np.flatnonzero(past.any(axis=0))
        cost_steps, cost_columns = np.nonzero(weighted_entries(self.loop))
        steps = np.concatenate([reached.argmax(axis=0), past.argmax(axis=0)[broken], cost_steps])
        rows = np.concatenate([faces, broken, len(faces) + cost_columns])
        return tube.aims.holders(tube.adversary, steps, rows) if len(rows) else tube.adversary.runs
