"""A linear loop's matrices over a box of uncertain parameters."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from casccd.arrays import Array, Indices, Matrix, is_symbolic
from casccd.certify.intervals import Intervals
from casccd.certify.linear.system import System
from casccd.certify.uncertain.spread import Spread
from casccd.compiled import Compiled
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instance


class Enclosures:
    """Taylor's theorem for each entry: value and gradient at the centre, and the Hessian bounded over the box."""

    def __init__(self, loop: Loop, matrices: Sequence[Matrix]) -> None:
        self._loop = loop
        theta = loop.uncertain.symbols
        self._places: list[tuple[Indices, Indices]] = []
        entries = [ca.SX(0, 1)]
        for matrix in matrices:
            varies = [ca.depends_on(e, theta) for e in matrix.nonzeros()] if is_symbolic(matrix) else []
            rows, columns = matrix.sparsity().get_triplet() if varies else ([], [])
            self._places.append((np.compress(varies, rows).astype(int), np.compress(varies, columns).astype(int)))
            entries += [matrix.nz[i] for i in np.flatnonzero(varies).tolist()]
        values = ca.vertcat(*entries)
        gradients = ca.densify(ca.jacobian(values, theta))
        self._gradients = Compiled([loop.constants], [gradients])
        self._others = np.r_[: loop.design.size, loop.design.size + loop.uncertain.size : loop.constants.shape[0]]
        others = ca.vertcat(ca.SX(0, 1), *(loop.constants[i] for i in self._others.tolist()))
        # The values themselves are bounded too, so that a pole is noticed even where derivatives simplify it away.
        curvatures = ca.densify(ca.jacobian(ca.vec(gradients), theta))
        self._curvatures = Intervals(ca.vertcat(ca.vec(curvatures), values, 0), theta, others)

    def __call__(self, centre: System, lower: Array, upper: Array) -> System:
        """The system over the box, from the one at its centre. Raises `Undecidable` at a pole."""
        instance: Instance = centre.instance
        radius, size = (upper - lower) / 2, len(lower)
        slopes = self._gradients(instance.constants)[0].reshape(size, -1) * radius[:, None]
        bounds = np.abs(self._curvatures(lower, upper, instance.constants[self._others])).max(axis=0).ravel()
        errors = np.outer(radius, radius).ravel() @ bounds[: size * slopes.size].reshape(size * size, -1) / 2
        matrices, first = [], 0
        for i, (matrix, (rows, columns)) in enumerate(zip(centre.matrices, self._places, strict=True)):
            # A is a Spread even if it is certain, since the tube picks its arithmetic by the type of A.
            if len(rows) or i == 0:
                matrix = Spread(np.concatenate([matrix[None], np.zeros((size, *matrix.shape))]), np.zeros(matrix.shape))
                matrix.terms[1:, rows, columns] = slopes[:, first : first + len(rows)]
                matrix.error[rows, columns] = errors[first : first + len(rows)]
            matrices.append(matrix)
            first += len(rows)
        return System(self._loop, instance, *matrices)
