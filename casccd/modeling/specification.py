"""What a user writes to state a problem."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from casccd.arrays import as_count, as_flag, as_number
from casccd.capacity import MAX_HORIZON, MAX_STATES, require_at_most
from casccd.errors import ModelError, suggestion
from casccd.magnitudes import in_unit
from casccd.modeling.controllers import Controller
from casccd.modeling.conversion import converted_set
from casccd.modeling.cost import TubeCost
from casccd.modeling.delays import Delay, as_delay, delay_of_each
from casccd.modeling.frozen import FrozenDict, store
from casccd.modeling.parameters import Parameters, with_those_of_controller
from casccd.modeling.plants import AnyPlant, PiecewiseAffinePlant
from casccd.modeling.requirements import Requirement, as_requirements
from casccd.sets import Box, ConvexSet, Polytope

Limits = Box | Polytope | Mapping[str, Any]

# The horizons that horizon="auto" tries, in order.
AUTO_HORIZONS = (5, 10, 20, 40, 80, 160, 320)
_INVARIANCES = ("return", "tail", "none")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Specification:
    """The arguments of a `Problem`, each checked by itself. Closing the loop checks how they fit together."""

    plant: AnyPlant
    operating_region: ConvexSet
    horizon: int | Literal["auto"]
    dt: float | None = None
    parameters: Parameters = dataclasses.field(default_factory=Parameters)
    controller: Controller | None = None
    cost: TubeCost | None = None
    disturbance_set: ConvexSet | None = None
    safe_set: Limits | None = None
    input_set: Limits | None = None
    input_rate_set: Limits | None = None
    constraints: Mapping[str, Any] = FrozenDict()
    input_delay: Delay = 0
    invariance: str = "return"
    between_samples: bool = False
    requirements: Sequence[Requirement] = ()
    disturbance_rate_set: Limits | None = None

    def __post_init__(self) -> None:
        self._check_types()
        self._check_horizon()
        self._check_dt()
        self._check_delay()
        self._check_between_samples()
        store(self, **self._sets_in_units())
        store(self, constraints=self.constraints or {})
        requirements = as_requirements(self.requirements)
        store(self, requirements=tuple(each._prepared(self.plant, self.dt) for each in requirements))
        for name in ("safe_set", "input_set", "input_rate_set", "disturbance_rate_set", "constraints"):
            if isinstance(getattr(self, name), Mapping):
                store(self, **{name: FrozenDict(getattr(self, name))})
        if self.controller is not None:
            store(self, controller=self.controller._prepared(self.plant))
        declared = () if self.controller is None else self.controller._variables
        store(self, parameters=with_those_of_controller(self.parameters or Parameters(), declared))

    def _sets_in_units(self) -> dict[str, Any]:
        """The sets and limits by field, with bare numbers in place of quantities."""
        plant = self.plant
        per = "s" if self.dt else "step"
        rates = {name: f"{unit}/{per}" for name, unit in plant.units.items() if unit}
        coordinates = {
            "operating_region": (plant.states, plant.units),
            "disturbance_set": (plant.disturbances, plant.units),
            "safe_set": (plant.states, plant.units),
            "input_set": (plant.inputs, plant.units),
            "input_rate_set": (plant.inputs, rates),
            "disturbance_rate_set": (plant.disturbances, rates),
        }
        return {
            field: converted_set(getattr(self, field), field, signals, units)
            for field, (signals, units) in coordinates.items()
        }

    def _check_types(self) -> None:
        expected: dict[str, tuple[Any, str]] = {
            "plant": (AnyPlant, "a LinearPlant, a NonlinearPlant or a PiecewiseAffinePlant"),
            "controller": (Controller | None, "a controller such as StateFeedback(K)"),
            "parameters": (Parameters | None, "a Parameters"),
            "cost": (TubeCost | None, "a TubeCost"),
            "constraints": (Mapping | None, 'a dict such as {"name": expr <= bound}'),
        }
        for name, (kind, wanted) in expected.items():
            if not isinstance(getattr(self, name), kind):
                raise ModelError(f"{name} must be {wanted}, not a {type(getattr(self, name)).__name__}.")
        if not isinstance(self.invariance, str) or self.invariance not in _INVARIANCES:
            raise ModelError(f"invariance cannot be {self.invariance!r}. {suggestion(self.invariance, _INVARIANCES)}")

    def _check_horizon(self) -> None:
        if not (isinstance(self.horizon, str) and self.horizon == "auto"):
            store(self, horizon=as_count(self.horizon, 'horizon, unless it is "auto",', least=1))
            require_at_most(int(self.horizon), MAX_HORIZON, "horizon")
        elif self.invariance == "none":
            raise ModelError(
                'horizon="auto" needs invariance="return" or "tail": with "none", the horizon is the claim.'
            )

    def _check_dt(self) -> None:
        sampled_at = getattr(self.plant, "dt", None)
        given = sampled_at if self.dt is None else self.dt
        if given is None:
            if not self.plant.discrete:
                raise ModelError("A continuous plant needs dt, the sample time.")
            return
        dt = as_number(in_unit(given, "dt", "s"), "dt")
        if dt <= 0:
            raise ModelError(f"dt is {dt:g}; the sample time must be positive.")
        if sampled_at is not None and abs(dt - sampled_at) > 1e-12 * sampled_at:
            raise ModelError(f"dt is {dt:g} but the plant was sampled at {sampled_at:g}.")
        store(self, dt=dt)

    def _check_delay(self) -> None:
        store(self, input_delay=as_delay(self.input_delay, self.plant))
        states = len(self.plant.states) + sum(map(math.ceil, delay_of_each(self.input_delay, self.plant)))
        require_at_most(states, MAX_STATES, "The number of states, with those of input_delay,")

    def _check_between_samples(self) -> None:
        store(self, between_samples=as_flag(self.between_samples, "between_samples"))
        if self.between_samples and (self.plant.discrete or isinstance(self.plant, PiecewiseAffinePlant)):
            raise ModelError(
                "between_samples=True needs a continuous plant: a discrete one has nothing between samples."
            )


def horizons_of(given: Specification) -> tuple[int, ...]:
    """The horizons to try, in order."""
    return AUTO_HORIZONS if given.horizon == "auto" else (given.horizon,)


def arguments_of(given: Specification) -> dict[str, Any]:
    """The keyword arguments that would state the same problem again."""
    return {field.name: getattr(given, field.name) for field in dataclasses.fields(Specification)}
