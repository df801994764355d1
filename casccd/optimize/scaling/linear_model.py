"""A linear model of any loop, around the middle of its sets. The scales and the LQR starts come from it."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from casccd.arrays import Array, Mask, is_symbolic, symbolic
from casccd.loop.closed_loop import Loop
from casccd.loop.evaluator import Evaluator
from casccd.loop.instance import Instance
from casccd.loop.sampling import sample
from casccd.modeling.plants import LinearPlant, NonlinearPlant
from casccd.sets import ConvexSet


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearModel:
    """x⁺ ≈ A x + B u + E v.

    `signal_slopes` and `memory_slopes` are the derivatives of the signals and of the next memory in (z, w, u).
    `signal_values` are the signals at the point of linearisation.
    """

    A: Array
    B: Array
    E: Array
    signal_slopes: Array
    memory_slopes: Array
    signal_values: Array


class Lineariser:
    """Gives a loop's `LinearModel` at any design. A piecewise-affine plant is taken in its first mode."""

    def __init__(self, loop: Loop) -> None:
        self._dt = loop.dt
        plant = loop.plant
        if isinstance(plant, NonlinearPlant):
            motion = plant.f(loop.x, loop.u, loop.v)
            matrices = [ca.jacobian(motion, part) for part in (loop.x, loop.u, loop.v)]
            self._discrete = plant.discrete
        else:
            mode = plant if isinstance(plant, LinearPlant) else plant.modes[0][1]
            matrices = [mode.A, mode.B, mode.E]
            self._discrete = mode.discrete
        self._loop = loop
        self._of_plant = ca.vertcat(ca.SX(0, 1), *(ca.vec(matrix) for matrix in matrices if is_symbolic(matrix)))
        arguments = ca.vertcat(loop.z, loop.w, loop.u)
        matrices.append(ca.jacobian(loop.signals, arguments))
        matrices.append(ca.jacobian(symbolic(loop.update), arguments))
        self._evaluate = Evaluator(ca.vertcat(loop.constants, arguments), [*matrices, loop.signals], [len(matrices)])

    def idle(self, design: Array) -> Mask:
        """The variables that the plant's matrices hold, but have no slope in at this design."""
        loop = self._loop
        symbols = loop.design.symbols
        arguments = ca.vertcat(loop.constants, loop.x, loop.u, loop.v)
        point = np.random.default_rng(0).uniform(0.5, 1.0, arguments.shape[0])
        point[: len(design) + loop.uncertain.size] = np.append(design, loop.uncertain.middle)
        (slopes,) = Evaluator(arguments, [ca.jacobian(self._of_plant, symbols)])(point)
        in_plant = {symbol.element_hash() for symbol in ca.symvar(self._of_plant)}
        return np.isin([symbol.element_hash() for symbol in symbols.nonzeros()], list(in_plant)) & ~slopes.any(axis=0)

    def __call__(self, instance: Instance, u: Array) -> LinearModel:
        """The model at this instance's design, about the input `u`."""
        z = np.concatenate([centre_of(instance.region), instance.memory_start])
        w = np.concatenate([centre_of(instance.disturbance_set), centre_of(instance.noise_set)])
        values = self._evaluate(np.concatenate([instance.constants, z, w, u]))
        A, B, E, signal_slopes, memory_slopes, signal_values = map(finite_part, values)
        if not self._discrete:
            A, held = sample(A, np.hstack([B, E]), self._dt)
            B, E = np.split(held, [B.shape[1]], axis=1)
        return LinearModel(
            A=A, B=B, E=E, signal_slopes=signal_slopes, memory_slopes=memory_slopes, signal_values=signal_values
        )


def centre_of(of: ConvexSet) -> Array:
    """The centre of a set's bounding box."""
    lower, upper = of.bounds()
    return (lower + upper) / 2


def finite_part(values: Array) -> Array:
    """The values, with zero for each that is infinite or undefined."""
    return np.nan_to_num(values, posinf=0, neginf=0)
