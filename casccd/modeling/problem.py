"""The co-design problem."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from casccd.arrays import as_count, as_flag, as_number
from casccd.capacity import MAX_HORIZON, MAX_STATES, MAX_TUBE_VALUES, require_at_most
from casccd.errors import ModelError, suggestion
from casccd.magnitudes import in_unit
from casccd.modeling.closing import close_loop
from casccd.modeling.controllers import Controller
from casccd.modeling.conversion import converted_sets
from casccd.modeling.cost import TubeCost
from casccd.modeling.frozen import FrozenDict, freeze, store, thaw
from casccd.modeling.kind import Kind, kind_of
from casccd.modeling.loop import Loop
from casccd.modeling.parameters import Parameters
from casccd.modeling.plants import AnyPlant, PiecewiseAffinePlant
from casccd.modeling.validation import validate
from casccd.sets import Box, ConvexSet, Polytope

Limits = Box | Polytope | Mapping[str, Any]

# The horizons that horizon="auto" tries, in order.
AUTO_HORIZONS = (5, 10, 20, 40, 80, 160, 320)
_INVARIANCES = ("return", "tail", "none")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Problem:
    """A plant, a controller, what may happen to them and what must not. It checks itself when made.

    Parameters
    ----------
    plant, controller, parameters, cost
        Without a controller, u = 0.
    dt
        The sample time. A discrete plant needs none.
    horizon
        N, in steps, or "auto" for the first of 5, 10, 20, … 320 that admits a design.
    operating_region
        R(0): where the plant may start.
    disturbance_set
        Where v may be at each step. Without it, v = 0.
    safe_set, input_set, input_rate_set
        Limits on x, on u and on (u − previous u) / dt: a Box, a Polytope, or a dict from signal names to
        (lower, upper). A dict for `safe_set` may name outputs too.
    constraints
        From names to comparisons in the design variables, such as ``{"mass": 2 * a + b <= 10}``.
    input_delay
        The plant receives each input this many samples late.
    invariance
        "return": R(N) ⊆ R(0). "tail": the limits hold at every step, with no need to return. "none": the horizon only.
    between_samples
        Whether the limits hold at every instant, with v any signal in its set, and not only at samples.
    """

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
    input_delay: int = 0
    invariance: str = "return"
    between_samples: bool = False
    _loop: Loop = dataclasses.field(init=False)
    _kind: Kind = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        self._check_types()
        self._check_timing()
        store(self, **converted_sets(self))
        store(self, parameters=(self.parameters or Parameters())._snapshot(), constraints=self.constraints or {})
        for name in ("safe_set", "input_set", "input_rate_set", "constraints"):
            if isinstance(getattr(self, name), Mapping):
                store(self, **{name: FrozenDict(getattr(self, name))})
        store(self, _kind=kind_of(self), controller=self.controller and self.controller._prepared(self.plant))
        store(self, _loop=close_loop(self))
        rows = len(self._loop.faces) + self._loop.cost.rows.shape[0]
        require_at_most(self._horizons[0] * rows, MAX_TUBE_VALUES, "horizon × the number of limits and cost rows")
        validate(self._loop)

    @property
    def _horizons(self) -> tuple[int, ...]:
        return AUTO_HORIZONS if self.horizon == "auto" else (self.horizon,)

    @property
    def _steps(self) -> int:
        """N, for code that runs once the horizon is chosen."""
        assert self.horizon != "auto"
        return self.horizon

    def _at_horizon(self, horizon: int) -> "Problem":
        return self if horizon == self.horizon else dataclasses.replace(self, horizon=horizon)

    def __repr__(self) -> str:
        plant = self.plant
        return (
            f"<Problem: {self._kind}, states={len(plant.states)}, inputs={len(plant.inputs)}, "
            f"variables={self._loop.design.size}, horizon={self.horizon}>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, freeze({f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.init})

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

    def _check_timing(self) -> None:
        if not (isinstance(self.horizon, str) and self.horizon == "auto"):
            store(self, horizon=as_count(self.horizon, 'horizon, unless it is "auto",', least=1))
            require_at_most(self._steps, MAX_HORIZON, "horizon")
        elif self.invariance == "none":
            raise ModelError(
                'horizon="auto" needs invariance="return" or "tail": with "none", the horizon is the claim.'
            )
        sampled_at = getattr(self.plant, "dt", None)
        store(self, dt=sampled_at if self.dt is None else self.dt)
        if self.dt is not None:
            store(self, dt=as_number(in_unit(self.dt, "dt", "s"), "dt"))
            if self.dt <= 0:
                raise ModelError(f"dt is {self.dt:g}; the sample time must be positive.")
            if sampled_at is not None and abs(self.dt - sampled_at) > 1e-12 * sampled_at:
                raise ModelError(f"dt is {self.dt:g} but the plant was sampled at {sampled_at:g}.")
        elif not self.plant.discrete:
            raise ModelError("A continuous plant needs dt, the sample time.")
        store(self, input_delay=as_count(self.input_delay, "input_delay, in samples,"))
        states = len(self.plant.states) + self.input_delay * max(len(self.plant.inputs), 1)
        require_at_most(states, MAX_STATES, "The number of states, with those of input_delay,")
        store(self, between_samples=as_flag(self.between_samples, "between_samples"))
        if self.between_samples and (self.plant.discrete or isinstance(self.plant, PiecewiseAffinePlant)):
            raise ModelError(
                "between_samples=True needs a continuous plant: a discrete one has nothing between samples."
            )


def _restored(data: bytes, graph: str) -> Problem:
    return Problem(**thaw(data, graph))


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        hint = " Call it: problem()." if callable(problem) else ""
        raise ModelError(f"Expected a Problem, not a {type(problem).__name__}.{hint}")
