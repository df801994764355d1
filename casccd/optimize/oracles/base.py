"""What a search asks about a design before it asks for a proof."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from casccd.arrays import Array
from casccd.runs.cases import WorstCase


class Oracle(ABC):
    """It uses the tubes of its kind's `checker`, and proves nothing."""

    def __init__(self, checker: Any) -> None:
        self.checker = checker
        self.loop = checker.loop

    @abstractmethod
    def measure(self, design: Array, steps: int, cases: Sequence[WorstCase] = ()) -> tuple[float, Array]:
        """The cost, and H s for every face at steps 0 … `steps`: what the baseline takes differences of.

        Kinds that search against worst cases take it over `cases`.
        """

    def worst_cases(self, design: Array, known: Sequence[WorstCase]) -> list[WorstCase] | None:
        """The cases to search against next, or None if `known` misses nothing that matters at this design."""
        return None
