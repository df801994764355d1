"""Draws envelopes, projections and runs on given axes. A user's names are never read as mathematics."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import MaxNLocator

from casccd.arrays import Array
from casccd.problem import Problem, loop_of
from casccd.report.polygons import polygon
from casccd.report.quantities import Quantity
from casccd.report.views import Envelope, Projection, Span, around, common_span, span_of, widened
from casccd.results.blocks import printable
from casccd.results.trajectory import Trajectory

TUBE, FILL, LIMIT, RUN = "#1f5fa8", "#cfe0f3", "#c62828", "#e07b00"
# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
PALETTE = ("#E69F00", "#CC79A7", "#009E73", "#0072B2", "#56B4E9", "#D55E00")

_EARLY_TO_LATE = LinearSegmentedColormap.from_list("steps", ["#9dc0e6", TUBE])
LIMIT_STYLE: dict[str, Any] = {"color": LIMIT, "linestyle": "--", "linewidth": 1.3, "zorder": 4}
_BAND_STYLE: dict[str, Any] = LIMIT_STYLE | {"linestyle": ":"}
_PADDING = 0.07
# More outlines than this merge into a blot. The fill still shows every step.
_MOST_OUTLINES = 40
# Of a longer tube, evenly spread steps are drawn, and those that reach furthest in some direction.
_MOST_SETS = 400
_LONGEST_LABEL = 48


def draw_envelope(ax: Axes, problem: Problem, envelope: Envelope, run: Trajectory | None = None) -> None:
    quantity, time = envelope.quantity, envelope.time
    seen = np.zeros(0) if run is None else quantity.along(problem, run)[1]
    view = _padded(envelope.span(seen))
    lower, upper = (_drawable(bound, view) for bound in (envelope.lower, envelope.upper))
    held = _is_held(problem, quantity)
    ax.fill_between(time, lower, upper, step="post" if held else None, color=FILL, linewidth=0, label="reachable")
    for bound in (lower, upper):
        ax.plot(time, bound, color=TUBE, linewidth=1.2, drawstyle="steps-post" if held else "default")
    if quantity.is_of_state(problem):
        ax.plot(time[[0, 0]], [lower[0], upper[0]], "_-", color="black", linewidth=2.2, zorder=5, label="R(0)")
    if run is not None:
        _draw_run(ax, problem, quantity, run, view, color=RUN, zorder=5, label=_run_label(run))
        if run.violation is not None and run.violation.name in quantity.margin_names:
            ax.plot(run.violation.time or 0.0, _drawable(np.array(run.violation.value), view), "o", color=RUN, zorder=6)
    _draw_time_axes(ax, problem, quantity, view)
    if envelope.focus is None:
        _remark(ax, np.column_stack([envelope.lower, envelope.upper]), [envelope], [view])


def draw_projection(
    ax: Axes,
    problem: Problem,
    projection: Projection,
    run: Trajectory | None = None,
    spans: tuple[Span, Span] | None = None,
) -> None:
    """`spans` gives the ranges to show, for figures that must share their axes."""
    sides = projection.x, projection.y
    path = [np.zeros(0) if run is None else side.quantity.along(problem, run)[1] for side in sides]
    views = [_padded(span) for span in spans or map(Envelope.span, sides, path)]
    lower, upper = np.array([widened(view, 1.0) for view in views]).T
    last = len(projection.values) - 1
    steps = _spread(last, _MOST_SETS, np.argmax(projection.values, axis=0))
    sets = {k: polygon(projection.normals, projection.values[k], lower, upper) for k in steps}
    sets[0] = polygon(*projection.start, lower, upper)
    ax.add_collection(PolyCollection(list(sets.values()), facecolors=FILL, edgecolors=FILL, linewidths=1.5))
    outlined = [k for k in _spread(last, _MOST_OUTLINES) if k in sets] if last < _MOST_SETS else steps[::10]
    colours = _EARLY_TO_LATE(np.array(outlined) / max(last, 1))
    ax.add_collection(
        PolyCollection([sets[k] for k in outlined], facecolors="none", edgecolors=colours, linewidths=0.6)
    )
    ax.fill([], [], facecolor=FILL, edgecolor=_EARLY_TO_LATE(0.3), label="R(k)")
    _outline(ax, sets[0], views, color="black", linewidth=2.0, label="R(0)")
    if last:
        _outline(ax, sets[last], views, color=TUBE, linewidth=1.8, label=f"R({last})")
    _draw_limits(ax, projection, views)
    if run is not None:
        x, y = (_drawable(seen, view) for seen, view in zip(path, views, strict=True))
        ax.plot(x, y, "o-", color=RUN, markevery=[0], markersize=5, zorder=6, label=_run_label(run))
    ax.set(xlim=views[0], ylim=views[1])
    label_axes(ax, sides[0].quantity.label, sides[1].quantity.label)
    _remark(ax, projection.values, sides, views)


def draw_runs(ax: Axes, problem: Problem, quantity: Quantity, runs: Mapping[str, Trajectory]) -> None:
    """One quantity on several runs, each in its colour of the palette, and the first on top."""
    span = common_span([span_of(quantity.along(problem, run)[1]) for run in runs.values()])
    low, high = around(span)
    limits = [*quantity.limits, *(end for band in quantity.bands for end in band.limits)]
    view = _padded(span_of([*span, *(limit for limit in limits if low <= limit <= high)]))
    for i, (name, run) in enumerate(runs.items()):
        colour = colour_of(i, len(runs))
        _draw_run(ax, problem, quantity, run, view, color=colour, linewidth=1.1, label=name, zorder=5 - i / 10)
    _draw_time_axes(ax, problem, quantity, view)


def draw_disturbance(ax: Axes, problem: Problem, run: Trajectory, column: int) -> None:
    name, values = problem.plant.disturbances[column], run.disturbances[:, column]
    view = _padded(span_of(values))
    ax.plot(run.time, np.append(values, values[-1:]), color="#555555", linewidth=1.1, drawstyle="steps-post")
    _draw_time_axes(ax, problem, Quantity(name, problem.plant.units.get(name, ""), np.zeros(0)), view)


def colour_of(index: int, total: int) -> str:
    return PALETTE[index % len(PALETTE)] if total > 1 else TUBE


def _draw_run(ax: Axes, problem: Problem, quantity: Quantity, run: Trajectory, view: Span, **style: Any) -> None:
    time, values = quantity.along(problem, run)
    if _is_held(problem, quantity) and len(values) > 1:
        values[-1], style = values[-2], style | {"drawstyle": "steps-post"}
    ax.plot(time, _drawable(values, view), **style)


def _draw_time_axes(ax: Axes, problem: Problem, quantity: Quantity, view: Span) -> None:
    for i, limit in enumerate(quantity.limits):
        ax.axhline(_drawable(np.array(limit), view).item(), label="" if i else "limit", **LIMIT_STYLE)
    _draw_bands(ax, quantity, view)
    ax.set_ylim(view)
    ax.margins(x=0.02)
    label_axes(ax, "time (s)" if problem.dt else "step", quantity.label)
    if not problem.dt:
        ax.xaxis.set_major_locator(MaxNLocator(nbins=5, integer=True))


def _draw_bands(ax: Axes, quantity: Quantity, view: Span) -> None:
    """From its start to the end of what is drawn, with the values that it forbids shaded."""
    end = ax.dataLim.x1
    below, above = widened(view, 1.0)
    for i, band in enumerate(band for band in quantity.bands if band.holds_at(np.array(end))):
        for limit, beyond in ((band.lower, below), (band.upper, above)):
            if np.isfinite(limit):
                edge = float(np.clip(limit, below, above))
                ax.fill_between([band.start, end], edge, beyond, color=LIMIT, alpha=0.08, linewidth=0)
                label = "settling band" if not i and limit == band.limits[0] else ""
                ax.plot([band.start, band.start, end], [beyond, edge, edge], label=label, **_BAND_STYLE)


def _draw_limits(ax: Axes, projection: Projection, views: list[Span]) -> None:
    """The edge of the safe set, whose corners lie outside the view where it is unbounded."""
    if len(projection.limits[1]):
        lower, upper = np.array([widened(view, 1.0) for view in views]).T
        _outline(ax, polygon(*projection.limits, lower, upper), views, label="limit", **LIMIT_STYLE)


def _outline(ax: Axes, corners: Array, views: list[Span], **style: Any) -> None:
    """A set too small to see is drawn as a dot."""
    if len(corners):
        tiny = (np.ptp(corners, axis=0) < 0.005 * np.ptp(views, axis=1)).all()
        ax.plot(*np.vstack([corners, corners[:1]]).T, marker="o" if tiny else "", **style)


def _remark(ax: Axes, values: Array, sides: Iterable[Envelope], views: list[Span]) -> None:
    """Say so where the picture cannot show the whole tube."""
    outside = [(side.lower < view[0]) | (side.upper > view[1]) for side, view in zip(sides, views, strict=True)]
    troubles = {"no finite bound": ~np.isfinite(values).all(axis=1), "off the scale": np.any(outside, axis=0)}
    for words, steps in troubles.items():
        if steps.any():
            box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 2}
            text = f"{words} at step {np.argmax(steps):,}"
            ax.text(0.98, 0.96, text, transform=ax.transAxes, ha="right", va="top", color=LIMIT, bbox=box, zorder=7)
            return


def label_axes(ax: Axes, x: str, y: str) -> None:
    for put, text in ((ax.set_xlabel, x), (ax.set_ylabel, y)):
        line = printable(text).replace("\n", " ")
        put(line if len(line) <= _LONGEST_LABEL else line[: _LONGEST_LABEL - 1] + "…", parse_math=False, usetex=False)


def _spread(last: int, most: int, also: Iterable[int] = ()) -> list[int]:
    return sorted({*np.linspace(0, last, min(last + 1, most)).round().astype(int).tolist(), *map(int, also)})


def _padded(span: Span) -> Span:
    return widened(span, _PADDING)


def _drawable(values: Array, view: Span) -> Array:
    """Infinite and huge values are brought in to well outside the view."""
    return np.clip(values, *widened(view, 100.0))


def _is_held(problem: Problem, quantity: Quantity) -> bool:
    """Whether it involves inputs and their rates alone, which hold from one sample to the next."""
    plant = problem.plant
    signals = (loop_of(problem).names[i] for i in np.flatnonzero(quantity.row))
    return not any(name in plant.states or name in plant.outputs for name in signals)


def _run_label(run: Trajectory) -> str:
    return "run" if run.violation is None else "counterexample"
