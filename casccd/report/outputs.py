"""The figures and the report of one design, as files in a folder."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from casccd.conventional.scenarios import Scenario
from casccd.io.atomic import PathLike, as_path, write_together
from casccd.problem import Problem
from casccd.report.page import page_of
from casccd.report.pictures import blank, tiled
from casccd.results.certificate import Certificate
from casccd.results.solution import Solution

FILES = ("tube.png", "envelopes.png", "report.html")


def write_outputs(
    folder: PathLike,
    problem: Problem,
    result: Solution | Mapping[str, Any] | None,
    title: str = "Design report",
    certificate: Certificate | None = None,
    scenarios: Scenario | Sequence[Scenario] | None = None,
) -> list[Path]:
    """Write `FILES`. A design without a tube gets pictures that say so, in place of an earlier design's."""
    page = page_of(problem, result, scenarios, certificate)
    design = page.designs[0]
    panels = design.gallery.panels if design.gallery else []
    pictures = [design.tube, tiled(panels) if panels else None]
    contents = [(picture or blank("This design has no tube to draw.")).png for picture in pictures]
    paths = [as_path(folder) / name for name in FILES]
    return write_together(dict(zip(paths, [*contents, page.html(title)], strict=True)))
