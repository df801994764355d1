"""Which states can affect, directly or through others, the states that a limit looks at."""

from casccd.arrays import Mask


def observed(coupled: Mask, seen: Mask) -> Mask:
    """The states that can ever affect those `seen`, where coupled[i, j] says that j acts on i. The others may drift."""
    seen = seen.copy()
    while True:
        more = coupled[seen].any(axis=0) & ~seen
        if not more.any():
            return seen
        seen |= more
