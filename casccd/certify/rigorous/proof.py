"""The rigorous verdict. Bounds on signals are rounded up and limits down, and then the usual rules decide."""

import dataclasses

import numpy as np

from casccd.arrays import Array, distinct_rows, is_symbolic
from casccd.certify.conclusion import conclude
from casccd.certify.findings import EXTRA_STEPS, Findings, follow
from casccd.certify.rigorous.balls import Balls, above, below, exactly, product, working_precision
from casccd.certify.rigorous.expressions import Expressions
from casccd.certify.rigorous.recursion import BallSweep, BallSystem
from casccd.certify.rigorous.scope import affordable_steps, require_covered, uncovered
from casccd.certify.rigorous.supports import exact_normals, extent_of
from casccd.loop.binding import settled_faces
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instances
from casccd.results.certificate import Certificate, Verdict
from casccd.sets import Zonotope
from casccd.sets.facets import within_facet_budget

_DOUBT = "Rounding errors were counted, and they are enough to decide it."


def redo(loop: Loop, design: Array, ordinary: Certificate) -> Certificate:
    """The certificate in ball arithmetic, given a safe or an unsafe one in floating point, whose cost it keeps."""
    require_covered(loop)
    instance = Instances(loop)(design)
    with working_precision():
        evaluate = Expressions(loop.constants, instance.constants)
        limits = evaluate.vector(loop.faces.bounds)
        instance = dataclasses.replace(
            instance,
            bounds=below(limits),
            constraint_values=above(evaluate.vector(loop.constraints.values)),
            constraint_bounds=below(evaluate.vector(loop.constraints.bounds)),
        )
        outlook = _BallOutlook(loop, evaluate, instance.bounds)
        findings = follow(loop, instance.bounds, outlook, min(EXTRA_STEPS, affordable_steps(loop) - loop.horizon))
        # Support values are attained, so a whole ball past a limit shows that some trajectory does break it.
        broken = any(outlook.balls[step][face] > limits[face] for face, step in findings.suspects)
        findings = _with_start(loop, findings, above(outlook.balls[0]))
    run = ordinary.counterexample if broken else None
    certificate = conclude(loop, instance, findings, ordinary.cost_terms, run, doubt=_DOUBT)
    note = " Rounding errors are bounded too." if certificate.verdict is Verdict.SAFE else ""
    return dataclasses.replace(certificate, rigorous=True, reason=certificate.reason + note)


def _with_start(loop: Loop, findings: Findings, start: Array) -> Findings:
    """`follow` lets R(0) pass a limit by a rounding error, and this proof does not."""
    higher = settled_faces(loop) & (start > findings.peaks)
    return dataclasses.replace(
        findings, peaks=np.where(higher, start, findings.peaks), steps=np.where(higher, 0, findings.steps)
    )


class _BallOutlook:
    """An `Outlook`. `balls` keeps each step's values on the faces."""

    def __init__(self, loop: Loop, evaluate: Expressions, bounds: Array) -> None:
        self._faces, self._bounds = loop.faces, bounds
        system = BallSystem(loop, evaluate)
        basis, self._index, self._factor = distinct_rows(self._faces.H)
        self._sweep = BallSweep(system, product(exactly(basis), system.signals))
        self.balls: list[Balls] = []
        # The listed faces of a zonotope were rounded, so a return to one is checked on its exact faces as well.
        self._exact_faces: tuple[BallSweep, Balls] | None = None
        region = loop.specification.operating_region
        if isinstance(region, Zonotope) and self._faces.returning.any():
            if is_symbolic(region.generators):
                raise uncovered("a return to a Zonotope whose generators depend on the design")
            inner = Zonotope(region.center, region.generators[:, within_facet_budget(region.generators)])
            normals = exact_normals(inner.generators)
            sweep = BallSweep(system, product(normals, system.signals[: system.states]))
            self._exact_faces = sweep, extent_of(inner, evaluate)(normals)

    def advance(self, count: int) -> Array:
        balls = self._on_faces(self._sweep.advance(count))
        self.balls.extend(balls)
        values = above(balls)
        if self._exact_faces is not None:
            sweep, widths = self._exact_faces
            outside = np.flatnonzero((above(sweep.advance(count) - widths) > 0).any(axis=(1, 2)))
            for k in outside:
                room = np.where(self._faces.returning, self._bounds - values[k], np.inf)
                nearest = np.argmin(room)
                values[k, nearest] = max(values[k, nearest], np.nextafter(self._bounds[nearest], np.inf))
        return values

    def tail(self) -> Array | None:
        pairs = self._sweep.tail(self._index[~self._faces.returning])
        return None if pairs is None else above(self._on_faces(exactly(pairs)))

    def _on_faces(self, pairs: Balls) -> Balls:
        return pairs[..., self._index, (self._factor < 0).astype(int)] * exactly(np.abs(self._factor))
