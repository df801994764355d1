"""The one place where a verdict is given."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from casccd.arrays import Array
from casccd.certify.findings import TAIL, Findings
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instance
from casccd.results.certificate import Certificate, Verdict
from casccd.results.margin import Margin, excess_sentence, margin
from casccd.results.trajectory import Trajectory


def conclude(
    loop: Loop,
    instance: Instance,
    findings: Findings,
    terms: Mapping[str, float],
    counterexample: Trajectory | None = None,
    *,
    doubt: str = "",
    reached: Array | None = None,
    reached_cost: float | None = None,
) -> Certificate:
    """The certificate of these findings.

    A run counts as a counterexample only if its replay broke a limit. `doubt` is added to the reason for "unknown".
    `reached` holds, face by face, the largest value that a trajectory was seen to take.
    """
    faces = loop.faces
    on_faces = [
        margin(
            faces.names[i], faces.sides[i], findings.peaks[i], instance.bounds[i],
            step=None if findings.steps[i] == TAIL else int(findings.steps[i]), unit=faces.units[i],
            reached=np.nan if reached is None else reached[i],
        )
        for i in range(len(faces))
    ]  # fmt: skip
    limits = [room for room, back in zip(on_faces, faces.returning, strict=True) if not back]
    constraints = list(
        map(
            margin,
            loop.constraints.names,
            loop.constraints.sides,
            instance.constraint_values,
            instance.constraint_bounds,
        )
    )
    if counterexample is not None and counterexample.violation is not None:
        at = ", ".join(f"{name} = {value:.8g}" for name, value in counterexample.parameters.items())
        verdict, reason = Verdict.UNSAFE, excess_sentence(counterexample.violation) + (f", with {at}." if at else ".")
    elif objection := _objection(findings, limits, constraints):
        verdict, reason = Verdict.UNKNOWN, f"{objection} {doubt}".rstrip()
    else:
        verdict, reason = Verdict.SAFE, _promise(loop, findings)
    return Certificate(
        verdict=verdict,
        reason=reason,
        cost=float(sum(terms.values())),
        horizon=loop.horizon,
        covers=coverage(loop),
        cost_terms=dict(terms),
        reached_cost=reached_cost,
        margins=(*limits, *constraints),
        return_margins=tuple(room for room, back in zip(on_faces, faces.returning, strict=True) if back),
        returns_at=findings.returns_at,
        proof=findings.proof if verdict is Verdict.SAFE else None,
        counterexample=counterexample if verdict is Verdict.UNSAFE else None,
    )


def undecided(loop: Loop, reason: str) -> Certificate:
    """The certificate of a loop that has no tube."""
    return Certificate(verdict=Verdict.UNKNOWN, reason=reason, cost=np.inf, horizon=loop.horizon, covers=coverage(loop))


def meets(loop: Loop, certificate: Certificate) -> bool:
    """Whether every constraint of the problem is met: safe, and back in R(0) at the horizon where that is asked."""
    returned = certificate.returns_at == certificate.horizon
    return certificate.verdict is Verdict.SAFE and (returned or loop.invariance != "return")


def coverage(loop: Loop) -> Literal["samples", "all instants"]:
    return "all instants" if loop.between_samples else "samples"


def _objection(findings: Findings, limits: list[Margin], constraints: list[Margin]) -> str:
    """Why the findings prove nothing, or "" if they are a proof."""
    for room in limits:
        if room.margin == -np.inf or np.isnan(room.margin):
            return f"The bound on {room.name!r} overflowed or is NaN at step {room.step}."
    over = [room for room in limits if room.margin < 0]
    if over:
        worst = min(over, key=lambda room: room.margin / max(abs(room.bound), 1e-300))
        return f"The bound on {excess_sentence(worst)}, but no trajectory was found that breaks the limit."
    if findings.proof is None:
        return (
            f"The limits hold for {findings.followed:,} steps, but by then the tube has neither returned to R(0) nor "
            "been shown to settle within them."
        )
    for room in constraints:
        if not room.margin >= 0:
            return f"No trajectory breaks a limit, but the design breaks a constraint: {excess_sentence(room, 'is')}."
    return ""


def _promise(loop: Loop, findings: Findings) -> str:
    when = "at every instant" if loop.between_samples else "at every sample"
    if findings.proof == "horizon":
        return f"Every limit holds {when} up to step {loop.horizon:,}. This covers the horizon only, not later times."
    if findings.proof == "return":
        return f"Every limit holds {when}, for all time: the tube returns to R(0) at step {findings.returns_at:,}."
    return f"Every limit holds {when}, for all time: a proved bound holds the tube after step {findings.followed:,}."
