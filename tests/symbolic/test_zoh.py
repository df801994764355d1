import itertools

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm

import casccd as cc
from casccd.models import suspension
from casccd.problem import loop_of
from casccd.symbolic.zoh import zero_order_hold


def with_plant(A, B, low, high, dt):
    p = cc.Parameters()
    a, b = p.design("a", low, high), p.design("b", low, high)
    plant = cc.LinearPlant(A(a, b), B)
    return cc.Problem(parameters=p, plant=plant, dt=dt, horizon=1, operating_region=cc.Box.symmetric([1] * len(B)))


PROBLEMS = {
    "suspension": suspension.problem,
    "singular": lambda: with_plant(lambda a, b: [[0, a, 0], [0, 0, b], [0, 0, 0]], [0, 0, 1], 0, 50, 0.7),
    "zero": lambda: with_plant(lambda a, b: [[0]], [2], 0, 1, 0.7),
    "stiff": lambda: with_plant(lambda a, b: [[-1e4 * a, 1e4 * b], [0.01, -b]], [1e3, 1], 0.01, 100, 0.05),
    "largest at the lower bound": lambda: with_plant(lambda a, b: [[0, 1], [-b / a, -0.1 / a]], [0, 1], 1e-3, 10, 0.3),
    "unstable": lambda: with_plant(lambda a, b: [[a, -b], [b, a]], [1, 0], 0, 8, 1.0),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_matches_expm_over_the_whole_box(name):
    problem = PROBLEMS[name]()
    loop, plant = loop_of(problem), problem.plant
    hold = zero_order_hold(loop, plant.A, plant.B, problem.dt)
    matrices = ca.Function("plant", [loop.design.symbols], [ca.horzcat(ca.SX(plant.A), ca.SX(plant.B))])
    size, variables = len(plant.states), loop.design
    corners = [[*corner, *[0] * (variables.size - 2)] for corner in itertools.product((0, 1), repeat=2)]
    for share in (*np.array(corners), *np.random.default_rng(1).uniform(size=(20, variables.size))):
        design = variables.lower + share * (variables.upper - variables.lower)
        expected = expm(problem.dt * np.vstack([matrices(design).full(), np.zeros(size + 1)]))[:size]
        got = ca.horzcat(*hold(design, [])).full()
        assert np.abs(got - expected).max() <= 1e-10 * np.abs(expected).max()


def test_units_cost_no_accuracy():
    units = np.array([1e-9, 1e9])
    problem = with_plant(lambda a, b: [[0, a * units[0] / units[1]], [-a * units[1] / units[0], 0]], [0, 1], 1, 30, 1.0)
    turned = zero_order_hold(loop_of(problem), problem.plant.A, problem.plant.B, 1.0)([30, 1], [])[0].full()
    rotation = [[np.cos(30), np.sin(30)], [-np.sin(30), np.cos(30)]]
    assert turned * units / units[:, None] == pytest.approx(np.array(rotation), abs=1e-12)
