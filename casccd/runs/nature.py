"""The sets that nature picks a run from."""

from dataclasses import dataclass

import numpy as np

from casccd.arrays import Array
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instance
from casccd.loop.pace import Pace
from casccd.runs.cases import Cases
from casccd.sets import Box, ConvexSet


@dataclass(frozen=True, eq=False, kw_only=True)
class Nature:
    """z(0) is a point of `start` followed by `memory`. The disturbance takes `parts` values in each step."""

    parameters: Box
    start: ConvexSet
    memory: Array
    disturbances: ConvexSet
    noise: ConvexSet
    parts: int = 1
    pace: Pace | None = None

    @classmethod
    def of(cls, loop: Loop, instance: Instance, parts: int = 1) -> "Nature":
        """All that the problem allows."""
        return cls(
            parameters=Box(loop.uncertain.lower, loop.uncertain.upper),
            start=instance.region,
            memory=instance.memory_start,
            disturbances=instance.disturbance_set,
            noise=instance.noise_set,
            parts=parts,
            pace=loop.pace,
        )

    def extreme(self, slopes: Cases) -> Cases:
        """For each run, the picks that go furthest along its slopes."""
        start = self.start._support_point(slopes.z0[:, : self.start.dim])
        v = self.disturbances._support_point(slopes.v)
        if self.pace is not None:
            v[..., self.pace.channels] = self.pace.extreme(self.disturbances, slopes.v, self.parts)
        return Cases(
            parameters=self.parameters._support_point(slopes.parameters),
            z0=self.first_states(start),
            v=v,
            noise=self.noise._support_point(slopes.noise),
            parts=self.parts,
        )

    def first_states(self, starts: Array) -> Array:
        """z(0) for each row, a point of `start`."""
        return np.hstack([starts, np.tile(self.memory, (len(starts), 1))])

    def calm(self, steps: int) -> Cases:
        """One run from the middle of every set."""
        first = Cases(
            parameters=_middle(self.parameters)[None],
            z0=self.first_states(_middle(self.start)[None]),
            v=_middle(self.disturbances)[None, None],
            noise=_middle(self.noise)[None, None],
            parts=self.parts,
        )
        return first.over(steps)

    def scattered(self, count: int, steps: int, random: np.random.Generator) -> Cases:
        """Runs from random extreme points. Every other one holds its inflow, which is the worst for a slow loop."""
        lower, upper = self.start.bounds()
        widths = np.where(upper > lower, upper - lower, 1.0)
        slopes = Cases(
            parameters=random.normal(size=(count, self.parameters.dim)),
            z0=random.normal(size=(count, self.start.dim)) / widths,
            v=random.normal(size=(count, steps * self.parts + 1, self.disturbances.dim)),
            noise=random.normal(size=(count, steps + 1, self.noise.dim)),
        )
        slopes.v[1::2] = slopes.v[1::2, :1]
        slopes.noise[1::2] = slopes.noise[1::2, :1]
        return self.extreme(slopes)


def _middle(of: ConvexSet) -> Array:
    """A point well inside the set: the mean of its extreme points along the axes."""
    if isinstance(of, Box):
        return (of.lower + of.upper) / 2
    axes = np.eye(of.dim)
    return of._support_point(np.vstack([axes, -axes])).mean(axis=0)
