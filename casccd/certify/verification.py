"""`verify`: the checker's verdict on one design."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from casccd.arrays import Array, as_flag
from casccd.certify.certificate import Certificate, Verdict
from casccd.certify.checker import Checker
from casccd.certify.checkers import checker_for
from casccd.certify.conclusion import meets, undecided
from casccd.certify.instance import Undecidable
from casccd.certify.rigorous.scope import require_covered
from casccd.extras import require_extra
from casccd.modeling.problem import Problem, require_problem
from casccd.modeling.validation import require_fixed_directions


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
    require_problem(problem)
    values = problem._loop.design.pack(design)
    if as_flag(rigorous, "rigorous"):
        require_covered(problem)
        require_extra("flint", "rigorous")
    for horizon in problem._horizons:
        certificate = certify(checker_for(problem._at_horizon(horizon)), values)
        if certificate.verdict is Verdict.UNSAFE or meets(problem, certificate):
            break
    if rigorous and certificate.verdict is not Verdict.UNKNOWN:
        from casccd.certify.rigorous.proof import redo

        return redo(problem._at_horizon(horizon), values, certificate)
    return certificate


def certify(checker: Checker, design: Array) -> Certificate:
    require_fixed_directions(checker.loop, design)
    try:
        with np.errstate(all="ignore"):
            return checker.certify(design)
    except Undecidable as reason:
        return undecided(checker.problem, str(reason))
