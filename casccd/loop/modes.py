"""A plant that is affine in each mode: each mode's step, and where it acts. A linear plant is one mode."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import casadi as ca
import numpy as np

from casccd.arrays import Array, Indices, Mask, Matrix, simplest, symbolic
from casccd.errors import ModelError
from casccd.loop.closed_loop import Loop
from casccd.loop.evaluator import Evaluator
from casccd.loop.instance import Instance
from casccd.loop.sampling import sample
from casccd.modeling.plants import AnyPlant, LinearPlant, PiecewiseAffinePlant
from casccd.sets import Box, Polytope
from casccd.sets.programs import unit_rows

# A state this close to a region, relative to its own size and that of R(0), is in it: rounding moves it that far.
SEAM = 1e-9


@dataclass(frozen=True, eq=False)
class Mode:
    """`plant` acts where H x ≤ f. No face is at infinity."""

    H: Array
    f: Matrix
    plant: LinearPlant


def modes_of(plant: AnyPlant) -> list[Mode]:
    if isinstance(plant, LinearPlant):
        return [Mode(np.zeros((0, len(plant.states))), np.zeros(0), plant)]
    assert isinstance(plant, PiecewiseAffinePlant)
    return [Mode(*_finite_faces(region), linear) for region, linear in plant.modes]


class Regions:
    """Where each mode acts at one design: H x ≤ f for each pair in `faces`. `scale` is a typical size of each state."""

    def __init__(self, faces: Sequence[tuple[Array, Array]], names: Sequence[str], scale: Array) -> None:
        self.faces = []
        for H, f in faces:
            limiting = H.any(axis=1) | ~(f >= 0)  # A row of zeros with room to spare holds everywhere.
            self.faces.append((H[limiting], f[limiting]))
        self.scale = scale
        self.scaled_faces = [unit_rows(H * scale, f) for H, f in self.faces]
        """Over x / `scale`, with rows of unit length."""
        self._names = names

    def choose(self, states: Array) -> Indices:
        """For each row, the first mode whose region holds it, or else the nearest."""
        return np.argmin(self._distances(states), axis=0)

    def in_gap(self, states: Array) -> Mask:
        """The rows that are further than a seam from every region."""
        size = np.abs(states / self.scale).max(axis=1)
        return self._distances(states).min(axis=0) > SEAM * (1 + size)

    def require_covered(self, states: Array, step: int | None = None) -> None:
        for state in states[self.in_gap(states)]:
            where = ", ".join(f"{name} = {value:.6g}" for name, value in zip(self._names, state, strict=True))
            when = "" if step is None else f" at step {step}"
            raise ModelError(
                f"The regions of the modes leave a gap: the loop reaches {where}{when}, which is in none of them. "
                "Extend a region or add a mode."
            )

    def _distances(self, states: Array) -> Array:
        return np.array([(states / self.scale @ H.T - f).max(axis=1, initial=0.0) for H, f in self.scaled_faces])


class ModeNumbers:
    """Gives the modes of a loop's plant as numbers, at each instance."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._modes = modes_of(loop.plant)
        plants = [mode.plant for mode in self._modes]
        self._matrices = [Evaluator(loop.constants, [plant.A, plant.B, plant.E, plant.offset]) for plant in plants]
        self._sides = Evaluator(loop.constants, [mode.f for mode in self._modes], range(len(plants)))

    def rates(self, constants: Array) -> Array:
        """Each mode's [A B E offset], on a first axis."""
        return np.array([np.column_stack(evaluate(constants)) for evaluate in self._matrices])

    def steps(self, constants: Array, duration: float) -> Array:
        """Each mode's M with x(duration) = M (x, applied, v, 1), both inputs held. A discrete mode takes its step."""
        matrices = self.rates(constants)
        for mode, matrix in zip(self._modes, matrices, strict=True):
            if not mode.plant.discrete:
                A, held = np.split(matrix, [len(matrix)], axis=1)
                matrix[:] = np.hstack(sample(A, held, duration))
        return matrices

    def phased_steps(self, constants: Array, part: int = 0, parts: int = 1) -> Array:
        """`steps` over one of the equal parts of a step, with `Loop.received` in place of the applied input."""
        return self.through_phases(partial(self.steps, constants), part, parts)

    def through_phases(self, steps_over: Callable[[float], Array], part: int, parts: int) -> Array:
        """`phased_steps`, from what gives the `steps` over any duration."""
        loop = self._loop
        states = loop.x.shape[0]
        if len(loop.line.phases) == 1:
            return steps_over(loop.dt / parts)
        whole: Array = np.eye(states, states + loop.received.shape[0] + loop.v.shape[0] + 1)
        for span in loop.line.spans(part, parts):
            steps = steps_over(span.share * loop.dt)
            whole = steps[..., :states] @ whole
            whole[..., loop.phase_columns(span.phase, whole.shape[2])[states:]] += steps[..., states:]
        return whole

    def regions(self, instance: Instance, steps: Array) -> Regions:
        """`steps` are those of one sample time."""
        sides = self._sides(instance.constants)
        faces = [(mode.H, f) for mode, f in zip(self._modes, sides, strict=True)]
        return Regions(faces, self._loop.plant.states, _state_scale(instance, steps))


def _finite_faces(region: Box | Polytope) -> tuple[Array, Matrix]:
    if isinstance(region, Box):
        H = np.vstack([np.eye(region.dim), -np.eye(region.dim)])
        f = ca.vertcat(symbolic(region.upper), -symbolic(region.lower))
    else:
        H = region.H
        f = symbolic(region.f)
    entries = ca.densify(f).nonzeros()
    kept = [i for i, entry in enumerate(entries) if not (entry.is_constant() and float(entry) == np.inf)]
    return H[kept], simplest(ca.vertcat(ca.SX(0, 1), *(entries[i] for i in kept)), vector=True)


def _state_scale(instance: Instance, steps: Array) -> Array:
    """The size of each state in R(0). One that starts at zero takes the size that the others and v first give it."""
    scale = np.abs(instance.region.bounds()).max(axis=0)
    pushes = np.abs(instance.disturbance_set.bounds()).max(axis=0)
    no_input = np.zeros(steps.shape[2] - len(scale) - len(pushes) - 1)
    for _ in range(np.count_nonzero(scale == 0)):
        moved = np.abs(steps) @ np.concatenate([scale, no_input, pushes, [1.0]])
        scale = np.where(scale > 0, scale, moved.max(axis=0))
    return np.where(scale > 0, scale, 1.0)
