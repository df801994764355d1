"""What each kind of closed loop brings to the checking side, and what all kinds share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from casccd.arrays import Array
from casccd.certify.margins import worst_violation
from casccd.certify.motion import Commander, Stepper
from casccd.compiled import Compiled
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instance, Instances
from casccd.results.certificate import Certificate
from casccd.results.trajectory import Trajectory
from casccd.runs.cases import WorstCase


class Checker(ABC):
    """The checker of one problem with a chosen horizon. A design here is a vector, laid out by `Variables`."""

    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        self.instance = Instances(self.loop)

    @abstractmethod
    def certify(self, design: Array) -> Certificate:
        """The verdict, through `conclude`. May raise `Undecidable`."""

    @abstractmethod
    def support(self, design: Array, directions: Array, steps: int) -> Array:
        """Proved upper bounds on l·s at samples 0 … `steps`, one column for each row l over the loop's signals."""

    @abstractmethod
    def measure(self, design: Array, steps: int, cases: Sequence[WorstCase] = ()) -> tuple[float, Array]:
        """The cost, and H s for every face at steps 0 … `steps`: what the baseline takes differences of.

        It is quick and proves nothing. Kinds that search against worst cases take it over `cases`.
        """

    @abstractmethod
    def stepper(self, instance: Instance) -> Stepper: ...

    def worst_cases(self, design: Array, known: Sequence[WorstCase]) -> list[WorstCase] | None:
        """The cases to search against next, or None if `known` misses nothing that matters at this design."""
        return None

    def commander(self, instance: Instance) -> Commander:
        return lambda z, w: self._command(z, w, instance.constants)[0]

    def replay(
        self, instance: Instance, x0: Array, v: Array, noise: Array | None = None, substeps: int = 1
    ) -> Trajectory:
        """Run the loop from x0. `v` has `substeps` rows per sample, and `noise` one."""
        loop, rows = self.loop, len(v)
        size, inputs, outputs = loop.x.shape[0], loop.u.shape[0], len(loop.plant.outputs)
        samples = -(-rows // substeps)
        noise = np.zeros((samples, loop.noise_set.dim)) if noise is None else noise
        step, command = self.stepper(instance), self.commander(instance)
        signals = np.zeros((rows + 1, len(loop.names)))
        x, memory, duration = np.asarray(x0, dtype=float), instance.memory_start, loop.dt / substeps
        with np.errstate(all="ignore"):
            for k in range(samples):
                z, w = np.append(x, memory), np.append(v[k * substeps], noise[k])
                u = command(z, w)
                applied, following, _ = self._wiring(z, w, u, instance.constants)
                for row in range(k * substeps, min((k + 1) * substeps, rows)):
                    signals[row] = self._wiring(
                        np.append(x, memory), np.append(v[row], noise[k]), u, instance.constants
                    )[2]
                    x = step(x, applied, v[row], duration)
                memory = following
        signals[rows, :size] = x
        return Trajectory(
            time=np.arange(rows + 1, dtype=float) * duration,
            states=signals[:, :size],
            inputs=signals[:-1, size : size + inputs],
            disturbances=v,
            outputs=signals[:-1, size + inputs : size + inputs + outputs],
            noise=noise,
            parameters=loop.uncertain.unpack(instance.parameters),
            substeps=substeps,
            violation=worst_violation(loop, instance.bounds, signals, substeps),
        )

    @cached_property
    def _command(self) -> Compiled:
        loop = self.loop
        return Compiled([loop.z, loop.w, loop.constants], [ca.densify(loop.clipped)])

    @cached_property
    def _wiring(self) -> Compiled:
        loop = self.loop
        results = [ca.densify(expression) for expression in (loop.applied, loop.update, loop.signals)]
        return Compiled([loop.z, loop.w, loop.u, loop.constants], results)
