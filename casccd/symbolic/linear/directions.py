"""The directions that a linear tube follows. One that the cost, the limits and R(0) share is followed once."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from casccd.arrays import Array, Indices, Mask, distinct_rows, simplest, symbolic
from casccd.loop.binding import binding_rows, settled_faces
from casccd.loop.closed_loop import Loop
from casccd.symbolic.tube import Rows, Scales


@dataclass(frozen=True, eq=False)
class Multiples:
    """Quantities that are each `factor` times the direction `index`."""

    index: Indices
    factor: Array

    def __getitem__(self, which: Indices) -> "Multiples":
        return Multiples(self.index[which], self.factor[which])


@dataclass(frozen=True, eq=False, kw_only=True)
class Directions:
    """`matrix` has one row over the signals for each direction, in units of its tightest use.

    `node` says at which part of the step each is watched; 0 is the sample. `cost` gives the cost's rows in terms of
    the directions, and `limits` each of the constraint `rows`.
    """

    matrix: ca.SX
    node: Indices
    cost: Multiples
    limits: Multiples
    rows: Rows


def choose_directions(loop: Loop, scales: Scales, steps: int, parts: int) -> Directions:
    """For limits at steps up to `steps`, with each step cut into `parts`."""
    binding = binding_rows(loop, steps)
    binding[0] &= ~settled_faces(loop)
    faces = np.flatnonzero(binding.any(axis=0))
    matrix, of_faces, of_cost = _shared_directions(loop, scales, faces)
    step, column = np.nonzero(binding[:, faces])
    directions = Directions(
        matrix=matrix,
        node=np.zeros(matrix.shape[0], dtype=np.intp),
        cost=of_cost,
        limits=of_faces[column],
        rows=Rows(faces[column], step),
    )
    if parts == 1:
        return directions

    # Inputs and their rates stay still within a step, and the return to R(0) is at a sample.
    on_state = loop.faces.on_state[faces]
    moving = (on_state | loop.faces.on_output[faces]) & ~loop.faces.returning[faces]
    for node in range(1, parts + 1):
        # The end of a step is the next sample, unless the signal jumps there with u or v.
        watched = np.flatnonzero(moving if node < parts else moving & ~on_state)
        during = np.arange(steps)[:, None] >= loop.faces.first_steps[faces[watched]]
        directions = _with_node(directions, node, faces=faces[watched], at_sample=of_faces[watched], during=during)
    return directions


def _shared_directions(loop: Loop, scales: Scales, faces: Indices) -> tuple[ca.SX, Multiples, Multiples]:
    """The distinct directions among these faces and the cost's rows; and the faces and the rows in terms of them.

    A row of the cost that depends on the design has a direction of its own.
    """
    cost_rows = symbolic(loop.cost.rows)
    varying = _rows_with_symbols(cost_rows)
    fixed = [row for row in range(cost_rows.shape[0]) if row not in varying]
    fixed_rows = simplest(cost_rows[fixed, :]) if fixed else np.zeros((0, len(loop.names)))
    basis, index, factor = distinct_rows(np.vstack([loop.faces.H[faces], fixed_rows]))
    index = np.append(index, len(basis) + np.arange(len(varying)))
    factor = np.append(factor, np.ones(len(varying)))

    sizes = np.append(scales.faces[faces], scales.cost_rows[fixed + varying])
    unit = np.full(len(basis) + len(varying), np.inf)
    np.minimum.at(unit, index, sizes / np.abs(factor))
    matrix = symbolic(basis)
    if len(unit):
        matrix = ca.diag(1 / unit) @ ca.vertcat(matrix, cost_rows[varying, :])

    multiples = Multiples(index, factor * unit[index])
    cost_order = np.argsort(fixed + varying).astype(np.intp)
    return matrix, multiples[np.arange(len(faces))], multiples[len(faces) + cost_order]


def _rows_with_symbols(matrix: ca.SX) -> list[int]:
    entries = zip(matrix.sparsity().row(), matrix.nonzeros(), strict=True)
    return sorted({row for row, entry in entries if not entry.is_constant()})


def _with_node(directions: Directions, node: int, *, faces: Indices, at_sample: Multiples, during: Mask) -> Directions:
    """Watch these faces at one more node of the steps `during`, along copies of their directions `at_sample`."""
    count = directions.matrix.shape[0]
    copied, position = np.unique(at_sample.index, return_inverse=True)
    step, column = np.nonzero(during)
    index = np.append(directions.limits.index, count + position[column])
    factor = np.append(directions.limits.factor, at_sample.factor[column])
    added_rows = Rows(faces[column], step)
    return Directions(
        matrix=directions.matrix[[*range(count), *copied.tolist()], :],
        node=np.append(directions.node, np.full(len(copied), node)),
        cost=directions.cost,
        limits=Multiples(index, factor),
        rows=directions.rows.followed_by(added_rows),
    )
