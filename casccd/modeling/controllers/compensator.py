"""A linear controller that declares its own matrices as design variables."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import casadi as ca
import numpy as np

from casccd.arrays import MatrixLike, as_count, read_only
from casccd.capacity import MAX_VARIABLES, require_at_most
from casccd.errors import ModelError
from casccd.modeling.controllers.base import Controller, Law, Wiring, measured_names
from casccd.modeling.controllers.dynamic import DynamicFeedback
from casccd.modeling.controllers.static import OutputFeedback, keep_measures
from casccd.modeling.frozen import store
from casccd.modeling.parameters import Variable
from casccd.modeling.plants import AnyPlant
from casccd.sets import ConvexSet

# The bound on every entry. It is out of the way in any ordinary units: the search sizes the entries by itself.
_BOUND = 1e12


@dataclass(frozen=True, eq=False)
class Compensator(Controller):
    """A `DynamicFeedback` with `order` states, whose matrices the search chooses. Order 0 is a static gain.

    The design holds them as compensator_A, compensator_B, compensator_C and compensator_D.
    """

    order: int
    measures: Sequence[str] | str | None = None
    noise: ConvexSet | None = None
    y_ref: MatrixLike = None
    u_ref: MatrixLike = None
    _matrices: tuple[Variable, ...] = field(default=(), repr=False, kw_only=True)

    def __post_init__(self) -> None:
        store(self, order=as_count(self.order, self._called("order")))
        self._convert(vectors=["y_ref", "u_ref"])
        keep_measures(self, self.measures)

    @property
    def _variables(self) -> tuple[Variable, ...]:
        return self._matrices

    def _prepared(self, plant: AnyPlant) -> Self:
        if not plant.inputs:
            raise ModelError("A Compensator needs a plant with an input.")
        inputs = len(plant.inputs)
        measured = len(measured_names(plant, self.measures))
        order = self.order
        require_at_most((order + inputs) * (order + measured), MAX_VARIABLES, "The number of a Compensator's entries")
        of_memory = {"A": (order, order), "B": (order, measured), "C": (inputs, order)} if order else {}
        shapes = of_memory | {"D": (inputs, measured)}
        matrices = self._matrices
        if [matrix.shape for matrix in matrices] != list(shapes.values()):
            matrices = tuple(_free_matrix(f"compensator_{name}", shape) for name, shape in shapes.items())
        return dataclasses.replace(super()._prepared(plant), _matrices=matrices)

    def _connect(self, wiring: Wiring) -> Law:
        *of_memory, D = (matrix.symbol for matrix in self._matrices)
        sensing = {"measures": self.measures, "noise": self.noise, "y_ref": self.y_ref, "u_ref": self.u_ref}
        if not of_memory:
            return OutputFeedback(D, **sensing)._connect(wiring)
        A, B, C = of_memory
        return DynamicFeedback(A, B, C, D, **sensing)._connect(wiring)


def _free_matrix(name: str, shape: tuple[int, int]) -> Variable:
    bound = np.full(shape, _BOUND)
    return Variable(name, ca.SX.sym(name, *shape), read_only(-bound), read_only(bound), of_controller=True)
