"""The numbers behind each figure. A tube is asked for many directions at once, because each request may be dear."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from casccd.arrays import Array
from casccd.certify.reach import Tube
from casccd.problem import Problem, loop_of
from casccd.report.polygons import fan
from casccd.report.quantities import Band, Quantity, limit_values, quantities_of
from casccd.results.margin import Margin, share

# Each set is drawn as the polygon of this many support values. A side then bulges by at most 5% of its length.
DIRECTIONS = 32
# R(0) costs nothing to ask, so it gets enough directions to look exact.
_REGION_DIRECTIONS = 720
# A tube that passes its limits is shown out to this many times their span, so that the limits stay visible.
_OVERSHOOT = 2.0
# Among figures that share their axes, one this many times wider than the middle one is cut off.
_OUTLIER = 4.0
# A settling band gets a figure of its own if that shows it this many times as large.
_MAGNIFIED = 4.0
# Matplotlib's own arithmetic overflows on larger coordinates.
_HUGE = 1e100

Span = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Envelope:
    """A quantity's lowest and highest value at each time. With a `focus`, it is shown at the scale of that band."""

    quantity: Quantity
    time: Array
    lower: Array
    upper: Array
    focus: Band | None = None

    def close_up(self, band: Band) -> "Envelope":
        return replace(self, quantity=replace(self.quantity, name=self.quantity.name + band.when), focus=band)

    def close_ups(self) -> list["Envelope"]:
        """Those of the bands that are too narrow to read at the scale of the whole."""
        views = [self.close_up(band) for band in self.quantity.bands if band.holds_at(self.time).any()]
        return [view for view in views if _MAGNIFIED * np.ptp(view.span()) < np.ptp(self.span())]

    @property
    def passes_a_limit(self) -> bool:
        """Visibly, and not at the first or the last sample, where an input's or a rate's limit may not bind."""
        quantity = self.quantity
        slack = 1e-3 * np.ptp(self.span())
        passes = (self.upper > quantity.upper + slack) | (self.lower < quantity.lower - slack)
        for band in quantity.bands:
            passes |= band.holds_at(self.time) & ((self.upper > band.upper + slack) | (self.lower < band.lower - slack))
        return bool(passes[1:-1].any())

    def span(self, also: Array | Sequence[float] = ()) -> Span:
        """The range worth showing: the limits, and as much of the tube and of `also` as leaves them visible."""
        if self.focus is not None:
            late = self.focus.holds_at(self.time)
            return widened(span_of([*self.focus.limits, *self.lower[late], *self.upper[late]]), 0.5)
        values = np.concatenate([self.lower, self.upper, also])
        later = [end for band in self.quantity.bands for end in band.limits]
        first = np.array([self.lower[0], self.upper[0], *self.quantity.limits, *later])
        first = first[np.abs(first) < _HUGE]
        if first.size and np.ptp(first) and (self.quantity.limits or (np.abs(values) >= _HUGE).any()):
            values = np.where(np.isfinite(values), values.clip(*around((first.min(), first.max()))), values)
        return span_of([*values, *first])


@dataclass(frozen=True, eq=False)
class Projection:
    """A tube in the plane of two quantities: `normals`·(x, y) ≤ `values`[k] at step k.

    `start` is R(0) and `limits` the faces that lie in the plane, each as a pair (normals, values).
    """

    x: Envelope
    y: Envelope
    normals: Array
    values: Array
    start: tuple[Array, Array]
    limits: tuple[Array, Array]


def widened(span: Span, share: float) -> Span:
    return span[0] - share * (span[1] - span[0]), span[1] + share * (span[1] - span[0])


def around(span: Span) -> Span:
    """The widest view in which `span` can still be read."""
    return widened(span, _OVERSHOOT)


def span_of(values: Iterable[float]) -> Span:
    """The range of the values that can be drawn. It is never a single point."""
    usable = [float(value) for value in values if abs(value) < _HUGE] or [0.0]
    low, high = min(usable), max(usable)
    if high - low > 1e-11 * max(abs(low), abs(high), 1 / _HUGE):
        return low, high
    pad = 0.1 * abs(high) if abs(high) > 1 / _HUGE else 1.0
    return low - pad, high + pad


