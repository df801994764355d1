"""`write_report`: one HTML file that needs no network."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

import casccd
from casccd.certify.verification import verify
from casccd.conventional.scenarios import Scenario, scenarios_for
from casccd.errors import CasccdError, ModelError, count
from casccd.io.atomic import PathLike, as_path, write_atomic
from casccd.problem import Problem, loop_of, require_problem, with_horizon
from casccd.report.description import problem_tables, run_table
from casccd.report.drawing import colour_of
from casccd.report.frequency import margin_pictures
from casccd.report.gallery import Gallery, disturbance_panels, response_panels, shared_spans
from casccd.report.pictures import Easel, Picture
from casccd.report.quantities import quantities_of
from casccd.report.views import by_interest, default_plane
from casccd.results.blocks import Block, Marked, Sentence, as_html
from casccd.results.certificate import VERDICT_TONES, Certificate, certificate_blocks, verdict_sentence
from casccd.results.design import design_table
from casccd.results.solution import Solution, solution_tables, status_sentence
from casccd.results.trajectory import Trajectory
from casccd.studies.entries import METHODS, Comparison, Entry

Result = Solution | Comparison | Mapping[str, Any] | None

# Signals drawn for a design alone and for each design of a comparison. Those with limits come first.
_ENVELOPES_ALONE, _ENVELOPES_COMPARED = 48, 6
_RESPONSES_ALONE, _RESPONSES_COMPARED = 2, 8
_MOST_ROWS = 100


@dataclass(frozen=True, eq=False)
class _Design:
    """All that the page shows of one design. One that a method failed to give has a name and an opening alone."""

    name: str
    opening: Sequence[Block]
    verdict: Marked | None = None
    tables: Sequence[Block] = ()
    gallery: Gallery | None = None
    tube: Picture | None = None
    causes: Sequence[Picture] = ()
    replay: Sequence[Block] = ()
    margins: Sequence[Picture] = ()


@dataclass(frozen=True, eq=False)
class _Response:
    """The designs on one scenario. `colours` is the legend."""

    steps: str
    panels: Sequence[Picture] = ()
    colours: Mapping[str, str] = field(default_factory=dict)


class Page:
    """The report on some designs of one problem. `overview` opens that of a comparison."""

    def __init__(
        self, problem: Problem, entries: Sequence[Entry], scenario: Scenario, overview: Sequence[Block] = ()
    ) -> None:
        self.problem, self.overview, self._easel = problem, overview, Easel()
        checked = {entry.method: entry for entry in entries if entry.certificate is not None}
        reference = checked.get("set-based") or next(iter(checked.values()), None)
        loop = loop_of(problem)
        self._design = reference.design if reference else loop.design.example
        margins = [room for entry in entries if entry.certificate for room in entry.certificate.margins]
        ranked = by_interest(quantities_of(problem, self._design), margins)
        axes, most = default_plane(problem, ranked), _ENVELOPES_COMPARED if overview else _ENVELOPES_ALONE
        galleries = {
            entry.method: Gallery(self._easel, problem, entry.design, entry.certificate, axes, most)
            for entry in entries
            if entry.certificate is not None
        }
        self._spans = shared_spans(list(galleries.values()))
        self.designs = [self._shown(entry, galleries.get(entry.method)) for entry in entries]
        runs = {name: run for name, entry in checked.items() if (run := _attempt(scenario, problem, entry.design))}
        self.response = None
        if runs:
            first, shown = next(iter(runs.values())), ranked[: _RESPONSES_COMPARED if overview else _RESPONSES_ALONE]
            panels = [
                *response_panels(self._easel, problem, shown, runs),
                *disturbance_panels(self._easel, problem, first),
            ]
            colours = {name: colour_of(i, len(runs)) for i, name in enumerate(runs)}
            self.response = _Response(count(len(first.inputs), "step"), panels, colours)

    def html(self, title: str) -> str:
        environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
        environment.filters["blocks"] = lambda blocks: Markup(as_html(blocks))  # `as_html` has escaped all text.
        source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
        return environment.from_string(source).render(
            title=title,
            overview=self.overview,
            designs=self.designs,
            response=self.response,
            problem=list(problem_tables(self.problem, self._design)),
            version=casccd.__version__,
        )

    def _shown(self, entry: Entry, gallery: Gallery | None) -> _Design:
        problem, certificate, solution = self.problem, entry.certificate, entry.solution
        opening = [
            Sentence(None, text) for text in (METHODS.get(entry.method, ""), "" if solution else entry.message) if text
        ]
        if certificate is None or gallery is None:
            return _Design(entry.method, opening)
        opening += [status_sentence(solution)] if solution else []
        if solution:
            tables = list(solution_tables(solution, loop_of(problem), _MOST_ROWS))
        else:
            tables = [design_table(entry.design, loop_of(problem))] if entry.design else []
            tables += certificate_blocks(certificate, loop_of(problem), _MOST_ROWS)
        run = certificate.counterexample
        return _Design(
            entry.method,
            [verdict_sentence(certificate), *opening],
            Marked(certificate.verdict, VERDICT_TONES[certificate.verdict]),
            tables,
            gallery,
            gallery.tube(self._spans),
            () if run is None else disturbance_panels(self._easel, problem, run),
            () if run is None else [run_table(problem, run)],
            margin_pictures(self._easel, loop_of(problem), entry.design, certificate.stability),
        )


def page_of(
    problem: Problem,
    result: Result,
    scenarios: Scenario | Sequence[Scenario] | None = None,
    certificate: Certificate | None = None,
) -> Page:
    """A design given as a dict is verified, unless its `certificate` is at hand."""
    require_problem(problem)
    if isinstance(result, Comparison):
        scenario = scenarios_for(problem, result.scenarios if scenarios is None else scenarios)[0]
        return Page(problem, list(result.entries.values()), scenario, result._overview())
    if isinstance(result, Solution):
        entry = Entry(method="design", design=result.design, certificate=result.certificate, solution=result)
    elif isinstance(result, Mapping | None):
        given = loop_of(problem).design.unpack(loop_of(problem).design.pack(result))
        entry = Entry(method="design", design=given, certificate=certificate or verify(problem, given))
    else:
        raise ModelError(f"A report is on a Solution, a comparison or a design, not on a {type(result).__name__}.")
    assert entry.certificate is not None
    # A certificate without margins may be that of a design at which the sets are empty.
    design = entry.design if entry.certificate.margins or entry.certificate.return_margins else None
    chosen = scenarios_for(with_horizon(problem, entry.certificate.horizon), scenarios, design=design)
    return Page(problem, [entry], chosen[0])


def write_report(
    path: PathLike,
    problem: Problem,
    result: Result = None,
    *,
    title: str = "Design report",
    scenarios: Scenario | Sequence[Scenario] | None = None,
) -> Path:
    """Write one self-contained HTML page: the problem, designs, verdicts, margins, tubes and counterexamples.

    Parameters
    ----------
    path
        The file to write. An earlier one is replaced only once the new one is whole.
    result
        What `solve` or `compare` returned, or a design, which is then verified.
    title
        The page's heading.
    scenarios
        The first of them gives the nominal response. By default the comparison's, or one made from the problem's sets.

    Returns
    -------
    Path
        The file written.
    """
    return write_atomic(as_path(path), page_of(problem, result, scenarios).html(title))


def _attempt(scenario: Scenario, problem: Problem, design: Mapping[str, Any] | None) -> Trajectory | None:
    """A design at which the model is undefined has no run. Its certificate says why."""
    try:
        return scenario._run(problem, design)
    except CasccdError:
        return None
