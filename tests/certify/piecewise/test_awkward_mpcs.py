"""MPCs with ties, flat sets and odd limits, against bounded least squares."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import casccd as cc
from casccd.certify.piecewise import critical_regions
from casccd.certify.piecewise.checker import PiecewiseChecker
from casccd.certify.piecewise.hull import Hull
from casccd.certify.piecewise.unrolling import Budget, Unrolling
from casccd.problem import loop_of

LIMITS = [(0, 1), (0, 1), (-1, 0), (-1, 1), (0.3, 0.3), (0, 0), (0, np.inf), (-np.inf, 0.5), (0, 1e20), (-1e20, 1e20)]
STEPS = 2


@dataclass
class Case:
    """x⁺ = A x + B u + offset + v under an MPC. `start` and `push` are the corners of R(0) and of the set of v."""

    A: np.ndarray
    B: np.ndarray
    offset: np.ndarray
    mpc: dict
    start: np.ndarray
    push: np.ndarray

    def problem(self, **changes):
        settings = {
            "plant": cc.LinearPlant(self.A, self.B, np.eye(len(self.A)), offset=self.offset, discrete=True),
            "controller": cc.MPC(**self.mpc),
            "horizon": STEPS,
            "operating_region": cc.Box(*self.start),
            "disturbance_set": cc.Box(*self.push),
            "invariance": "none",
        }
        return cc.Problem(**settings | changes)

    def input(self, x):
        mpc = self.mpc
        steps = mpc["horizon"]
        powers = [np.linalg.matrix_power(self.A, i) for i in range(steps + 1)]
        forced = np.block([[powers[i - j] @ self.B * (j <= i) for j in range(steps)] for i in range(steps)])
        drift = np.concatenate([powers[i + 1] @ x + sum(powers[: i + 1]) @ self.offset for i in range(steps)])
        Q, R, x_ref, u_ref, lower, upper = (
            np.tile(mpc[name], steps) for name in ("Q", "R", "x_ref", "u_ref", "lower", "upper")
        )
        matrix = np.vstack([np.sqrt(Q)[:, None] * forced, np.diag(np.sqrt(R))])
        target = np.append(np.sqrt(Q) * (x_ref - drift), np.sqrt(R) * u_ref)
        free = lower < upper
        plan = np.where(free, 0.0, lower)
        if free.any():
            limits = lower[free], upper[free]
            plan[free] = lsq_linear(matrix[:, free], target - matrix @ plan, limits, "bvls", 1e-15, max_iter=500).x
        return plan[: self.B.shape[1]]

    def runs(self, random):
        """States by run and step, from each corner of R(0) and from some points within it."""
        starts = [*itertools.product(*self.start.T), *random.uniform(*self.start, (6, len(self.A)))]
        runs = []
        for start in starts:
            run = [np.array(start)]
            for _ in range(STEPS):
                v = np.where(random.random(len(self.A)) < 0.5, *self.push)
                run.append(self.A @ run[-1] + self.B @ self.input(run[-1]) + self.offset + v)
            runs.append(run)
        return np.array(runs)


def awkward(seed):
    random = np.random.default_rng(seed)
    size, inputs = random.integers(1, 4, 2)

    def sometimes(count):
        return random.normal(size=count).round(1) * (random.random() < 0.3)

    B = random.normal(size=(size, inputs)).round(1) + np.eye(size, inputs)
    if random.random() < 0.4:
        B[:, -1] = B[:, 0] * random.choice([0, 1, -1])
    lower, upper = np.array(LIMITS)[random.integers(len(LIMITS), size=random.choice([1, inputs]))].T
    mpc = {
        "Q": random.choice([0.0, 1.0, 1.0, 1.0, 5.0], size),
        "R": np.full(inputs, 10.0 ** random.integers(-6, 1)),
        "horizon": int(random.integers(1, 2 + 8 // inputs)),
        "lower": np.broadcast_to(lower, inputs),
        "upper": np.broadcast_to(upper, inputs),
        "x_ref": sometimes(size),
        "u_ref": sometimes(inputs),
    }
    corner = random.uniform(-2, 1, size).round(1)
    push = sometimes(size)
    return Case(
        A=(np.eye(size) + 0.15 * random.normal(size=(size, size))).round(1),
        B=B,
        offset=sometimes(size),
        mpc=mpc,
        start=np.array([corner, corner + random.choice([0, 0.3, 1, 2], size)]),
        push=np.array([push, push + random.choice([0, 0, 0.1], size)]),
    )


def heater(a, R, B=(1.0,)):
    ones = np.ones(len(B))
    mpc = {"Q": [1], "R": R * ones, "horizon": 8, "lower": 0 * ones, "upper": ones, "x_ref": [0], "u_ref": 0 * ones}
    return Case(np.array([[a]]), np.array([B]), np.zeros(1), mpc, np.array([[-1.5], [-0.5]]), np.zeros((2, 1)))


def law_of(case):
    return PiecewiseChecker(loop_of(case.problem())).system(np.zeros(0)).laws[0][0]


@pytest.mark.parametrize("seed", range(20))
def test_the_pieces_hold_the_input_at_every_state(seed):
    case = awkward(seed)
    law = law_of(case)
    lower, upper = case.start
    hull = Hull((upper + lower) / 2, (upper - lower) / 2, np.zeros((0, len(lower))), np.zeros(0))
    pieces = law.pieces(hull, near=upper + 0.01)
    for x in case.runs(np.random.default_rng(seed))[:, 0]:
        u = case.input(x)
        np.testing.assert_allclose(law.local(x[None])[0][0], u, atol=1e-6)
        holding = [piece for piece in pieces if (piece.H @ x <= piece.f + piece.slack).all()]
        assert any((np.abs(piece.F @ x + piece.g - u) <= piece.error + 1e-8).all() for piece in holding)


@pytest.mark.parametrize("seed", range(12))
def test_runs_stay_in_the_tube_and_a_limit_that_they_break_is_not_proved(seed):
    case = awkward(seed)
    runs = case.runs(np.random.default_rng(seed))
    axes = np.vstack([np.eye(len(case.A)), -np.eye(len(case.A))])
    assert (runs @ axes.T <= cc.reach(case.problem()).support(axes) + 1e-8).all()
    limits = np.maximum((runs @ axes.T).max(axis=(0, 1)) - 1e-3, (case.start @ axes.T).max(axis=0))
    if (runs @ axes.T > limits + 1e-6).any():
        assert cc.verify(case.problem(safe_set=cc.Polytope(axes, limits))).verdict == "unsafe"


@pytest.mark.parametrize(
    ("A", "B", "R", "horizon", "corner"),
    [
        ([[0.9, 0.1], [0.1, 1.1]], [[1.8, 0.0], [-0.3, 1.5]], 1e-3, 7, [-0.5, -0.7]),
        ([[1.1, 0.1], [-0.1, 1.2]], [[2.2, 0.2], [-0.1, 2.2]], 1e-4, 5, [-0.7, -0.5]),
        ([[1.0, 0.0], [-0.1, 1.0]], [[1.7, -0.1], [0.0, 1.8]], 1e-5, 4, [-0.8, -0.6]),
    ],
)
def test_one_sided_inputs_that_cannot_cancel_the_disturbance_are_unsafe(A, B, R, horizon, corner):
    zeros = np.zeros(2)
    mpc = {"Q": zeros + 1, "R": zeros + R, "lower": zeros, "upper": zeros + 1, "x_ref": zeros, "u_ref": zeros}
    start = np.array([[-1.2, -4], corner])
    case = Case(np.array(A), np.array(B), zeros, mpc | {"horizon": horizon}, start, np.array([[-1, -3], [-0.9, -2]]))
    problem = case.problem(horizon=1, safe_set=cc.Box.symmetric([10, 10]), invariance="return")
    assert cc.verify(problem).verdict == "unsafe"
    lowest = min((case.A @ x + case.B @ case.input(x))[1] for x in np.array([*itertools.product(*start.T)])) - 3
    assert lowest - 1e-3 < cc.reach(problem).bounds("x2")[0][1] <= lowest


@pytest.mark.parametrize("B", [(1.0,), (1.0, 0.0)], ids=["one input", "and an idle one"])
@pytest.mark.parametrize(("a", "R"), list(itertools.product((0.8, 0.9, 1.0, 1.1), (1e-3, 1e-4))))
def test_a_heater_whose_later_inputs_are_rounding_noise_has_exact_bounds(a, R, B):
    case = heater(a, R, B)
    problem = case.problem(horizon=1, safe_set=cc.Box(-2, 2))
    assert cc.verify(problem).verdict == "safe"
    # The next state rises with the state, so the ends of R(0) give its ends.
    exact = [a * x[0] + case.input(x)[0] for x in case.start]
    lower, upper = cc.reach(problem).bounds("x1")
    assert exact[0] - 1e-5 < lower[1] <= exact[0]
    assert exact[1] <= upper[1] < exact[1] + 1e-5


def test_an_input_without_a_cover_is_anywhere_within_limits_however_far_and_the_cause_is_named(monkeypatch):
    monkeypatch.setattr(critical_regions, "MOST_REGIONS", 0)
    case = heater(1.0, 1e12)
    case.mpc["upper"] = [1e20]
    system = PiecewiseChecker(loop_of(case.problem())).system(np.zeros(0))
    tube = Unrolling(system, system.instance.region, -system.signals[:1], 1, Budget(100, 10))
    tube.advance()
    assert tube.enclosed(np.arange(1))[0] >= 1.5
    assert tube.trouble.startswith("At step 0 the MPC has over 0 critical regions")
