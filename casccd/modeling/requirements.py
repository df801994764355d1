"""What an engineer signs beside the limits."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

from casccd.errors import ModelError
from casccd.modeling.plants import Plant


class Requirement:
    """An entry of a problem's `requirements`."""

    def _prepared(self, plant: Plant) -> Self:
        """The same requirement, with bare numbers in place of quantities in the units of the plant's signals."""
        return self


def as_requirements(given: Any) -> tuple[Requirement, ...]:
    """One requirement may stand for a list of one, and None for none."""
    if given is None:
        return ()
    is_list = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    listed = tuple(given) if is_list else (given,)
    for entry in listed:
        if not isinstance(entry, Requirement):
            raise ModelError(
                f"requirements must be a list such as [StabilityMargin(phase=45)]. It has a {type(entry).__name__}."
            )
    return listed
