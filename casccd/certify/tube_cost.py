"""The cost of a tube, from its bounding boxes."""

import numpy as np

from casccd.arrays import Array
from casccd.loop.cost import CostRows


def cost_terms(cost: CostRows, design_cost: Array, lower: Array, upper: Array) -> dict[str, float]:
    """The four terms, from bounds on `rows` s − `targets` at steps 0 … N. size = ‖half-widths‖₂ + ‖centre‖₂."""

    def sizes(columns: slice) -> Array:
        low, high = lower[:, columns], upper[:, columns]
        return (np.linalg.norm(high - low, axis=1) + np.linalg.norm(high + low, axis=1)) / 2

    def weighted(weight: float, values: Array) -> float:
        total = weight * float(values.sum()) if weight else 0.0
        return np.inf if np.isnan(total) else total

    with np.errstate(all="ignore"):
        tracked, effort = sizes(slice(cost.tracked)), sizes(slice(cost.tracked, None))
        return {
            "design": weighted(1.0, design_cost),
            "terminal": weighted(cost.terminal, tracked[-1:]),
            "running": weighted(cost.running, tracked[:-1]),
            "control": weighted(cost.control, effort[:-1]),
        }
