"""The checker of a linear loop. At samples its tube is exact. Between them, each step is cut as finely as it takes."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casccd.arrays import Array
from casccd.certify.checker import Checker, Evidence
from casccd.certify.directions import Directions
from casccd.certify.findings import EXTRA_STEPS, TAIL, Findings, follow
from casccd.certify.linear.between import ContinuousBounds, CutStep
from casccd.certify.linear.matrices import magnitude
from casccd.certify.linear.sampled import SampledBounds, loop_directions
from casccd.certify.linear.system import System, loop_matrices
from casccd.loop.closed_loop import Loop
from casccd.loop.evaluator import Evaluator
from casccd.loop.instance import Instance, Undecidable
from casccd.runs.cases import Cases
from casccd.runs.linear import Aim, attaining_runs
from casccd.runs.replay import breaks_limit
from casccd.runs.runner import Runner
from casccd.runs.unsettled import state_names, unsettled_mode

# Multiplications spent past the horizon: about a minute. A loop of some 400 states or more gets fewer steps.
_EXTRA_WORK = 5e11
# Between samples, each node of a limit meets each node of a disturbance. That is no matrix product, so it counts more.
_WORK_PER_NODE_PAIR = 500
# Radians per part of a step, for a first proof between samples. The bound's slack goes as its square.
_PROOF_PHASE = 0.03
FEWEST_PARTS = 8
_MOST_PARTS = 1024
# Matrix entries that the nodes of one step may take: 400 MB.
_NODE_ENTRIES = 50_000_000
# Parts of a step where the cut must not change from one design to the next.
STEADY_PARTS = 32


@dataclass(frozen=True, eq=False)
class FollowedTube:
    """A tube that was followed, with each step cut into `parts`. Zero parts stand for the samples alone."""

    system: System
    parts: int
    findings: Findings
    cost_table: Array
    worst_moments: Array | None

    def aim(self, face: int, step: int) -> Aim:
        """At the instant of that step at which the face's bound is highest."""
        step = self.findings.followed if step == TAIL else step
        moment = 0.0 if self.worst_moments is None else self.worst_moments[step, face]
        return Aim(face, step, moment, self.system.instance.parameters)


