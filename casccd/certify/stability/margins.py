"""The stability margins of a design: the worst that are found, and a proof of those that the problem asks for."""

import dataclasses
import math
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from casccd.arrays import Array
from casccd.certify.checker import Checker
from casccd.certify.stability.arcs import with_rounding
from casccd.certify.stability.arrival import Arrivals
from casccd.certify.stability.box import BoxProof
from casccd.certify.stability.enclosure import Enclosures
from casccd.certify.stability.levels import Peak, Sensitivity
from casccd.certify.stability.smooth import Switches
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instance, Instances, Undecidable
from casccd.loop.kind import Kind
from casccd.loop.operating_point import NoMargins, Tangent, Tangents, state_sizes
from casccd.modeling.parameters import Design
from casccd.modeling.requirements import LeastMargin, gain_margin, phase_margin
from casccd.results.certificate import Certificate
from casccd.results.margin import Margin, margin
from casccd.results.numbers import amount
from casccd.results.stability import Stability
from casccd.runs.parameter_search import ParameterSearch, Seen

# Margins that nobody asked for are left out above this inputs × states³ × parameter values: under a second's work.
_QUICK = 5e6
# The values that a search looks at for each parameter, beside the corners.
_VISITS = 30
_MOST_HINTS = 8


class Point(NamedTuple):
    """The loop at one value of the parameters."""

    tangent: Tangent
    sensitivity: Sensitivity
    peak: Peak


class Report(NamedTuple):
    """`limits` has a row for each margin that is asked for. `objection` says why they are not proved, or is empty."""

    found: Stability | None = None
    limits: tuple[Margin, ...] = ()
    objection: str = ""

    @property
    def promise(self) -> str:
        """What a certificate of "safe" adds."""
        if not (self.limits and self.found):
            return ""
        where = " at the operating point" * bool(self.found.operating_point)
        return f" The stability margin holds{where}{', for all parameters' * bool(self.found.parameters)}."


class Survey:
    """The loop of one design at the values of the parameters that were looked at. Raises `Undecidable`."""

    def __init__(self, tangents: Tangents, switches: Switches | None, instance: Instance, hints: list[Array]) -> None:
        self._tangents = tangents
        self._switches = switches
        self._instance = instance
        self._points: list[Point] = []
        self._bounds: list[float] = []
        uncertain = tangents.loop.uncertain
        if uncertain:
            ParameterSearch(uncertain.lower, uncertain.upper, self._look, hints)
        else:
            self.visit(uncertain.middle)

    @property
    def worst(self) -> Point:
        return max(self._points, key=lambda point: (point.peak.value, point.sensitivity.radius))

    @property
    def bound(self) -> float:
        """On |S − ½|, at every frequency of the loops that were looked at."""
        self._bounds += [with_rounding(point.sensitivity, point.peak) for point in self._points[len(self._bounds) :]]
        return max(self._bounds)

    @property
    def radius(self) -> float:
        return max(point.sensitivity.radius for point in self._points)

    @property
    def operating_point(self) -> dict[str, float]:
        return self._tangents.operating_point(self._instance, self.worst.tangent)

    def tangents(self, parameters: Array) -> list[Tangent]:
        try:
            found = self._tangents(self._instance, parameters)
            if self._switches is not None:
                self._switches.require_none(found[0], state_sizes(self._instance))
        except NoMargins as error:
            raise NoMargins(f"{error}{_with_values(self._tangents.loop.uncertain.unpack(parameters))}") from None
        return found

    def require_arrival(self, arrivals: Arrivals) -> None:
        """The loop must not go to another equilibrium than the one whose margins were worked out."""
        astray = arrivals.astray(self._instance, [point.tangent for point in self._points])
        if astray is not None:
            where = _with_values(self._tangents.loop.uncertain.unpack(astray.parameters))
            raise NoMargins(
                "from the centre of R(0) it comes to rest at another equilibrium than the one that Newton's method "
                f"finds{where}. Centre R(0) nearer to where it rests"
            )

    def visit(self, parameters: Array) -> float:
        """Look at these parameters too, and give the worst peak so far."""
        self._look(parameters)
        return self.worst.peak.value

    def _look(self, parameters: Array) -> Seen:
        """Two things to climb: the peak, and the slowest decay."""
        for tangent in self.tangents(parameters):
            sensitivity = Sensitivity.of(self._tangents.openings[tangent.mode], tangent.matrix)
            peak = sensitivity.peak()
            self._points.append(Point(tangent, sensitivity, peak))
        return Seen(np.array([peak.value, _time_constant(sensitivity.radius)]), cost_table=np.zeros(0))


