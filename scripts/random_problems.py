"""Seeded co-design problems that are feasible by construction.

A plant is drawn, an LQR design is made for it, and the horizon and the limits are then set from that design's own
tube, with a little room. That witness is never shown to the solver.
"""

import dataclasses
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm, solve_discrete_are

import casccd as cc

Array = NDArray[np.float64]
DT, LONGEST_HORIZON = 0.25, 50


class Drawn(NamedTuple):
    problem: cc.Problem
    witness: dict[str, Any]
    unstable: bool


class _Loop(NamedTuple):
    """In units where R(0) is near the unit cube. The plant is A + Σ (pᵢ − nominalᵢ) effects[i]."""

    A: Array
    effects: Array
    nominal: Array
    B: Array
    E: Array
    K: Array
    horizon: int


def random_problem(seed: int, decades: float = 3.0, states: int | None = None) -> Drawn:
    """Each state, input and parameter, and the cost, is in its own unit, within 10^±`decades`.

    `decades` changes the units and nothing else.
    """
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 13)) if states is None else states
    unstable, off_centre = bool(rng.random() < 0.5), bool(rng.random() < 0.6)
    while (loop := _draw_loop(rng, n, unstable)) is None:
        pass
    m, count = loop.B.shape[1], len(loop.nominal)
    x, u, per_parameter, (money,) = (10 ** (decades * rng.uniform(-1, 1, size)) for size in (n, m, count, 1))

    p = cc.Parameters()
    lower, upper = loop.nominal * rng.uniform(0.2, 0.8, count), loop.nominal * rng.uniform(1.3, 4, count)
    plain = [p.design(f"p{i}", lower[i] * unit, upper[i] * unit) / unit for i, unit in enumerate(per_parameter)]
    widest = 100 * np.abs(loop.K).max() * u[:, None] / x
    K = p.design("K", -widest, widest)
    A = ca.DM(loop.A) + sum((plain[i] - loop.nominal[i]) * ca.DM(loop.effects[i]) for i in range(count))

    rest, rest_input = (off_centre * rng.uniform(-3, 3, size) for size in (n, m))
    centre = rest + off_centre * rng.uniform(-0.15, 0.15, n)
    pushed = off_centre * rng.uniform(-0.3, 0.3, int(loop.E.shape[1]))
    region = _region(rng, centre, x)
    round_set = loop.E.shape[1] > 1 and rng.random() < 0.2
    weights = np.diag(10 ** rng.uniform(-1, 0.5, n))[rng.permutation(n)[: rng.integers(1, n + 1)]]
    problem = cc.Problem(
        parameters=p,
        plant=cc.LinearPlant(
            A=ca.diag(x) @ A @ ca.diag(1 / x),
            B=x[:, None] * loop.B / u,
            E=x[:, None] * loop.E,
            offset=-ca.diag(x) @ (A @ ca.DM(rest) + ca.DM(loop.B @ rest_input)),
        ),
        controller=cc.StateFeedback(K, x_ref=rest * x, u_ref=rest_input * u),
        dt=DT,
        horizon=loop.horizon,
        operating_region=region,
        disturbance_set=cc.Ellipsoid(pushed, np.eye(len(pushed))) if round_set else cc.Box(pushed - 1, pushed + 1),
        cost=cc.TubeCost(
            design=money * sum(rng.uniform(0.2, 3) * (q if rng.random() < 0.6 else 1 / q) for q in plain),
            Q=money * weights / x,
            x_ref=money * weights @ rest,
            control=money * 10 ** rng.uniform(-2, 0) / u[0] if m == 1 else 0.0,
            u_ref=rest_input * u,
        ),
    )
    witness = {f"p{i}": value for i, value in enumerate(loop.nominal * per_parameter)} | {"K": u[:, None] * loop.K / x}
    return Drawn(_with_limits(rng, problem, witness, rest * x, rest_input * u, x), witness, unstable)


