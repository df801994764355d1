"""A rough linear picture of any loop, around the middle of its sets. Scales and starts are drawn from it."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from casccd.arrays import Array, symbolic
from casccd.loop.closed_loop import Loop
from casccd.loop.evaluator import Evaluator
from casccd.loop.instance import Instance
from casccd.loop.sampling import sample
from casccd.modeling.plants import LinearPlant, NonlinearPlant


@dataclass(frozen=True, eq=False)
class LinearModel:
    """x⁺ ≈ A x + B u + E v. `signals` and `update` are derivatives in (z, w, u), at signal values of `level`."""

    A: Array
    B: Array
    E: Array
    signals: Array
    update: Array
    level: Array


class LinearModels:
    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        plant = loop.plant
        if isinstance(plant, NonlinearPlant):
            motion = plant.f(loop.x, loop.u, loop.v)
            matrices, self._discrete = [ca.jacobian(motion, part) for part in (loop.x, loop.u, loop.v)], plant.discrete
        else:
            mode = plant if isinstance(plant, LinearPlant) else plant.modes[0][1]
            matrices, self._discrete = [mode.A, mode.B, mode.E], mode.discrete
        arguments = ca.vertcat(loop.z, loop.w, loop.u)
        others = [ca.jacobian(loop.signals, arguments), ca.jacobian(symbolic(loop.update), arguments), loop.signals]
        self._evaluate = Evaluator(ca.vertcat(loop.constants, arguments), matrices + others, [5])

    def __call__(self, instance: Instance, u: Array) -> LinearModel:
        x, v, noise = (sum(of.bounds()) / 2 for of in (instance.region, instance.disturbance_set, instance.noise_set))
        point = np.concatenate([instance.constants, x, instance.memory_start, v, noise, u])
        A, B, E, *others = (np.nan_to_num(matrix, posinf=0, neginf=0) for matrix in self._evaluate(point))
        if not self._discrete:
            A, held = sample(A, np.hstack([B, E]), self._loop.dt)
            B, E = np.split(held, [B.shape[1]], axis=1)
        return LinearModel(A, B, E, *others)
