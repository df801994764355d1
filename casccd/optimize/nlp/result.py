"""What a run of IPOPT or of SLSQP returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from casccd.arrays import Array, Indices


@dataclass(frozen=True, eq=False, kw_only=True)
class NlpResult:
    """Where an optimiser ended. `excess` and `multipliers` have one entry for each limit, numbered as in `DesignTerms`.

    `excess` is the limit's worst row as a share of its scale. A multiplier is the cost saved per unit of the limit.
    `feasible` says that the optimiser's own rows are met, tightening included. `state` lets it resume.
    """

    design: Array
    cost: float
    feasible: bool
    converged: bool
    excess: Array
    multipliers: Array
    state: Any = None


def best_first(costs: Array, excesses: Array) -> Indices:
    """The order of some iterates: the feasible ones by cost, then the others by their worst excess."""
    return np.lexsort((costs, np.maximum(excesses, 0)))


def worst_per_limit(excess: Array, limit_of_row: Indices, limits: int) -> Array:
    """The largest excess among the rows of each limit, or −∞ for a limit that has none."""
    worst = np.full(limits, -np.inf)
    np.maximum.at(worst, limit_of_row, excess)
    return worst
