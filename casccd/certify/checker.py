"""What each kind of closed loop brings to the checking side."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from casccd.arrays import Array, Mask
from casccd.certify.findings import Findings
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instance, Instances
from casccd.runs.cases import Cases
from casccd.runs.runner import Formulas


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """What a checker found at one design. It is no verdict yet: `conclusion.certify` weighs it.

    Attributes
    ----------
    cost_table, attained_cost_table
        The true cost table is at most the first. It is at least the second, where that is known without runs.
    runs
        The worst runs that were found, the most telling first. They are replayed before they count.
    doubt
        Why the bounds are no better, for the reason of an "unknown".
    undefined
        Why the loop may be undefined on a part of its tube, if it may.
    confirm
        Where a replay can err by more than rounding: whether (one run, instant, face) does break that limit.
    unrounded
        Faces whose bounds no rounding can have moved.
    rigorous
        Whether the findings allow for all rounding.
    """

    instance: Instance
    findings: Findings
    cost_table: Array
    runs: Cases
    attained_cost_table: Array | None = None
    doubt: str = ""
    undefined: str = ""
    confirm: Callable[[Cases, int, int], bool] | None = None
    unrounded: Mask | None = None
    rigorous: bool = False


class Checker(ABC):
    """Bounds the tube of one loop. A design here is a vector, laid out by `Variables`."""

    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        self.instance = Instances(loop)

    @cached_property
    def formulas(self) -> Formulas:
        return Formulas(self.loop)

    @abstractmethod
    def examine(self, instance: Instance) -> Evidence:
        """Try for a proof against the instance's bounds, over all uncertain parameters. May raise `Undecidable`."""

    @abstractmethod
    def support(self, design: Array, directions: Array, steps: int) -> Array:
        """Proved upper bounds on l·s at samples 0 … `steps`, one column for each row l over the loop's signals."""
