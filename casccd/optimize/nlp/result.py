"""Where one run of either optimiser ended."""

from dataclasses import dataclass
from typing import Any

from casccd.arrays import Array


@dataclass(frozen=True, eq=False)
class NlpResult:
    """`excess` and `multipliers` have one entry for each limit, numbered as in `DesignTerms`.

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
