"""The rigorous checker. Bounds on signals are rounded up and limits down, and then the usual rules decide."""

import dataclasses

import numpy as np

from casccd.arrays import Array, is_symbolic
from casccd.certify.checker import Evidence
from casccd.certify.directions import Directions
from casccd.certify.findings import EXTRA_STEPS, Findings, follow
from casccd.certify.linear.checker import LinearChecker
from casccd.certify.rigorous.balls import Balls, above, below, exactly, product, working_precision
from casccd.certify.rigorous.expressions import Expressions
from casccd.certify.rigorous.recursion import BallSweep, BallSystem
from casccd.certify.rigorous.scope import affordable_steps, uncovered
from casccd.certify.rigorous.supports import exact_normals, extent_of
from casccd.loop.binding import settled_faces
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instance
from casccd.sets import Zonotope
from casccd.sets.facets import within_facet_budget

_DOUBT = "Rounding errors were counted, and they are enough to decide it."


class RigorousChecker(LinearChecker):
    """A linear checker whose proof counts rounding: a limit holds if its ball's bottom ≥ the top of the signal's.

    The cost and the runs stay those of floating point.
    """

    def examine(self, instance: Instance) -> Evidence:
        ordinary = super().examine(instance)
        if ordinary.findings.proof is None and not ordinary.findings.suspects:
            return ordinary  # Balls only widen a tube that has not settled.
        loop = self.loop
        with working_precision():
            evaluate = Expressions(loop.constants, instance.constants)
            limits = evaluate.vector(loop.faces.bounds)
            instance = dataclasses.replace(
                instance,
                bounds=below(limits),
                constraint_values=above(evaluate.vector(loop.constraints.values)),
                constraint_bounds=below(evaluate.vector(loop.constraints.bounds)),
            )
            tube = _BallBounds(loop, evaluate, instance.bounds)
            extra = min(EXTRA_STEPS, affordable_steps(loop) - loop.span)
            findings = follow(loop, instance.bounds, tube, extra)
            # Support values are attained, so a whole ball past a limit shows that some trajectory does break it.
            broken = any(tube.balls[step][face] > limits[face] for face, step in findings.suspects)
            findings = _with_start(loop, findings, above(tube.balls[0]))
        return dataclasses.replace(
            ordinary, instance=instance, findings=findings, confirm=lambda *_: broken, doubt=_DOUBT, rigorous=True
        )


def _with_start(loop: Loop, findings: Findings, start: Array) -> Findings:
    """The findings with each peak ≥ its value on R(0). `follow` forgives R(0) a rounding error; this proof does not."""
    higher = settled_faces(loop) & (start > findings.peaks)
    peaks = np.where(higher, start, findings.peaks)
    steps = np.where(higher, 0, findings.steps)
    return dataclasses.replace(findings, peaks=peaks, steps=steps)


class _BallBounds:
    """`FaceBounds`, each rounded up from a ball that holds the exact value. `balls` keeps those, step by step."""

    def __init__(self, loop: Loop, evaluate: Expressions, bounds: Array) -> None:
        self._faces = loop.faces
        self._bounds = bounds
        self._directions = Directions.of(loop.faces.H)
        system = BallSystem(loop, evaluate)
        self._sweep = BallSweep(system, product(exactly(self._directions.basis), system.signals))
        self.balls: list[Balls] = []
        # The listed faces of a zonotope were rounded, so a return to one is checked on its exact faces as well.
        self._exact_faces: tuple[BallSweep, Balls] | None = None
        region = loop.specification.operating_region
        if isinstance(region, Zonotope) and self._faces.returning.any():
            self._exact_faces = _exact_faces(region, system, evaluate)

    def advance(self, count: int) -> Array:
        balls = self._directions.values(self._sweep.advance(count))
        self.balls.extend(balls)
        values = above(balls)
        for step in self._steps_outside_region(count):
            # The nearest listed face is put just past its bound, so that this step is no return.
            room = np.where(self._faces.returning, self._bounds - values[step], np.inf)
            nearest = np.argmin(room)
            just_past = np.nextafter(self._bounds[nearest], np.inf)
            values[step, nearest] = max(values[step, nearest], just_past)
        return values

    def tail(self) -> Array | None:
        pairs = self._sweep.tail(self._directions.index[~self._faces.returning])
        return None if pairs is None else above(self._directions.values(exactly(pairs)))

    def _steps_outside_region(self, count: int) -> list[int]:
        """Those of the next `count` steps at which the tube may pass an exact face of a zonotope R(0)."""
        if self._exact_faces is None:
            return []
        sweep, widths = self._exact_faces
        excess = above(sweep.advance(count) - widths)
        return np.flatnonzero((excess > 0).any(axis=(1, 2))).tolist()


def _exact_faces(region: Zonotope, system: BallSystem, evaluate: Expressions) -> tuple[BallSweep, Balls]:
    """For a zonotope inside `region`: the tube's sweep along its exact normals, and its own extent along them."""
    if is_symbolic(region.generators):
        raise uncovered("a return to a Zonotope whose generators depend on the design")
    inner = Zonotope(region.center, region.generators[:, within_facet_budget(region.generators)])
    normals = exact_normals(inner.generators)
    sweep = BallSweep(system, product(normals, system.signals[: system.states]))
    return sweep, extent_of(inner, evaluate)(normals)
