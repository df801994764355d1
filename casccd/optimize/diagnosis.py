"""When no design is found: the least-violation problem, which limits conflict, and what relaxation would do."""

import numpy as np

from casccd.arrays import Array, Mask
from casccd.optimize.incumbent import Candidate, Search
from casccd.optimize.nlp.result import NlpResult
from casccd.optimize.nlp.stages import BIASES
from casccd.results.margin import Margin
from casccd.results.numbers import amount

# A limit is part of the conflict if it carries this share of the least-violation problem's multipliers.
_CONFLICT_SHARE = 0.01
# Limits that are named, and that get a search of their own.
_MOST_NAMED = 4
_RETURN = "the return to R(0)"


def closest_design(search: Search) -> Array | None:
    """Solve the least-violation problem. The design, if it shows that the limits can be met after all."""
    result = _least_violation(search)
    if result is not None and result.excess.max() < 0:
        return result.design
    return None


def diagnose(search: Search) -> str:
    """Say which limits the closest design breaks, by how much, and what relaxing each would achieve."""
    least_violation = _least_violation(search)
    assert search.best is not None
    closest = search.best
    if not 0 < closest.excess.max() < np.inf:
        return f"Closest: {closest.certificate.reason}"

    groups = _groups(search)
    broken = {name: limits for name, limits in groups.items() if closest.excess[limits].max() > 0}
    if least_violation is None:
        blame = (closest.excess > 0).astype(float)
    else:
        blame = least_violation.multipliers * search.scaled.limit_scales
    conflict = _conflict(broken, blame)
    named = conflict[:_MOST_NAMED]

    shortfalls = [_shortfall(search, closest, groups[name]) for name in named]
    sentences = [f"Closest: {'; '.join(shortfalls)}."]
    if len(broken) == 1:
        sentences.append("Relaxing that limit so far would admit this design.")
    elif len(conflict) != 1 and least_violation is not None:
        sentences.append("These limits conflict: relaxing all of them so far would admit this design.")
        sentences += [_relax_alone(search, name, groups[name], least_violation.design) for name in named]
    if _RETURN in conflict:
        sentences.append('A longer horizon, or invariance="tail", asks less than a return at this step.')
    return " ".join(sentences)


def _least_violation(search: Search) -> NlpResult | None:
    """Minimise the largest excess over any limit, and offer the design. None if IPOPT has not run yet."""
    if search.last_tube is None or search.best is None:
        return None
    every_limit = np.ones(len(search.scaled.limit_scales), dtype=bool)
    result = search.descend(search.last_tube, search.best.design, relaxed=every_limit)
    search.offer(result.design)
    return result


def _conflict(broken: dict[str, Mask], blame: Array) -> list[str]:
    """The broken groups that carry a real share of each limit's `blame`, the largest first. If none does, all."""
    total = max(blame.sum(), 1e-300)
    shares = {name: blame[limits].sum() / total for name, limits in broken.items()}
    to_blame = [name for name in broken if shares[name] >= _CONFLICT_SHARE]
    return sorted(to_blame, key=lambda name: -shares[name]) or list(broken)


def _relax_alone(search: Search, name: str, limits: Mask, start: Array) -> str:
    """Say what relaxing one group of limits would take if the others stayed as they are."""
    assert search.last_tube is not None
    closest = search.best
    result = search.descend(search.last_tube, start, biases=BIASES[1:], relaxed=limits)
    candidate = search.offer(result.design)
    search.best = candidate if candidate.met else closest  # The message describes `closest`.
    if candidate.excess[~limits].max() > 0 or not 0 < candidate.excess[limits].max() < np.inf:
        return f"Relaxing {name} alone gave no design."
    margin = _worst_margin(search, candidate, limits)
    value = _shown(margin.value, margin)
    if margin in candidate.certificate.return_margins:
        return f"Relaxing {name} alone would do if {margin.name!r} could end at {value}."
    return f"Relaxing {name} alone would do if it were {value}."


def _groups(search: Search) -> dict[str, Mask]:
    """The limits that a user would move together: both sides of one signal, and all of R(0)."""
    faces = search.loop.faces
    names = [_RETURN if returning else repr(name) for name, returning in zip(faces.names, faces.returning, strict=True)]
    names += [f"the constraint {name!r}" for name in search.loop.constraints.names]
    names += [f"the {least.name}" for least in search.loop.least_margins]
    group_of_limit = np.array([*names, ""])  # The stability row is in no group.
    return {name: group_of_limit == name for name in dict.fromkeys(names)}


def _shortfall(search: Search, candidate: Candidate, limits: Mask) -> str:
    """Say by how much the candidate misses the worst of these limits."""
    margin = _worst_margin(search, candidate, limits)
    value = _shown(margin.value, margin)
    over = _shown(-margin.margin, margin)
    if margin in candidate.certificate.return_margins:
        return f"{margin.name!r} ends at {value} at step {margin.step}, outside R(0) by {over}"
    if margin in candidate.certificate.margins[::-1][: len(search.loop.least_margins)]:
        return f"the {margin.name} is {value} where {_shown(margin.bound, margin)} is asked for, {over} short"
    when = "" if margin.step is None else f" at step {margin.step}"
    return f"{margin.name!r} needs {value}{when} and the limit is {_shown(margin.bound, margin)}, {over} short"


def _worst_margin(search: Search, candidate: Candidate, limits: Mask) -> Margin:
    worst = int(np.argmax(np.where(limits, candidate.excess, -np.inf)))
    return search.scaled.margins(candidate.certificate)[worst]


def _shown(number: float, margin: Margin) -> str:
    return amount(number, margin.unit, 5)
