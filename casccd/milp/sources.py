"""The sets that nature picks from, as variables of a program."""

import numpy as np

from casccd.arrays import Array, Indices
from casccd.milp.program import Program
from casccd.sets import Box, ConvexSet, Ellipsoid, Polytope, Zonotope

# Sides of the polygon around each circle of an ellipsoid. It is 0.12% wider than the circle.
_SIDES = 64


class Source:
    """Copies of one set, each as center + generators ξ with new variables |ξ| ≤ 1 and any further rows on them."""

    def __init__(self, program: Program, of: ConvexSet) -> None:
        self._program = program
        self._set = of
        if isinstance(of, Zonotope | Ellipsoid):
            self._center = of.center
            generators = of.generators if isinstance(of, Zonotope) else of._factor
        else:
            lower, upper = of.bounds()
            self._center = (upper + lower) / 2
            generators = np.diag((upper - lower) / 2)
        self._generators = generators[:, generators.any(axis=0)]
        self._copies: list[Indices] = []

    def draw(self) -> Array:
        """The forms of one more copy."""
        program = self._program
        columns = self._program.variables(self._generators.shape[1])
        self._copies.append(columns)
        forms = np.zeros((self._set.dim, program.width))
        forms[:, 0] = self._center
        forms[:, columns] = self._generators
        if isinstance(self._set, Polytope):
            H, f = self._set._finite
            program.require_within(H, forms, f)
        elif isinstance(self._set, Ellipsoid) and len(columns) > 1:
            self._enclose_ball(columns)
        return forms

    def saving(self, forms: Array) -> Array | float:
        """How far the largest value of each form over the set is below that over the cube |ξ| ≤ 1."""
        if isinstance(self._set, Box | Zonotope) or not (self._copies and self._generators.size):
            return 0.0
        on_copies = forms[:, np.array(self._copies)]
        if isinstance(self._set, Ellipsoid):
            largest = np.linalg.norm(on_copies, axis=-1)
        else:
            inverse = np.divide(1, self._generators, where=self._generators != 0, out=np.zeros_like(self._generators))
            directions = on_copies @ inverse.T
            largest = self._set._support(directions) - directions @ self._center
        return (np.abs(on_copies).sum(axis=-1) - largest).sum(axis=-1)

    def picks(self, point: Array) -> Array:
        """What each copy is at a solution of the program, drawn into the set where a tolerance left it outside."""
        coefficients = np.clip(point[np.array(self._copies) - 1], -1, 1)
        if isinstance(self._set, Ellipsoid):
            coefficients /= np.maximum(np.linalg.norm(coefficients, axis=1, keepdims=True), 1.0)
        values = self._center + coefficients @ self._generators.T
        if isinstance(self._set, Polytope):
            H, f = self._set._finite
            middle = self._set._vertices.mean(axis=0)
            room = f - H @ middle
            solid = room > 1e-9 * np.abs(H) @ np.abs(self._generators).sum(axis=1)
            stretch = ((values - middle) @ H[solid].T / room[solid]).max(axis=1, initial=1.0)
            return middle + (values - middle) / stretch[:, None]
        return np.clip(values, *self._set.bounds()) if isinstance(self._set, Box) else values

    def _enclose_ball(self, columns: Indices) -> None:
        """‖ξ‖₂ ≤ 1 as a chain ‖(lengthᵢ₋₁, ξᵢ)‖₂ ≤ lengthᵢ, with each circle replaced by its tangents."""
        lengths = np.append(columns[0], self._program.variables(len(columns) - 1, lower=0.0))
        angles = np.linspace(0, 2 * np.pi, _SIDES, endpoint=False)
        for i in range(1, len(columns)):
            rows = np.zeros((_SIDES, self._program.width))
            rows[:, lengths[i - 1]] = np.cos(angles)
            rows[:, columns[i]] = np.sin(angles)
            rows[:, lengths[i]] = -1.0
            self._program.require(rows)
