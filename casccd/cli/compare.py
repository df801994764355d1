"""`casccd compare`."""

from pathlib import Path
from typing import Annotated

import typer

from casccd.cli.options import AsJson, Exit, ModelName, Seed, Settings
from casccd.cli.terminal import show, show_json, status_line, stdout_reserved

Out = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="The folder for the report.  [default: out/MODEL/comparison]"),
]
Methods = Annotated[
    list[str] | None,
    typer.Option(
        "--method",
        metavar="NAME",
        help="Run only this of nominal, simultaneous, min-max, linearised, set-based and baseline. May be repeated.",
    ),
]
TimeLimit = Annotated[
    float | None,
    typer.Option("--time-limit", metavar="SECONDS", help="For each method.  [default: none for set-based, else 60]"),
]

_REPORT, _NUMBERS = "report.html", "comparison.json"
_FORMAT = 1


def compare(
    model: ModelName,
    settings: Settings = None,
    methods: Methods = None,
    seed: Seed = 0,
    time_limit: TimeLimit = None,
    out: Out = None,
    as_json: AsJson = False,
) -> None:
    """Set the conventional designs beside ours, in a report.

    Every design goes through the one checker. The exit code is 0 whatever the verdicts. Ctrl-C writes the report on the
    designs made so far, and exits 3.
    """
    with stdout_reserved(as_json), status_line("Loading") as say:
        from casccd.io.atomic import prepare_folder, write_together
        from casccd.io.models.loading import find_model
        from casccd.io.results.strict_json import dumps
        from casccd.report.page import page_of
        from casccd.results.blocks import as_rich
        from casccd.studies import comparison

        found = find_model(model)
        knobs = found.knobs.parse(settings or [])
        problem = found.problem(**knobs)
        scenarios, weights = (found.optional(name, problem) for name in ("scenarios", "weights"))
        folder = prepare_folder(out or Path("out") / found.name / "comparison", _REPORT, _NUMBERS)
        result = comparison.compare(
            problem,
            scenarios,
            weights,
            methods=methods or None,
            seed=seed,
            time_limit=time_limit,
            progress=lambda method: say(f"Making the {method} design"),
        )
        say("Writing the report")
        fields = ("design", "certificate", "message", "seconds", "stopped")
        entries = {name: {key: getattr(entry, key) for key in fields} for name, entry in result.entries.items()}
        document = {"format": _FORMAT, "model": found.name, "knobs": knobs, "methods": entries}
        page = page_of(problem, result).html(f"{found.name}: a comparison of designs")
        write_together({folder / _REPORT: page, folder / _NUMBERS: dumps(document)})
    if as_json:
        show_json(document)
    else:
        show(as_rich(result._blocks()), "", f"Wrote {folder / _REPORT} and {folder / _NUMBERS}.")
    if result.interrupted:
        raise typer.Exit(Exit.UNKNOWN)
