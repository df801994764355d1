"""`casccd verify`."""

from pathlib import Path
from typing import Annotated

import typer

from casccd.cli.options import EXITS, AsJson, DesignFile, ModelName, Rigorous, Settings
from casccd.cli.terminal import show, show_json, show_written, status_line, stdout_reserved


def verify(
    model: ModelName,
    design: DesignFile = None,
    settings: Settings = None,
    rigorous: Rigorous = False,
    out: Annotated[Path | None, typer.Option("--out", metavar="DIR", help="Write figures and a report here.")] = None,
    as_json: AsJson = False,
) -> None:
    """Prove that a design keeps every limit, or find a run that breaks one."""
    with stdout_reserved(as_json), status_line("Checking"):
        import casccd
        from casccd.cli.inputs import read_given, scenarios_of
        from casccd.io.atomic import prepare_folder
        from casccd.io.results.result_file import certificate_document

        given = read_given(model, settings, design)
        problem, written = given.problem, []
        if out:
            from casccd.report.outputs import FILES, write_outputs

            scenarios = scenarios_of(given.model, problem)
            prepare_folder(out, *FILES)
        certificate = casccd.verify(problem, given.design, rigorous)
        if out:
            written = write_outputs(out, problem, given.design, given.model.name, certificate, scenarios)
    if as_json:
        about = {"design": given.design, "knobs": given.knobs, "model_changed": given.changed}
        show_json(certificate_document(problem, certificate) | about)
    else:
        from casccd.report.summary import certificate_summary

        show(certificate_summary(problem, given.design, certificate))
        show_written(written)
    raise typer.Exit(EXITS[certificate.verdict])
