"""Names that MATLAB and C accept."""

import re
import unicodedata
from collections.abc import Iterable

# MATLAB takes 63 characters, and a name may need a number at its end.
_LONGEST = 56


def identifier(name: str) -> str:
    """ASCII letters, digits and underscores, beginning with a letter. A Greek letter is spelled out."""
    spelled = "".join(_spelled(letter) for letter in unicodedata.normalize("NFKD", name))
    plain = re.sub(r"[^A-Za-z0-9_]+", "_", spelled).strip("_")
    return (plain if plain[:1].isalpha() else f"x{plain}")[:_LONGEST]


def identifiers(names: Iterable[str]) -> list[str]:
    """A different identifier for each name. A name that is one already keeps it."""
    names = list(names)
    taken = {name for name in names if name == identifier(name)}
    found = []
    for name in names:
        candidate, number = identifier(name), 1
        while candidate != name and candidate in taken:
            number += 1
            candidate = f"{identifier(name)}_{number}"
        taken.add(candidate)
        found.append(candidate)
    return found


def _spelled(letter: str) -> str:
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, "")):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].capitalize()
    return "" if unicodedata.combining(letter) else letter
