"""The parts of the problem that need no tube: the design cost, the faces' bounds and the constraints g(p)."""

from functools import cached_property

import casadi as ca

from casccd.arrays import Array, symbolic
from casccd.compiled import Compiled
from casccd.loop.closed_loop import Loop


class DesignTerms:
    """One vector: the design cost, then what each limit adds to its rows.

    Limits are numbered faces first, then constraints, then stability margins, and last the stability row. A face adds
    minus its bound.
    """

    def __init__(self, loop: Loop) -> None:
        excess = loop.constraints.values - loop.constraints.bounds
        excess = ca.vertcat(excess, ca.SX(len(loop.least_margins), 1))
        self._design = loop.design.symbols
        self._terms = ca.densify(ca.vertcat(symbolic(loop.cost.design), -symbolic(loop.faces.bounds), excess, 0))
        self._values = Compiled([self._design], [self._terms])
        jacobian = ca.jacobian(self._terms, self._design)
        self._jacobian = Compiled([self._design], [ca.densify(jacobian.T)])
        self._is_affine = not ca.symvar(jacobian)

    def values(self, design: Array) -> Array:
        return self._values(design)[0]

    def jacobian(self, design: Array) -> Array:
        return self._jacobian(design)[0].reshape(self._terms.shape[0], len(design))

    def hessian(self, design: Array, weights: Array) -> Array | float:
        """The Hessian of weights · terms."""
        if self._is_affine:
            return 0.0
        return self._hessian(design, weights)[0].reshape(len(design), -1)

    @cached_property
    def _hessian(self) -> Compiled:
        weights = ca.SX.sym("weights", self._terms.shape[0])
        hessian, _ = ca.hessian(ca.dot(weights, self._terms), self._design)
        return Compiled([self._design, weights], [ca.densify(hessian)])
