"""When no design is found: the least-violation problem, which limits conflict, and what relaxation would do."""

import numpy as np

from casccd.arrays import Array, Mask
from casccd.optimize.incumbent import Candidate, Search
from casccd.optimize.nlp.result import NlpResult
from casccd.optimize.nlp.stages import BIASES
from casccd.results.numbers import amount

# A limit is part of the conflict if it carries this share of the least-violation problem's multipliers.
_SHARE = 0.01
# Limits that are named, and that get a search of their own.
_MOST = 4
_RETURN = "the return to R(0)"


def closest_design(search: Search) -> Array | None:
    """Solve the least-violation problem. The design, if it shows that the limits can be met after all."""
    descent = _least_violation(search)
    return descent.design if descent is not None and descent.excess.max() < 0 else None


def diagnose(search: Search) -> str:
    descent = _least_violation(search)
    assert search.best is not None
    closest = search.best
    if not 0 < closest.excess.max() < np.inf:
        return f"Closest: {closest.certificate.reason}"
    groups = _groups(search)
    weight = closest.excess > 0 if descent is None else descent.multipliers * search.scaled.limit_scales
    shares = {name: weight[mask].sum() / max(weight.sum(), 1e-300) for name, mask in groups.items()}
    broken = [name for name, mask in groups.items() if closest.excess[mask].max() > 0]
    conflict = sorted((name for name in broken if shares[name] >= _SHARE), key=lambda name: -shares[name]) or broken
    needs = [_need(search, closest, groups[name]) for name in conflict[:_MOST]]
    sentences = [f"Closest: {'; '.join(needs)}."]
    if len(conflict) == 1:
        sentences.append("Relaxing that limit so far would admit this design." if len(broken) == 1 else "")
    elif descent is not None:
        sentences.append("These limits conflict: relaxing all of them so far would admit this design.")
        sentences += [_alone(search, name, groups[name], descent) for name in conflict[:_MOST]]
    if _RETURN in conflict:
        sentences.append('A longer horizon, or invariance="tail", asks less than a return at this step.')
    return " ".join(filter(None, sentences))


def _least_violation(search: Search) -> NlpResult | None:
    if search.last_tube is None or search.best is None:
        return None
    every = np.ones(len(search.scaled.limit_scales), dtype=bool)
    descent = search.descend(search.last_tube, search.best.design, relaxed=every)
    search.offer(descent.design)
    return descent


def _alone(search: Search, name: str, mask: Mask, closest: NlpResult) -> str:
    """What relaxing one limit would take if the others stayed as they are."""
    assert search.last_tube is not None
    best = search.best
    descent = search.descend(search.last_tube, closest.design, biases=BIASES[1:], relaxed=mask)
    candidate = search.offer(descent.design)
    search.best = candidate if candidate.met else best
    if candidate.excess[~mask].max() > 0 or not 0 < candidate.excess[mask].max() < np.inf:
        return f"Relaxing {name} alone gave no design."
    return f"Relaxing {name} alone would do if {_need(search, candidate, mask, relaxing=True)}."


def _groups(search: Search) -> dict[str, Mask]:
    """The limits that a user would move together: both sides of one signal, and all of R(0)."""
    loop = search.scaled.loop
    names = [_RETURN if back else repr(name) for name, back in zip(loop.faces.names, loop.faces.returning, strict=True)]
    names += [f"the constraint {name!r}" for name in loop.constraints.names]
    return {name: np.append(np.array(names) == name, False) for name in dict.fromkeys(names)}


def _need(search: Search, candidate: Candidate, mask: Mask, *, relaxing: bool = False) -> str:
    worst = int(np.argmax(np.where(mask, candidate.excess, -np.inf)))
    room = search.scaled.margins(candidate.certificate)[worst]
    back = room in candidate.certificate.return_margins
    value, bound, over = (amount(number, room.unit, 5) for number in (room.value, room.bound, -room.margin))
    if relaxing:
        return f"{room.name!r} could end at {value}" if back else f"it were {value}"
    if back:
        return f"{room.name!r} ends at {value} at step {room.step}, outside R(0) by {over}"
    when = "" if room.step is None else f" at step {room.step}"
    return f"{room.name!r} needs {value}{when} and the limit is {bound}, {over} short"
