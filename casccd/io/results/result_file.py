"""`result.json`: a solution, with what it was made from."""

import dataclasses
import importlib.metadata
import platform
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import casccd
from casccd.errors import CasccdError
from casccd.io.atomic import PathLike, as_path, write_atomic
from casccd.io.results.fingerprint import fingerprint
from casccd.io.results.records import restore
from casccd.io.results.strict_json import dumps, plain
from casccd.io.results.typed_json import read_object
from casccd.modeling.parameters import Design, chosen_parts
from casccd.problem import Problem, loop_of, require_problem
from casccd.results.certificate import Certificate
from casccd.results.solution import Solution
from casccd.results.trajectory import Trajectory

FORMAT = 1


@dataclass(frozen=True)
class Origin:
    """What a result was made from. `knobs` holds those that were set; the others had the model's defaults."""

    model: str = ""
    knobs: Mapping[str, Any] = field(default_factory=dict)
    fingerprint: str = ""

    def differs_from(self, problem: Problem) -> bool:
        return bool(self.fingerprint) and self.fingerprint != fingerprint(problem)


def save_result(
    path: PathLike, problem: Problem, solution: Solution, *, model: str = "", knobs: Mapping[str, Any] | None = None
) -> Path:
    """Write a solution as `result.json`. An earlier file stays whole until the new one is.

    Parameters
    ----------
    problem
        The problem that was solved. Its fingerprint lets `casccd verify` tell when the model has changed.
    model, knobs
        The model's name and the knobs that were set, for the record.
    """
    require_problem(problem)
    if not isinstance(solution, Solution):
        raise CasccdError(f"save_result needs a Solution, not a {type(solution).__name__}.")
    return write_atomic(path, dumps(result_document(problem, solution, str(model), knobs or {})))


def load_result(path: PathLike, problem: Problem | None = None) -> Solution:
    """The solution in a `result.json`. Given a `problem`, it warns if the file was written for another.

    The certificate is what the file says. Only `verify` proves anything about today's model.
    """
    file = as_path(path)
    document = read_object(file)
    origin = read_origin(document, file)
    parts = _restored(Mapping[str, Any], document.get("parts", {}), file)
    solution: Solution = _restored(Solution, document, file, parts)
    if problem is not None:
        require_problem(problem)
        if origin.differs_from(problem):
            warnings.warn(f"The model has changed since {file} was written. Verify its design again.", stacklevel=2)
    run = solution.certificate.counterexample
    if run is None:
        return solution
    columns = _restored(dict[str, tuple[str, ...]], document["certificate"]["counterexample"].get("columns", {}), file)
    certificate = dataclasses.replace(solution.certificate, counterexample=_with_widths(run, columns))
    return dataclasses.replace(solution, certificate=certificate)


def read_origin(document: Mapping[str, Any], path: Path) -> Origin:
    """The origin of a result in a format that this version reads."""
    version = document.get("format")
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1:
        raise CasccdError(f"{path} is not a result of casccd: its 'format' must be a number, at least 1.")
    if version > FORMAT:
        raise CasccdError(
            f"{path} has format {version}, from a newer casccd. This one ({casccd.__version__}) reads up to format "
            f"{FORMAT}. Upgrade casccd to read it."
        )
    return _restored(Origin, document, path)


def result_document(
    problem: Problem, solution: Solution, model: str, knobs: Mapping[str, Any], rounded: Design | None = None
) -> dict[str, Any]:
    libraries = {name: importlib.metadata.version(name) for name in ("casadi", "numpy", "scipy")}
    parts = chosen_parts(loop_of(problem).design, solution.design)
    return {
        "format": FORMAT,
        **{key: value for key, value in plain(solution).items() if value or key != "runners_up"},
        **({"parts": parts} if parts else {}),
        "certificate": certificate_document(problem, solution.certificate),
        "rounded_design": plain(rounded),
        **plain(Origin(model, knobs, fingerprint(problem))),
        "versions": {"casccd": casccd.__version__, "python": platform.python_version(), **libraries},
    }


def certificate_document(problem: Problem, certificate: Certificate) -> dict[str, Any]:
    run = certificate.counterexample
    document = plain(certificate) | {"counterexample": run and trajectory_document(problem, run)}
    if certificate.stability is None:
        del document["stability"]
    return document


def trajectory_document(problem: Problem, run: Trajectory) -> dict[str, Any]:
    columns = {group: getattr(problem.plant, group) for group in ("states", "inputs", "disturbances", "outputs")}
    columns["noise"] = loop_of(problem).law.sensors.names[: run.noise.shape[1]]
    return {"columns": plain(columns), **plain(run)}


def _with_widths(run: Trajectory, columns: Mapping[str, tuple[str, ...]]) -> Trajectory:
    """JSON writes a table without rows as [], whatever its width."""
    tables: dict[str, Any] = {
        group: getattr(run, group).reshape(0, len(columns.get(group, ())))
        for group in ("inputs", "disturbances", "outputs", "noise")
        if getattr(run, group).shape == (0,)
    }
    return dataclasses.replace(run, **tables)


def _restored(kind: Any, value: Any, path: Path, parts: Collection[str] = ()) -> Any:
    try:
        return restore(kind, value, "", parts)
    except CasccdError as error:
        raise CasccdError(f"{path} is damaged: {error}") from None
