"""Plants: linear, nonlinear and piecewise affine. Each has named signals and outputs y = C x + D u + F v."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import (
    Matrix,
    MatrixLike,
    apparent_shape,
    as_count,
    as_flag,
    as_matrix,
    as_names,
    as_number,
    as_vector,
    is_symbolic,
    read_only,
    sized,
)
from casccd.capacity import MAX_STATES, require_at_most
from casccd.errors import ModelError, count, listing, suggestion
from casccd.magnitudes import in_unit
from casccd.modeling.conversion import converted_set
from casccd.modeling.frozen import FrozenDict, store
from casccd.modeling.traced import trace
from casccd.sets import Box, Polytope

_PREFIX = {"states": "x", "inputs": "u", "disturbances": "v", "outputs": "y"}
# The groups of signals that the dynamics and the outputs are functions of.
_ARGUMENTS = ("states", "inputs", "disturbances")


def unused_name(name: str, taken: Container[str]) -> str:
    """The name, with as many underscores after it as make it differ from those that are taken."""
    while name in taken:
        name += "_"
    return name


@dataclass(frozen=True, eq=False, kw_only=True)
class Plant:
    """The signals of any plant. Each group is a list of names, or a count to get x1, x2, … and the like."""

    states: Any = None
    inputs: Any = None
    disturbances: Any = None
    outputs: Any = None
    C: MatrixLike = None
    D: MatrixLike = None
    F: MatrixLike = None
    units: Mapping[str, str] = FrozenDict()

    def _has(self, group: str) -> str:
        """'the plant has 2 states (x, v)', for messages."""
        names = getattr(self, group)
        phrase = f"the plant has {count(len(names), group[:-1])}"
        return f"{phrase} ({listing(names)})" if names else phrase

    @property
    def _echoes(self) -> tuple[str, ...]:
        """The outputs that are just the state of the same name. Such a name stands for the state."""
        shared = [(row, name) for row, name in enumerate(self.outputs) if name in self.states]
        if not shared or any(map(is_symbolic, (self.C, self.D, self.F))):
            return ()
        rows = np.hstack([self.C, self.D, self.F])
        picks = np.eye(len(self.states), rows.shape[1])
        return tuple(name for row, name in shared if (rows[row] == picks[self.states.index(name)]).all())

    @property
    def _output_labels(self) -> tuple[str, ...]:
        """The outputs' names for a table that lists the states too, where no name may come twice."""
        echoes = self._echoes
        taken = {*self.states, *self.inputs, *self.disturbances, *self.outputs}
        return tuple(unused_name(f"{name}_output", taken) if name in echoes else name for name in self.outputs)

    def _name(self, group: str, size: int | None, source: str) -> None:
        """Store the names of a group of signals. If `size` is given they must be that many, and `source` says why."""
        given = getattr(self, group)
        if given is None or isinstance(given, int | float | np.number):
            number = (size or 0) if given is None else as_count(given, group)
            require_at_most(number, MAX_STATES, f"The number of {group}")
            given = [f"{_PREFIX[group]}{i + 1}" for i in range(number)]
        names = as_names(given, group)
        require_at_most(len(names), MAX_STATES, f"The number of {group}")
        if size is not None and len(names) != size:
            raise ModelError(f"{group} has {count(len(names), 'name')} ({listing(names)}) but {source}.")
        store(self, **{group: names})

    def _fit(self, name: str, matrix: Matrix, rows: str, columns: str) -> None:
        """Store a matrix, or zeros for None. It must fit the groups of signals `rows` and `columns`."""
        shape = len(getattr(self, rows)), len(getattr(self, columns))
        matrix = read_only(np.zeros(shape)) if matrix is None else matrix
        for axis, (noun, group) in enumerate((("row", rows), ("column", columns))):
            if matrix.shape[axis] != shape[axis]:
                raise ModelError(f"{name} has {count(matrix.shape[axis], noun)} but {self._has(group)}.")
        store(self, **{name: matrix})

    def _finish_signals(self) -> None:
        """Fit the outputs to the other signals, and check the names and units of all."""
        self._fit_outputs()
        if not self.states:
            raise ModelError("The plant has no states.")
        names = [*self.states, *self.inputs, *self.disturbances, *self.outputs]
        for name in set(self._echoes):
            names.remove(name)
        if len(set(names)) < len(names):
            repeated = next(name for name in names if names.count(name) > 1)
            raise ModelError(f"Two signals are named {repeated!r}.")
        self._check_units(names)

    def _fit_outputs(self) -> None:
        groups = {"C": "states", "D": "inputs", "F": "disturbances"}
        given = {}
        for name, group in groups.items():
            if getattr(self, name) is not None:
                one_column = len(getattr(self, group)) == 1
                given[name] = as_matrix(getattr(self, name), name, flat="column" if one_column else "row")
        size = next((matrix.shape[0] for matrix in given.values()), 0)
        self._name("outputs", size, f"C, D and F give {count(size, 'output')}")
        # D=0 is how MATLAB and python-control say that there is no such term, whatever its size.
        terms = {name: matrix for name, matrix in given.items() if name == "C" or not _is_lone_zero(matrix)}
        for name, group in groups.items():
            self._fit(name, terms.get(name), "outputs", group)

    def _check_units(self, names: Sequence[str]) -> None:
        if not isinstance(self.units, Mapping) or not all(isinstance(unit, str) for unit in self.units.values()):
            raise ModelError('units must be a dict from signal names to text, such as {"stroke": "m"}.')
        for name in self.units:
            if name not in names:
                raise ModelError(f"units has {name!r}, which is not a signal. {suggestion(name, names)}")
        store(self, units=FrozenDict(self.units))


