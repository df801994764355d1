"""Which variables are feedback gains, how large they can usefully be, and how to set them to a wanted gain."""

import casadi as ca
import numpy as np

from casccd.arrays import Array, Mask
from casccd.loop.closed_loop import Loop
from casccd.loop.evaluator import Evaluator
from casccd.loop.instance import Instance
from casccd.optimize.scaling.linear_model import centre_of, finite_part
from casccd.optimize.scaling.typical_sizes import input_range
from casccd.sets import Box, ConvexSet, Polytope, Zonotope
from casccd.sets.programs import smallest_coefficients
from casccd.symbolic.tube import Scales, input_scales

# Implied bounds are loosened by this factor, so that the input limit, and not its shadow, takes the multiplier.
_LOOSENING = 1.05


class Gains:
    """The controller's gain K = ∂u/∂z as an affine function of the design: base + slope @ design.

    K is in scaled units and flattened row by row. If it is not affine, this is its tangent at `instance`.
    """

    def __init__(self, loop: Loop, scales: Scales, instance: Instance) -> None:
        self._loop = loop
        order = loop.z.shape[0]
        inputs = loop.u.shape[0]
        self._to_scaled = (scales.z / input_scales(loop, scales)[:, None]).ravel()
        self._on_plant_state = np.tile(np.arange(order) < loop.x.shape[0], inputs)

        K = ca.SX(inputs, order) if loop.command is None else ca.jacobian(loop.command, loop.z)
        entries = ca.vec(K.T)
        derivative = ca.jacobian(entries, loop.design.symbols)
        # Only a controller that is linear, and not clipped, must keep K x within the input limits.
        self._limited_by_inputs = loop.law.clip is None and not ca.symvar(derivative)

        evaluate = Evaluator(ca.vertcat(loop.constants, loop.z, loop.w), [entries, derivative], [0])
        point = [instance.constants, centre_of(instance.region), instance.memory_start, np.zeros(loop.w.shape[0])]
        gain, slope = evaluate(np.concatenate(point))
        self._slope: Array = finite_part(slope) * self._to_scaled[:, None]
        self._base = finite_part(gain) * self._to_scaled - self._slope @ instance.design

    @property
    def variables(self) -> Mask:
        """The design variables that the gain depends on."""
        return np.count_nonzero(self._slope, axis=0) > 0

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
        # Entries of K that are a multiple of one variable.
        alone = (np.count_nonzero(self._slope, axis=1) == 1) & (np.abs(self._base) < 1e-9) & self._on_plant_state
        if not (self._limited_by_inputs and alone.any() and instances):
            return bounds
        ranges = [input_range(self._loop, instance) for instance in instances]
        widths = np.max([upper - lower for lower, upper in ranges], axis=0)
        chords = np.min([_chords(instance.region) for instance in instances], axis=0)
        chords = np.pad(chords, (0, self._loop.memory.shape[0]))
        with np.errstate(divide="ignore", invalid="ignore"):
            largest = (widths[:, None] / chords).ravel() * self._to_scaled
        entry, variable = np.nonzero(np.where(alone[:, None], self._slope, 0.0))
        np.fmin.at(bounds, variable, _LOOSENING * largest[entry] / np.abs(self._slope[entry, variable]))
        return np.where(bounds > 0, bounds, np.inf)

    def fitted(self, design: Array, wanted: Array, free: Mask) -> Array:
        """The design with its `free` gains moved to give the scaled state feedback `wanted`, as nearly as they can."""
        slope = self._slope[self._on_plant_state]
        free = free & slope.any(axis=0)
        sizes = self.natural_sizes[free]
        missing = wanted.ravel() - self._base[self._on_plant_state] - slope @ design
        columns = slope[:, free] * sizes
        normal_matrix = columns.T @ columns + 1e-10 * np.eye(len(sizes))
        result = design.copy()
        result[free] += sizes * np.linalg.solve(normal_matrix, columns.T @ missing)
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
        ahead = np.where(region.H > 0, room / region.H, np.inf).min(axis=0)
        behind = np.where(region.H < 0, room / -region.H, np.inf).min(axis=0)
    return ahead + behind
