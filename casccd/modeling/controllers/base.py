"""What a controller sees, and what it gives back."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import casadi as ca
import numpy as np

from casccd.arrays import Matrix, MatrixLike, as_matrix, as_vector, is_symbolic, sized, symbolic
from casccd.errors import ModelError, count, listing, suggestion
from casccd.modeling.frozen import store
from casccd.modeling.parameters import Variable
from casccd.modeling.plants import AnyPlant
from casccd.sets import Box, ConvexSet


def _nothing() -> ca.SX:
    return ca.SX(0, 1)


@dataclass(frozen=True, eq=False)
class Wiring:
    """The plant as a controller sees it: its state x, and its states and outputs by name."""

    plant: AnyPlant
    dt: float
    x: ca.SX
    signals: Mapping[str, ca.SX]


@dataclass(frozen=True, eq=False)
class Riccati:
    """`gain` stands for the discrete LQR gain of the nominal plant. The search and the checker each compute it."""

    gain: ca.SX
    Q: Matrix
    R: Matrix


@dataclass(frozen=True, eq=False)
class Sensors:
    """`reading` = the measured signals + `noise`, with the noise anywhere in `noise_set` at each sample."""

    names: tuple[str, ...]
    reading: ca.SX
    noise: ca.SX = field(default_factory=_nothing)
    noise_set: ConvexSet = field(default_factory=lambda: Box([], []))


@dataclass(frozen=True, eq=False)
class Law:
    """u = clip(`command`), and memory⁺ = `update` + `anti_windup` (u − `command`) from a memory of zero.

    `command` and `update` are expressions in the memory and in `measured`, a symbol that stands for the sensors'
    reading. `command` is None where u comes from an optimisation. `rest` is the input that fills a delay line at the
    start.
    """

    sensors: Sensors
    measured: ca.SX
    command: ca.SX | None
    rest: Matrix
    memory: ca.SX = field(default_factory=_nothing)
    update: ca.SX = field(default_factory=_nothing)
    memory_names: tuple[str, ...] = ()
    clip: tuple[Matrix, Matrix] | None = None
    riccati: Riccati | None = None
    predictive: Any = None
    """An MPC's record of its optimisation."""
    integrals: ca.SX | None = None
    """Of a PID, memory × inputs: 1 where that entry of the memory is that input's integral."""
    anti_windup: ca.SX | None = None
    """Memory × inputs."""

    def next_memory(self, u: ca.SX) -> ca.SX:
        """memory⁺, where `u` is the command after the clip."""
        if self.anti_windup is None:
            return self.update
        return self.update + self.anti_windup @ (u - self.command)


class Controller(ABC):
    @abstractmethod
    def _connect(self, wiring: Wiring) -> Law:
        """The law for this plant, or a ModelError if the two do not fit."""

    @property
    def _variables(self) -> tuple[Variable, ...]:
        """The design variables that it declares by itself, once it is prepared."""
        return ()

    def _prepared(self, plant: AnyPlant) -> Self:
        """The same controller with any Python function traced, so that it pickles, and its noise in bare numbers."""
        noise = getattr(self, "noise", None)
        if not (isinstance(noise, Box) and noise._has_units):
            return self
        sensors = measured_names(plant, getattr(self, "measures", None))
        noise = noise._in_units(self._called("noise"), sensors, plant.units, difference=True)
        return dataclasses.replace(self, noise=noise)  # type: ignore[type-var]

    def _convert(self, *, matrices: Sequence[str] = (), vectors: Sequence[str] = ()) -> None:
        """Store each of these fields as a matrix or a vector, unless it is None."""
        for names, convert in ((matrices, as_matrix), (vectors, as_vector)):
            for name in names:
                given = getattr(self, name)
                if given is not None:
                    store(self, **{name: convert(given, self._called(name))})

    def _called(self, name: str) -> str:
        return f"{type(self).__name__}'s {name}"

    def _vector(self, name: str, size: int, meaning: str) -> ca.SX:
        return symbolic(sized(getattr(self, name), size, self._called(name), meaning))

    def _matrix(self, name: str, rows: tuple[int, str], columns: tuple[int, str]) -> ca.SX:
        """The matrix if it fits. Each of `rows` and `columns` is a size and the reason for it."""
        matrix = getattr(self, name)
        if matrix is None:
            return ca.SX(rows[0], columns[0])
        if 1 in matrix.shape and matrix.shape == (columns[0], rows[0]):
            matrix = matrix.T
        for given, noun, (size, meaning) in zip(matrix.shape, ("row", "column"), (rows, columns), strict=True):
            if given != size:
                raise ModelError(f"{self._called(name)} has {count(given, noun)} but {meaning}.")
        return symbolic(matrix)


def inputs_of(wiring: Wiring) -> tuple[int, str]:
    return len(wiring.plant.inputs), wiring.plant._has("inputs")


def states_of(wiring: Wiring) -> tuple[int, str]:
    return len(wiring.plant.states), wiring.plant._has("states")


def whole_state(wiring: Wiring) -> tuple[Sensors, ca.SX]:
    """Perfect sensors on every state, and the symbol for their reading."""
    return Sensors(wiring.plant.states, wiring.x), ca.SX.sym("measured", wiring.x.shape[0])


def measured_names(plant: AnyPlant, measures: Sequence[str] | str | None) -> tuple[str, ...]:
    """By default the outputs, or the states if the plant has no outputs."""
    if measures is None:
        return plant.outputs or plant.states
    names = tuple(measures) if isinstance(measures, list | tuple) else (measures,)
    known = (*plant.states, *plant.outputs)
    for name in names:
        if name not in known:
            raise ModelError(
                f"The controller measures {name!r}, which is not a state or an output. {suggestion(name, known)}"
            )
    return names


def measure(
    wiring: Wiring, measures: Sequence[str] | str | None, noise: ConvexSet | None
) -> tuple[Sensors, ca.SX, tuple[int, str]]:
    """The sensors, the symbol for their reading, and their number with the reason for it."""
    names = measured_names(wiring.plant, measures)
    meaning = f"the controller measures {count(len(names), 'signal')} ({listing(names)})"
    size = (len(names), meaning)
    reading = ca.vertcat(_nothing(), *(wiring.signals[name] for name in names))
    measured = ca.SX.sym("measured", len(names))
    if noise is None:
        return Sensors(names, reading), measured, size
    if not isinstance(noise, ConvexSet):
        raise ModelError(f"noise must be a set, such as Box.symmetric([0.001]), not {noise!r}.")
    if noise.dim != len(names):
        raise ModelError(f"noise has {count(noise.dim, 'coordinate')} but {meaning}.")
    error = ca.SX.sym("noise", len(names))
    return Sensors(names, reading + error, error, noise), measured, size


def weight_matrix(value: MatrixLike, name: str, size: tuple[int, str]) -> Matrix:
    """A square weight from a matrix, from its diagonal, or from one number."""
    length, meaning = size
    if 1 in value.shape:
        diagonal = sized(as_vector(value, name), length, name, meaning)
        return ca.diag(diagonal) if is_symbolic(diagonal) else np.diag(diagonal)
    if value.shape != (length, length):
        raise ModelError(f"{name} is {value.shape[0]} × {value.shape[1]} but {meaning}.")
    return (value + value.T) / 2