@dataclass(frozen=True, eq=False)
class LinearPlant(Plant):
    """ẋ = A x + B u + E v + offset, or x⁺ = the same if `discrete`.

    Any entry may depend on design variables and uncertain parameters. The keywords `states`, `inputs`,
    `disturbances` and `outputs` name the signals, `units` maps names to units, and `C`, `D` and `F` define
    outputs y = C x + D u + F v. `dt` is the sample time that a discrete plant was made for.
    """

    A: MatrixLike
    B: MatrixLike = None
    E: MatrixLike = None
    offset: MatrixLike = None
    discrete: bool = False
    _: KW_ONLY
    dt: float | None = None

    def __post_init__(self) -> None:
        require_at_most(max(apparent_shape(self.A), default=0), MAX_STATES, "The number of states")
        A = as_matrix(self.A, "A")
        size = A.shape[0]
        if A.shape[1] != size:
            raise ModelError(f"A must be square, but it is {size} × {A.shape[1]}.")
        self._name("states", size, f"A is {size} × {size}")
        self._fit_inflow("B", "inputs")
        self._fit_inflow("E", "disturbances")
        offset = None if self.offset is None else as_vector(self.offset, "offset")
        store(self, A=A, offset=sized(offset, size, "offset", self._has("states")))
        store(self, discrete=as_flag(self.discrete, "discrete"))
        if self.dt is not None:
            store(self, dt=self._checked_dt())
        self._finish_signals()

    def _fit_inflow(self, name: str, group: str) -> None:
        """Check B or E, and name the group of signals that its columns stand for."""
        size = len(self.states)
        matrix = getattr(self, name)
        columns = 0
        if matrix is not None:
            matrix = as_matrix(matrix, name, flat="row" if size == 1 else "column")
            rows, columns = matrix.shape
            if rows != size:
                raise ModelError(f"{name} has {count(rows, 'row')} but {self._has('states')}.")
        self._name(group, columns, f"{name} has {count(columns, 'column')}")
        self._fit(name, matrix, "states", group)

    def _checked_dt(self) -> float:
        dt = as_number(in_unit(self.dt, "The plant's dt", "s"), "The plant's dt")
        if not self.discrete:
            raise ModelError("Only a discrete plant has its own dt. Add discrete=True, or give dt to the Problem.")
        if dt <= 0:
            raise ModelError(f"The plant's dt is {dt:g}; the sample time must be positive.")
        return dt


