"""`plot_tradeoff`: a sweep's cost, or one of its design variables, against a knob."""

import io
import numbers
import warnings
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from casccd.errors import ModelError, suggestion
from casccd.report.drawing import LIMIT, PALETTE, colour_of
from casccd.results.blocks import printable
from casccd.studies.points import FAILED, Point
from casccd.studies.tradeoff import Sweep, design_entries, knob_text, knobs_text

_MARKS = {"infeasible": ("x", "no design found"), "stopped": ("s", "stopped"), FAILED: ("^", "failed")}
# The share of the height that each curve's row of marks takes, and that all of them may take.
_ROW, _STRIP = 0.05, 0.3
_MOST_LABELS = 10


def plot_tradeoff(sweep: Sweep, y: str = "cost", *, x: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw one curve for each combination of the other knobs. Points without a design are marked in a strip on top.

    Parameters
    ----------
    sweep
        From `sweep`.
    y
        "cost", or a design variable such as "ks" or "K[0, 2]".
    x
        The knob along the horizontal axis. By default the one with the most values.
    ax
        Where to draw. By default a new figure.

    Returns
    -------
    Axes
    """
    if not isinstance(sweep, Sweep):
        raise ModelError(f"plot_tradeoff needs the result of sweep(), not a {type(sweep).__name__}.")
    x = max(sweep.over, key=lambda name: len(sweep.over[name])) if x is None else x
    if x not in sweep.over:
        raise ModelError(f"{x!r} is not a knob of this sweep. {suggestion(x, sweep.over)}")
    known = {name: None for point in sweep.points for name in _heights(point)}
    if y not in known:
        raise ModelError(f"{y!r} is neither the cost nor a design variable. {suggestion(y, known)}")
    if any(isinstance(_heights(point).get(y), str) for point in sweep.points):
        raise ModelError(
            f"{y!r} is a part, whose labels have no height. Plot the cost; the sweep's table has the parts."
        )
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    curves: dict[str, list[Point]] = {}
    for point in sweep.points:
        curves.setdefault(knobs_text({name: v for name, v in point.knobs.items() if name != x}), []).append(point)
    places = _places(ax, sweep.over[x])
    order, handles = np.argsort(places), []
    unsolved = [label for label, points in curves.items() if any(point.cost is None for point in points)]
    row = min(_ROW, _STRIP / max(len(unsolved), 1))
    for i, (label, points) in enumerate(curves.items()):
        colour = colour_of(i, len(curves)) if len(curves) <= len(PALETTE) else colormaps["viridis"](i / len(curves))
        heights = np.array([_heights(point).get(y) for point in points], dtype=float)
        (line,) = ax.plot(places[order], heights[order], "o-", color=colour, markersize=4.5, label=printable(label))
        handles += [line] if label and (i % -(-len(curves) // _MOST_LABELS) == 0) else []
        for status, (marker, _) in _MARKS.items():
            if (at := places[[point.status == status for point in points]]).size:
                level = np.full(len(at), 1 - row * (unsolved.index(label) + 0.7))
                style = _mark(marker, LIMIT if len(curves) == 1 else colour)
                ax.plot(at, level, transform=ax.get_xaxis_transform(), label=f"_{status}", **style)
    if unsolved:
        _make_strip(ax, row * (len(unsolved) + 0.4))
    statuses = {point.status for point in sweep.points}
    handles += [
        Line2D([], [], label=words, **_mark(marker, LIMIT if len(curves) == 1 else "#444444"))
        for status, (marker, words) in _MARKS.items()
        if status in statuses
    ]
    if not any(point.cost is not None for point in sweep.points):
        ax.set_yticks([])
    ax.set(xlabel=printable(x), ylabel=printable(y))
    legend = ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False) if handles else None
    for text in (ax.xaxis.label, ax.yaxis.label, *(legend.get_texts() if legend else ())):
        text.set(parse_math=False, usetex=False)
    return ax


def tradeoff_png(sweep: Sweep) -> bytes:
    """The figure of the cost, made without pyplot so that no window opens."""
    figure, stream = Figure(figsize=(7.5, 4.3), layout="constrained"), io.BytesIO()
    plot_tradeoff(sweep, ax=figure.add_subplot()).spines[["top", "right"]].set_visible(False)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Such as a name that the font cannot show.
        figure.savefig(stream, format="png", dpi=150)
    return stream.getvalue()


def _heights(point: Point) -> dict[str, float | str | None]:
    return design_entries(point) | {"cost": point.cost}


def _places(ax: Axes, values: tuple[Any, ...]) -> Any:
    """Where each value goes: numbers at themselves, on a log scale if they are spaced so, and the rest in a row."""
    if not all(isinstance(value, numbers.Real) and not isinstance(value, bool) for value in values):
        ax.set_xticks(range(len(values)), [printable(knob_text(value)) for value in values], parse_math=False)
        ax.set_xlim(-0.5, len(values) - 0.5)
        return np.arange(len(values))
    places = np.array(values, dtype=float)
    if len(places) > 2 and places.min() > 0 and places.max() >= 10 * places.min():
        ratios = places[1:] / places[:-1]
        ax.set_xscale("log" if np.allclose(ratios, ratios[0]) else "linear")
    if ax.get_xscale() == "linear" and all(isinstance(value, int) for value in values):
        ax.locator_params(axis="x", integer=True)
    return places


def _make_strip(ax: Axes, share: float) -> None:
    """Keep the curves out of the top of the axes, and the ticks too: a mark there has no height."""
    low, high = ax.get_ylim()
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
    ax.set_ylim(low, low + (high - low) / (1 - share))
    ax.axhspan(high, ax.get_ylim()[1], color="#f2f2f2", zorder=0, linewidth=0)


def _mark(marker: str, colour: Any) -> dict[str, Any]:
    return {"marker": marker, "linestyle": "", "color": colour, "markerfacecolor": "none", "markeredgewidth": 1.5}
