import itertools

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import casccd as cc
from tests.support.scalar import WEIGHTS, run_cost, scalar_problem


def enumerated(x0, steps, *step):
    """The least, over K, of the dearest sequence of vertices."""
    sequences = np.array(list(itertools.product([-0.3, 0.2], repeat=steps)))
    return minimize_scalar(lambda K: run_cost(K, x0, sequences, *step).max(), bounds=(-1.8, 0), options={"xatol": 1e-9})


@pytest.mark.parametrize(
    ("steps", "claim"), [(6, "exact, for each limit and for the cost"), (13, "a local search for the cost")]
)
def test_the_design_is_that_of_enumerating_every_sequence(steps, claim):
    best, found = enumerated(0.7, steps), cc.minmax_design(scalar_problem(), [0.7], WEIGHTS, steps=steps)
    assert found.converged and claim in found.message
    assert found.objective == pytest.approx(best.fun, rel=2e-4)
    assert found.design["K"] == pytest.approx(best.x, rel=1e-2)
    assert run_cost(found.design["K"], 0.7, found.scenarios[0].disturbance.ravel()) == pytest.approx(found.objective)


@pytest.mark.parametrize("disturbances", [cc.Box(-0.2, 0.2), cc.Ellipsoid([0.0], [[0.04]])])
def test_a_limit_holds_exactly_for_the_worst_of_all_long_sequences(disturbances):
    # From rest, the worst x is 0.2 / (1 − |0.9 + K|), so the limit needs K ≤ −0.7. The cost alone would take less.
    problem = cc.Problem(
        parameters=(p := cc.Parameters()),
        plant=cc.LinearPlant([[0.9]], [1.0], [1.0], discrete=True),
        controller=cc.StateFeedback(p.design("K", -1.8, 0)),
        horizon=40,
        operating_region=cc.Box(0.0, 0.0),
        disturbance_set=disturbances,
        safe_set=cc.Box(-0.25, 0.25),
        invariance="none",
    )
    found = cc.minmax_design(problem, weights={"u1": 1.0})
    assert found.design["K"] == pytest.approx(-0.7, rel=1e-4)
    assert found.certificate.verdict == "safe"


def test_sensor_noise_is_part_of_the_worst_case():
    # At step 0 the input is K (1 + noise), and nothing later is as large.
    p = cc.Parameters()
    law = cc.OutputFeedback(p.design("gain", -1.8, 0), noise=cc.Box(-0.25, 0.25))
    problem = scalar_problem(0.5, p, gain=(0, 0), controller=law, input_set=cc.Box(-0.25, 0.25), horizon=3)
    assert cc.minmax_design(problem, [1.0], {"x1": 1.0}).design["gain"] == pytest.approx(-0.2, rel=1e-4)


def test_a_nonlinear_loop_says_that_its_search_is_local():
    plant = cc.NonlinearPlant(lambda x, u, v: ca.sin(x) + u + v, states=1, inputs=1, disturbances=1, discrete=True)
    found = cc.minmax_design(scalar_problem(plant=plant, invariance="none"), [0.7], WEIGHTS)
    assert "come from a local search" in found.message
    assert found.objective == pytest.approx(enumerated(0.7, 6, lambda x, u, v: np.sin(x) + u + v).fun, rel=2e-4)


def test_a_disturbance_set_that_is_a_variable_is_refused():
    p = cc.Parameters()
    with pytest.raises(cc.ModelError, match="do not depend on design variables"):
        cc.minmax_design(scalar_problem(0.9, p, disturbance_set=cc.Box.symmetric(p.design("size", 0.1, 1))))
