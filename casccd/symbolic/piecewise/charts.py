"""Coordinates in which a point of a set stays in the set when the design moves or stretches it."""

import casadi as ca
import numpy as np

from casccd.arrays import Array, symbolic
from casccd.loop.closed_loop import Loop
from casccd.runs.cases import WorstCase
from casccd.sets import Box, ConvexSet, Ellipsoid, Zonotope


def loop_sets(loop: Loop) -> tuple[ConvexSet, ConvexSet, ConvexSet]:
    """The sets of x(0), of v and of the noise."""
    return loop.region, loop.disturbance_set, loop.noise_set


def chart_of(given: ConvexSet) -> ca.SX:
    """M such that the set's points are M (ξ, 1), for ξ in the unit cube or ball. In a fixed set, ξ is the point."""
    if not given._is_symbolic:
        return ca.horzcat(ca.SX.eye(given.dim), ca.SX(given.dim, 1))
    if isinstance(given, Box):
        lower, upper = symbolic(given.lower), symbolic(given.upper)
        return ca.horzcat(ca.diag(upper - lower), upper + lower) / 2
    assert isinstance(given, Zonotope | Ellipsoid)
    columns = given.generators if isinstance(given, Zonotope) else given._factor
    return ca.horzcat(symbolic(columns), symbolic(given.center))


def inflow_of(case: WorstCase, steps: int) -> Array:
    """A case's w at steps 0 … `steps`. One that is too short goes on with its last."""
    assert case.w is not None
    return case.w[np.minimum(np.arange(steps + 1), len(case.w) - 1)]
