"""`casccd solve`."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from casccd.cli.options import EXITS, AsJson, ModelName, Out, Rigorous, Seed, Settings, Starts, TimeLimit
from casccd.cli.terminal import show, show_json, show_written, status_line, stdout_reserved

if TYPE_CHECKING:
    from casccd.modeling.parameters import Design
    from casccd.problem import Problem
    from casccd.results.solution import Progress, Solution

Method = Annotated[
    str, typer.Option("--method", metavar="ipopt|slsqp", help="slsqp is the finite-difference baseline.")
]
Start = Annotated[Path | None, typer.Option("--start", metavar="FILE", help="A design to begin the search from.")]


def solve(
    model: ModelName,
    settings: Settings = None,
    method: Method = "ipopt",
    start: Start = None,
    starts: Starts = 1,
    seed: Seed = 0,
    time_limit: TimeLimit = None,
    rigorous: Rigorous = False,
    out: Out = None,
    as_json: AsJson = False,
) -> None:
    """Design plant and controller, and certify them.

    Writes result.json, figures and report.html. With --json, it writes files only if --out is given.
    Ctrl-C ends the search with the best certified design so far.
    """
    with stdout_reserved(as_json), status_line("Loading the model") as say:
        import casccd
        from casccd.io.atomic import prepare_folder, write_atomic
        from casccd.io.models.loading import find_model
        from casccd.io.results.designs import read_design
        from casccd.io.results.result_file import result_document
        from casccd.io.results.strict_json import dumps

        found = find_model(model)
        knobs = found.knobs.parse(settings or [])
        problem = found.problem(**knobs)
        first = None if start is None else read_design(start).design(problem)
        if rigorous:
            _require_rigorous(problem)
        folder = scenarios = None
        if out or not as_json:
            from casccd.cli.inputs import scenarios_of
            from casccd.report.outputs import FILES

            scenarios = scenarios_of(found, problem)
            folder = prepare_folder(out or Path("out") / found.name, "result.json", *FILES)

        say("Building the search")
        solution = casccd.solve(problem, first, starts, method, seed, time_limit, progress=lambda now: say(_line(now)))
        if folder:  # What follows can be interrupted, and the search's work must not go with it.
            write_atomic(folder / "result.json", dumps(result_document(problem, solution, found.name, knobs)))
        if rigorous and solution.certificate.verdict == "safe":
            say("Proving in ball arithmetic")
            solution = _proved_rigorously(problem, solution)
        say("Rounding the design")
        rounded = _rounded(problem, solution, rigorous) if solution.status == "solved" else None
        document = result_document(problem, solution, found.name, knobs, rounded)
        written = [write_atomic(folder / "result.json", dumps(document))] if folder else []
    if not as_json:
        from casccd.report.summary import solution_summary

        show(solution_summary(problem, solution, rounded))
    if folder:
        from casccd.report.outputs import write_outputs

        with stdout_reserved(as_json), status_line("Drawing"):
            written += write_outputs(folder, problem, solution, title=found.name, scenarios=scenarios)
    show_json(document) if as_json else show_written(written)
    raise typer.Exit(EXITS[solution.status])


def _line(progress: "Progress") -> str:
    state = f"{progress.violation:.2%} over a limit" if progress.violation >= 5e-5 else "within limits"
    return (
        f"{progress.phase}: iteration {progress.iteration}, cost {progress.cost:.7g}, {state}, {progress.seconds:.0f} s"
    )


def _require_rigorous(problem: "Problem") -> None:
    """A refusal should come before the search, not after it."""
    from casccd.certify.rigorous.scope import require_covered
    from casccd.extras import require_extra
    from casccd.problem import loop_of

    require_covered(loop_of(problem))
    require_extra("flint", "rigorous")


def _proved_rigorously(problem: "Problem", solution: "Solution") -> "Solution":
    from casccd.certify.conclusion import meets
    from casccd.certify.verification import verify
    from casccd.problem import loop_of, with_horizon
    from casccd.results.solution import Status

    certificate = verify(with_horizon(problem, solution.certificate.horizon), solution.design, rigorous=True)
    solution = dataclasses.replace(solution, certificate=certificate, cost=certificate.cost)
    if solution.status is not Status.SOLVED or meets(loop_of(problem), certificate):
        return solution
    message = "The design meets every constraint in floating point, but ball arithmetic could not confirm that."
    return dataclasses.replace(solution, status=Status.STOPPED, message=message)


def _rounded(problem: "Problem", solution: "Solution", rigorous: bool) -> "Design | None":
    """The design in few digits, held to the same proof as the full one."""
    from casccd.certify.conclusion import meets
    from casccd.certify.verification import verify
    from casccd.optimize.rounding import round_design
    from casccd.problem import loop_of, with_horizon

    chosen = with_horizon(problem, solution.certificate.horizon)
    rounded = round_design(chosen, solution.design)
    return (
        None
        if not rounded or (rigorous and not meets(loop_of(chosen), verify(chosen, rounded, rigorous=True)))
        else rounded
    )
