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


class Enclosures:
    """Taylor's theorem for each entry m of the matrices, about the centre c of a box with half-widths r:

    |m(θ) − m(c) − ∇m(c)·(θ − c)| ≤ ½ Σᵢⱼ rᵢ rⱼ max |∂ᵢ∂ⱼ m|,   with the maximum bounded over the box by intervals.
    """

    def __init__(self, loop: Loop, matrices: Sequence[Matrix]) -> None:
        self._loop = loop
        theta = loop.uncertain.symbols
        self._places = [_uncertain_places(matrix, theta) for matrix in matrices]
        entries = [
            matrix[row, column]
            for matrix, (rows, columns) in zip(matrices, self._places, strict=True)
            for row, column in zip(rows.tolist(), columns.tolist(), strict=True)
        ]
        values = ca.vertcat(ca.SX(0, 1), *entries)
        gradients = ca.densify(ca.jacobian(values, theta))
        self._gradients = Compiled([loop.constants], [gradients])
        curvatures = ca.densify(ca.jacobian(ca.vec(gradients), theta))
        # The values themselves are bounded too, so that a pole is noticed even where derivatives simplify it away.
        bounded = ca.vertcat(ca.vec(curvatures), values, 0)
        self._curvatures = Intervals(bounded, theta, ca.vertcat(loop.design.symbols, loop.gain))

    def __call__(self, centre: System, lower: Array, upper: Array) -> System:
        """The system over the box, from the one at its centre. Raises `Undecidable` at a pole."""
        instance = centre.instance
        matrices = self.spreads(centre.matrices, instance.constants, instance.certain, lower=lower, upper=upper)
        return System(self._loop, instance, *matrices)

    def spreads(
        self, at_centre: Sequence[Array], constants: Array, certain: Array, *, lower: Array, upper: Array
    ) -> list[Matrix]:
        """The matrices over the box, from their values and the loop's `constants` at its centre."""
        size = len(lower)
        radius = (upper - lower) / 2
        slopes = self._gradients(constants)[0].reshape(size, -1) * radius[:, None]
        bounds = np.abs(self._curvatures(lower, upper, certain)).max(axis=0).ravel()
        curvatures = bounds[: size * slopes.size].reshape(size * size, -1)
        errors = np.outer(radius, radius).ravel() @ curvatures / 2
        matrices: list[Matrix] = []
        first = 0
        for matrix, (rows, columns) in zip(at_centre, self._places, strict=True):
            entries = slice(first, first + len(rows))
            first = entries.stop
            # A, which comes first, is a Spread even if it is certain: the tube picks its arithmetic by the type of A.
            if len(rows) or not matrices:
                spread = Spread.constant(matrix, size)
                spread.terms[1:, rows, columns] = slopes[:, entries]
                spread.error[rows, columns] = errors[entries]
                matrices.append(spread)
            else:
                matrices.append(matrix)
        return matrices


def _uncertain_places(matrix: Matrix, theta: ca.SX) -> tuple[Indices, Indices]:
    """The rows and the columns of the entries that depend on `theta`."""
    if not is_symbolic(matrix):
        return np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp)
    varies = np.array([ca.depends_on(entry, theta) for entry in matrix.nonzeros()], dtype=bool)
    rows, columns = (np.array(axis, dtype=np.intp) for axis in matrix.sparsity().get_triplet())
    return rows[varies], columns[varies]
