"""The pictures of one design, and of several on one scenario."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

from casccd.certify.reach import reach
from casccd.errors import CasccdError
from casccd.loop.closed_loop import Loop
from casccd.problem import Problem, loop_of, with_horizon
from casccd.report.drawing import draw_disturbance, draw_envelope, draw_projection, draw_runs
from casccd.report.pictures import Easel, Picture
from casccd.report.quantities import Quantity, quantities_of
from casccd.report.views import Envelope, Projection, Span, by_interest, common_span, envelopes, project
from casccd.results.certificate import Certificate, Verdict
from casccd.results.trajectory import Trajectory

# A tube is drawn up to its return or its counterexample, but no further than this many horizons.
_MOST_HORIZONS = 4
_MOST_DISTURBANCES = 4
_LOOSER = "The bounds drawn here pass a limit because they are quicker and looser than those of the proof."


class Gallery:
    """The tube of one design, on the two signals in `axes` and over time for up to `most` of them.

    Where the design has no tube, there are no pictures and `remark` says why.
    """

    def __init__(
        self,
        easel: Easel,
        problem: Problem,
        design: Mapping[str, Any] | None,
        certificate: Certificate,
        axes: tuple[str, str] | None,
        most: int,
    ) -> None:
        self.easel = easel
        self.problem, self.run = with_horizon(problem, certificate.horizon), certificate.counterexample
        quantities = quantities_of(problem, design)
        ranked = by_interest(quantities, certificate.margins)
        self.omitted = max(0, len(ranked) - most)
        self.envelopes: list[Envelope] = []
        self.projection: Projection | None = None
        self.remark = ""
        try:
            tube = reach(self.problem, design, _steps(certificate, loop_of(problem)))
            names = dict.fromkeys([*(quantity.name for quantity in ranked[:most]), *(axes or ())])
            found = envelopes(tube, [quantities[name] for name in names])
            self.envelopes = list(found.values())[:most]
            self.projection = axes and project(tube, found[axes[0]], found[axes[1]])
        except CasccdError as error:
            self.remark = f"The tube cannot be drawn. {error}"
        if certificate.verdict is Verdict.SAFE and any(envelope.passes_a_limit for envelope in self.envelopes):
            self.remark = _LOOSER

    def tube(self, spans: tuple[Span, Span] | None = None) -> Picture | None:
        """The projection, or the first envelope of a plant with one state."""
        if (seen := self.projection) is not None:
            draw = partial(draw_projection, problem=self.problem, projection=seen, run=self.run, spans=spans)
            return self.easel.plane(draw, f"The reachable sets of {seen.x.quantity.name} and {seen.y.quantity.name}")
        for envelope in self.envelopes:
            if envelope.quantity.is_of_state(self.problem):
                return self.easel.plane(*self._envelope(envelope))
        return None

    @cached_property
    def panels(self) -> list[Picture]:
        shown = [view for envelope in self.envelopes for view in (envelope, *envelope.close_ups())]
        return [self.easel.panel(*self._envelope(envelope)) for envelope in shown]

    def _envelope(self, envelope: Envelope) -> tuple[Any, str]:
        draw = partial(draw_envelope, problem=self.problem, envelope=envelope, run=self.run)
        return draw, f"The envelope of {envelope.quantity.name} over time"


def shared_spans(galleries: Sequence[Gallery]) -> tuple[Span, Span] | None:
    """Ranges that hold every projection, so that the eye can compare them."""
    seen = [gallery.projection for gallery in galleries if gallery.projection is not None]
    if not seen:
        return None
    return common_span([each.x.span() for each in seen]), common_span([each.y.span() for each in seen])


def response_panels(
    easel: Easel, problem: Problem, quantities: Sequence[Quantity], runs: Mapping[str, Trajectory]
) -> list[Picture]:
    return [
        easel.panel(partial(draw_runs, problem=problem, quantity=quantity, runs=runs), f"{quantity.name} over time")
        for quantity in quantities
    ]


def disturbance_panels(easel: Easel, problem: Problem, run: Trajectory) -> list[Picture]:
    names = problem.plant.disturbances[:_MOST_DISTURBANCES] if len(run.disturbances) else ()
    return [
        easel.panel(partial(draw_disturbance, problem=problem, run=run, column=i), f"The disturbance {name} over time")
        for i, name in enumerate(names)
    ]


def _steps(certificate: Certificate, loop: Loop) -> int:
    run = certificate.counterexample
    broken_at = 0 if run is None else len(run.inputs) // run.substeps
    least = loop.well_past_onsets(certificate.horizon)
    return min(max(least, certificate.returns_at or 0, broken_at), _MOST_HORIZONS * least)
