"""Delays that are fractional or differ between inputs, and rates of disturbances.

They are drawn from a stream of their own, on top of a finished loop.
"""

from dataclasses import dataclass, replace

import numpy as np

from tests.differential.shapes import Shape

# The chance of each, where the loop can have it.
TIMING = {"fractional delay": 0.6, "delay for each input": 0.7, "disturbance_rate_set": 0.3}
FRACTIONS = (0.25, 0.4, 0.5, 1 / 3, 0.013, 0.97, 0.618)


@dataclass(frozen=True)
class Rates:
    """In one step, each disturbance falls and rises by at most so many of the `rungs` of its range.

    Whole rungs keep every vertex of the set of sequences on a ladder. With `jumps`, the adversary makes a step's whole
    change at the sample, and not a share of it in each substep.
    """

    rungs: int
    fall: np.ndarray
    rise: np.ndarray
    jumps: bool

    def changes(self, box):
        """The least and the greatest change of each disturbance in one step."""
        rung = 2 * np.diag(box.generators) / self.rungs
        return [
            np.where(np.isinf(most), most, rung * np.nan_to_num(most, posinf=0, neginf=0))
            for most in (-self.fall, self.rise)
        ]

    def excess(self, box, v, substeps):
        """How far the changes between the rows of v are outside their share of those."""
        lower, upper = self.changes(box)
        changes = np.diff(v, axis=0)
        return np.maximum(changes - upper / substeps, lower / substeps - changes).max(initial=0)

    def farthest(self, box, directions, substeps):
        """The sequences that go farthest along directions with the axes (run, row, entry), by Viterbi's algorithm."""
        heights = np.linspace(-1, 1, self.rungs * substeps + 1)
        climbs = np.subtract.outer(np.arange(len(heights)), np.arange(len(heights)))[None]
        totals = directions[:, 0, :, None] * heights
        sources = []
        for row in range(1, directions.shape[1]):
            moves = substeps * (row % substeps == 0) if self.jumps else 1
            fall, rise = (
                np.where(np.isinf(most), most, most.clip(0, 99) * moves)[:, None, None]
                for most in (self.fall, self.rise)
            )
            reachable = np.where((climbs <= rise) & (climbs >= -fall), totals[:, :, None], -np.inf)
            sources.append(reachable.argmax(axis=-1))
            totals = reachable.max(axis=-1) + directions[:, row, :, None] * heights
        path = [totals.argmax(axis=-1)]
        for source in reversed(sources):
            path.append(np.take_along_axis(source, path[-1][..., None], axis=-1)[..., 0])
        return box.center + heights[np.stack(path[::-1], axis=1)] * np.diag(box.generators)


def with_timing(loop):
    rng = np.random.default_rng([loop.seed, 7])
    delayed = "input_delay" in loop.features
    possible = {
        "fractional delay": delayed and not loop.plant.discrete,
        "delay for each input": delayed and loop.sizes.inputs > 1,
        "disturbance_rate_set": loop.disturbance.kind != "absent",
    }
    drawn = {feature for feature, chance in TIMING.items() if rng.random() < chance and possible[feature]}
    delay = np.full(loop.sizes.inputs if "delay for each input" in drawn else 1, float(loop.delay))
    if "fractional delay" in drawn:
        delay -= rng.choice(FRACTIONS, len(delay))
    if "delay for each input" in drawn:
        # An output that the controller measures may have a D term, which needs some delay.
        delay[0] = rng.choice([delay[0] + 1, 1] if loop.sizes.outputs else [delay[0] + 1, 1, 0])
    loop = replace(loop, features=loop.features | drawn, delay=delay if len(delay) > 1 else delay.item())
    return with_rates(rng, loop) if "disturbance_rate_set" in drawn else loop


def with_rates(rng, loop):
    """Rates need a box of disturbances."""
    dim = loop.sizes.disturbances
    upper, negated = loop.disturbance.support(np.eye(dim)), loop.disturbance.support(-np.eye(dim))
    box = Shape("Box", (upper - negated) / 2, np.diag(np.maximum(upper + negated, 0) / 2))
    rise = rng.choice([0, 1, 2, np.inf], dim, p=[0.4, 0.35, 0.15, 0.1])
    fall = np.where(rng.random(dim) < 0.7, rise, rng.choice([0, 1, 3, np.inf], dim))
    rates = Rates(int(rng.choice([2, 3, 5, 7])), fall, rise, jumps=bool(rng.random() < 0.5))
    return replace(loop, disturbance=box, rates=rates)
