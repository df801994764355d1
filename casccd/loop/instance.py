"""A closed loop's numbers at one design."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.linalg import solve_discrete_are

from casccd.arrays import Array
from casccd.errors import ModelError
from casccd.loop.closed_loop import Loop
from casccd.loop.evaluator import Evaluator
from casccd.loop.sampling import sample
from casccd.loop.validation import require_weights
from casccd.modeling.plants import LinearPlant
from casccd.sets import ConvexSet


class Undecidable(ModelError):
    """The loop has no tube at this design. `verify` answers "unknown" with this reason."""


@dataclass(frozen=True, eq=False)
class Instance:
    """`constants` holds the values of `Loop.constants`; the other fields are those of the loop, evaluated there."""

    design: Array
    parameters: Array
    constants: Array
    region: ConvexSet
    disturbance_set: ConvexSet
    noise_set: ConvexSet
    cost_rows: Array
    memory_start: Array
    bounds: Array
    cost_targets: Array
    design_cost: Array
    constraint_values: Array
    constraint_bounds: Array

    @property
    def gain(self) -> Array:
        """The values of `Loop.gain`."""
        return self.constants[len(self.design) + len(self.parameters) :]

    @property
    def certain(self) -> Array:
        """The constants that are the same for all values of the uncertain parameters: the design, then the gain."""
        return np.append(self.design, self.gain)


class Instances:
    """Makes the `Instance` of each design."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._nominal = loop.uncertain.middle
        matrices = {
            "region": loop.region,
            "disturbance_set": loop.disturbance_set,
            "noise_set": loop.noise_set,
            "cost_rows": loop.cost.rows,
        }
        vectors = {
            "memory_start": loop.memory_start,
            "bounds": loop.faces.bounds,
            "cost_targets": loop.cost.targets,
            "design_cost": loop.cost.design,
            "constraint_values": loop.constraints.values,
            "constraint_bounds": loop.constraints.bounds,
        }
        fields = matrices | vectors
        self._names = list(fields)
        self._fields = Evaluator(loop.constants, list(fields.values()), vectors=range(len(matrices), len(fields)))
        riccati = loop.law.riccati
        if riccati is not None:
            assert isinstance(loop.plant, LinearPlant)
            symbols = ca.vertcat(loop.design.symbols, loop.uncertain.symbols)
            self._lqr = Evaluator(symbols, [loop.plant.A, loop.plant.B, riccati.Q, riccati.R])

    def __call__(self, design: Array, parameters: Array | None = None) -> Instance:
        """Uncertain parameters take the middle of their range unless given."""
        parameters = self._nominal if parameters is None else parameters
        try:
            constants = np.concatenate([design, parameters, self._gain(design)])
            fields = dict(zip(self._names, self._fields(constants), strict=True))
        except ModelError as error:
            raise Undecidable(f"At this design the model is undefined. {error}") from None
        return Instance(design=design, parameters=parameters, constants=constants, **fields)

    def _gain(self, design: Array) -> Array:
        """K = −(R + Bᵀ P B)⁻¹ Bᵀ P A, column by column, with P from the discrete Riccati equation."""
        if self._loop.law.riccati is None:
            return np.zeros(0)
        A, B, Q, R = self._lqr(np.append(design, self._nominal))
        require_weights(Q, R, "LQR")
        if not self._loop.plant.discrete:
            A, B = sample(A, B, self._loop.dt)
        try:
            P = solve_discrete_are(A, B, Q, R)
            return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A).ravel(order="F")
        except (np.linalg.LinAlgError, ValueError):
            raise ModelError("LQR's Riccati equation has no stabilising solution.") from None