class MarginChecker:
    """For one loop that has a controller. It remembers the parameters that were worst for earlier designs."""

    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        self.instance = Instances(loop)
        self._hints: list[Array] = []
        self._last: tuple[bytes, Survey] | None = None

    @cached_property
    def tangents(self) -> Tangents:
        return Tangents(self.loop)

    def survey(self, design: Array) -> Survey:
        """A search of the parameter box. A design that is searched and then proved is surveyed once."""
        if self._last is None or self._last[0] != design.tobytes():
            self._last = design.tobytes(), Survey(self.tangents, self._switches, self.instance(design), self._hints)
        return self._last[1]

    def sensitivity(self, design: Array, parameters: Array) -> Sensitivity:
        """At one value of the parameters. Where modes meet, that of the worst."""
        tangents = self.tangents(self.instance(design), parameters)
        found = [Sensitivity.of(self.tangents.openings[tangent.mode], tangent.matrix) for tangent in tangents]
        return max(found, key=lambda sensitivity: sensitivity.peak().value)

    def report(self, design: Array) -> Report:
        asked = self.loop.least_margins
        try:
            survey = self.survey(design)
            bound, trouble = self._bound(survey, min(least.peak for least in asked)) if asked else (np.inf, "")
            if bound < np.inf and self._arrivals is not None:
                survey.require_arrival(self._arrivals)
        except Undecidable as error:
            why = f"{error}." if isinstance(error, NoMargins) else "the model is undefined at this design."
            limits = tuple(_limit(least, np.inf) for least in asked)
            return Report(Stability(left_out=why), limits, f"The loop has no stability margins: {why}" * bool(asked))
        found = survey.worst.peak.value
        limits = tuple(_limit(least, bound, found if self.loop.uncertain else np.nan) for least in asked)
        return Report(self._stability(survey), limits, self._objection(survey, limits, trouble))

    def _bound(self, survey: Survey, allowed: float) -> tuple[float, str]:
        """A bound on |S − ½| over the whole box, and what hindered it. A peak that is too high stands for itself."""
        if not self.loop.uncertain or survey.bound > allowed:
            return survey.bound, ""
        opening = self.tangents.openings[0]
        proof = BoxProof(opening, self._enclosures, lambda point: survey.tangents(point)[0], survey.visit)
        bound = proof.bound(allowed)
        if survey.worst.peak.value > allowed:
            self._hints = [survey.worst.tangent.parameters, *self._hints][:_MOST_HINTS]
            return survey.bound, ""
        return max(bound, survey.bound), proof.trouble if bound == np.inf else ""

    @cached_property
    def _switches(self) -> Switches | None:
        opening = self.tangents.openings[0]
        return Switches(opening) if self.loop.kind is Kind.NONLINEAR and opening.is_local else None

    @cached_property
    def _arrivals(self) -> Arrivals | None:
        """For a loop that may have several equilibria."""
        openings = self.tangents.openings
        return Arrivals(self.tangents) if len(openings) > 1 or openings[0].is_curved else None

    @cached_property
    def _enclosures(self) -> Enclosures:
        return Enclosures(self.tangents.openings[0])

    def _objection(self, survey: Survey, limits: tuple[Margin, ...], trouble: str) -> str:
        tangent, sensitivity, peak = survey.worst
        where = _with_values(self._swaying(tangent.parameters))
        for least, room in zip(self.loop.least_margins, limits, strict=True):
            if room.margin >= 0:
                continue
            asked = f"StabilityMargin asks for {amount(least.bound, least.unit)}"
            found = amount(least.value(peak.value), least.unit, 8)
            if not sensitivity.is_stable:
                return f"{asked}, but the loop is not stable{where}."
            if peak.value > least.peak:
                return f"{asked}, but the {least.name} at {self.loop.plant.inputs[peak.input]!r} is {found}{where}."
            hindrance = f" On a part of the parameter box, {trouble.rstrip('.')}." if trouble else ""
            if not trouble and survey.bound > least.peak:
                hindrance = " The rest is the allowance for rounding errors."
            proved = amount(room.value, least.unit, 8)
            return f"{asked}. The least {least.name} found is {found}, but only {proved} was proved.{hindrance}"
        return ""

    def _swaying(self, parameters: Array) -> Design:
        """By name, those that have an effect on the margins. The others are no worse at one value than at another."""
        uncertain = self.loop.uncertain
        sways = np.any([opening.sways for opening in self.tangents.openings], axis=0)
        values = zip(uncertain.unpack(parameters).items(), uncertain.places, strict=True)
        return {name: value for (name, value), place in values if sways[place].any()}

    def _stability(self, survey: Survey) -> Stability:
        loop = self.loop
        tangent, sensitivity, peak = survey.worst
        return Stability(
            phase=phase_margin(peak.value),
            gain=gain_margin(peak.value),
            time_constant=loop.dt * _time_constant(survey.radius) if sensitivity.is_stable else math.inf,
            time_unit="s" if loop.specification.dt else "step",
            input=loop.plant.inputs[peak.input] if sensitivity.is_stable else None,
            frequency=float(peak.angle) / loop.dt if sensitivity.is_stable else None,
            parameters=self._swaying(tangent.parameters),
            operating_point=survey.operating_point,
        )


