"""Whole tubes: none is left by any run, and each is close to the runs."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import casccd as cc
from casccd.certify.conclusion import certify
from casccd.certify.nonlinear.checker import NonlinearChecker
from casccd.certify.nonlinear.enclosure import Detail, Enclosure
from casccd.problem import loop_of
from casccd.runs.nonlinear import first_adversary
from casccd.runs.runner import Runner
from tests.support.nonlinear import pendulum, pendulum_rates, scalar

TRIANGLE = [[1, 1], [-1, 0], [0, -1]]
SOFT_LIMIT = cc.NonlinearFeedback(
    lambda y: -3 * ca.tanh(y[0] + y[1]), measures=["angle", "spin"], noise=cc.Box.symmetric([0.01, 0.01])
)
VARIANTS = {
    "between samples": {"between_samples": True},
    "uncertain": {"uncertain": True},
    "delayed": {"input_delay": 1, "between_samples": True, "horizon": 5, "invariance": "none"},
    "pid": {"controller": cc.PID(1, 1.5, 1.5, 0.1, "angle", cc.Box(-0.01, 0.01)), "input_set": None, "discrete": True},
    "rate": {"input_rate_set": cc.Box(-9, 9), "discrete": True},
    "ellipsoid": {"disturbance_set": cc.Ellipsoid([0, 0], [[0.02, 0.01], [0.01, 0.04]]), "discrete": True},
    "polytopes": {
        "operating_region": cc.Polytope(TRIANGLE, [0.3, 0.6, 0.6]),
        "disturbance_set": cc.Polytope(TRIANGLE, [0.1, 0.1, 0.1]),
        "discrete": True,
    },
    "zonotope": {"operating_region": cc.Zonotope([0, 0], [[0.4, 0.2, 0.1], [0, -0.3, 0.2]]), "discrete": True},
    "nonlinear law": {"controller": SOFT_LIMIT, "discrete": True},
}
NO_DESIGN = np.zeros(0)


@pytest.mark.parametrize("name", VARIANTS)
def test_no_adversary_leaves_the_tube_and_the_tube_is_close(name):
    problem = pendulum(**VARIANTS[name])
    loop = loop_of(problem)
    checker = NonlinearChecker(loop)
    certificate = certify(checker, NO_DESIGN)
    runner = Runner(checker.formulas, checker.instance(NO_DESIGN), accurate=False)
    adversary = first_adversary(runner, problem.horizon)[0]
    steps, rows = np.indices(adversary.at_samples.shape).reshape(2, -1)
    adversary.climb(steps * adversary.parts, rows, adversary.scattered(len(rows)))
    adversary.climb(adversary.highest_instants(steps, rows), rows)
    table, limits = checker.proof(NO_DESIGN).refinement.cover.table[: problem.horizon + 1], ~loop.faces.returning
    assert (adversary.at_samples <= table + 1e-6).all()
    assert (adversary.within_steps[:, : len(limits)] <= table[:, : len(limits)] + 1e-6)[:, limits].all()
    assert certificate.verdict == "safe"
    assert certificate.cost == pytest.approx(certificate.reached_cost, rel=0.04)


def test_the_tube_holds_solutions_from_another_integrator():
    generator, directions = np.random.default_rng(0), np.array([[1, 0], [0, -1], [1, 1], [-2, 1]])
    bounds = cc.reach(pendulum(uncertain=True, horizon=6, invariance="none")).support(directions)
    seen = np.full(bounds.shape, -np.inf)
    for _ in range(40):
        x, mass = generator.choice([-1, 1], 2) * [0.8, 0.5], generator.choice([0.8, 1.25])
        v = generator.choice([-1, 1], 2) * [0.1, 0.2]
        for step in range(7):
            seen[step] = np.maximum(seen[step], directions @ x)
            held = [-x[0] - 1.5 * x[1]], v, mass
            x = solve_ivp(lambda _, y, *held: pendulum_rates(np, y, *held), (0, 0.2), x, args=held, rtol=1e-9).y[:, -1]
    assert (seen <= bounds + 1e-7).all()
    assert (bounds <= seen + 0.1).all()  # Constant disturbances are not the worst, but come this close.


@pytest.mark.parametrize("dt", [0.1, 3.0])
def test_the_integration_error_is_enclosed_whatever_the_sample_time(dt):
    """The logistic equation has a closed form. One Runge-Kutta step of 3 s is nowhere near it."""
    problem = scalar(lambda x, v: 2 * x * (1 - x), 0.1, 0.1, discrete=False, dt=dt, horizon=3)
    lower, upper = cc.reach(problem).bounds("x")
    exact = 1 / (1 + 9 * np.exp(-2 * dt * np.arange(4)))
    assert (lower <= exact + 1e-15).all() and (exact <= upper + 1e-15).all()
    assert (upper - lower).max() < 1e-3


def test_a_disturbance_that_varies_within_a_step_is_covered():
    """Held for a whole period, it leaves this oscillator at rest. Switched with the motion, it adds 4 each period."""
    plant = cc.NonlinearPlant(lambda x, u, v: [x[1], v - x[0] - 1e-9 * x[0] ** 3], states=2, disturbances=1)
    settings = {"dt": 2 * np.pi, "horizon": 1, "invariance": "none", "disturbance_set": cc.Box(-1, 1)}
    problem = cc.Problem(plant=plant, operating_region=cc.Box([0, 0], [0, 0]), between_samples=True, **settings)
    checker = NonlinearChecker(loop_of(problem))
    model = checker.model(checker.instance(NO_DESIGN))
    with np.errstate(all="ignore"):
        sampled, _ = Enclosure(model, [model.domain.whole], np.eye(1, 2), Detail(parts=128)).advance(1)
    assert 4 <= sampled[0, 1, 0, 0] < 4.15


@pytest.mark.parametrize("discrete", [True, False])
@pytest.mark.parametrize("disturbances", [cc.Box([-1, 0], [1, 2]), cc.Ellipsoid([0, 1], [[1, 0.5], [0.5, 2]])])
def test_the_enclosure_of_a_linear_plant_is_the_exact_tube(discrete, disturbances):
    A, B, E = np.array([[-0.3, 4.0], [-2.0, -0.6]]), np.array([[0.0], [1.0]]), 0.05 * np.eye(2)
    A = expm(0.3 * A) if discrete else A
    written = cc.NonlinearPlant(
        lambda x, u, v: A @ x + B @ u + E @ v + 0.1, states=2, inputs=1, disturbances=2, discrete=discrete
    )
    settings = {
        "controller": cc.StateFeedback([0.1, -0.3]), "dt": 0.3, "horizon": 15, "disturbance_set": disturbances,
        "operating_region": cc.Polytope(TRIANGLE, [2, 2, 2]), "safe_set": cc.Box.symmetric([9, 9]),
        "cost": cc.TubeCost(control=1),
    }  # fmt: skip
    exact = cc.verify(cc.Problem(plant=cc.LinearPlant(A, B, E, offset=0.1, discrete=discrete), **settings))
    enclosed = certify(NonlinearChecker(loop_of(cc.Problem(plant=written, **settings))), NO_DESIGN)
    assert (enclosed.verdict, enclosed.returns_at) == (exact.verdict, exact.returns_at) == ("safe", 15)
    assert enclosed.cost == pytest.approx(exact.cost, rel=1e-10)
    np.testing.assert_allclose(*([room.value for room in c.margins + c.return_margins] for c in (enclosed, exact)))