def common_span(spans: Sequence[Span]) -> Span:
    """A range that holds all the spans, but for one so wide that it would flatten the middle one."""
    typical = sorted(spans, key=np.ptp)[(len(spans) - 1) // 2]
    fitting = (
        np.clip(span, *widened(typical, 0.5)) if np.ptp(span) > _OUTLIER * np.ptp(typical) else span for span in spans
    )
    return span_of(end for span in fitting for end in span)


def tube_quantities(tube: Tube) -> dict[str, Quantity]:
    return quantities_of(tube.problem, loop_of(tube.problem).design.unpack(tube._design))


def envelopes(tube: Tube, quantities: Sequence[Quantity]) -> dict[str, Envelope]:
    rows = np.array([quantity.row for quantity in quantities])
    upper, lower = np.split(tube._over_signals(np.vstack([rows, -rows])), 2, axis=1)
    return {each.name: Envelope(each, tube.time, -lower[:, i], upper[:, i]) for i, each in enumerate(quantities)}


def project(tube: Tube, x: Envelope, y: Envelope, directions: int = DIRECTIONS) -> Projection:
    """The directions are spread evenly on the page, whatever the units. Those along the axes are known already."""
    problem, plane = tube.problem, np.array([x.quantity.row, y.quantity.row])
    scale = np.array([np.ptp(x.span()), np.ptp(y.span())])
    normals = fan(directions)
    slanted = normals[normals.all(axis=1)] / scale
    known = np.column_stack([x.upper, y.upper, -x.lower, -y.lower])
    values = np.hstack([known, tube._over_signals(slanted @ plane)]) if len(slanted) else known
    normals = np.vstack([fan(4), slanted])
    start = normals, values[0]
    if x.quantity.is_of_state(problem) and y.quantity.is_of_state(problem):
        region, fine = tube._checker.instance(tube._design).region, fan(_REGION_DIRECTIONS) / scale
        start = fine, region.support(fine @ plane[:, : region.dim])
    return Projection(x, y, normals, values, start, _limits_in(tube, plane))


def by_interest(quantities: Mapping[str, Quantity], margins: Sequence[Margin] = ()) -> list[Quantity]:
    """Those with limits first, the tightest of them foremost."""
    room: dict[str, float] = {}
    for margin in margins:
        room[margin.name] = min(room.get(margin.name, np.inf), share(margin))

    def rank(each: Quantity) -> tuple[bool, float]:
        return not (each.limits or each.bands), min(room.get(name, np.inf) for name in each.margin_names)

    return sorted(quantities.values(), key=rank)


def default_plane(problem: Problem, ranked: Sequence[Quantity]) -> tuple[str, str] | None:
    """Two states or outputs that show the first limits of `ranked`. None if the plant has only one."""
    loop, plant = loop_of(problem), problem.plant
    allowed = {*plant.states, *plant.outputs}
    involved = ([loop.names[i] for i in np.flatnonzero(quantity.row)] for quantity in ranked)
    names = list(dict.fromkeys(name for group in involved for name in group if name in allowed))
    if len(plant.states) < 2 or len(names) < 2:
        return None
    first, second = sorted(names[:2], key=loop.names.index)
    return first, second


def _limits_in(tube: Tube, plane: Array) -> tuple[Array, Array]:
    """The faces that involve nothing but the plane's two quantities, and that hold from the start."""
    loop = loop_of(tube.problem)
    H, bounds = loop.faces.H, limit_values(tube.problem, loop.design.unpack(tube._design))
    normals = H @ np.linalg.pinv(plane)
    exact = np.abs(normals @ plane - H).max(axis=1) < 1e-9 * np.abs(H).max(axis=1)
    kept = exact & ~loop.faces.returning & (loop.faces.onsets == 0) & np.isfinite(bounds)
    return normals[kept], bounds[kept]
