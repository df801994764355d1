"""Whether one description of the interface keeps the promises of another.

A description maps each entry to a list of words. The entry's first word names the rule in `RULES` that it may grow by.
"""

import inspect
from collections.abc import Mapping


def broken(released, current):
    """One line for each released entry that `current` has lost or changed."""
    return [
        f"{entry}: was {words}, is {current.get(entry, 'gone')}"
        for entry, words in released.items()
        if entry not in current or not RULES[entry.split()[0]](words, current[entry])
    ]


def signature(function):
    """The parameters as Python writes them, without annotations. A `*` always stands before the keyword-only ones."""
    parameters = inspect.signature(function).parameters.values()
    positional = [_parameter(p) for p in parameters if p.kind < p.KEYWORD_ONLY]
    keywords = [_parameter(p) for p in parameters if p.kind >= p.KEYWORD_ONLY]
    unnamed = sum(p.kind == p.POSITIONAL_ONLY for p in parameters)
    if unnamed:
        positional.insert(unnamed, "/")
    return [*positional, "*", *keywords] if keywords else positional


def _parameter(parameter):
    default = dict(parameter.default) if isinstance(parameter.default, Mapping) else parameter.default
    return str(parameter.replace(annotation=parameter.empty, default=default))


def _takes_the_same_calls(old, new):
    old_positional, old_keywords = _split(old)
    new_positional, new_keywords = _split(new)
    added = [word for word in new if word not in old]
    return (
        new_positional[: len(old_positional)] == old_positional
        and _keeps_in_order(old_keywords, new_keywords)
        and all("=" in word or word.startswith("*") for word in added)
    )


def _split(words):
    star = words.index("*") if "*" in words else len(words)
    return words[:star], words[star + 1 :]


def _keeps_in_order(old, new):
    return [word for word in new if word in old] == old


RULES = {
    "call": _takes_the_same_calls,
    "fields": _keeps_in_order,
    "names": lambda old, new: set(old) <= set(new),
    "value": lambda old, new: old == new,
}
