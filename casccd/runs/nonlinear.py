"""Where the adversary aims on a nonlinear loop. Its rows are those of `loop.watched`'s table."""

import numpy as np

from casccd.arrays import Array, Indices
from casccd.loop.watched import watched_rows
from casccd.runs.adversary import Adversary
from casccd.runs.nature import Nature
from casccd.runs.runner import Runner

_SCATTERED = 8
# Values that v takes in each step, at the least, where it stands for any signal.
_FEWEST_PARTS = 8


def first_adversary(runner: Runner, steps: int, parts: int | None = None) -> tuple[Adversary, Array]:
    """An adversary that has tried some runs, and how far each state moved in those. It is infinite if it did not."""
    loop = runner.loop
    if parts is None:
        parts = max(runner.substeps, _FEWEST_PARTS) if loop.between_samples else 1
    adversary = Adversary(runner, Nature.of(loop, runner.instance, parts), watched_rows(loop), steps)
    traces = adversary.add(adversary.runs), adversary.add(adversary.scattered(_SCATTERED))
    states = np.vstack([trace.points[..., runner.formulas.x].reshape(-1, loop.x.shape[0]) for trace in traces])
    spread = np.ptp(states[np.isfinite(states).all(axis=1)], axis=0)
    return adversary, np.where(spread > 0, spread, np.inf)


def face_peaks(adversary: Adversary) -> Array:
    """The most that each face took in each step. Those of R(0) count at the samples alone."""
    faces = adversary.runner.loop.faces
    return np.where(faces.returning, adversary.at_samples[:, : len(faces)], adversary.within_steps[:, : len(faces)])


def face_instants(adversary: Adversary, steps: Indices, faces: Indices) -> Indices:
    """The instant of each of these entries of `face_peaks`."""
    returning = adversary.runner.loop.faces.returning[faces]
    return np.where(returning, steps * adversary.parts, adversary.highest_instants(steps, faces))


def cost_aims(adversary: Adversary, most: int) -> tuple[Indices, Indices]:
    """The instants and the rows of the cost table at up to `most` steps. They lie closer where the tube is young."""
    loop = adversary.runner.loop
    steps = np.unique((np.linspace(0, 1, most) ** 1.5 * loop.horizon).round().astype(np.intp))
    rows = np.arange(len(loop.faces), len(adversary.rows))
    return np.repeat(steps * adversary.parts, len(rows)), np.tile(rows, len(steps))