def _draw_loop(rng: np.random.Generator, n: int, unstable: bool) -> _Loop | None:
    """None if the LQR design's tube is too slow to return, or swings too wide."""
    m, count = int(rng.integers(1 + (n - 1) // 4, 2 + n // 4)), int(rng.integers(1, 4))
    A = rng.normal(size=(n, n)) * (rng.random((n, n)) < max(0.5, 3 / n)) * 1.5 / np.sqrt(n)
    A -= (np.linalg.eigvals(A).real.max() - (1 if unstable else -1) * rng.uniform(0.05, 0.5)) * np.eye(n)
    B, E = rng.normal(size=(n, m)), rng.normal(size=(n, int(rng.integers(1, 3))))
    effects = rng.normal(size=(count, n, 1)) * rng.normal(size=(count, 1, n)) * 0.5 / n
    held = expm(DT * np.pad(np.hstack([A, B, E]), ((0, m + E.shape[1]), (0, 0))))[:n]
    Ad, Bd, Ed = np.split(held, [n, n + m], axis=1)
    R = 10 ** rng.uniform(-1, 1) * np.eye(m)
    try:
        P = solve_discrete_are(Ad, Bd, np.eye(n), R)
    except (np.linalg.LinAlgError, ValueError):
        return None
    K = -np.linalg.solve(R + Bd.T @ P @ Bd, Bd.T @ P @ Ad)
    powers = np.array([np.linalg.matrix_power(Ad + Bd @ K, k) for k in range(LONGEST_HORIZON + 1)])
    free = np.abs(powers).sum(axis=2).max(axis=1)
    if free[-1] > 0.2 or free.max() > 15:
        return None
    horizon = max(5, int(np.flatnonzero(free > 0.2)[-1]) + 1)
    forced = np.abs(powers[:horizon] @ Ed).sum(axis=(0, 2)).max()
    return _Loop(A, effects, rng.uniform(0.7, 1.5, count), B, E * rng.uniform(0.05, 0.3) / forced, K, horizon)


def _region(rng: np.random.Generator, centre: Array, x: Array) -> cc.Box | cc.Zonotope | cc.Polytope:
    """The unit cube; for few states, sometimes with one more generator or with a corner cut off."""
    n, shape, slant = len(centre), rng.random(), rng.uniform(-1, 1, len(centre))
    if n > 4 or shape < 0.5:
        return cc.Box((centre - 1) * x, (centre + 1) * x)
    if shape < 0.75:
        return cc.Zonotope(centre * x, x[:, None] * np.column_stack([0.9 * np.eye(n), 0.2 * slant]))
    H = np.vstack([np.eye(n), -np.eye(n), slant])
    return cc.Polytope(H / x, np.append(np.ones(2 * n), 0.9 * np.abs(slant).sum()) + H @ centre)


def _with_limits(
    rng: np.random.Generator, problem: cc.Problem, witness: dict[str, Any], rest: Array, rest_input: Array, x: Array
) -> cc.Problem:
    """Limits on some states, on some slanted faces and on every input, each a little beyond the witness's tube."""
    n, tube = len(x), cc.reach(problem, witness)
    rows = np.vstack([np.eye(n)[rng.random(n) < 0.5], rng.normal(size=(int(rng.integers(1, 4)), n))]) / x
    H = np.vstack([rows, -rows])
    f = H @ rest + (tube.support(H).max(axis=0) - H @ rest) * rng.uniform(1.02, 1.3, len(H))
    swing = np.array([tube.bounds(name) for name in problem.plant.inputs])
    low, high = swing[:, 0].min(axis=1), swing[:, 1].max(axis=1)
    room = rng.uniform(1.02, 1.5, len(low))
    inputs = cc.Box(rest_input + (low - rest_input) * room, rest_input + (high - rest_input) * room)
    return dataclasses.replace(problem, safe_set=cc.Polytope(H, f), input_set=inputs)
