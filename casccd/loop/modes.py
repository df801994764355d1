"""The modes of a plant, each with the faces of its region. A linear plant is one mode that holds everywhere."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from casccd.arrays import Array, Matrix, simplest, symbolic
from casccd.modeling.plants import AnyPlant, LinearPlant, PiecewiseAffinePlant
from casccd.sets import Box, Polytope


@dataclass(frozen=True, eq=False)
class Mode:
    """Where H x ≤ f, ẋ = A x + B u + E v + offset, or x⁺ = the same if `discrete`. No face is at infinity."""

    H: Array
    f: Matrix
    A: Matrix
    B: Matrix
    E: Matrix
    offset: Matrix
    discrete: bool


def modes_of(plant: AnyPlant) -> list[Mode]:
    if isinstance(plant, LinearPlant):
        return [_mode(Box.symmetric(np.full(len(plant.states), np.inf)), plant)]
    assert isinstance(plant, PiecewiseAffinePlant)
    return [_mode(region, linear) for region, linear in plant.modes]


def _mode(region: Box | Polytope, plant: LinearPlant) -> Mode:
    if isinstance(region, Box):
        H, f = (
            np.vstack([np.eye(region.dim), -np.eye(region.dim)]),
            ca.vertcat(symbolic(region.upper), -symbolic(region.lower)),
        )
    else:
        H, f = region.H, symbolic(region.f)
    entries = ca.densify(f).nonzeros()
    kept = [i for i, entry in enumerate(entries) if not (entry.is_constant() and float(entry) == np.inf)]
    sides = simplest(ca.vertcat(ca.SX(0, 1), *(entries[i] for i in kept)), vector=True)
    return Mode(H[kept], sides, plant.A, plant.B, plant.E, plant.offset, plant.discrete)
