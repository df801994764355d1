"""The one place where a verdict is given.

"unsafe" takes a run that breaks a limit when it is replayed. "safe" takes a proof that no replayed run contradicts,
with more room at every limit than rounding is estimated to take. All else is "unknown".
"""

import dataclasses
from typing import Literal

import numpy as np

from casccd.arrays import Array
from casccd.certify.audit import Audit
from casccd.certify.checker import Checker, Evidence
from casccd.certify.cost import cost_bound, total_cost
from casccd.certify.edge_mode import edge_mode
from casccd.certify.findings import TAIL, Findings
from casccd.certify.stability.margins import Report, margins_of
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instance, Undecidable
from casccd.loop.kind import Kind
from casccd.loop.validation import require_fixed_directions
from casccd.results.certificate import Certificate, Verdict
from casccd.results.margin import Margin, excess_sentence, margin
from casccd.results.numbers import amount
from casccd.results.trajectory import Trajectory


@np.errstate(all="ignore")
def certify(checker: Checker, design: Array) -> Certificate:
    """The checker's evidence on this design, weighed."""
    loop = checker.loop
    require_fixed_directions(loop, design)
    try:
        instance = checker.instance(design)
        audit = Audit(checker.formulas, checker.examine(instance))
        if _proves_limits(loop, audit.evidence) and audit.rounded_away[loop.faces.returning].any():
            audit = Audit(checker.formulas, _with_clear_return(checker, instance, audit.rounded_away))
        return _certificate(loop, audit, margins_of(checker).report(design) if loop.least_margins else Report())
    except Undecidable as reason:
        return Certificate(
            verdict=Verdict.UNKNOWN, reason=str(reason), cost=np.inf, horizon=loop.horizon, covers=_coverage(loop)
        )


def meets(loop: Loop, certificate: Certificate) -> bool:
    """Whether every constraint of the problem is met: safe, and back in R(0) at the horizon where that is asked."""
    returned = certificate.returns_at == certificate.horizon
    return certificate.verdict is Verdict.SAFE and (returned or loop.invariance != "return")


def _proves_limits(loop: Loop, evidence: Evidence) -> bool:
    return evidence.findings.proof is not None and evidence.findings.keeps_limits(loop, evidence.instance.bounds)


def _with_clear_return(checker: Checker, instance: Instance, errors: Array) -> Evidence:
    """A return that rounding could undo proves nothing. A later, deeper one may, or a bound on the tail."""
    doubtful = checker.loop.faces.returning & (errors > 0)
    deeper = np.where(doubtful, np.nextafter(instance.bounds - 2 * errors, -np.inf), instance.bounds)
    evidence = checker.examine(dataclasses.replace(instance, bounds=deeper))
    doubt = f"Its return to R(0) is closer than rounding errors allow. {evidence.doubt}".rstrip()
    return dataclasses.replace(evidence, instance=instance, doubt=doubt)


def _certificate(loop: Loop, audit: Audit, stability: Report) -> Certificate:
    evidence = audit.evidence
    findings = evidence.findings
    instance = evidence.instance
    exact = loop.kind is Kind.LINEAR
    margins = _face_margins(loop, audit, with_reached=not exact)
    limits = [room for room, back in zip(margins, loop.faces.returning, strict=True) if not back]
    constraints = _constraint_margins(loop, instance)

    counterexample = audit.counterexample()
    if counterexample is not None:
        verdict = Verdict.UNSAFE
        reason = _breach_sentence(counterexample)
    elif objection := _objection(loop, audit, limits) or _broken_constraint(constraints) or stability.objection:
        verdict = Verdict.UNKNOWN
        reason = objection
    else:
        verdict = Verdict.SAFE
        reason = _promise(loop, evidence) + stability.promise

    inner = audit.cost_table
    if evidence.attained_cost_table is not None:
        inner = np.fmax(inner, evidence.attained_cost_table)
    inner = np.fmin(inner, evidence.cost_table)
    terms = cost_bound(loop.cost, instance.design_cost, outer=evidence.cost_table, inner=inner)
    return Certificate(
        verdict=verdict,
        reason=reason,
        cost=float(sum(terms.values())),
        horizon=loop.horizon,
        covers=_coverage(loop),
        cost_terms=terms,
        reached_cost=None if exact else total_cost(loop.cost, instance.design_cost, inner),
        margins=(*limits, *constraints, *stability.limits),
        return_margins=tuple(margins[len(limits) :]),
        returns_at=findings.returns_at,
        proof=findings.proof if verdict is Verdict.SAFE else None,
        counterexample=counterexample,
        rigorous=evidence.rigorous,
        stability=stability.found,
    )


