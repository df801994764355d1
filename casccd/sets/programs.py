"""Linear programs in floating point. Their answers are within the solver's tolerances, and prove nothing."""

from typing import Any

import numpy as np

from casccd.arrays import Array
from casccd.errors import ModelError

OPTIMAL, INFEASIBLE, UNBOUNDED = 0, 2, 3
# What the solver's own arithmetic leaves of H x − f on a face, relative to |H| |x|.
_SOLVE_ROUNDING = 1e-14
# The solver reads a bound of 1e20 as infinite, and gives up on one of −1e20.
_FAR = 1e19
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "presolve": False}


def maximise(direction: Array, H: Array, f: Array) -> Any:
    """SciPy's result for max direction·x subject to H x ≤ f. Bounds too far for the solver are only ever relaxed."""
    from scipy.optimize import linprog

    near = f < _FAR
    H, f = H[near], np.maximum(f[near], -_FAR)
    # The simplex method now and then gives up on a degenerate program that the interior point method solves.
    for method in ("highs-ds", "highs-ipm"):
        result = linprog(-direction, A_ub=H, b_ub=f, bounds=(None, None), method=method, options=_TIGHT)
        if result.status in (OPTIMAL, INFEASIBLE, UNBOUNDED):
            return result
    raise ModelError(f"The Polytope is too badly conditioned to analyse: {result.message}")


def finds_point(H: Array, f: Array) -> bool:
    """Whether the solver offers an x with H x ≤ f up to rounding. False does not show that there is none."""
    with np.errstate(all="ignore"):
        try:
            result = maximise(np.zeros(H.shape[1]), *unit_rows(H, f))
        except ModelError:
            return False
        if result.status != OPTIMAL:
            return False
        rounding = _SOLVE_ROUNDING * np.abs(H) @ np.abs(result.x)
        return bool((H @ result.x - rounding <= f).all())


def unit_rows(H: Array, f: Array) -> tuple[Array, Array]:
    """The same inequalities H x ≤ f, with each non-zero row of H of length 1."""
    norms = np.hypot.reduce(H, axis=1, initial=0.0)
    norms[norms == 0] = 1.0
    with np.errstate(over="ignore"):
        return H / norms[:, None], f / norms


def smallest_coefficients(generators: Array, point: Array) -> float:
    """min ‖ξ‖∞ subject to generators ξ = point; infinite if there is no such ξ."""
    from scipy.optimize import linprog

    G, target = unit_rows(generators, point)
    identity = np.eye(G.shape[1])
    ones = np.ones((G.shape[1], 1))
    result = linprog(
        np.append(np.zeros(G.shape[1]), 1.0),
        A_ub=np.block([[identity, -ones], [-identity, -ones]]),
        b_ub=np.zeros(2 * G.shape[1]),
        A_eq=np.column_stack([G, np.zeros(len(G))]),
        b_eq=target,
        bounds=(None, None),
    )
    return float(result.fun) if result.status == OPTIMAL else np.inf
