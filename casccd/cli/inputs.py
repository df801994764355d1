"""The model and the design that a command is given."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from casccd.cli.terminal import note
from casccd.conventional.scenarios import Scenario, scenarios_for
from casccd.errors import ModelError, listing, suggestion
from casccd.io.models.knobs import finite_number
from casccd.io.models.loading import Model, find_model
from casccd.io.results.designs import read_design
from casccd.modeling.parameters import Design
from casccd.problem import Problem, loop_of


@dataclass(frozen=True)
class Given:
    """`changed` is whether the design comes from a result for another problem."""

    model: Model
    knobs: dict[str, Any]
    problem: Problem
    design: Design
    changed: bool = False


def read_given(name: str, settings: list[str] | None, path: Path | None) -> Given:
    """A result of this model brings the knobs that were set for it, unless `settings` set them again."""
    model = find_model(name)
    knobs = model.knobs.parse(settings or [])
    if path is None:
        problem = model.problem(**knobs)
        if variables := [variable.name for variable in loop_of(problem).design]:
            raise ModelError(f"{model.name} has design variables ({listing(variables)}). Give them with --design FILE.")
        return Given(model, knobs, problem, {})
    file = read_design(path)
    origin = file.origin
    kept = {
        knob: value
        for knob, value in origin.knobs.items()
        if origin.model == model.name and knob not in knobs and model.knobs.takes(knob)
    }
    if kept:
        note(f"Using the knobs in {path}: {_spelled(kept)}.")
    knobs = kept | knobs
    problem = model.problem(**knobs)
    if changed := origin.differs_from(problem):
        then = f" It was for {origin.model or 'a model'} with {_spelled(origin.knobs) or 'no knobs set'}."
        note(
            f"Warning: the model has changed since {path} was written, so the certificate in it no longer applies."
            + then * (origin.knobs != knobs or origin.model not in ("", model.name))
        )
    return Given(model, knobs, problem, file.design(problem), changed)


def scenarios_of(model: Model, problem: Problem) -> list[Scenario] | None:
    """The runs that the model wants in its report. A fault in them should not wait for the end of a solve."""
    given = model.optional("scenarios", problem)
    return None if given is None else scenarios_for(problem, given)


def _spelled(knobs: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in knobs.items())


def assigned(assignments: list[str] | None, defaults: Mapping[str, float], option: str) -> dict[str, float]:
    """The defaults, with the values of texts such as "stroke=0.01" in their place."""
    values = dict(defaults)
    for assignment in assignments or []:
        name, equals, text = (part.strip() for part in assignment.rpartition("="))
        if equals and name not in defaults:
            raise ModelError(f"{option} cannot set {name!r}. {suggestion(name, defaults)}")
        try:
            values[name] = finite_number(text if equals else "")
        except ValueError:
            raise ModelError(f"{option} needs a name, =, and a finite number, not {assignment!r}.") from None
    return values
