"""Admissible runs that go far along given rows.

Slopes by finite differences give a bang-bang run for each goal, which is the exact worst case of a linear loop. For the
other kinds, random vertices join in, and the best runs climb further.
"""

import itertools
from dataclasses import replace

import numpy as np

from tests.differential.claims import covered, heights
from tests.differential.simulator import Choices

# Steps past the horizon that are searched where the claim is for all time.
BEYOND = {"linear": 30, "uncertain": 24, "nonlinear": 12, "piecewise": 12}
# Pieces of a step in which v is constant, between samples.
SUBSTEPS = {"linear": 5, "uncertain": 3, "nonlinear": 3}
# Each piece is cut again to find the top of a bulge. These are odd, to miss the checker's own grid.
REFINEMENT = {"linear": 41, "uncertain": 31, "nonlinear": 3}
REFINED_STEPS = 6
# The integrator's error while searching.
ROUGH = 1e-3
NUDGE = 1e-3
RANDOM_RUNS = 64
CLIMBERS = 12
ROUNDS = 3
MOVES = 24
# Past this size a run has diverged, and rounding decides where it goes.
DIVERGED = 1e6


class Adversary:
    """Searches runs of `steps` steps. A run is one flat vector of start, parameters, disturbances and noise."""

    def __init__(self, simulator, steps, switching=True):
        loop = self.loop = simulator.loop
        self.simulator = simulator
        self.steps = steps
        self.substeps = SUBSTEPS[loop.kind] if loop.between_samples and switching else 1
        self.rng = np.random.default_rng([loop.seed, 2, steps])
        self.blocks = [(loop.start, 1), (loop.parameters, 1), (loop.disturbance, steps * self.substeps)]
        self.blocks.append((loop.noise, steps))
        self.center = np.concatenate([np.tile(shape.center, count) for shape, count in self.blocks])
        self.widths = [shape.dim for shape, count in self.blocks for _ in range(count)]
        if loop.rates is not None:  # A rate ties the steps together, so that they move as one block.
            self.widths[2 : 2 + steps * self.substeps] = [loop.disturbance.dim * steps * self.substeps]
        self.free = np.flatnonzero(
            np.concatenate([np.full(shape.dim * count, shape.kind != "absent") for shape, count in self.blocks])
        )

    def at_samples(self, rows, steps):
        """z of the worst run for each row at each of these samples."""
        goals = np.array([(step, 0, row) for step in steps for row in range(len(rows))])
        pool = np.vstack([self.bang_bang(rows, goals)[0], self.random_runs()])
        values = heights(self.search(pool), rows)[:, *goals.T]
        best = pool[values.argmax(axis=0)]
        some = self.rng.permutation(len(goals))[:CLIMBERS]
        climbed = self.climb(best[some], rows, goals[some])
        return self.evidence(self.choices(np.unique(np.vstack([best, climbed]), axis=0)))

    def against_limits(self):
        """Batches of z with the worst run for each limit, at any instant at which it must hold."""
        loop, rows = self.loop, self.loop.limit_rows
        mask = covered(loop, rows, self.steps, self.substeps + 1, loop.invariance != "none")
        goals = np.argwhere(mask)
        runs, promised = self.bang_bang(rows, goals)
        order = np.argsort(-promised)
        likely = np.concatenate([order[goals[order, 2] == row][:4] for row in range(len(rows))])
        pool = np.vstack([runs[likely], self.random_runs()])
        values = np.where(mask, heights(self.search(pool), rows), -np.inf)
        run, step, point = np.unravel_index(values.reshape(-1, len(rows)).argmax(axis=0), values.shape[:3])
        climbed = self.climb(pool[run], rows, np.c_[step, point, np.arange(len(rows))])
        choices = self.choices(np.vstack([climbed, runs[likely]]))
        batches = [self.evidence(choices)]
        if loop.between_samples:
            steps = step[step < REFINED_STEPS].max(initial=0) + 1
            fine = np.repeat(choices.disturbances[:, :steps], REFINEMENT[loop.kind], axis=2)
            batches.append(self.evidence(replace(choices, disturbances=fine)))
        return batches

    def bang_bang(self, rows, goals):
        """For each goal (step, point, row), the run that is worst by the slopes, and the value that they promise."""
        best = np.tile(self.center, (len(goals), 1))
        promised = np.full(len(goals), -np.inf)
        for base, held in self.bases():
            z, slopes = self.slopes(base[None])
            gradients = np.nan_to_num(
                np.einsum("dgz,gz->gd", slopes[0][:, goals[:, 0], goals[:, 1]], rows[goals[:, 2]])
            )
            runs = np.where(held, base, self.farthest(gradients))
            values = heights(z[0], rows)[*goals.T] + (gradients * (runs - base)).sum(axis=1)
            best[values > promised] = runs[values > promised]
            promised = np.maximum(promised, values)
        return best, promised

    def bases(self):
        """The middle run at several values of the parameters, and the mask of those."""
        parameters = self.loop.parameters
        held = np.zeros(len(self.center), dtype=bool)
        held[self.loop.start.dim :][: parameters.dim] = True
        corners = [*itertools.product([-1, 1], repeat=parameters.dim), (0,) * parameters.dim]
        for corner in dict.fromkeys(corners):
            base = self.center.copy()
            base[held] += parameters.generators @ np.array(corner)
            yield base, held

    def climb(self, runs, rows, goals):
        """Move each run towards the vertex that its slopes point to, or a random one, whole or block by block."""
        if self.loop.kind == "linear":
            return runs
        each = np.arange(len(runs))
        step, point, row = goals.T
        for _ in range(ROUNDS):
            slopes = self.slopes(runs)[1][each, :, step, point]
            uphill = self.farthest(np.nan_to_num(np.einsum("gdz,gz->gd", slopes, rows[row])))
            targets = np.repeat(uphill[:, None], MOVES, axis=1)
            targets[:, -MOVES // 3 :] = self.farthest(self.rng.normal(size=(MOVES // 3, len(self.center))))
            moved = runs[:, None] + self.shares() * (targets - runs[:, None])
            z = self.search(moved.reshape(-1, len(self.center)))
            values = heights(z, rows).reshape(len(runs), MOVES, *z.shape[1:3], -1)[each, :, step, point, row]
            choice = values.argmax(axis=1)
            runs = moved[each, choice]
            if not choice.any():
                break
        return runs

    def shares(self):
        """How far each move takes each entry. A block moves as one, so it stays in its set."""
        shape = (MOVES, len(self.widths))
        shares = np.minimum(1, self.rng.uniform(0, 2, shape)) * (self.rng.random(shape) < 0.3)
        shares[:5] = np.array([0, 1, 0.5, 0.2, 0.05])[:, None]
        shares[5:9] = 1
        shares[5:9, 1] = [0, 0.03, 0.1, 0.3]
        return np.repeat(shares, self.widths, axis=1)

    def random_runs(self):
        """Vertices. In half of the runs, v and the noise do not change."""
        directions = self.rng.normal(size=(RANDOM_RUNS, len(self.center)))
        for part in self.split(directions):
            part[::2] = part[::2, :1]
        return self.farthest(directions)

    def slopes(self, runs):
        """z of each run, and its slopes by run, entry, step, point and signal."""
        nudges = np.vstack([np.zeros(len(self.center)), NUDGE * np.eye(len(self.center))[self.free]])
        z = self.search((runs[:, None] + nudges).reshape(-1, len(self.center)))
        z = z.reshape(len(runs), len(nudges), *z.shape[1:])
        slopes = np.zeros((len(runs), len(self.center), *z.shape[2:]))
        slopes[:, self.free] = (z[:, 1:] - z[:, :1]) / NUDGE
        return z[:, 0], slopes

    def split(self, runs):
        ends = np.cumsum([shape.dim * count for shape, count in self.blocks])
        parts = zip(np.split(runs, ends[:-1], axis=1), self.blocks, strict=True)
        return [part.reshape(len(runs), count, shape.dim) for part, (shape, count) in parts]

    def farthest(self, directions):
        parts = self.split(directions)
        points = [shape.farthest(part) for part, (shape, _) in zip(parts, self.blocks, strict=True)]
        if self.loop.rates is not None:
            points[2] = self.loop.rates.farthest(self.loop.disturbance, parts[2], self.substeps)
        return np.hstack([point.reshape(len(point), -1) for point in points])

    def choices(self, runs):
        start, parameters, v, noise = self.split(runs)
        return Choices(
            start[:, 0], parameters[:, 0], v.reshape(len(runs), self.steps, self.substeps, v.shape[-1]), noise
        )

    def search(self, runs):
        return without_divergence(self.simulator.run(self.choices(runs), ROUGH))

    def evidence(self, choices):
        return without_divergence(self.simulator.run(choices))


def without_divergence(z):
    z[np.abs(z) > DIVERGED] = np.nan
    return z
