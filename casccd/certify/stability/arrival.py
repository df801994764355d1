"""Whether a loop goes to its operating point. Newton's method can leap to an equilibrium that no run comes near."""

from collections.abc import Sequence

import numpy as np

from casccd.arrays import Array
from casccd.loop.evaluator import Evaluator
from casccd.loop.instance import Instance
from casccd.loop.linearisation import centre
from casccd.loop.operating_point import NoMargins, Tangent, Tangents, first_state, state_sizes
from casccd.runs.cases import Cases
from casccd.runs.runner import Formulas, Runner

_STEPS = 500
# A run has gone to another equilibrium if it ends this many times nearer to it.
_NEARER = 10
# Equilibria that are closer than this share of each state's size are the same.
_SAME = 1e-5


class Arrivals:
    """Runs the loop from the centre of R(0), with disturbances and noise at the centres of their sets."""

    def __init__(self, tangents: Tangents) -> None:
        self._tangents = tangents
        self._formulas = Formulas(tangents.loop)
        loop = tangents.loop
        self._usual = Evaluator(loop.constants, [centre(loop.disturbance_set), centre(loop.noise_set)], vectors=[0, 1])

    def astray(self, instance: Instance, found: Sequence[Tangent]) -> Tangent | None:
        """One of these operating points whose run ends at another equilibrium, if there is one."""
        sizes = state_sizes(instance)
        for tangent, end in zip(found, self._ends(instance, found), strict=True):
            weights = self._tangents.openings[tangent.mode].unknowns(instance.design) / sizes
            missed_by = np.abs((end - tangent.z) * weights).max()
            if not _SAME < missed_by < np.inf:
                continue
            try:
                others = self._tangents(instance, tangent.parameters, start=end)
            except NoMargins:
                continue
            if any(_NEARER * np.abs((end - other.z) * weights).max() < missed_by for other in others):
                return tangent
        return None

    def _ends(self, instance: Instance, found: Sequence[Tangent]) -> Array:
        runs = len(found)
        v, noise = (np.tile(usual, (runs, _STEPS + 1, 1)) for usual in self._usual(instance.constants))
        parameters = np.array([tangent.parameters for tangent in found])
        cases = Cases(parameters, np.tile(first_state(instance), (runs, 1)), v, noise)
        return Runner(self._formulas, instance, accurate=False).run(cases).points[-1, :, self._formulas.z]
