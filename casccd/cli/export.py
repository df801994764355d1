"""`casccd export`."""

from pathlib import Path
from typing import Annotated

import typer

from casccd.cli.options import EXITS, AsJson, DesignFile, ModelName, ParameterValues, Settings
from casccd.cli.terminal import note, show_json, show_written, status_line, stdout_reserved


def export(
    model: ModelName,
    design: DesignFile = None,
    settings: Settings = None,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", metavar="PATH", help="A .mat file, a .c file, or a folder for both.  [default: out/MODEL]"
        ),
    ] = None,
    as_json: AsJson = False,
    parameters: ParameterValues = None,
) -> None:
    """Write a design for MATLAB, and its controller as C.

    The MATLAB file has its matrices at one value of each parameter. The C takes known ones as an argument.

    The design is checked too. The files are written whatever the verdict, which sets the exit code.
    """
    with stdout_reserved(as_json), status_line("Exporting"):
        import casccd
        from casccd.cli.inputs import assigned, read_given
        from casccd.problem import loop_of

        given = read_given(model, settings, design)
        uncertain = loop_of(given.problem).uncertain
        values = assigned(parameters, uncertain.unpack(uncertain.middle), "--parameter")
        written = casccd.export(given.problem, given.design, out or Path("out") / given.model.name, parameters=values)
        certificate = casccd.verify(given.problem, given.design)
    if certificate.verdict != "safe":
        note(f"Warning: the verdict on this design is {certificate.verdict}. {certificate.reason}")
    show_json({"files": written, "verdict": certificate.verdict}) if as_json else show_written(written)
    raise typer.Exit(EXITS[certificate.verdict])
