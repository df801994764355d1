"""`casccd models` and `casccd new`."""

import inspect
import shlex
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from casccd.cli.options import AsJson
from casccd.cli.terminal import show, show_json


def models(as_json: AsJson = False) -> None:
    """List the bundled models and their knobs."""
    from casccd.io.models.loading import Model, bundled_models

    found = {name: Model(name) for name in bundled_models()}
    about = {name: " ".join((inspect.getdoc(m.module) or "").split("\n\n")[0].split()) for name, m in found.items()}
    if as_json:
        show_json([{"name": name, "about": about[name], "knobs": m.knobs.defaults} for name, m in found.items()])
        return
    for name, model in found.items():
        knobs = ", ".join(f"{knob}={value}" for knob, value in model.knobs.defaults.items()) or "none"
        lines = (
            textwrap.fill(text, 80, initial_indent="  ", subsequent_indent="  ")
            for text in (about[name], f"Knobs: {knobs}")
        )
        show(name, *lines)


def new(file: Annotated[Path, typer.Argument(metavar="FILE", help="The model file to write.")]) -> None:
    """Write a commented model to edit. It solves as written."""
    from casccd.io.models.loading import write_template

    path = write_template(file)
    show(f"Wrote {path}. Edit it, then run: casccd solve {shlex.quote(str(path))}")
