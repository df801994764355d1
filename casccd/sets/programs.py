"""The linear programs behind sets, scaled so that the user's units do not meet the solver's tolerances."""

from typing import Any

import numpy as np

from casccd.arrays import Array
from casccd.errors import ModelError

OPTIMAL, INFEASIBLE, UNBOUNDED = 0, 2, 3
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "presolve": False}


def maximise(direction: Array, H: Array, f: Array) -> Any:
    """SciPy's result for max direction·x subject to H x ≤ f."""
    from scipy.optimize import linprog

    # The simplex method now and then gives up on a degenerate program that the interior point method solves.
    for method in ("highs-ds", "highs-ipm"):
        result = linprog(-direction, A_ub=H, b_ub=f, bounds=(None, None), method=method, options=_TIGHT)
        if result.status in (OPTIMAL, INFEASIBLE, UNBOUNDED):
            return result
    raise ModelError(f"The Polytope is too badly conditioned to analyse: {result.message}")


def equilibrated(H: Array, f: Array) -> tuple[Array, Array, Array]:
    """(H', f', scale) with entries near 1, such that H x ≤ f is H' (x / scale) ≤ f'."""
    table = np.abs(np.column_stack([H, f]))
    used = table > 0
    logs = np.log2(table, where=used, out=np.zeros_like(table))
    rows, columns = np.zeros(len(table)), np.zeros(table.shape[1])
    for _ in range(30):
        rows = -((logs + columns) * used).sum(axis=1) / np.maximum(used.sum(axis=1), 1)
        columns = -((logs + rows[:, None]) * used).sum(axis=0) / np.maximum(used.sum(axis=0), 1)
    scale = 2.0 ** np.round(columns[:-1] - columns[-1])
    return (*unit_rows(H * scale, f), scale)


def unit_rows(H: Array, f: Array) -> tuple[Array, Array]:
    norms = np.linalg.norm(H, axis=1)
    norms[norms == 0] = 1.0
    return H / norms[:, None], f / norms


def smallest_coefficients(generators: Array, point: Array) -> float:
    """min ‖ξ‖∞ subject to generators ξ = point; infinite if there is no such ξ."""
    from scipy.optimize import linprog

    G, target = unit_rows(generators, point)
    identity, ones = np.eye(G.shape[1]), np.ones((G.shape[1], 1))
    result = linprog(
        np.append(np.zeros(G.shape[1]), 1.0),
        A_ub=np.block([[identity, -ones], [-identity, -ones]]),
        b_ub=np.zeros(2 * G.shape[1]),
        A_eq=np.column_stack([G, np.zeros(len(G))]),
        b_eq=target,
        bounds=(None, None),
    )
    return float(result.fun) if result.status == OPTIMAL else np.inf
