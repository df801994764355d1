"""`input_delay`, as a user gives it and as one number for each input."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from casccd.arrays import as_number, as_numbers, snapped
from casccd.errors import ModelError, count, suggestion
from casccd.modeling.plants import AnyPlant, PiecewiseAffinePlant

Delay: TypeAlias = float | Sequence[float] | Mapping[str, float]

_WHAT = "input_delay, in samples,"


def as_delay(given: Any, plant: AnyPlant) -> float | tuple[float, ...]:
    """One number if all inputs share it, or else one for each. A whole number is an int."""
    if isinstance(given, Mapping):
        given = _by_name(given, plant)
    if not isinstance(given, list | tuple) and not getattr(given, "ndim", 0):
        return _checked(as_number(given, _WHAT), plant)
    values = as_numbers(given, _WHAT).ravel()
    if values.size != len(plant.inputs):
        raise ModelError(
            f"input_delay has {count(values.size, 'entry')} but {plant._has('inputs')}. "
            "Give one number, or a list with one for each input."
        )
    delays = tuple(_checked(value, plant) for value in values.tolist())
    return delays if len(set(delays)) > 1 else max(delays, default=0)


def delay_of_each(delay: Any, plant: AnyPlant) -> tuple[float, ...]:
    """From what `as_delay` gives."""
    return delay if isinstance(delay, tuple) else (delay,) * len(plant.inputs)


def _by_name(given: Mapping[str, Any], plant: AnyPlant) -> list[Any]:
    for name in given:
        if name not in plant.inputs:
            raise ModelError(f"input_delay names {name!r}, which is not an input. {suggestion(name, plant.inputs)}")
    return [as_number(given.get(name, 0), f"The input_delay of {name!r}") for name in plant.inputs]


def _checked(value: float, plant: AnyPlant) -> float:
    delay = snapped(value)
    if delay < 0:
        raise ModelError(f"input_delay cannot be {value:g}: a plant cannot receive an input before it is given.")
    if delay.is_integer():
        return int(delay)
    modes = [mode for _, mode in plant.modes] if isinstance(plant, PiecewiseAffinePlant) else [plant]
    if any(mode.discrete for mode in modes):
        raise ModelError(
            f"input_delay must be a whole number of samples for a discrete plant, not {value:.12g}: such a plant has "
            "nothing between samples. Round it, or write the plant in continuous time."
        )
    return delay
