"""The quadratic cost of one run, as residuals whose squares add up to it."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from casccd.arrays import as_numbers, symbolic
from casccd.errors import ModelError, suggestion
from casccd.loop.closed_loop import Loop
from casccd.symbolic.tube import Scales

Weights: TypeAlias = Mapping[str, Any]
"""From a signal's name, or "d/dt " and a state's name, to a weight or to a pair (weight, target)."""


def residuals(loop: Loop, scales: Scales, weights: Weights | None) -> ca.Function:
    """(signals, the next x, design) ↦ (the residuals of a step, those of the last state)."""
    signals, following = ca.SX.sym("signals", len(loop.names)), ca.SX.sym("following", loop.x.shape[0])
    if weights is None:
        parts = _from_tube_cost(loop, scales, signals)
    else:
        parts = _from_names(loop, checked_weights(loop, weights), signals, following)
    middle = symbolic(loop.uncertain.middle)
    parts = [ca.densify(ca.substitute(part, loop.uncertain.symbols, ca.densify(middle))) for part in parts]
    return ca.Function("residuals", [signals, following, loop.design.symbols], parts)


def checked_weights(loop: Loop, weights: Weights) -> dict[str, tuple[float, float]]:
    """Each name's weight and target."""
    if not isinstance(weights, Mapping):
        raise ModelError(f"weights must be a dict from signal names to numbers, not a {type(weights).__name__}.")
    known, checked = [*loop.names, *(f"d/dt {name}" for name in loop.plant.states)], {}
    for name, given in weights.items():
        if name not in known:
            raise ModelError(f"weights has {name!r}, which is not a signal. {suggestion(name, known)}")
        values = as_numbers(given, f"The weight of {name!r}").ravel()
        if len(values) not in (1, 2) or values[0] < 0:
            raise ModelError(
                f"The weight of {name!r} must be a number that is not negative, or a pair (weight, target), "
                f"not {given!r}."
            )
        checked[name] = float(values[0]), float(values[1:].sum())
    return checked


def _from_names(
    loop: Loop, weights: Mapping[str, tuple[float, float]], signals: ca.SX, following: ca.SX
) -> list[ca.SX]:
    """A derivative is taken as its mean over the step, which every kind of plant has."""
    plant = loop.plant
    slopes = (following - signals[: len(plant.states)]) / loop.dt
    values = {f"d/dt {name}": slopes[i] for i, name in enumerate(plant.states)}
    values |= {name: signals[i] for i, name in enumerate(loop.names)}
    terms = {name: np.sqrt(weight) * (values[name] - target) for name, (weight, target) in weights.items()}
    last = [term for name, term in terms.items() if name in plant.states or name in plant.outputs]
    return [ca.vertcat(ca.SX(0, 1), *terms.values()), ca.vertcat(ca.SX(0, 1), *last)]


def _from_tube_cost(loop: Loop, scales: Scales, signals: ca.SX) -> list[ca.SX]:
    """Each ‖y‖ of the tube cost becomes ‖y‖² / (its typical size), so that the design cost weighs as much as before."""
    cost = loop.cost
    errors = symbolic(cost.rows) @ signals - symbolic(cost.targets)

    def part(rows: slice, weight: float) -> ca.SX:
        size = np.linalg.norm(scales.cost_rows[rows])
        return errors[rows, 0] * np.sqrt(weight / size) if size else ca.SX(0, 1)

    tracked, effort = slice(0, cost.tracked), slice(cost.tracked, errors.shape[0])
    return [ca.vertcat(part(tracked, cost.running), part(effort, cost.control)), part(tracked, cost.terminal)]
