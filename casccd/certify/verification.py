"""`verify`: the checker's verdict on one design."""

from collections.abc import Mapping
from typing import Any

from casccd.arrays import Array, as_flag
from casccd.certify.checkers import checker_for
from casccd.certify.conclusion import certify, meets
from casccd.certify.rigorous.scope import require_covered
from casccd.certify.stability.margins import with_stability
from casccd.extras import require_extra
from casccd.loop.closed_loop import Loop
from casccd.problem import Problem, loop_of
from casccd.results.certificate import Certificate, Verdict


def verify(problem: Problem, design: Mapping[str, Any] | None = None, rigorous: bool = False) -> Certificate:
    """Prove that a design keeps every limit, or find a trajectory that breaks one.

    Parameters
    ----------
    problem
        With horizon="auto", the horizon is the first on the ladder at which the design meets the problem.
    design
        A value for each design variable. A problem without variables needs none.
    rigorous
        Redo the proof in ball arithmetic, which bounds rounding errors too. It covers linear loops at their samples,
        and raises a ModelError that names anything else.

    Returns
    -------
    Certificate
        Its verdict is "safe" only when proved, "unsafe" only with a counterexample, and "unknown" otherwise.
    """
    loop = loop_of(problem)
    values = loop.design.pack(design)
    if not as_flag(rigorous, "rigorous"):
        return with_stability(_first_decided(loop, values), loop, values)
    require_covered(loop)
    require_extra("flint", "rigorous")
    from casccd.certify.rigorous.checker import RigorousChecker

    return with_stability(certify(RigorousChecker(with_chosen_horizon(loop, values)), values), loop, values)


def with_chosen_horizon(loop: Loop, design: Array) -> Loop:
    """The loop at the horizon that `verify` gives this design, where the problem leaves a choice."""
    if len(loop.horizons) == 1:
        return loop
    return loop.at_horizon(_first_decided(loop, design).horizon)


def _first_decided(loop: Loop, design: Array) -> Certificate:
    for horizon in loop.horizons:
        certificate = certify(checker_for(loop.at_horizon(horizon)), design)
        if certificate.verdict is Verdict.UNSAFE or meets(loop, certificate):
            break
    return certificate
