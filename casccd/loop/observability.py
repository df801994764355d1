"""Which states matter to which."""

from casccd.arrays import Mask


def observed(coupled: Mask, seen: Mask) -> Mask:
    """The states that can ever affect those `seen`, where coupled[i, j] says that j acts on i. The others may drift."""
    seen = seen.copy()
    while (more := coupled[seen].any(axis=0) & ~seen).any():
        seen |= more
    return seen
