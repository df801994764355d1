"""Which variables are feedback gains, how large they can usefully be, and how to set them to a wanted gain."""

import casadi as ca
import numpy as np

from casccd.arrays import Array, Mask
from casccd.loop.closed_loop import Loop
from casccd.loop.evaluator import Evaluator
from casccd.loop.instance import Instance
from casccd.optimize.scaling.typical_sizes import input_range
from casccd.sets import Box, ConvexSet, Polytope, Zonotope
from casccd.sets.programs import smallest_coefficients
from casccd.symbolic.tube import Scales

# Implied bounds are loosened by this factor, so that the input limit, and not its shadow, takes the multiplier.
_LOOSENING = 1.05


class Gains:
    """The controller's gain K = ∂u/∂z, and its derivative in the design, both in scaled units and flattened."""

    def __init__(self, loop: Loop, scales: Scales, instance: Instance) -> None:
        self._loop, self._scales = loop, scales
        size, inputs = loop.x.shape[0], loop.u.shape[0]
        gain = ca.SX(inputs, loop.z.shape[0]) if loop.command is None else ca.jacobian(loop.command, loop.z)
        self._units = (scales.z / scales.signals[size : size + inputs, None]).ravel()
        self._on_plant = np.tile(np.arange(loop.z.shape[0]) < size, inputs)
        flat = ca.vec(gain.T)
        slope = ca.jacobian(flat, loop.design.symbols)
        # Only a controller that is linear, and not clipped, must keep K x within the input limits.
        self._binding = loop.law.clip is None and not ca.symvar(slope)
        evaluate = Evaluator(ca.vertcat(loop.constants, loop.z, loop.w), [flat, slope], [0])
        middle = sum(instance.region.bounds()) / 2
        gain, slope = evaluate(
            np.concatenate([instance.constants, middle, instance.memory_start, np.zeros(loop.w.shape[0])])
        )
        self._slope = np.nan_to_num(slope, posinf=0, neginf=0) * self._units[:, None]
        self._base = np.nan_to_num(gain, posinf=0, neginf=0) * self._units - self._slope @ instance.design

    @property
    def variables(self) -> Mask:
        return self._slope.any(axis=0)

    @property
    def natural_sizes(self) -> Array:
        """For each variable, the change that turns a state of typical size into a full input. Infinite for others."""
        with np.errstate(divide="ignore"):
            return 1 / np.abs(self._slope).max(axis=0, initial=0.0)

    def implied_bounds(self, instances: list[Instance]) -> Array:
        """Bounds on |variable| that hold at all these instances.

        U(0) must be admissible, so |K_ij| · (a chord of R(0) along state j) is at most the width of input i's range.
        """
        bounds = np.full(self._slope.shape[1], np.inf)
        alone = (np.count_nonzero(self._slope, axis=1) == 1) & (np.abs(self._base) < 1e-9) & self._on_plant
        if not (self._binding and alone.any() and instances):
            return bounds
        ranges = [input_range(self._loop, instance) for instance in instances]
        widths = np.max([upper - lower for lower, upper in ranges], axis=0)
        chords = np.min([_chords(instance.region) for instance in instances], axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            largest = (widths[:, None] / np.pad(chords, (0, self._loop.memory.shape[0]))).ravel() * self._units
        entry, variable = np.nonzero(self._slope * alone[:, None])
        np.fmin.at(bounds, variable, _LOOSENING * largest[entry] / np.abs(self._slope[entry, variable]))
        return np.where(bounds > 0, bounds, np.inf)

    def fitted(self, design: Array, wanted: Array, free: Mask) -> Array:
        """The design with its `free` gains moved to give the scaled state feedback `wanted`, as nearly as they can."""
        slope, sizes = self._slope[self._on_plant], self.natural_sizes
        free = free & slope.any(axis=0)
        missing = wanted.ravel() - self._base[self._on_plant] - slope @ design
        columns = slope[:, free] * sizes[free]
        result = design.copy()
        result[free] += sizes[free] * np.linalg.solve(
            columns.T @ columns + 1e-10 * np.eye(free.sum()), columns.T @ missing
        )
        return result


def _chords(region: ConvexSet) -> Array:
    """The length of a chord along each axis."""
    if isinstance(region, Box):
        return region.upper - region.lower
    if isinstance(region, Zonotope):
        reach = np.abs(region.generators).sum(axis=1)
        gauges = [smallest_coefficients(region.generators, axis) if axis.any() else np.inf for axis in np.diag(reach)]
        return 2 * reach / np.array(gauges)
    assert isinstance(region, Polytope)
    room = np.maximum(region.f - region.H @ region._vertices.mean(axis=0), 0)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        ahead, behind = (np.where(side > 0, room / side, np.inf).min(axis=0) for side in (region.H, -region.H))
    return ahead + behind
