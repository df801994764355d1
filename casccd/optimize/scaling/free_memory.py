"""The design variables that are entries of a controller's matrices, in q⁺ = A q + B e and u = C q + D e."""

import casadi as ca
import numpy as np

from casccd.arrays import Array, Indices, Mask, symbolic
from casccd.loop.closed_loop import Loop
from casccd.symbolic.tube import Scales


class FreeMemory:
    """`A`, `B` and `C` hold each entry's place in the design, or −1 where the entry is no free variable.

    `states` are those of the controller that have a free entry both in B and in C.
    """

    def __init__(self, loop: Loop, scales: Scales) -> None:
        law = loop.law
        design = loop.design
        self._loop = loop
        is_free = design.lower < design.upper
        free = {symbol.element_hash(): i for i, symbol in enumerate(design.symbols.nonzeros()) if is_free[i]}
        command = ca.SX(loop.u.shape[0], 1) if law.command is None else law.command
        self.A = _places(ca.jacobian(law.update, law.memory), free)
        self.B = _places(ca.jacobian(law.update, law.measured), free)
        self.C = _places(ca.jacobian(command, law.memory), free)
        self.states: list[int] = np.flatnonzero((self.B >= 0).any(axis=1) & (self.C >= 0).any(axis=0)).tolist()

        self.natural_sizes: Array = np.full(design.size, np.inf)
        """The change in an entry of A or B that turns a signal of typical size into a memory of typical size."""
        memory = scales.z[loop.x.shape[0] :][: law.memory.shape[0]]
        for state in self.states:
            measured = scales.signals[[loop.names.index(name) for name in law.sensors.names]]
            for entries, sizes in ((self.A[state], memory), (self.B[state], measured)):
                self.natural_sizes[entries[entries >= 0]] = memory[state] / sizes[entries >= 0]

    @property
    def is_wholly_free(self) -> bool:
        """Whether each entry is a variable of its own that may have either sign, and is used for nothing else."""
        loop = self._loop
        places = np.concatenate([self.A.ravel(), self.B.ravel(), self.C.ravel()])
        if not self.states or places.min() < 0 or len(set(places)) < len(places) or loop.law.anti_windup is not None:
            return False
        elsewhere = ca.vertcat(symbolic(loop.cost.design), loop.constraints.values)
        either_sign = (loop.design.lower < 0) & (loop.design.upper > 0)
        return bool(either_sign[places].all()) and not ca.depends_on(elsewhere, loop.design.symbols[places.tolist(), :])

    def entries_of(self, states: list[int]) -> Mask:
        """The variables in the rows and the columns of these states."""
        mask = np.zeros(self._loop.design.size, dtype=bool)
        for places in (self.A[states], self.A[:, states], self.B[states], self.C[:, states]):
            mask[places[places >= 0]] = True
        return mask


def _places(matrix: ca.SX, free: dict[int, int]) -> Indices:
    found = [free.get(entry.element_hash(), -1) for entry in ca.densify(matrix).nonzeros()]
    return np.array(found, dtype=np.intp).reshape(matrix.shape, order="F")
