"""The directions that a linear tube follows. One that the cost, the limits and R(0) share is followed once."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from casccd.arrays import Array, Indices, Mask, distinct_rows, simplest, symbolic
from casccd.loop.binding import binding_rows, settled_faces
from casccd.loop.closed_loop import Loop
from casccd.symbolic.tube import Rows, Scales


@dataclass(frozen=True, eq=False)
class Use:
    """Quantities that are each `factor` times the direction `index`."""

    index: Indices
    factor: Array


@dataclass(frozen=True, eq=False)
class Directions:
    """`matrix` has one row over the signals for each direction, in units of its tightest use.

    `node` says at which part of the step each is watched; 0 is the sample.
    """

    matrix: ca.SX
    node: Indices
    cost: Use
    limits: Use
    rows: Rows


def choose_directions(loop: Loop, scales: Scales, steps: int, parts: int) -> Directions:
    """For limits at steps up to `steps`, with each step cut into `parts`."""
    faces = loop.faces
    binding = binding_rows(loop, steps)
    binding[0] &= ~settled_faces(loop)
    watched = np.flatnonzero(binding.any(axis=0))

    cost_rows = symbolic(loop.cost.rows)
    varying = sorted(
        {
            i
            for i, entry in zip(cost_rows.sparsity().row(), cost_rows.nonzeros(), strict=True)
            if not entry.is_constant()
        }
    )
    fixed = [i for i in range(cost_rows.shape[0]) if i not in varying]
    numbers = simplest(cost_rows[fixed, :]) if fixed else np.zeros((0, len(loop.names)))
    basis, index, factor = distinct_rows(np.vstack([faces.H[watched], numbers]))
    index, factor = np.append(index, len(basis) + np.arange(len(varying))), np.append(factor, np.ones(len(varying)))
    size = np.full(len(basis) + len(varying), np.inf)
    np.minimum.at(size, index, np.append(scales.faces[watched], scales.cost_rows[fixed + varying]) / np.abs(factor))
    matrix = ca.diag(1 / size) @ ca.vertcat(symbolic(basis), cost_rows[varying, :]) if len(size) else symbolic(basis)
    factor = factor * size[index]
    of_cost = len(watched) + np.argsort(fixed + varying).astype(np.intp)

    step, column = np.nonzero(binding[:, watched])
    direction, node, origin = index[column], [0] * len(size), list(range(len(size)))
    moving = np.flatnonzero(~faces.returning[watched] & (parts > 1) & _moves(loop)[watched])
    for part in range(1, parts + 1):
        # The end of a step is the next sample, unless the signal jumps there with u or v.
        inside = moving if part < parts else moving[~faces.on_state[watched[moving]]]
        sources, position = np.unique(index[inside], return_inverse=True)
        direction = np.append(direction, np.tile(len(origin) + position, steps))
        step, column = (
            np.append(step, np.repeat(np.arange(steps), len(inside))),
            np.append(column, np.tile(inside, steps)),
        )
        node, origin = node + [part] * len(sources), origin + sources.tolist()
    return Directions(
        matrix[origin, :],
        np.array(node, dtype=np.intp),
        Use(index[of_cost], factor[of_cost]),
        Use(direction, factor[column]),
        Rows(watched[column], step),
    )


def _moves(loop: Loop) -> Mask:
    """The faces on a state or an output. Inputs and their rates stay still within a step."""
    return loop.faces.on_state | loop.faces.on_output
