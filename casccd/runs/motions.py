"""How a plant moves over one part of a step, for a batch of runs.

Each run gives a row of arguments (x, applied input, v, uncertain parameters, 1).
"""

from functools import cached_property
from typing import Protocol

import casadi as ca
import numpy as np
from scipy.linalg import expm

from casccd.arrays import Array
from casccd.compiled import Batched
from casccd.loop.modes import Regions
from casccd.runs.roundoff import Roundoff

_TOLERANCE = 1e-12
# An integrator that needs more steps than this for one sample has met a stiff plant, or a solution that escapes.
_MOST_STEPS = 2000


class Motion(Protocol):
    def __call__(self, arguments: Array) -> Array:
        """The next state of each run."""

    def pull(self, arguments: Array, adjoints: Array) -> Array:
        """The derivative of adjoint · next state in each run's arguments."""


class Formula:
    """An expression in a row of `arguments` and in the `shared` symbols, for many rows at once."""

    def __init__(self, expression: ca.SX, arguments: ca.SX, shared: ca.SX) -> None:
        self._expression = expression
        self._arguments = arguments
        self._shared = shared
        self.values = Batched([arguments, shared], expression)

    @cached_property
    def pulls(self) -> Batched:
        """(arguments, adjoints, shared) ↦ the derivative of adjoint · expression in the arguments."""
        adjoint = ca.SX.sym("adjoint", self._expression.shape[0])
        gradient = ca.gradient(ca.dot(adjoint, self._expression), self._arguments)
        return Batched([self._arguments, adjoint, self._shared], gradient)

    @cached_property
    def slopes(self) -> Batched:
        """(arguments, shared) ↦ the Jacobian, row by row."""
        return Batched([self._arguments, self._shared], ca.jacobian(self._expression, self._arguments).T)

    @cached_property
    def roundoff(self) -> Roundoff:
        """(arguments, adjoints, shared) ↦ what the rounding error of adjoint · expression is relative to."""
        return Roundoff(self._expression, self._arguments, self._shared)


class FormulaMotion:
    """A `Motion` that is written out: a discrete plant's step, or Runge-Kutta steps."""

    def __init__(self, step: Formula, shared: Array) -> None:
        self._step = step
        self._shared = shared

    def __call__(self, arguments: Array) -> Array:
        return self._step.values(arguments, self._shared)

    def pull(self, arguments: Array, adjoints: Array) -> Array:
        return self._step.pulls(arguments, adjoints, self._shared)


class AffineMotion:
    """An exact `Motion` by matrices over the arguments: one for all runs, one for each, or one for each of `regions`.

    Uncertain parameters act through the matrices, so their pull is zero, unless `slopes` gives the derivatives of each
    matrix in them, with the axes (matrix, parameter, row, column).
    """

    def __init__(self, matrices: Array, regions: Regions | None = None, slopes: Array | None = None) -> None:
        self._slopes = slopes
        self._matrices = matrices
        self._regions = regions

    def __call__(self, arguments: Array) -> Array:
        if not np.isfinite(arguments).all():
            # A state that has overflowed spoils only the states that it acts on.
            matrices = self._of_each(arguments)
            return np.where(matrices != 0, matrices * arguments[:, None], 0.0).sum(axis=2)
        if len(self._matrices) == 1:
            return arguments @ self._matrices[0].T
        return np.einsum("rij,rj->ri", self._of_each(arguments), arguments)

    def pull(self, arguments: Array, adjoints: Array) -> Array:
        if len(self._matrices) == 1:
            pulls = adjoints @ self._matrices[0]
        else:
            pulls = np.einsum("ri,rij->rj", adjoints, self._of_each(arguments))
        if self._slopes is not None:
            moved = (self._slopes @ arguments[:, None, :, None])[..., 0]
            pulls[:, -1 - moved.shape[1] : -1] = (moved @ adjoints[..., None])[..., 0]
        return pulls

    def _of_each(self, arguments: Array) -> Array:
        if self._regions is None:
            return self._matrices
        states = arguments[:, : self._matrices.shape[1]]
        return self._matrices[self._regions.choose(states)]


class AdaptiveMotion:
    """A `Motion` by an integrator with error control. A solution that ceases to exist is NaN from then on.

    `widths` is the size of each state that errors are measured against, where the state itself is smaller.
    """

    def __init__(self, rates: Formula, shared: Array, duration: float, widths: Array) -> None:
        self._rates = rates
        self._shared = shared
        self._duration = duration
        self._widths = widths

    def __call__(self, arguments: Array) -> Array:
        size = len(self._widths)
        rates = self._rates.values(arguments, self._shared)
        scales = np.abs(arguments[:, :size]) + np.abs(rates) * self._duration + self._widths
        alive = np.isfinite(scales).all(axis=1)
        ends = np.full(scales.shape, np.nan)
        if alive.any():
            ends[alive] = self._integrate(arguments[alive], scales[alive])
        return ends

    def pull(self, arguments: Array, adjoints: Array) -> Array:
        """Of the plant's tangent at the start, which is rough but never unstable.

        A state that has decayed below what the integrator resolves is noise, and gets no pull.
        """
        runs, width = arguments.shape
        size = len(self._widths)
        tangents = np.zeros((runs, width, width))
        tangents[:, :size] = self._rates.slopes(arguments, self._shared).reshape(runs, size, width)
        steps = expm(np.nan_to_num(self._duration * tangents, posinf=0.0, neginf=0.0))
        pulls = np.einsum("ri,rij->rj", adjoints, steps[:, :size])
        pulls[:, :size][np.abs(arguments[:, :size]) < 10 * _TOLERANCE * self._widths] = 0.0
        return pulls

    def _integrate(self, arguments: Array, scales: Array) -> Array:
        """All the runs as one system. If that fails they are halved, so that one run cannot take the others along."""
        from scipy.integrate import DOP853, Radau

        size = len(self._widths)
        moving = arguments.copy()

        def rates(_: float, states: Array) -> Array:
            moving[:, :size] = states.reshape(-1, size)
            return self._rates.values(moving, self._shared).ravel()

        least = 1e-6 * scales.max() or 1.0
        floor = _TOLERANCE * np.where(scales > 0, scales, least).ravel()
        start = arguments[:, :size].ravel()
        for method in (DOP853, Radau):
            solver = method(rates, 0.0, start, self._duration, rtol=_TOLERANCE, atol=floor, first_step=self._duration)
            for _ in range(_MOST_STEPS):
                if solver.status == "running":
                    solver.step()
                else:
                    break
            if solver.status == "finished":
                return solver.y.reshape(-1, size)
            if solver.status == "failed":
                break
        if len(arguments) == 1:
            return np.full((1, size), np.nan)
        halves = zip(np.array_split(arguments, 2), np.array_split(scales, 2), strict=True)
        return np.vstack([self._integrate(*half) for half in halves])
