"""`casccd simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from casccd.cli.options import AsJson, DesignFile, Exit, ModelName, ParameterValues, Settings
from casccd.cli.terminal import note, show, show_json, show_written, status_line, stdout_reserved


def simulate(
    model: ModelName,
    disturbance: Annotated[
        Path, typer.Option("--disturbance", metavar="FILE.csv", help="A column for each disturbance, and maybe time.")
    ],
    design: DesignFile = None,
    settings: Settings = None,
    x0: Annotated[
        list[str] | None,
        typer.Option("--x0", metavar="STATE=VALUE", help="Start a state here.  [default: the centre of R(0)]"),
    ] = None,
    parameters: ParameterValues = None,
    decimal: Annotated[
        str | None, typer.Option("--decimal", metavar=".|,", help="The decimal mark, if the file leaves it open.")
    ] = None,
    encoding: Annotated[
        str | None, typer.Option("--encoding", metavar="NAME", help="The file's code page, such as cp1251.")
    ] = None,
    out: Annotated[Path | None, typer.Option("--out", metavar="DIR", help="Write trajectory.csv here.")] = None,
    as_json: AsJson = False,
) -> None:
    """Replay a recorded disturbance.

    Exits with 0 if the run keeps every limit, 1 if it breaks one, and 3 if it overflows.
    """
    with stdout_reserved(as_json), status_line("Simulating"):
        import numpy as np

        import casccd
        from casccd.cli.inputs import assigned, read_given
        from casccd.io.atomic import prepare_folder, write_atomic
        from casccd.io.recordings.disturbances import read_recording
        from casccd.io.results.result_file import trajectory_document
        from casccd.io.results.trajectories import region_at, trajectory_csv
        from casccd.problem import loop_of

        given = read_given(model, settings, design)
        problem, uncertain = given.problem, loop_of(given.problem).uncertain
        region, centre = region_at(problem, given.design)
        start = list(assigned(x0, dict(zip(problem.plant.states, centre, strict=True)), "--x0").values())
        values = assigned(parameters, uncertain.unpack(uncertain.middle), "--parameter")
        recording = read_recording(disturbance, problem, given.design, decimal, encoding)
        folder = out and prepare_folder(out, "trajectory.csv")
        warnings = list(recording.warnings)
        if x0 and not region.contains(start):
            warnings.append("The start lies outside the operating region. The proof does not cover this run.")
        run = casccd.simulate(problem, given.design, start, recording.values, parameters=values)
        written = [write_atomic(folder / "trajectory.csv", trajectory_csv(problem, run))] if folder else []
    for text in (*recording.notes, *(f"Warning: {warning}" for warning in warnings)):
        note(text)
    if as_json:
        show_json(trajectory_document(problem, run) | {"in_disturbance_set": recording.inside, "warnings": warnings})
    else:
        from casccd.report.summary import trajectory_summary

        show(trajectory_summary(problem, given.design, run))
        show_written(written)
    finite = np.isfinite(run.states).all() and np.isfinite(run.inputs).all()
    raise typer.Exit(Exit.UNSAFE if run.violation else Exit.SAFE if finite else Exit.UNKNOWN)
