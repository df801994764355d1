"""Reproduce the table and the figures of Bird, Siefert, Pangborn and Jain (arXiv 2310.11658).

    python scripts/reproduce_paper.py [--out DIR]

The paper's two designs are checked as printed, and set beside those that casccd finds. Its measured road is replaced by
the suspension model's seeded ISO 8608 profile.
"""

import argparse
import io
import sys
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Polygon, Rectangle

import casccd as cc
from casccd.io.atomic import prepare_folder, write_together
from casccd.io.models.loading import find_model
from casccd.modeling.parameters import Design
from casccd.report.drawing import FILL, RUN, TUBE

PRINTED: dict[str, Design] = {
    "set-based, printed": {"ks": 72064.0, "cs": 3888.0, "K": [-7922.6, 0.0, -50481.0, -3386.5]},
    "simultaneous, printed": {"ks": 23600.0, "cs": 1030.0, "K": [3121.2, 918.32, -5928.3, -1870.1]},
}
PRINTED_FORCES = {"set-based, printed": "4000", "simultaneous, printed": "2318"}


def peak(tube: cc.Tube, signal: str) -> float:
    return float(np.abs(tube.bounds(signal)).max())


def table(problem: cc.Problem, designs: Mapping[str, Design]) -> str:
    """The paper's table in Markdown, with each design's cost and verdict added."""
    lines = ["| Design | ks | cs | K | Peak force | As printed | Peak stroke | Cost | Verdict |", "|---" * 9 + "|"]
    remarks = []
    for name, design in designs.items():
        tube, certificate = cc.reach(problem, design), cc.verify(problem, design)
        gains = ", ".join(f"{round(gain, 2) + 0.0:g}" for gain in np.ravel(design["K"]))
        lines.append(
            f"| {name} | {design['ks']:.0f} | {design['cs']:.0f} | {gains} | {peak(tube, 'force'):.1f} "
            f"| {PRINTED_FORCES.get(name, '')} | {peak(tube, 'stroke'):.7f} | {certificate.cost:.2f} "
            f"| {certificate.verdict} |"
        )
        remarks.append(f"- {name}: {certificate.reason}")
    force = peak(cc.reach(cc.load_model("suspension_as_printed"), PRINTED["set-based, printed"]), "force")
    slip = (
        "The lengths in R(0) and the stroke limit are a tenth of the paper's. With them as printed, its set-based "
        f"design needs {force:,.0f} N."
    )
    return "\n".join([*lines, "", *remarks, "", slip, ""])


def radius_and_centre() -> Figure:
    """The size of a set is ‖c‖₂ + ‖d‖₂, with c the centre and d the half-widths of its bounding box."""
    shape = cc.Zonotope([3.0, 2.0], [[0.8, 0.5, 0.15], [0.35, -0.2, 0.45]])
    angles = np.linspace(0.01, 2 * np.pi, 60)
    lower, upper = shape.bounds()
    centre, half = (upper + lower) / 2, (upper - lower) / 2
    figure = Figure(figsize=(5.6, 4.6), layout="constrained")
    ax = figure.subplots()
    corners = shape.support_point(np.column_stack([np.cos(angles), np.sin(angles)]))
    ax.add_patch(Polygon(corners, facecolor=FILL, edgecolor=TUBE, label="the set"))
    ax.add_patch(Rectangle(tuple(lower), *(2 * half), fill=False, label="its bounding box"))
    ax.add_patch(Circle(tuple(centre), float(np.linalg.norm(half)), fill=False, linestyle="--", label="radius ‖d‖₂"))
    for name, tail, tip in (("c", np.zeros(2), centre), ("d", centre, centre + half * [1, -1])):
        ax.annotate("", tuple(tip), tuple(tail), arrowprops={"arrowstyle": "-|>", "color": RUN, "linewidth": 1.8})
        ax.annotate(name, tuple(0.6 * tail + 0.4 * tip), (-2, 8), textcoords="offset points", color=RUN, fontsize=13)
    size = np.linalg.norm(centre) + np.linalg.norm(half)
    ax.set(aspect="equal", xlim=(0, 5), ylim=(0, 4.4), title=f"size = ‖c‖₂ + ‖d‖₂ = {size:.2f}")
    ax.legend(loc="upper left", frameon=False)
    return figure


def reachable_sets(problem: cc.Problem, designs: Mapping[str, Design]) -> Figure:
    figure = Figure(figsize=(9, 8), layout="constrained")
    axes = figure.subplots(2, 2).ravel()
    for ax, (name, design) in zip(axes, designs.items(), strict=True):
        cc.plot_tube(cc.reach(problem, design), ("tire", "stroke"), ax=ax, directions=256).set_title(name)
    x, y = np.abs([(ax.get_xlim(), ax.get_ylim()) for ax in axes]).max(axis=(0, 2))
    for ax in axes:
        ax.set(xlim=(-x, x), ylim=(-y, y))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def nominal_runs(problem: cc.Problem, designs: Mapping[str, Design], road: cc.Scenario) -> Figure:
    figure = Figure(figsize=(11, 9), layout="constrained")
    axes, plant = figure.subplots(5, 2, sharex=True, sharey="row"), problem.plant
    for i, (name, design) in enumerate(designs.items()):
        run, column = cc.simulate(problem, design, road.x0, road.disturbance), axes[:, i // 2]
        method, source = name.split(", ")
        column[0].set_title(source)
        for ax, values in zip(column, [*run.states.T, *run.inputs.T], strict=True):
            ax.plot(run.time[: len(values)], values, color=(TUBE, RUN)[i % 2], linewidth=1, label=method)
        column[-1].set_xlabel("time (s)")
    for ax, name in zip(axes[:, 0], (*plant.states, *plant.inputs), strict=True):
        ax.set_ylabel(f"{name} ({plant.units[name]})")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure


def png(figure: Figure) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=130)
    return stream.getvalue()


def reproduce(out: Path) -> None:
    suspension = find_model("suspension").module
    folder, problem = prepare_folder(out), suspension.problem()
    (road,) = suspension.scenarios(problem)
    designs = PRINTED | {
        "set-based, casccd": cc.solve(problem).design,
        "simultaneous, casccd": cc.nominal_design(
            problem, road, suspension.weights(problem), form="simultaneous"
        ).design,
    }
    text = table(problem, designs)
    files: dict[Path, str | bytes] = {
        folder / "table.md": text,
        folder / "radius-and-centre.png": png(radius_and_centre()),
        folder / "reachable-sets.png": png(reachable_sets(problem, designs)),
        folder / "nominal-runs.png": png(nominal_runs(problem, designs, road)),
    }
    write_together(files)
    print(f"{text}\nWrote {', '.join(path.name for path in files)} to {folder}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("out/paper"), metavar="DIR", help="default: out/paper")
    try:
        reproduce(parser.parse_args().out)
    except cc.CasccdError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
