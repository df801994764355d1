"""The parts of the problem that need no tube: the design cost, the faces' bounds and the constraints g(p)."""

from functools import cached_property

import casadi as ca
import numpy as np

from casccd.arrays import Array, symbolic
from casccd.compiled import Compiled
from casccd.loop.closed_loop import Loop
from casccd.optimize.scaling.variables import Space
from casccd.symbolic.graph_tube import QuadraticModel, Smoother
from casccd.symbolic.kinks import with_abs

# Designs over which the size of a kink's argument is measured.
_PROBES = 8


class DesignTerms:
    """One vector: the design cost, then what each limit adds to its rows.

    Limits are numbered faces first, then constraints, then stability margins, and last the stability row. A face adds
    minus its bound. With a `bias`, each kink is smoothed over that share of its argument's size, as a tube's are.
    """

    def __init__(self, loop: Loop, space: Space) -> None:
        excess = loop.constraints.values - loop.constraints.bounds
        excess = ca.vertcat(excess, ca.SX(len(loop.least_margins), 1))
        self._design = loop.design.symbols
        self._bias = ca.SX.sym("bias")
        self._terms = ca.densify(ca.vertcat(symbolic(loop.cost.design), -symbolic(loop.faces.bounds), excess, 0))
        self._sizes = self._sizes_of_kinks(space)
        smoother = Smoother(self._bias)
        smooth = self._smoothed(smoother)
        terms = ca.if_else(self._bias > 0, smooth, self._terms) if smoother.kinks else self._terms
        jacobian = ca.jacobian(terms, self._design)
        arguments = [self._design, self._bias]
        self._values = Compiled(arguments, [ca.densify(terms)])
        self._jacobian = Compiled(arguments, [ca.densify(jacobian.T)])
        self._kinks = Compiled(arguments, [ca.vertcat(ca.SX(0, 1), *smoother.kinks)])
        self._is_affine = not ca.symvar(jacobian)

    def values(self, design: Array, bias: float = 0.0) -> Array:
        return self._values(design, bias)[0]

    def jacobian(self, design: Array, bias: float = 0.0) -> Array:
        return self._jacobian(design, bias)[0].reshape(self._terms.shape[0], len(design))

    def kinks(self, design: Array, bias: float) -> tuple[Array, Array]:
        """Like `SmoothTube.kinks`."""
        return self._kinks(design, bias)[0], bias * self._sizes

    def hessian(self, design: Array, bias: float, weights: Array, w: Array, d: Array) -> Array | float:
        """The Hessian of weights · terms, with the slope w and the curvature d at each kink."""
        if self._is_affine:
            return 0.0
        y, epsilon = self.kinks(design, bias)
        return self._hessian(design, weights, y, np.hypot(y, epsilon), w, d)[0].reshape(len(design), -1)

    @cached_property
    def _hessian(self) -> Compiled:
        model = QuadraticModel(self._bias)
        weights = ca.SX.sym("weights", self._terms.shape[0])
        hessian, _ = ca.hessian(ca.dot(weights, self._smoothed(model)), self._design)
        return Compiled([self._design, weights, *model.symbols], [ca.densify(hessian)])

    def _smoothed(self, smoother: Smoother) -> ca.SX:
        if not self._sizes.size:
            return self._terms
        sizes = iter(self._sizes)
        return with_abs(self._terms, lambda y: smoother.abs(y, next(sizes)))

    def _sizes_of_kinks(self, space: Space) -> Array:
        arguments: list[ca.SX] = []

        def note(y: ca.SX) -> ca.SX:
            arguments.append(y)
            return ca.fabs(y)

        with_abs(self._terms, note)
        if not arguments:
            return np.zeros(0)
        evaluate = Compiled([self._design], [ca.vertcat(*arguments)])
        generator = np.random.default_rng(0)
        values = np.array([evaluate(space.random(generator))[0].copy() for _ in range(_PROBES)])
        spread = np.nan_to_num(values, posinf=0.0, neginf=0.0).std(axis=0)
        return np.where(spread > 0, spread, 1e-12)
