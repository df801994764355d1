"""Where a loop rests, and its matrix there.

The operating point is the equilibrium that Newton's method finds from the centre of R(0). A linear loop needs none.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from casccd.arrays import Array
from casccd.compiled import Compiled
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instance, Undecidable
from casccd.loop.opening import NO_MODE, Opening, openings
from casccd.loop.quadratic import QuadraticPrograms

_NEWTON_STEPS = 50
_HALVINGS = 20
# A sum is zero if it is within this share of its terms.
_ZERO = 1e-9
_ROUNDING = 1e-14
# A slope that changes about as much over the shorter of these shares of a state as over the longer one has a jump.
SHORT, LONG = 1e-8, 1e-5
# Slopes that change by this share of themselves over the shorter one may be singular at the true equilibrium.
_DEGENERATE = 0.1

ON_KINK = "the operating point lies on a kink or a jump of the model"


class NoMargins(Undecidable):
    """The loop has no one matrix at this design. The message is a clause that says why."""


@dataclass(frozen=True, eq=False)
class Tangent:
    """The loop's `matrix` in one `mode`, at the state `z`, for these values of the opening's `constants`."""

    mode: int
    parameters: Array
    constants: Array
    z: Array
    matrix: Array


class Tangents:
    """Makes the tangents of a loop at each design."""

    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        self.openings = openings(loop)
        self.modes = [Rest(opening) for opening in self.openings]
        self._programs = QuadraticPrograms(loop) if loop.law.predictive else None

    def __call__(self, instance: Instance, parameters: Array, start: Array | None = None) -> list[Tangent]:
        """One tangent, or one for each mode that meets at the operating point. Raises `NoMargins`.

        A `start` takes the place of the centre of R(0).
        """
        start = first_state(instance) if start is None else start
        sizes = state_sizes(instance)
        found = []
        for mode, rest in enumerate(self.modes):
            try:
                tangent = self.in_mode(instance, parameters, mode, start)
                rest.require_slopes_hold(tangent, sizes)
                found.append(tangent)
            except NoMargins as error:
                trouble = error
        if not found:
            raise trouble
        distances = [np.abs((tangent.z - start) / sizes).max() for tangent in found]
        nearest = [tangent for tangent, far in zip(found, distances, strict=True) if far <= min(distances) + LONG]
        meeting = [neighbour for tangent in nearest for neighbour in self._neighbours(tangent, sizes)]
        return list({tangent.mode: tangent for tangent in (*meeting, *nearest)}.values())

    def in_mode(self, instance: Instance, parameters: Array, mode: int, start: Array | None = None) -> Tangent:
        """The tangent at this mode's equilibrium, whether or not the mode acts there and the inputs are free."""
        rest = self.modes[mode]
        constants = np.concatenate([instance.design, parameters, instance.gain, self._free_plan(instance)])
        z = first_state(instance) if start is None else start
        if rest.opening.is_local:
            z = rest.equilibrium(z, constants, state_sizes(instance))
        return Tangent(mode, parameters, constants, z, rest.matrix(z, constants))

    def operating_point(self, instance: Instance, tangent: Tangent) -> dict[str, float]:
        """The plant's state at rest, by name. Empty if the slopes are the same everywhere."""
        rest = self.modes[tangent.mode]
        return rest.resting(tangent, state_sizes(instance)) if rest.opening.is_local else {}

    def _neighbours(self, tangent: Tangent, sizes: Array) -> Iterator[Tangent]:
        """The other modes that may act at this equilibrium. Each must rest there too."""
        z, constants = tangent.z, tangent.constants
        for mode, rest in enumerate(self.modes):
            if mode == tangent.mode or rest.obstacle(z, constants, sizes):
                continue
            if not rest.is_at_rest(z, constants, sizes):
                raise NoMargins(ON_KINK)
            yield Tangent(mode, tangent.parameters, constants, z, rest.matrix(z, constants))

    def _free_plan(self, instance: Instance) -> Array:
        if self._programs is None:
            return np.zeros(0)
        program = self._programs(instance.constants)
        return program.affine_plan(np.zeros(len(program.g), dtype=np.int8)).ravel(order="F")