@dataclass(frozen=True, eq=False)
class NonlinearPlant(Plant):
    """ẋ = f(x, u, v), or x⁺ = the same if `discrete`.

    `f` is called once, with three CasADi vectors, and returns a list or a vector. `states`, `inputs` and
    `disturbances` give their names or their lengths. Outputs and units are as for a `LinearPlant`.
    """

    f: Callable[[ca.SX, ca.SX, ca.SX], MatrixLike]
    _: KW_ONLY
    discrete: bool = False

    def __post_init__(self) -> None:
        if self.states is None:
            raise ModelError("A NonlinearPlant needs states=: their names, or how many there are.")
        for group in _ARGUMENTS:
            self._name(group, size=None, source="")
        f = trace(self.f, {"x": len(self.states), "u": len(self.inputs), "v": len(self.disturbances)}, "f(x, u, v)")
        if f.result.shape[0] != len(self.states):
            raise ModelError(f"f(x, u, v) returns {count(f.result.shape[0], 'entry')} but {self._has('states')}.")
        store(self, f=f, discrete=as_flag(self.discrete, "discrete"))
        self._finish_signals()


@dataclass(frozen=True, eq=False)
class PiecewiseAffinePlant(Plant):
    """A plant that takes each step in a mode whose region holds x. On a shared boundary, either mode may act.

    Each mode is a pair (region, LinearPlant). A continuous mode is chosen at the sample and held for the step, so the
    model is a discrete map either way. Signal names and units default to those of the first mode.
    """

    modes: Sequence[tuple[Polytope | Box, LinearPlant]]

    def __post_init__(self) -> None:
        modes = tuple(self.modes) if isinstance(self.modes, Iterable) else ()
        if not modes or not all(map(_is_mode, modes)):
            raise ModelError("modes must be a list of pairs (Polytope, LinearPlant).")
        _, first = modes[0]
        for group in _ARGUMENTS:
            size = len(getattr(first, group))
            if getattr(self, group) is None:
                store(self, **{group: getattr(first, group)})
            self._name(group, size, f"mode 0 has {size}")
        for i, (region, plant) in enumerate(modes):
            self._check_mode(i, region, plant)
        known = {*self.states, *self.inputs, *self.disturbances}
        store(self, units=self.units or {name: unit for name, unit in first.units.items() if name in known})
        self._finish_signals()
        converted = [
            (converted_set(region, f"The region of mode {i}", self.states, self.units), plant)
            for i, (region, plant) in enumerate(modes)
        ]
        store(self, modes=tuple(converted))

    @property
    def discrete(self) -> bool:
        return all(plant.discrete for _, plant in self.modes)

    def _check_mode(self, i: int, region: Polytope | Box, plant: LinearPlant) -> None:
        for group in _ARGUMENTS:
            size = len(getattr(plant, group))
            if size != len(getattr(self, group)):
                raise ModelError(f"Mode {i} has {count(size, group[:-1])} but {self._has(group)}.")
        if region.dim != len(self.states):
            raise ModelError(f"The region of mode {i} has {count(region.dim, 'coordinate')} but {self._has('states')}.")
        if plant.outputs:
            raise ModelError(f"Mode {i} has outputs. Give C, D and F to the PiecewiseAffinePlant, for all modes.")


AnyPlant = LinearPlant | NonlinearPlant | PiecewiseAffinePlant


def _is_lone_zero(matrix: Matrix) -> bool:
    return not is_symbolic(matrix) and matrix.shape == (1, 1) and not matrix.any()


def _is_mode(given: object) -> bool:
    if not isinstance(given, Sequence) or len(given) != 2:
        return False
    region, plant = given
    return isinstance(region, Polytope | Box) and isinstance(plant, LinearPlant)
