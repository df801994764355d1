"""The pictures of a design's stability margins: a Nyquist curve, and the phase margin at each frequency."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from casccd.arrays import Array
from casccd.certify.stability.levels import Complex
from casccd.certify.stability.margins import MarginChecker
from casccd.errors import CasccdError
from casccd.loop.closed_loop import Loop
from casccd.modeling.parameters import Design
from casccd.modeling.requirements import gain_margin, phase_margin
from casccd.report.drawing import FILL, LIMIT, LIMIT_STYLE, RUN, TUBE, label_axes
from casccd.report.pictures import Easel, Picture
from casccd.results.stability import Stability

_ANGLES = 400
# Angles about each pole, in units of its distance from the circle, so that no resonance is stepped over.
_ABOUT_POLE = np.array([-4, -2, -1, -0.5, -0.25, 0, 0.25, 0.5, 1, 2, 4])
_MOST_POLES = 20
# Half the height of a Nyquist picture, at the least and at the most.
_NARROWEST, _WIDEST = 1.3, 3.0
_FAR = 1e3


@dataclass(frozen=True, eq=False)
class _Curves:
    """S − ½ by frequency and input. The margin is least at `least`, and `allowed` is the peak asked for."""

    frequencies: Array
    values: Complex
    least: tuple[int, int]
    allowed: float | None
    stability: Stability


def margin_pictures(easel: Easel, loop: Loop, design: Design | None, stability: Stability | None) -> list[Picture]:
    """At the worst parameters. There are none for a loop that has no margins."""
    if stability is None or stability.frequency is None:
        return []
    try:
        curves = _curves(loop, design, stability)
    except CasccdError:
        return []
    nyquist = easel.plane(partial(_draw_nyquist, curves=curves), f"The Nyquist curve at {stability.input}")
    return [nyquist, easel.spectrum(partial(_draw_phases, curves=curves), "The phase margin at each frequency")]


def _curves(loop: Loop, design: Design | None, stability: Stability) -> _Curves:
    assert stability.frequency is not None and stability.input is not None
    sensitivity = MarginChecker(loop).sensitivity(loop.design.pack(design), loop.uncertain.pack(stability.parameters))
    worst = stability.frequency * loop.dt
    poles = np.array(sorted(sensitivity.poles[sensitivity.poles.imag > 0], key=abs)[-_MOST_POLES:])
    near = np.angle(poles)[:, None] + np.outer(1 - np.abs(poles), _ABOUT_POLE)
    lowest = min(sensitivity.lowest_angle, worst / 3 or np.inf)
    angles = np.unique(np.clip([*np.geomspace(lowest, np.pi, _ANGLES), *near.ravel(), worst], lowest, np.pi))
    return _Curves(
        frequencies=angles / loop.dt,
        values=np.vstack([sensitivity.at(part) for part in np.array_split(angles, 20)]),
        least=(int(np.argmin(np.abs(angles - worst))), loop.plant.inputs.index(stability.input)),
        allowed=min((least.peak for least in loop.least_margins), default=None),
        stability=stability,
    )


def _draw_nyquist(ax: Axes, curves: _Curves) -> None:
    place, column = curves.least
    with np.errstate(all="ignore"):
        L = 1 / (curves.values[:, column] + 0.5) - 1
        L = L * np.minimum(1, _FAR / np.abs(L))
    ax.axhline(0, color="#bbbbbb", linewidth=0.6)
    ax.axvline(0, color="#bbbbbb", linewidth=0.6)
    peak = float(np.abs(curves.values[place, column]))
    ax.add_patch(_disk(peak, facecolor=FILL, edgecolor="none", label="margin"))
    if curves.allowed is not None:
        ax.add_patch(_disk(curves.allowed, fill=False, label="asked for", **LIMIT_STYLE))
    ax.plot(L.real, L.imag, color=TUBE, linewidth=1.6, label="L", zorder=5)
    ax.plot(L.real, -L.imag, color=TUBE, linewidth=0.7, alpha=0.5)
    ax.plot(L.real[place], L.imag[place], "o", color=RUN, label="least", zorder=6)
    ax.plot(-1, 0, "+", color=LIMIT, markersize=10)
    half = float(np.clip(1.2 * np.abs(L[place] + 0.7), _NARROWEST, _WIDEST))
    wide = half * ax.bbox.width / ax.bbox.height
    ax.set(xlim=(-0.7 - wide, -0.7 + wide), ylim=(-half, half))
    label_axes(ax, f"Re L, broken at {curves.stability.input}", "Im L")


def _disk(peak: float, **style: object) -> Circle:
    """Where |S − ½| > peak. It meets the real axis at minus the highest gain, and at its inverse."""
    gain = min(10 ** (gain_margin(peak) / 20), _FAR)
    return Circle((-(gain + 1 / gain) / 2, 0), (gain - 1 / gain) / 2, **style)


def _draw_phases(ax: Axes, curves: _Curves) -> None:
    place, column = curves.least
    phases = np.vectorize(phase_margin)(np.abs(curves.values))
    if phases.shape[1] > 1:
        others = np.delete(phases, column, axis=1).min(axis=1)
        ax.plot(curves.frequencies, others, color="#888888", linewidth=1.0, label="other inputs")
    ax.plot(curves.frequencies, phases[:, column], color=TUBE, linewidth=1.6, label="worst input")
    if curves.allowed is not None:
        ax.axhline(phase_margin(curves.allowed), label="asked for", **LIMIT_STYLE)
    ax.plot(curves.frequencies[place], phases[place, column], "o", color=RUN, label="least", zorder=6, clip_on=False)
    ax.set(xlim=curves.frequencies[[0, -1]], ylim=(0, max(95, 1.05 * phases.max())))
    label_axes(ax, f"frequency (rad/{curves.stability.time_unit})", "phase margin (deg)")