_OF_CHECKER = WeakKeyDictionary[Checker, MarginChecker]()


def margins_of(checker: Checker) -> MarginChecker:
    """The one that goes with this checker, so that a search and its proofs share what they have learnt."""
    if checker not in _OF_CHECKER:
        _OF_CHECKER[checker] = MarginChecker(checker.loop)
    return _OF_CHECKER[checker]


def with_stability(certificate: Certificate, loop: Loop, design: Array) -> Certificate:
    """The certificate with its `stability`. A search leaves that out of the many that it discards."""
    if certificate.stability is not None or loop.specification.controller is None:
        return certificate
    return dataclasses.replace(certificate, stability=_unasked(loop, design))


@np.errstate(all="ignore")
def _unasked(loop: Loop, design: Array) -> Stability | None:
    parameters = loop.uncertain.size
    states, inputs = loop.z.shape[0], loop.u.shape[0]
    if inputs * states**3 * (2**parameters + _VISITS * parameters) > _QUICK:
        return Stability(left_out="the loop is too large for that to be quick. A StabilityMargin has them worked out.")
    return MarginChecker(loop).report(design).found


def _limit(least: LeastMargin, bound: float, found: float = np.nan) -> Margin:
    reached = np.nan if np.isnan(found) else -least.value(found)
    return margin(least.name, "lower", -least.value(bound), -least.bound, unit=least.unit, reached=reached)


def _time_constant(radius: float) -> float:
    """In steps."""
    if radius >= 1:
        return math.inf
    return -1 / math.log(radius) if radius else 0.0


def _with_values(parameters: Design) -> str:
    values = ", ".join(f"{name} = {value:.8g}" for name, value in parameters.items())
    return f", with {values}" if values else ""