class Rest:
    """Finds the equilibrium of one opening. `sizes` holds a typical size of each entry of z."""

    def __init__(self, opening: Opening) -> None:
        self.opening = opening
        self.entries = Compiled([opening.loop.z, opening.constants], [opening.entries])

    def matrix(self, z: Array, constants: Array) -> Array:
        matrix: Array = self.opening.matrix(self.entries(z, constants)[0])
        if not np.isfinite(matrix).all():
            raise NoMargins("a slope of the loop is NaN or infinite")
        return matrix

    def is_at_rest(self, z: Array, constants: Array, sizes: Array) -> bool:
        unknowns = self.opening.unknowns(constants[: self.opening.loop.design.size])
        drift, slopes = self._drift(z, constants)
        return bool((np.abs(drift) <= _ZERO * np.abs(slopes) @ (np.abs(z) + sizes))[unknowns].all())

    def equilibrium(self, z: Array, constants: Array, sizes: Array) -> Array:
        """By Newton's method from z. A step is halved until the one after it would be shorter."""
        unknowns = self.opening.unknowns(constants[: self.opening.loop.design.size])
        for _ in range(_NEWTON_STEPS):
            inverse = self.inverse(z, constants)
            step = inverse @ np.where(unknowns, self._drift(z, constants)[0], 0.0)
            if self.is_at_rest(z, constants, sizes):
                return z - step
            for share in 0.5 ** np.arange(_HALVINGS):
                following = inverse @ np.where(unknowns, self._drift(z - share * step, constants)[0], 0.0)
                if np.linalg.norm(following / sizes) < np.linalg.norm(step / sizes):
                    z = z - share * step
                    break
            else:
                break
        raise NoMargins("no equilibrium was found from the centre of R(0)")

    def resting(self, tangent: Tangent, sizes: Array) -> dict[str, float]:
        """The plant's state, less any entry that drifts unseen. What is zero but for rounding is zero."""
        loop = self.opening.loop
        rests = self.opening.unknowns(tangent.constants[: loop.design.size])
        rests = (rests | (self._drift(tangent.z, tangent.constants)[0] == 0))[: loop.x.shape[0]]
        z = np.where(np.abs(tangent.z) > _ROUNDING * sizes, tangent.z, 0.0).tolist()
        return {name: z[i] for i, name in enumerate(loop.plant.states) if rests[i] or not rests.any()}

    def inverse(self, z: Array, constants: Array) -> Array:
        """The pseudo-inverse of the drift's slopes in the unknowns, with zeros for the other entries of z."""
        unknowns = self.opening.unknowns(constants[: self.opening.loop.design.size])
        block = np.ix_(unknowns, unknowns)
        slopes = self._drift(z, constants)[1][block]
        if not np.isfinite(slopes).all():
            raise NoMargins("a slope of the loop is NaN or infinite")
        rows = _or_one(np.abs(slopes).max(axis=1, initial=0.0))[:, None]
        columns = _or_one(np.abs(slopes / rows).max(axis=0, initial=0.0))
        inverse = np.zeros((len(z), len(z)))
        inverse[block] = np.linalg.pinv(slopes / rows / columns) / columns[:, None] / rows.T
        return inverse

    def obstacle(self, z: Array, constants: Array, sizes: Array) -> str:
        """Why z is not within the limits and the mode's region, or "" if it is."""
        excess, slopes = self._with_slopes(self._conditions, z, constants)
        # On the border of a mode its neighbours are looked at too. On a limit there is no loop to one side.
        sides = np.array([1.0 if obstacle == NO_MODE else -1.0 for obstacle in self.opening.obstacles])
        broken = np.flatnonzero(~(excess <= sides * _ZERO * (np.abs(slopes) @ (np.abs(z) + sizes))))
        return self.opening.obstacles[broken[0]] if broken.size else ""

    def require_slopes_hold(self, tangent: Tangent, sizes: Array) -> None:
        """The operating point must be within the limits and the mode's region, and no kink, jump or multiple root."""
        if not self.opening.is_local:
            return
        if obstacle := self.obstacle(tangent.z, tangent.constants, sizes):
            raise NoMargins(obstacle)

        def values(z: Array) -> Array:
            return np.append(self.entries(z, tangent.constants)[0], self._drift(z, tangent.constants)[0])

        here = values(tangent.z)
        direction = sizes * np.random.default_rng(0).uniform(0.5, 1.0, len(sizes))
        short, long = (
            np.abs([values(tangent.z + side * direction) - here for side in (share, -share)]).max(axis=0)
            for share in (SHORT, LONG)
        )
        if not (short <= long / 10 + _ZERO * np.abs(here)).all():
            raise NoMargins(ON_KINK)
        if self.opening.is_curved and self._is_degenerate(tangent, SHORT * direction):
            raise NoMargins("the loop's slopes are singular at the operating point, so they do not show it stable")

    def _is_degenerate(self, tangent: Tangent, move: Array) -> bool:
        """Newton's method stops just short of a multiple root, where a pole that is on the circle seems inside it."""
        here, moved = (self._drift(z, tangent.constants)[1] for z in (tangent.z, tangent.z + move))
        change = self.inverse(tangent.z, tangent.constants) @ np.nan_to_num(moved - here)
        return bool(np.abs(np.linalg.eigvals(change)).max() > _DEGENERATE)

    def _drift(self, z: Array, constants: Array) -> tuple[Array, Array]:
        return self._with_slopes(self._drifts, z, constants)

    @cached_property
    def _drifts(self) -> Compiled:
        return self._compiled(self.opening.drift)

    @cached_property
    def _conditions(self) -> Compiled:
        return self._compiled(self.opening.conditions)

    def _compiled(self, column: ca.SX) -> Compiled:
        z = self.opening.loop.z
        return Compiled([z, self.opening.constants], [column, ca.densify(ca.jacobian(column, z).T)])

    @staticmethod
    def _with_slopes(graph: Compiled, z: Array, constants: Array) -> tuple[Array, Array]:
        values, slopes = graph(z, constants)
        return values, slopes.reshape(len(values), len(z))


def first_state(instance: Instance) -> Array:
    """z at the centre of R(0)."""
    return np.append(np.mean(instance.region.bounds(), axis=0), instance.memory_start)


def state_sizes(instance: Instance) -> Array:
    """A typical size of each entry of z."""
    return _or_one(np.append(np.abs(instance.region.bounds()).max(axis=0), np.abs(instance.memory_start)))


def _or_one(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)
