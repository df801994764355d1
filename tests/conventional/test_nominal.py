import casadi as ca
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.optimize import minimize_scalar
from scipy.signal import cont2discrete

import casccd as cc
from casccd.conventional.scenarios import scenarios_for
from casccd.models import suspension
from tests.support.scalar import WEIGHTS, run_cost, scalar_problem

FORMS = ("feedback", "simultaneous")
A, B = np.array([[0.0, 1.0], [2.0, -0.5]]), np.array([[0.0], [1.0]])  # Unstable without feedback.
DT = 0.2
AD, BD, *_ = cont2discrete((A, B, np.eye(2), np.zeros((2, 1))), DT)
AXES = [cc.Scenario(x0, np.zeros((60, 0))) for x0 in np.eye(2)]


def pendulum(most=30.0, **rest):
    p = cc.Parameters()
    K = p.design("K", -most, most, shape=(1, 2))
    given = {"controller": cc.StateFeedback(K)} | rest
    region = cc.Box.symmetric([1.0, 1.0])
    return cc.Problem(parameters=p, plant=cc.LinearPlant(A, B), dt=DT, horizon=10, operating_region=region, **given)


def lqr(Q, R, S):
    P = solve_discrete_are(AD, BD, Q, R, s=S)
    return -np.linalg.solve(R + BD.T @ P @ BD, BD.T @ P @ AD + S.T), P


def minimum(function, lower, upper):
    return minimize_scalar(function, bounds=(lower, upper), options={"xatol": 1e-10})


