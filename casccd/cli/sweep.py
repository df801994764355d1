"""`casccd sweep`."""

import contextlib
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from casccd.cli.options import EXITS, AsJson, Exit, ModelName, Seed, Settings, Starts
from casccd.cli.terminal import note, show, show_json, show_written, status_line, stdout_reserved

if TYPE_CHECKING:
    from casccd.studies.points import Point

Over = Annotated[
    list[str],
    typer.Option(
        "--over",
        metavar="KNOB=LO:HI:COUNT",
        help="A knob and its values, evenly spaced. Also KNOB=LO:HI:COUNT:log and KNOB=A,B,C. Repeat it for a grid.",
    ),
]
Out = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="The folder for the results.  [default: out/MODEL/sweep]")
]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, not in local processes.")
]
TimeLimit = Annotated[float | None, typer.Option("--time-limit", metavar="SECONDS", help="For each point.")]

_FIGURE = "tradeoff.png"
_FORMAT = 1


def sweep(
    model: ModelName,
    over: Over,
    settings: Settings = None,
    starts: Starts = 1,
    seed: Seed = 0,
    time_limit: TimeLimit = None,
    scheduler: Scheduler = None,
    out: Out = None,
    as_json: AsJson = False,
) -> None:
    """Solve over a grid of knobs, and plot the trade-off.

    Writes sweep.csv, tradeoff.png and a result for each point. The same command resumes a sweep that was cut short.
    The exit code is 0 if any point is solved.
    """
    with stdout_reserved(as_json), status_line("Loading the model") as say, contextlib.ExitStack() as stack:
        from casccd.io.atomic import prepare_folder, write_atomic
        from casccd.io.models.loading import find_model
        from casccd.results.blocks import as_rich
        from casccd.studies import sweeps
        from casccd.studies.cluster import dask_executor
        from casccd.studies.grid import checked_grid, parse_grid

        found = find_model(model)
        knobs, grid = found.knobs.parse(settings or []), checked_grid(parse_grid(over, found.knobs))
        folder = prepare_folder(out or Path("out") / found.name / "sweep", sweeps.TABLE, _FIGURE)
        executor = None if scheduler is None else stack.enter_context(dask_executor(scheduler))
        total, done = math.prod(map(len, grid.values())), 0

        def progress(point: "Point") -> None:
            nonlocal done
            done += 1
            say(f"{done:,} of {total:,} points")

        say(f"0 of {total:,} points")
        try:
            result = sweeps.sweep(
                found, grid, knobs=knobs, out=folder, starts=starts, seed=seed, time_limit=time_limit,
                executor=executor, progress=progress,
            )  # fmt: skip
        except KeyboardInterrupt:
            note(f"{done:,} of {total:,} points are in {folder}. The same command resumes the sweep.")
            raise
        say("Drawing")
        from casccd.report.tradeoff import tradeoff_png

        written = [folder / sweeps.TABLE, write_atomic(folder / _FIGURE, tradeoff_png(result))]
    if as_json:
        points = [_entry(point) for point in result.points]
        show_json({"format": _FORMAT, "model": found.name, "knobs": knobs, "over": grid, "points": points})
    else:
        show(as_rich(result._blocks()))
        show_written(written)
    codes = [EXITS[point.status] for point in result.points if point.solution is not None]
    raise typer.Exit(min(codes, default=Exit.BAD_INPUT))


def _entry(point: "Point") -> dict[str, object]:
    design = point.solution.design if point.solution is not None and point.cost is not None else None
    fields = {name: getattr(point, name) for name in ("knobs", "status", "cost", "message", "file", "reused")}
    return fields | {"design": design}
