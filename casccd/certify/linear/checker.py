"""The checker of a linear loop."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from casccd.arrays import Array
from casccd.certify.checker import Checker
from casccd.certify.conclusion import conclude
from casccd.certify.findings import EXTRA_STEPS, Findings, follow
from casccd.certify.linear.between import FEWEST_PARTS, Interval, IntervalOutlook, first_parts, most_parts
from casccd.certify.linear.sampled import SampledOutlook, Watch, watch_loop
from casccd.certify.linear.system import System, loop_matrices
from casccd.certify.linear.witness import interval_witness, sampled_witness
from casccd.certify.motion import Stepper, linear_stepper
from casccd.certify.tube_cost import cost_terms
from casccd.loop.closed_loop import Loop
from casccd.loop.evaluator import Evaluator
from casccd.loop.instance import Instance, Undecidable
from casccd.results.certificate import Certificate
from casccd.results.trajectory import Trajectory
from casccd.runs.cases import WorstCase

# Multiplications spent past the horizon: about a minute. A loop of some 400 states or more gets fewer steps.
_EXTRA_WORK = 5e11
_WORK_PER_NODE_PAIR = 500  # These are not matrix products, and so count for more.
# Radians per part of a step, for a first proof between samples. The bound's slack goes as its square.
_PROOF_PHASE = 0.03
# Parts of a step in the baseline's tube, which must not change from one design to the next.
MEASURED_PARTS = 32


class LinearChecker(Checker):
    def __init__(self, loop: Loop) -> None:
        super().__init__(loop)
        self.matrices = loop_matrices(self.loop)
        self._evaluate = Evaluator(self.loop.constants, self.matrices)

    @cached_property
    def watch(self) -> Watch:
        return watch_loop(self.loop)

    def system(self, instance: Instance) -> System:
        matrices = self._evaluate(instance.constants)
        if not all(np.isfinite(matrix).all() for matrix in matrices):
            raise Undecidable("At this design, an entry of the plant, the controller or the cost is NaN or infinite.")
        return System(self.loop, instance, *matrices)

    def certify(self, design: Array) -> Certificate:
        system = self.system(self.instance(design))
        findings, cost_box, run, parts = self.examine(system)
        terms = cost_terms(self.loop.cost, system.instance.design_cost, *cost_box)
        doubt = f"Each step was cut into {parts} parts." if parts else ""
        return conclude(self.loop, system.instance, findings, terms, run, doubt=doubt)

    def examine(self, system: System) -> tuple[Findings, tuple[Array, Array], Trajectory | None, int]:
        """The findings, the cost's bounds, a counterexample if there is one, and the parts of a step that it took."""
        returning = self.loop.faces.returning
        before = np.full(np.count_nonzero(returning), np.inf)
        for parts in self.refinements(system):
            outlook = self.outlook(system, parts)
            findings = self.follow(system, outlook)
            run = self.counterexample(system, findings, parts)
            outside = (findings.peaks - system.instance.bounds)[returning]
            # Each refinement leaves a sixteenth of the slack, which tells whether a missed return is within reach.
            in_reach = (
                self.loop.invariance == "return" and (outside > 0).any() and (outside <= (before - outside) / 8).all()
            )
            if run is not None or not (findings.suspects or in_reach):
                break
            before = outside
        return findings, outlook.cost_box, run, parts

    def support(self, design: Array, directions: Array, steps: int) -> Array:
        system = self.system(self.instance(design))
        return self.support_of(system, directions, steps, next(self.refinements(system)))

    def measure(self, design: Array, steps: int, cases: Sequence[WorstCase] = ()) -> tuple[float, Array]:
        instance = self.instance(design)
        values, lower, upper = self.tables(instance, steps)
        return sum(cost_terms(self.loop.cost, instance.design_cost, lower, upper).values()), values

    def stepper(self, instance: Instance) -> Stepper:
        return linear_stepper(*self._evaluate(instance.constants)[:4], discrete=self.loop.plant.discrete)

    def tables(self, instance: Instance, steps: int) -> tuple[Array, Array, Array]:
        """The faces' bounds up to `steps`, and the cost rows' lower and upper bounds up to the horizon."""
        outlook = self.outlook(self.system(instance), MEASURED_PARTS * self.loop.between_samples)
        values = outlook.advance(steps + 1)
        lower, upper = (bound[: self.loop.horizon + 1] for bound in outlook.cost_box)
        return values, lower, upper

    def refinements(self, system: System) -> Iterator[int]:
        """Ever finer cuts of a step to try. Zero stands for the samples alone."""
        if not self.loop.between_samples:
            yield 0
            return
        parts, most = first_parts(system, _PROOF_PHASE), most_parts(system)
        affordable = np.sqrt(_EXTRA_WORK / (_WORK_PER_NODE_PAIR * self._node_pairs * self.loop.horizon))
        most = max(parts, min(most, int(affordable)))
        if parts**2 * self._node_pairs * _WORK_PER_NODE_PAIR * self.loop.horizon > _EXTRA_WORK / 100:
            parts = FEWEST_PARTS  # Where a fine cut is dear, a coarse one often decides.
        while parts < most:
            yield parts
            parts *= 4
        yield most

    def outlook(self, system: System, parts: int) -> SampledOutlook | IntervalOutlook:
        return IntervalOutlook(system, self.watch, parts) if parts else SampledOutlook(system, self.watch)

    def follow(
        self,
        system: System,
        outlook: SampledOutlook | IntervalOutlook,
        extra: int = EXTRA_STEPS,
        *,
        patient: bool = True,
    ) -> Findings:
        work = (len(self.watch.basis) + system.order) * system.order**2
        if isinstance(outlook, IntervalOutlook):
            work += _WORK_PER_NODE_PAIR * self._node_pairs * outlook.interval.parts**2
        return follow(self.loop, system.instance.bounds, outlook, min(extra, int(_EXTRA_WORK / work)), patient=patient)

    @cached_property
    def _node_pairs(self) -> int:
        """Between samples, every node of every limit meets every node of every disturbance."""
        return max(1, np.count_nonzero(~self.loop.faces.returning) // 2 * self.loop.v.shape[0])

    def support_of(self, system: System, directions: Array, steps: int, parts: int) -> Array:
        watch = Watch.of(directions)
        recursion = Interval(system, parts).recursion() if parts else system.sampled
        return watch.values(system.sweep(recursion, system.closed(watch.basis)).advance(steps + 1))

    def counterexample(self, system: System, findings: Findings, parts: int) -> Trajectory | None:
        """The first run, aimed at a suspect face, that does break a limit."""
        faces = self.loop.faces
        interval = Interval(system, parts) if parts and findings.suspects else None
        for face, step in dict.fromkeys(findings.suspects):
            aim = faces.H[face], step, bool(faces.on_state[face])
            witness = interval_witness(interval, *aim) if interval else sampled_witness(system, *aim)
            run = self.replay(system.instance, *witness, substeps=parts or 1)
            if run.violation is not None:
                return run
        return None
