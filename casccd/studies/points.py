"""One point of a sweep: solving it, saving it, and telling whether a saved one still holds."""

import hashlib
import json
import re
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import casccd
from casccd.errors import CasccdError
from casccd.io.results.fingerprint import fingerprint
from casccd.io.results.result_file import load_result, result_document
from casccd.io.results.strict_json import dumps, plain
from casccd.io.results.typed_json import read_object
from casccd.optimize.solve import solve
from casccd.problem import Problem, loop_of, require_problem
from casccd.results.solution import Solution, Status

FAILED = "failed"
# Of a file's name, this much spells out the knobs. A digest of all of them follows.
_READABLE = 60
_ANOTHER_PROBLEM = (
    "The worker solved another problem than the model gives here: their fingerprints differ, so the result is dropped. "
    "A module or a data file that the model reads is stale or different on one side, or the model draws random numbers "
    "without a seed. Give both sides the same files, and restart the one that has run since an edit."
)


@dataclass(frozen=True, eq=False)
class Point:
    """One combination of knobs.

    Attributes
    ----------
    knobs
        The values of the knobs that are swept.
    status, message
        Those of the `solution`, or "failed" and the cause if there is none.
    file
        Where it is saved, in the format of `result.json`.
    reused
        Whether it was read from an earlier run.
    """

    knobs: Mapping[str, Any]
    status: str
    message: str
    solution: Solution | None = None
    file: Path | None = None
    reused: bool = False

    @property
    def cost(self) -> float | None:
        """None unless the point is solved."""
        return self.solution.cost if self.solution is not None and self.status == Status.SOLVED else None


@dataclass(frozen=True)
class Failure:
    """`unbuilt` marks a model that gave no problem."""

    message: str
    unbuilt: bool = False


@dataclass(frozen=True)
class Solved:
    """`fingerprint` is that of the problem that the worker built."""

    solution: Solution
    document: str
    fingerprint: str


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs. It is called there, so that a model that crashes takes only the worker with it."""

    name: str
    model: Callable[..., Problem] | Problem
    knobs: Mapping[str, Any]
    starts: int
    seed: int
    time_limit: float | None

    def __call__(self) -> Solved | Failure:
        problem = self.build()
        if isinstance(problem, Failure):
            return problem
        try:
            solution = solve(problem, starts=self.starts, seed=self.seed, time_limit=self.time_limit, executor=_Here())
            document = result_document(problem, solution, self.name, self.knobs) | {"search": self._search(problem)}
        except Exception as error:
            return Failure(described(error))
        return Solved(solution, dumps(document), str(document["fingerprint"]))

    def confirmed(self, outcome: Solved | Failure) -> Solved | Failure:
        """A worker's outcome, unless it is for another problem than the model gives in this process."""
        if isinstance(outcome, Failure):
            return outcome
        problem = self.build()
        if isinstance(problem, Failure):
            return Failure(f"A worker built the model, but here it fails, so the result is dropped. {problem.message}")
        return outcome if outcome.fingerprint == fingerprint(problem) else Failure(_ANOTHER_PROBLEM)

    def build(self) -> Problem | Failure:
        try:
            problem = self.model if isinstance(self.model, Problem) else self.model(**self.knobs)
            require_problem(problem)
        except (Exception, SystemExit) as error:
            return Failure(described(error), unbuilt=True)
        return problem

    def file_in(self, folder: Path) -> Path:
        knobs = {
            name: int(v) if isinstance(v, float) and v.is_integer() else v for name, v in plain(self.knobs).items()
        }
        digest = hashlib.sha256(json.dumps(knobs, sort_keys=True).encode()).hexdigest()
        readable = "_".join(f"{name}={knobs[name]}" for name in sorted(knobs))
        return folder / f"{re.sub('[^A-Za-z0-9_=.+-]', '', readable)[:_READABLE]}_{digest[:10]}.json"

    def saved(self, file: Path) -> Solution | None:
        """The solution in `file`, if it is whole, ran to its end, and is what this job would find today."""
        try:
            document, solution = read_object(file), load_result(file)
        except CasccdError:
            return None
        if solution.status is Status.STOPPED or isinstance(problem := self.build(), Failure):
            return None
        same = document.get("fingerprint") == fingerprint(problem) and document.get("search") == self._search(problem)
        return solution if same else None

    def _search(self, problem: Problem) -> dict[str, Any]:
        """What decides a result, besides the problem."""
        guesses = {v.name: v.guess for v in loop_of(problem).design if v.guess is not None}
        return plain({"starts": self.starts, "seed": self.seed, "guesses": guesses, "casccd": casccd.__version__})


class _Here(Executor):
    """Runs each start where the point runs: the sweep has filled the cores already."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(function(*arguments, **keywords))
        return future


def described(error: BaseException) -> str:
    return str(error) if isinstance(error, CasccdError) else f"{type(error).__name__}: {error}"
