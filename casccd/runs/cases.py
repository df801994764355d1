"""A worst case: what the checker hands to the search."""

from dataclasses import dataclass

from casccd.arrays import Array


@dataclass(frozen=True, eq=False)
class WorstCase:
    """Values of the uncertain parameters, and perhaps one trajectory's start and its w = (v, noise) at each step."""

    parameters: Array
    x0: Array | None = None
    w: Array | None = None
