"""The cost of a tube as a graph."""

from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array
from casccd.loop.cost import CostRows
from casccd.symbolic.graph_tube import Smoother
from casccd.symbolic.tube import Scales

# Added under each root, as a share of the rows' scale, so that a set of no size has a derivative.
NORM_FLOOR = 1e-12


def cost_groups(cost: CostRows, horizon: int) -> list[tuple[slice, Array]]:
    """The rows that share a norm, with that norm's weight at steps 0 … N."""
    state_weights = np.append(np.full(horizon, cost.running), cost.terminal)
    input_weights = np.append(np.full(horizon, cost.control), 0.0)
    groups = [(slice(0, cost.tracked), state_weights), (slice(cost.tracked, cost.rows.shape[0]), input_weights)]
    return [(rows, weights) for rows, weights in groups if rows.stop > rows.start]


def smooth_cost(cost: CostRows, scales: Scales, smoother: Smoother, middle: Any, radius: Any) -> Any:
    """Σ weight · (‖radius‖₂ + ‖middle‖₂), from boxes around `rows` s − `targets`, with one column per step 0 … N.

    `middle` is None for a tube that is centred on its targets.
    """
    total = type(radius)(0)
    lengths = [radius]
    if middle is not None:
        lengths.append(smoother.abs(ca.densify(middle), scales.cost_rows[:, None]))
    for rows, weights in cost_groups(cost, radius.shape[1] - 1):
        floor = (NORM_FLOOR * np.linalg.norm(scales.cost_rows[rows])) ** 2
        for length in lengths:
            total += ca.sqrt(ca.sum1(length[rows, :] ** 2) + floor) @ ca.DM(weights)
    return total
