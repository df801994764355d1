"""The limits that a search need not hold, because a clip or an MPC does."""

import numpy as np

from casccd.arrays import Mask
from casccd.modeling.evaluator import Evaluator
from casccd.modeling.loop import Loop
from casccd.modeling.symbols import typical_values


def enforced_faces(loop: Loop) -> Mask:
    """The faces that the controller's own limits keep, at the ends of the variables' ranges and in between.

    A saturated run lies on such a face, so a row for it, with its margin, would forbid saturation.
    """
    law, faces, first, inputs = loop.law, loop.faces, loop.x.shape[0], loop.u.shape[0]
    limits = (law.predictive.lower, law.predictive.upper) if law.predictive else law.clip
    if limits is None:
        return np.zeros(len(faces), dtype=bool)
    H, numbers = faces.H[:, first : first + inputs], Evaluator(loop.design.symbols, [*limits, faces.bounds], range(3))
    kept = np.count_nonzero(H, axis=1) == np.count_nonzero(faces.H, axis=1)
    for design in (loop.design.lower, loop.design.upper, *(typical_values(loop.design, seed) for seed in range(4))):
        lower, upper, bounds = numbers(design)
        kept &= (H * np.where(H == 0, 0.0, np.where(H > 0, upper, lower))).sum(axis=1) <= bounds
    return kept