@pytest.mark.parametrize("form", FORMS)
def test_a_long_run_gives_the_riccati_gain_and_cost_with_a_weight_on_a_derivative(form):
    slope = np.hstack([AD - np.eye(2), BD])[1] / DT
    whole = np.diag([4.0, 0.0, 0.1]) + 0.3 * np.outer(slope, slope)
    K, P = lqr(whole[:2, :2], whole[2:, 2:], whole[:2, 2:])
    found = cc.nominal_design(pendulum(), AXES, {"x1": 4.0, "u1": 0.1, "d/dt x2": 0.3}, form=form)
    assert found.converged
    np.testing.assert_allclose(found.design["K"], K, rtol=1e-3)
    assert found.objective == pytest.approx(np.trace(P) / 2, rel=1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_the_plant_is_chosen_as_the_riccati_equation_says(form):
    p = cc.Parameters()
    a = p.design("a", 0.2, 1.5)
    problem = scalar_problem(a, p, cost=cc.TubeCost(design=(a - 1.5) ** 2))
    best = minimum(lambda a: (a - 1.5) ** 2 + solve_discrete_are(a, 1, 1, 2).item(), 0.2, 1.5)
    found = cc.nominal_design(problem, cc.Scenario([1.0], np.zeros(40)), WEIGHTS, form=form)
    assert found.design["a"] == pytest.approx(best.x, rel=1e-3)
    assert found.objective == pytest.approx(best.fun, rel=1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_a_constraint_on_the_design_holds(form):
    p = cc.Parameters()
    a = p.design("a", 0.2, 1.5)
    found = cc.nominal_design(scalar_problem(a, p, constraints={"least": a >= 0.7}), None, WEIGHTS, form=form)
    assert 0.7 <= found.design["a"] <= 0.7001


def test_open_loop_inputs_are_those_of_the_finite_riccati_recursion():
    P, gains = 1.0, []
    for _ in range(4):
        gains.insert(0, -0.9 * P / (2 + P))
        P = 1 + 0.81 * P + 0.9 * P * gains[0]
    states = np.cumprod([1.0, *(0.9 + gain for gain in gains[:-1])])
    found = cc.nominal_design(scalar_problem(), cc.Scenario([1.0], np.zeros(4)), WEIGHTS, form="simultaneous")
    np.testing.assert_allclose(found.inputs[0].ravel(), gains * states, rtol=1e-6)


def test_a_limit_is_held_on_the_scenario_and_the_checker_finds_the_run_that_breaks_it():
    problem = scalar_problem(input_set=cc.Box(-0.1, 0.1), disturbance_set=None)
    found = cc.nominal_design(problem, cc.Scenario([0.5]), WEIGHTS)
    assert -0.2 <= found.design["K"] <= -0.19999
    assert found.certificate.verdict == "unsafe"
    assert "Unsafe." in str(found)


def test_open_loop_inputs_keep_a_clip():
    p = cc.Parameters()
    clipped = cc.Saturated(cc.StateFeedback(p.design("gain", -2, 0)), -0.1, np.inf)
    problem = scalar_problem(0.5, p, gain=(0, 0), controller=clipped, horizon=2)
    found = cc.nominal_design(problem, cc.Scenario([1.0]), WEIGHTS, form="simultaneous")
    assert -0.1 <= found.inputs[0][0, 0] <= -0.0999


def test_a_resting_input_is_fitted_to_the_open_loop_one():
    p = cc.Parameters()
    law = cc.StateFeedback(p.design("gain", -2, 0), x_ref=1.0, u_ref=p.design("rest", -1, 1))
    problem = scalar_problem(0.9, p, gain=(0, 0), controller=law)
    found = cc.nominal_design(problem, cc.Scenario([1.0]), {"x1": (1.0, 1.0), "u1": (2.0, 0.1)}, form="simultaneous")
    assert found.design["rest"] == pytest.approx(0.1, rel=1e-4)
    assert found.objective == pytest.approx(0, abs=1e-8)


def test_a_nonlinear_plant_gets_the_gain_of_a_direct_search():
    plant = cc.NonlinearPlant(lambda x, u, v: ca.sin(x) + u + v, states=1, inputs=1, disturbances=1, discrete=True)
    v = np.random.default_rng(0).uniform(-0.3, 0.2, 8)
    best = minimum(lambda K: run_cost(K, 1.0, v, lambda x, u, v: np.sin(x) + u + v), -1.8, 0)
    found = cc.nominal_design(scalar_problem(plant=plant, invariance="none"), cc.Scenario([1.0], v), WEIGHTS)
    assert found.design["K"] == pytest.approx(best.x, rel=1e-3)


def test_with_memory_and_delay_the_objective_is_what_simulate_gives():
    p = cc.Parameters()
    law = cc.PID(p.design("kp", 0, 1), p.design("ki", 0.01, 0.2))
    problem = scalar_problem(0.9, p, gain=(0, 0), controller=law, input_delay=1)
    scenarios = [cc.Scenario([1.0], np.full(9, 0.2)), cc.Scenario([-0.5], np.full(5, -0.3))]
    found = cc.nominal_design(problem, scenarios, WEIGHTS)
    runs = [cc.simulate(problem, found.design, each.x0, each.disturbance) for each in scenarios]
    assert found.objective == pytest.approx(np.mean([(r.states**2).sum() + 2 * (r.inputs**2).sum() for r in runs]))


def test_the_default_cost_and_scenarios_do_not_depend_on_units():
    def gain(unit):
        p = cc.Parameters()
        problem = cc.Problem(
            parameters=p,
            plant=cc.LinearPlant([[0.9]], [unit], [unit], discrete=True),
            controller=cc.StateFeedback(p.design("K", -1.8 / unit, 0)),
            horizon=6,
            operating_region=cc.Box(-unit, unit),
            disturbance_set=cc.Box(-0.2, 0.2),
            input_set=cc.Box(-2, 2),
            cost=cc.TubeCost(Q=1 / unit, control=1.0),
        )
        return cc.nominal_design(problem).design["K"] * unit

    assert -0.9 < gain(1.0) < -0.1
    assert gain(1000.0) == pytest.approx(gain(1.0), rel=1e-4)


def test_default_scenarios_start_at_four_corners_and_stay_in_the_disturbance_set():
    problem = suspension.problem()
    scenarios = scenarios_for(problem, None)
    assert len({tuple(each.x0) for each in scenarios}) == 4
    for each in scenarios:
        np.testing.assert_array_equal(np.abs(each.x0), problem.operating_region.upper)
        assert problem.disturbance_set.contains(each.disturbance).all()


def test_the_suspensions_road_has_its_spectrums_variance_and_is_admissible():
    (road,) = suspension.scenarios(suspension.problem())
    # The slope of an ISO 8608 road is white, and a mean over 0.1 m filters it by a sinc.
    waves = np.linspace(0.011, 2.83, 500)
    variance = 10.0**2 * (2 * np.pi * 0.1) ** 2 * 50e-6 * np.trapezoid(np.sinc(0.1 * waves) ** 2, waves)
    assert road.disturbance.std() == pytest.approx(np.sqrt(variance), rel=0.15)
    assert np.abs(road.disturbance).max() <= 0.2


def test_an_impossible_scenario_and_a_spent_clock_are_reported():
    problem = scalar_problem(safe_set=cc.Box(-1, 1))
    found = cc.nominal_design(problem, cc.Scenario([0.0], [5.0]), WEIGHTS)
    assert not found.converged and "found no design" in found.message
    hurried = cc.nominal_design(pendulum(), AXES, time_limit=0, weights={"x1": 1.0, "u1": 1.0})
    assert not hurried.converged and "time limit" in hurried.message


def test_an_lqr_gain_beyond_its_bounds_is_cut_and_says_so():
    found = cc.nominal_design(pendulum(most=5.0), AXES, {"x1": 100.0, "u1": 0.01}, form="simultaneous")
    assert found.design["K"][0, 0] == -5 and "cut" in found.message


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"form": "feedbak"}, "Did you mean 'feedback'"),
        ({"weights": {"x11": 1}}, "Did you mean 'x1'"),
        ({"weights": {"x1": -1}}, "not negative"),
        ({"weights": [1]}, "must be a dict"),
        ({"scenarios": []}, "one or more"),
        ({"scenarios": cc.Scenario([1, 2])}, "x0 has 2 entries"),
        ({"scenarios": cc.Scenario([1], np.zeros((3, 2)))}, "one row for each step"),
        ({"time_limit": -1}, "cannot be negative"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(cc.ModelError, match=message):
        cc.nominal_design(scalar_problem(), **arguments)


def test_the_simultaneous_form_refuses_a_controller_that_cannot_take_the_gain():
    with pytest.raises(cc.ModelError, match="LQR gain"):
        cc.nominal_design(pendulum(controller=cc.LQR(1.0, 1.0)), form="simultaneous")