class LinearChecker(Checker):
    def __init__(self, loop: Loop) -> None:
        super().__init__(loop)
        self.matrices = loop_matrices(loop)
        self._evaluate = Evaluator(loop.constants, self.matrices)

    def system(self, instance: Instance) -> System:
        matrices = self._evaluate(instance.constants)
        if not all(np.isfinite(matrix).all() for matrix in matrices):
            raise Undecidable("At this design, an entry of the plant, the controller or the cost is NaN or infinite.")
        return System(self.loop, instance, *matrices)

    def examine(self, instance: Instance) -> Evidence:
        tube, breach = self.decide(self.system(instance))
        return Evidence(
            instance=instance,
            findings=tube.findings,
            cost_table=tube.cost_table,
            attained_cost_table=self.attained_cost_table(tube.system, tube.parts) if tube.parts else tube.cost_table,
            runs=self.worst_runs([tube]) if breach is None else breach,
            doubt=self.doubt_about(tube),
        )

    def doubt_about(self, tube: FollowedTube) -> str:
        """Why a tube at one value of the parameters proves nothing, where there is more to say than its bounds do."""
        findings = tube.findings
        system = tube.system
        if findings.suspects and tube.parts and self.loop.pace is not None and self.loop.pace.drifts:
            return "Between samples the bound is loose for a disturbance that can cross its set in a few steps."
        if findings.suspects:
            return f"Each step was cut into {tube.parts} parts." if tube.parts else ""
        if findings.proof is not None or not findings.keeps_limits(self.loop, system.instance.bounds):
            return ""
        return self.slowest_mode(system)

    def slowest_mode(self, system: System) -> str:
        """See `unsettled_mode`."""
        faces = self.loop.faces
        limited = system.closed(faces.H[~faces.returning])[:, : system.order].any(axis=0)
        return unsettled_mode(system.recursion().F, state_names(self.loop), limited)

    def support(self, design: Array, directions: Array, steps: int) -> Array:
        system = self.system(self.instance(design))
        return self.support_of(system, directions, steps, next(self._cuts(system)))

    def support_of(self, system: System, directions: Array, steps: int, parts: int) -> Array:
        rows = Directions.of(directions)
        recursion = CutStep(system, parts).recursion() if parts else system.recursion()
        return rows.values(system.sweep(recursion, system.closed(rows.basis)).advance(steps + 1))

    def decide(self, system: System) -> tuple[FollowedTube, Cases | None]:
        """The tube, on ever finer cuts until it keeps the limits or runs break one; and those runs, if they do."""
        returning = self.loop.faces.returning
        before = np.full(np.count_nonzero(returning), np.inf)
        for parts in self._cuts(system):
            tube = self.follow(system, parts)
            if tube.findings.suspects:
                runner = Runner(self.formulas, system.instance, accurate=True)
                runs = attaining_runs(runner, [tube.aim(*suspect) for suspect in tube.findings.suspects], parts or 1)
                if not parts or breaks_limit(runner, runs):
                    return tube, runs
            # Each finer cut leaves a sixteenth of the slack, which tells whether a missed return is within reach.
            outside = (tube.findings.peaks - system.instance.bounds)[returning]
            within_reach = (outside > 0).any() and (outside <= (before - outside) / 8).all()
            if not (tube.findings.suspects or (within_reach and self.loop.invariance == "return")):
                break
            before = outside
        return tube, None

    def follow(self, system: System, parts: int, extra: int = EXTRA_STEPS, *, patient: bool = True) -> FollowedTube:
        """See `findings.follow`. A large loop gets fewer than `extra` steps."""
        work = (len(self._directions.basis) + system.order) * system.order**2 + self._node_work(parts)
        extra = min(extra, int(_EXTRA_WORK / work))
        bounds = self.face_bounds(system, parts)
        loop = dataclasses.replace(self.loop, remembers=system.remembers)
        findings = follow(loop, system.instance.bounds, bounds, extra, patient=patient)
        moments = bounds.worst_moments if isinstance(bounds, ContinuousBounds) else None
        return FollowedTube(system, parts, findings, bounds.cost_table, moments)

    def face_bounds(self, system: System, parts: int) -> SampledBounds | ContinuousBounds:
        if parts:
            return ContinuousBounds(system, self._directions, parts)
        return SampledBounds(system, self._directions, system.recursion())

    def tables(self, system: System, steps: int) -> tuple[Array, Array]:
        """The bounds on the faces at steps 0 … `steps`, and the cost table, on the same cut for all designs."""
        bounds = self.face_bounds(system, STEADY_PARTS if self.loop.between_samples else 0)
        return bounds.advance(steps + 1), bounds.cost_table

    def attained_cost_table(self, system: System, parts: int) -> Array:
        """That of the runs which hold v over each of `parts`, or over the whole step where it has a rate."""
        if self.loop.pace is not None:
            held = dataclasses.replace(self.loop.pace, between_samples=False)
            system = dataclasses.replace(system, loop=dataclasses.replace(self.loop, pace=held))
        bounds = SampledBounds(system, self._directions, CutStep(system, parts).held_recursion())
        bounds.advance(self.loop.horizon + 1)
        return bounds.cost_table

    def worst_runs(self, tubes: Sequence[FollowedTube]) -> Cases:
        """For each face, the run that takes it highest on any of the tubes. The faces with the least room are first."""
        instance = tubes[0].system.instance
        peaks = np.array([tube.findings.peaks for tube in tubes])
        room = (instance.bounds - peaks.max(axis=0)) / np.maximum(np.abs(instance.bounds), 1e-300)
        aims = []
        for face in np.argsort(room).tolist():
            tube = tubes[int(np.argmax(peaks[:, face]))]
            aims.append(tube.aim(face, int(tube.findings.steps[face])))
        runner = Runner(self.formulas, instance, accurate=True)
        cut = self.loop.between_samples and runner.batch_size(self.loop.horizon * FEWEST_PARTS) >= len(aims)
        return attaining_runs(runner, aims, FEWEST_PARTS if cut else 1)

    @cached_property
    def _directions(self) -> Directions:
        return loop_directions(self.loop)

    def _node_work(self, parts: int) -> int:
        """Of one step."""
        limits = np.count_nonzero(~self.loop.faces.returning) // 2
        return _WORK_PER_NODE_PAIR * max(1, int(limits) * self.loop.v.shape[0]) * parts**2

    def _cuts(self, system: System) -> Iterator[int]:
        """Ever finer cuts of a step to try."""
        loop = self.loop
        if not loop.between_samples:
            yield 0
            return
        speed = np.abs(np.linalg.eigvals(magnitude(system.A))).max()
        fitting = max(FEWEST_PARTS, min(_MOST_PARTS, _NODE_ENTRIES // system.order**2))
        wanted = np.clip(speed * loop.dt / _PROOF_PHASE, FEWEST_PARTS, _MOST_PARTS)
        parts = min(2 ** int(np.ceil(np.log2(wanted))), fitting)
        affordable = int(np.sqrt(_EXTRA_WORK / (self._node_work(1) * loop.horizon)))
        most = max(parts, min(fitting, affordable))
        if self._node_work(parts) * loop.horizon > _EXTRA_WORK / 100:
            parts = FEWEST_PARTS  # Where a fine cut is dear, a coarse one often decides.
        while parts < most:
            yield parts
            parts *= 4
        yield most
