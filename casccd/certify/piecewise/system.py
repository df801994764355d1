"""A switching loop at one design: switches joined by matrices over ζ = (z, w, u, 1)."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from casccd.arrays import Array
from casccd.certify.piecewise.critical_regions import CriticalRegions
from casccd.certify.piecewise.modes import Modes
from casccd.certify.piecewise.switch import Clip, Switch
from casccd.errors import ModelError
from casccd.loop.closed_loop import Loop
from casccd.loop.evaluator import Evaluator
from casccd.loop.instance import Instance, Undecidable
from casccd.modeling.controllers.saturated import require_ordered
from casccd.runs.runner import Formulas, Runner
from casccd.sets import Box, ConvexSet, Ellipsoid, Zonotope


@dataclass(frozen=True, eq=False)
class System:
    """One step of the loop, whose state z is the plant's state x and a memory, under disturbance and noise w.

    The input u is the values of the `laws`, each at its own rows over ζ. The next x is the value of `plant` at
    `drive` ζ, and the next memory is `update` ζ. The signals that limits and costs see are `signals` ζ.
    """

    instance: Instance
    runner: Runner
    """It observes ζ."""
    laws: list[tuple[Switch, Array]]
    plant: Modes
    drive: Array
    update: Array
    signals: Array

    @property
    def states(self) -> int:
        return self.instance.region.dim

    @property
    def order(self) -> int:
        """The length of z."""
        return self.states + len(self.update)

    @property
    def inflows(self) -> tuple[ConvexSet, ConvexSet]:
        """The sets that make up w."""
        return self.instance.disturbance_set, self.instance.noise_set

    @cached_property
    def odd(self) -> bool:
        """Whether the negative of every run is a run too. From a symmetric start, ρ(−l) is then ρ(l)."""
        matrices = [self.drive, self.update, self.signals, *(rows for _, rows in self.laws)]
        pace = self.runner.loop.pace
        return (
            all(switch.odd for switch in (self.plant, *(law for law, _ in self.laws)))
            and not any(matrix[:, -1].any() for matrix in matrices)
            and all(map(is_symmetric, self.inflows))
            and (pace is None or pace.is_symmetric)
        )

    @property
    def switches(self) -> list[tuple[Switch, Array]]:
        """The laws and then the plant, each with its argument as rows over ζ."""
        return [*self.laws, (self.plant, self.drive)]


class Systems:
    """Makes the `System` of each instance."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._formulas = Formulas(loop, observed=ca.vertcat(loop.z, loop.w, loop.u, 1))
        command = loop.x if loop.command is None else loop.command
        expressions = [command, ca.vertcat(loop.x, loop.received, loop.v), loop.update, loop.signals]
        self._matrices = Evaluator(loop.constants, [loop.affine(ca.SX(rows), closed=False) for rows in expressions])
        self._clip = Evaluator(loop.constants, loop.input_limits, vectors=range(2))

    def __call__(self, instance: Instance) -> System:
        loop = self._loop
        modes = self._formulas.modes
        matrices = self._matrices(instance.constants)
        command, drive, update, signals = matrices
        lower, upper = self._clip(instance.constants)
        steps = modes.phased_steps(instance.constants)
        regions = modes.regions(instance, steps)
        numbers = [*matrices, steps, instance.cost_rows, *(f for _, f in regions.faces)]
        if not all(np.isfinite(part).all() for part in numbers) or np.isnan([lower, upper]).any():
            raise Undecidable("At this design, an entry of the plant, the controller or the cost is NaN or infinite.")
        laws: list[tuple[Switch, Array]]
        if loop.law.predictive:
            laws = [(CriticalRegions(self._formulas.quadratic_programs(instance.constants)), command)]
        else:
            try:
                require_ordered(lower, upper, "Saturated", loop.plant.inputs)
            except ModelError as error:
                raise Undecidable(f"At this design the model is undefined. {error}") from None
            laws = [(Clip(low, high), row[None]) for low, high, row in zip(lower, upper, command, strict=True)]
        return System(
            instance=instance,
            runner=Runner(self._formulas, instance, accurate=True),
            laws=laws,
            plant=Modes(steps, regions),
            drive=drive,
            update=update,
            signals=signals,
        )


def is_symmetric(given: ConvexSet) -> bool:
    """Whether the set is known to equal its own negative. A polytope never is."""
    if isinstance(given, Box):
        return bool((given.lower == -given.upper).all())
    return isinstance(given, Zonotope | Ellipsoid) and not given.center.any()