def _face_margins(loop: Loop, audit: Audit, *, with_reached: bool) -> list[Margin]:
    """A run can pass a sound bound only by its own error, so `reached` stops at the bound."""
    faces = loop.faces
    findings = audit.evidence.findings
    reached = np.minimum(audit.reached, findings.peaks) if with_reached else np.full(len(faces), np.nan)
    return [
        margin(
            faces.names[i],
            faces.sides[i],
            findings.peaks[i],
            audit.evidence.instance.bounds[i],
            step=None if findings.steps[i] == TAIL else int(findings.steps[i]),
            unit=faces.units[i],
            reached=reached[i],
        )
        for i in range(len(faces))
    ]


def _constraint_margins(loop: Loop, instance: Instance) -> list[Margin]:
    constraints = loop.constraints
    rows = constraints.names, constraints.sides, instance.constraint_values, instance.constraint_bounds
    return [margin(name, side, value, bound) for name, side, value, bound in zip(*rows, strict=True)]


def _objection(loop: Loop, audit: Audit, limits: list[Margin]) -> str:
    """Why the evidence does not prove that the limits hold, or "" if it does."""
    evidence = audit.evidence
    if gap := _gap_in_proof(loop, evidence.findings, limits, explained=bool(evidence.doubt)):
        is_unsettled = evidence.findings.proof is None and evidence.findings.followed > loop.horizon
        mode = edge_mode(loop, evidence) if is_unsettled else ""
        return " ".join(filter(None, (gap, audit.doubt, evidence.doubt, mode)))
    if evidence.undefined:
        return evidence.undefined
    if contradiction := audit.contradiction():
        return f"{contradiction} That is a bug in casccd, and nothing is proved: please report it, with the model."
    for face in np.flatnonzero(audit.rounded_away):
        error = amount(audit.rounded_away[face], loop.faces.units[face], 2)
        place = "R(0)" if loop.faces.returning[face] else "its limit"
        advice = "rigorous=True" if loop.kind is Kind.LINEAR and not loop.between_samples else "better scaled states"
        return (
            f"Rounding errors may move the bound on {loop.faces.names[face]!r} by about {error}, which is more than "
            f"its room to {place}. Leave that much room, or try {advice}."
        )
    return ""


def _gap_in_proof(loop: Loop, findings: Findings, limits: list[Margin], *, explained: bool) -> str:
    over = [room for room in limits if room.margin < 0]
    if over:
        worst = min(over, key=lambda room: room.margin / max(abs(room.bound), 1e-300))
        when = f"after step {findings.followed:,}" if worst.step is None else f"at step {worst.step:,}"
        if worst.margin > -np.inf:
            gap = f"The bound on {excess_sentence(worst)}, but no trajectory was shown to break the limit."
        elif explained:
            gap = f"No bound on {worst.name!r} was found {when}."
        else:
            gap = f"The bound on {worst.name!r} overflowed or is NaN {when}."
        if worst.step is None or worst.step > loop.horizon:
            gap += f" The tube was followed past the horizon of {loop.horizon:,}, for a proof for all time."
        return gap
    if findings.proof is None:
        return (
            f"No limit is passed in {findings.followed:,} steps, but by then the tube has neither returned to R(0) nor "
            "been shown to settle within the limits."
        )
    return ""


def _broken_constraint(constraints: list[Margin]) -> str:
    for room in constraints:
        if room.margin < 0:
            return f"No trajectory breaks a limit, but the design breaks a constraint: {excess_sentence(room, 'is')}."
    return ""


def _breach_sentence(run: Trajectory) -> str:
    assert run.violation is not None
    values = ", ".join(f"{name} = {value:.8g}" for name, value in run.parameters.items())
    return excess_sentence(run.violation) + (f", with {values}." if values else ".")


def _promise(loop: Loop, evidence: Evidence) -> str:
    findings = evidence.findings
    holds = "Every limit holds at every instant" if loop.between_samples else "Every limit holds at every sample"
    if findings.proof == "horizon":
        promise = f"{holds} up to step {loop.horizon:,}. This covers the horizon only, not later times."
    elif findings.proof == "return":
        promise = f"{holds}, for all time: the tube returns to R(0) at step {findings.returns_at:,}."
    else:
        promise = f"{holds}, for all time: a proved bound holds the tube after step {findings.followed:,}."
    return f"{promise} Rounding errors are bounded too." if evidence.rigorous else promise


def _coverage(loop: Loop) -> Literal["samples", "all instants"]:
    return "all instants" if loop.between_samples else "samples"
