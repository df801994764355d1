"""Figures as PNG files, made without pyplot so that no window opens and no global state changes."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from PIL import Image

_DPI = 150
# Sizes in inches, and margins as left, bottom, right and top. Fixed margins draw three times as fast as fitted ones.
_PANEL, _PANEL_MARGINS = (4.2, 2.6), (0.72, 0.48, 0.16, 0.42)
_PLANE, _PLANE_MARGINS = (5.4, 4.3), (0.92, 0.55, 0.2, 0.45)


@dataclass(frozen=True, eq=False)
class Picture:
    image: Image.Image
    description: str

    @cached_property
    def png(self) -> bytes:
        stream = io.BytesIO()
        self.image.save(stream, "PNG", compress_level=2, dpi=(_DPI, _DPI))
        return stream.getvalue()

    @property
    def address(self) -> str:
        """A URL that holds the whole picture."""
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


class Easel:
    """Draws pictures one after another on the same axes, since making axes takes longer than drawing on them."""

    def panel(self, draw: Callable[[Axes], None], description: str) -> Picture:
        """A small figure over time, with the name of what it shows above it."""
        ax = _wiped(self._small)
        draw(ax)
        ax.set_title(ax.get_ylabel(), fontsize=10, y=1.0, pad=15, loc="left", parse_math=False, usetex=False)
        ax.set_ylabel("")
        return _rendered(ax, description)

    def plane(self, draw: Callable[[Axes], None], description: str) -> Picture:
        """A large figure with a legend above it."""
        return _with_legend(_wiped(self._large), draw, description)

    def spectrum(self, draw: Callable[[Axes], None], description: str) -> Picture:
        """The same, over the logarithm of a frequency."""
        return _with_legend(_wiped(self._logarithmic), draw, description)

    @cached_property
    def _small(self) -> Axes:
        return _axes(_PANEL, _PANEL_MARGINS)

    @cached_property
    def _large(self) -> Axes:
        return _axes(_PLANE, _PLANE_MARGINS)

    @cached_property
    def _logarithmic(self) -> Axes:
        ax = _axes(_PLANE, _PLANE_MARGINS)
        ax.set_xscale("log")
        # Matplotlib's own labels are set as mathematics, which takes longer than the rest of the picture.
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_locator(NullLocator())
        return ax


def blank(text: str) -> Picture:
    ax = _axes(_PANEL, _PANEL_MARGINS)
    ax.set_axis_off()
    ax.text(0.4, 0.5, text, ha="center")
    return _rendered(ax, text)


def tiled(pictures: Sequence[Picture]) -> Picture:
    """Pictures of one size, side by side in rows."""
    columns = math.ceil(math.sqrt(len(pictures) / 1.3))
    width, height = pictures[0].image.size
    sheet = Image.new("RGB", (columns * width, math.ceil(len(pictures) / columns) * height), "white")
    for i, picture in enumerate(pictures):
        sheet.paste(picture.image, (i % columns * width, i // columns * height))
    return Picture(sheet, "; ".join(picture.description for picture in pictures))


def _axes(size: tuple[float, float], margins: tuple[float, float, float, float]) -> Axes:
    (width, height), (left, bottom, right, top) = size, margins
    figure = Figure(figsize=size, dpi=_DPI, facecolor="white")
    figure.set_layout_engine("none")
    ax = figure.add_axes((left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height))
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=9)
    ax.ticklabel_format(scilimits=(-3, 5))
    ax.locator_params(nbins=5)
    ax.xaxis.set_label_coords(0.5, -0.27 / (height - bottom - top))
    ax.yaxis.set_label_coords((0.24 - left) / (width - left - right), 0.5)
    for axis in (ax.xaxis, ax.yaxis):
        axis.get_offset_text().set_fontsize(8)
    FigureCanvasAgg(figure)
    return ax


def _with_legend(ax: Axes, draw: Callable[[Axes], None], description: str) -> Picture:
    draw(ax)
    ax.figure.legend(loc="upper center", ncols=5, frameon=False, fontsize=9, handlelength=1.6, columnspacing=1.1)
    return _rendered(ax, description)


def _wiped(ax: Axes) -> Axes:
    for artist in (*ax.lines, *ax.collections, *ax.patches, *ax.texts, *ax.figure.legends):
        artist.remove()
    ax.relim()
    ax.set_autoscale_on(True)
    return ax


def _rendered(ax: Axes, description: str) -> Picture:
    canvas = ax.figure.canvas
    assert isinstance(canvas, FigureCanvasAgg)
    with warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes here, and in full in the text beside the picture.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        canvas.draw()
    return Picture(
        Image.frombuffer("RGBA", canvas.get_width_height(), canvas.buffer_rgba()).convert("RGB"), description
    )
