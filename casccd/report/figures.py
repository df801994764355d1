"""`plot_tube` and `plot_envelope`: a tube on Matplotlib axes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from casccd.arrays import as_count
from casccd.capacity import require_at_most
from casccd.certify.reach import Tube
from casccd.errors import ModelError, count, suggestion
from casccd.report.drawing import draw_envelope, draw_projection
from casccd.report.quantities import Quantity
from casccd.report.views import DIRECTIONS, by_interest, default_plane, envelopes, project, tube_quantities
from casccd.results.trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Past this many, a polygon's sides are shorter than a pixel.
_MOST_DIRECTIONS = 4096


def plot_tube(
    tube: Tube,
    signals: Sequence[str] | None = None,
    *,
    ax: "Axes | None" = None,
    trajectory: Trajectory | None = None,
    directions: int = DIRECTIONS,
) -> "Axes":
    """Draw each R(k) projected on two signals, with R(0) and the limits that lie in that plane.

    Parameters
    ----------
    tube
        From `reach`.
    signals
        The names of two states, outputs or inputs. By default two that have limits. A plant with one state is drawn
        over time instead.
    ax
        Where to draw. By default a new figure.
    trajectory
        A run to draw on top, such as a counterexample.
    directions
        Each set is drawn as the polygon of this many support values, which holds it. A multiple of four.

    Returns
    -------
    Axes
    """
    quantities = _checked(tube, trajectory)
    directions = as_count(directions, "directions", least=4)
    require_at_most(directions, _MOST_DIRECTIONS, "directions")
    if directions % 4:
        raise ModelError(f"directions is {directions}; it must be a multiple of four.")
    if signals is None:
        signals = default_plane(tube.problem, by_interest(quantities))
        if signals is None:
            return plot_envelope(tube, tube.problem.plant.states[0], ax=ax, trajectory=trajectory)
    if not isinstance(signals, list | tuple) or len(signals) != 2 or signals[0] == signals[1]:
        raise ModelError(f"signals must be two different names, such as ('x1', 'x2'), not {signals!r}.")
    plane = [_named(quantities, name) for name in signals]
    found = envelopes(tube, plane)
    x, y = (found[quantity.name] for quantity in plane)
    projection, ax = project(tube, x, y, directions), ax or _new_axes()
    draw_projection(ax, tube.problem, projection, trajectory)
    return ax


def plot_envelope(tube: Tube, signal: str, *, ax: "Axes | None" = None, trajectory: Trajectory | None = None) -> "Axes":
    """Draw the lowest and the highest value that a signal can take at each sample, with its limits and settling bands.

    Parameters
    ----------
    tube
        From `reach`.
    signal
        The name of a state, an input or an output, or of any other limit as the certificate's margins give it.
        A limit that holds a known parameter is drawn on its own quantity, such as "angle - setpoint".
        The name of a band's margin, such as "angle from 0.3 s", gives a close-up of that band.
    ax
        Where to draw. By default a new figure.
    trajectory
        A run to draw on top, such as a counterexample.

    Returns
    -------
    Axes
    """
    quantity = _named(_checked(tube, trajectory), signal)
    envelope, ax = envelopes(tube, [quantity])[quantity.name], ax or _new_axes()
    for band in quantity.bands:
        if signal == quantity.name + band.when:
            envelope = envelope.close_up(band)
    draw_envelope(ax, tube.problem, envelope, trajectory)
    return ax


def _checked(tube: object, trajectory: object) -> dict[str, Quantity]:
    if not isinstance(tube, Tube):
        raise ModelError(f"Expected a Tube, not a {type(tube).__name__}. Make one with reach(problem, design).")
    plant = tube.problem.plant
    if trajectory is not None:
        if not isinstance(trajectory, Trajectory):
            raise ModelError(f"trajectory must come from simulate(), but it is a {type(trajectory).__name__}.")
        for group in ("states", "inputs", "outputs"):
            if (width := getattr(trajectory, group).shape[1]) != len(getattr(plant, group)):
                raise ModelError(f"The trajectory has {count(width, group[:-1])} but {plant._has(group)}.")
    return tube_quantities(tube)


def _named(quantities: dict[str, Quantity], name: object) -> Quantity:
    by_margin = {called: quantity for quantity in quantities.values() for called in quantity.margin_names}
    if not isinstance(name, str) or name not in by_margin:
        raise ModelError(f"{name!r} is not a signal. {suggestion(name, quantities)}")
    return by_margin[name]


def _new_axes() -> "Axes":
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]
