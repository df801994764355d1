"""`sweep`: solve a model over a grid of its knobs."""

import itertools
import os
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

from casccd.arrays import as_count, as_number
from casccd.errors import ModelError
from casccd.io.atomic import PathLike, prepare_folder, write_atomic
from casccd.io.models.knobs import Knobs
from casccd.io.models.loading import Model, find_model
from casccd.problem import Problem
from casccd.studies.dispatch import run_jobs
from casccd.studies.grid import checked_grid
from casccd.studies.points import FAILED, Failure, Job, Point
from casccd.studies.tradeoff import Sweep

TABLE, _POINTS = "sweep.csv", "points"
# The whole table is written again after each point, but no more than this many times in one sweep.
_MOST_REWRITES = 200


def sweep(
    model: PathLike | Model | Callable[..., Problem],
    over: Mapping[str, Collection[Any]],
    *,
    knobs: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    starts: int = 1,
    seed: int = 0,
    time_limit: float | None = None,
    executor: Executor | None = None,
    progress: Callable[[Point], None] | None = None,
) -> Sweep:
    """Solve a model at every combination of some of its knobs. A point that fails or crashes does not end the rest.

    Parameters
    ----------
    model
        A bundled model's name, the path of a model file, or a function from knobs to a Problem.
    over
        From each knob to its values, such as ``{"force": numpy.linspace(3000, 5000, 5)}``.
    knobs
        Values for other knobs, the same at every point.
    out
        A folder for `sweep.csv` and for each point, saved as it finishes. A later sweep into the same folder reuses
        the solved and the infeasible points whose problem, `starts` and `seed` have not changed.
    starts, seed, time_limit
        As for `solve`, at each point.
    executor
        Where the points run. By default in local processes, one for each core.
    progress
        Called with each `Point` as it finishes.

    Returns
    -------
    Sweep
        Each of its `points` has `knobs`, `status`, `cost`, `message` and `solution`.
    """
    grid, fixed = checked_grid(over), {} if knobs is None else knobs
    name, build = _checked_model(model, grid, fixed)
    starts, seed = as_count(starts, "starts", least=1), as_count(seed, "seed")
    if time_limit is not None and as_number(time_limit, "time_limit") < 0:
        raise ModelError(f"time_limit is {time_limit}; it cannot be negative.")
    if not isinstance(executor, Executor | None):
        hint = " For a Dask client, give client.get_executor()." * hasattr(executor, "get_executor")
        raise ModelError(f"executor must be a concurrent.futures.Executor, not a {type(executor).__name__}.{hint}")
    folder = None if out is None else prepare_folder(prepare_folder(out, TABLE) / _POINTS)

    combinations = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    jobs = {i: Job(name, build, {**fixed, **swept}, starts, seed, time_limit) for i, swept in enumerate(combinations)}
    files = {} if folder is None else {i: job.file_in(folder) for i, job in jobs.items()}
    points: dict[int, Point] = {}

    def so_far() -> Sweep:
        result = Sweep(grid, tuple(points[i] for i in sorted(points)))
        if folder is not None and points:
            write_atomic(folder.parent / TABLE, result.to_csv())
        return result

    def keep(i: int, point: Point) -> None:
        points[i] = point
        if not point.reused and len(points) % (1 + len(jobs) // _MOST_REWRITES) == 0:
            so_far()
        if progress is not None:
            progress(point)

    for i, file in files.items():
        if file.is_file() and (saved := jobs[i].saved(file)) is not None:
            keep(i, Point(combinations[i], saved.status, saved.message, saved, file, reused=True))
    with closing(run_jobs({i: job for i, job in jobs.items() if i not in points}, executor)) as outcomes:
        for i, outcome in outcomes:
            if isinstance(outcome, Failure):
                keep(i, Point(combinations[i], FAILED, outcome.message))
                continue
            solution, written = outcome.solution, write_atomic(files[i], outcome.document) if files else None
            keep(i, Point(combinations[i], solution.status, solution.message, solution, written))
    return so_far()


def _checked_model(model: Any, grid: Mapping[str, Any], fixed: Any) -> tuple[str, Callable[..., Problem]]:
    """The model's name and its function, if it has these knobs."""
    if not isinstance(fixed, Mapping):
        raise ModelError(f"knobs must be a dict from names to values, not a {type(fixed).__name__}.")
    for knob in grid.keys() & fixed.keys():
        raise ModelError(f"The knob {knob!r} is both swept and set. Choose one.")
    if callable(model):
        name = getattr(model, "__name__", "the model")
        Knobs(model, name).require_complete({**fixed, **grid})
        return name, model
    if not isinstance(model, str | os.PathLike | Model):
        hint = " Give the function that makes it: a Problem has no knobs." * isinstance(model, Problem)
        raise ModelError(f"A sweep needs a model's name, file or function, not a {type(model).__name__}.{hint}")
    found = find_model(model)
    found.knobs.require_complete({**fixed, **grid})
    return found.name, found.problem
