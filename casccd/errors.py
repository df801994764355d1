"""The errors that casccd raises, and the phrases that their messages share."""

import difflib
from collections.abc import Iterable, Sequence


class CasccdError(Exception):
    """Any refusal by casccd. The message names the cause."""


class ModelError(CasccdError, ValueError):
    """A model, a design or an argument that cannot be used as given."""


def listing(names: Sequence[str], most: int = 8) -> str:
    """The names, separated by commas and cut short when there are many."""
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown}, … and {len(names) - most} more"


def count(number: int, noun: str) -> str:
    """'1 state', '4 states', '2 entries'."""
    plural = noun[:-1] + "ies" if noun.endswith("ry") else noun + "s"
    return f"{number:,} {noun if number == 1 else plural}"


def suggestion(name: object, valid: Iterable[str]) -> str:
    """A sentence with the valid name nearest to a wrong one, or else all the valid names."""
    names = list(valid)
    folded = {known.casefold(): known for known in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"The names are: {listing(names)}." if names else "There are none."
