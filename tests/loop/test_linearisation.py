import casadi as ca
import numpy as np

import casccd as cc
from casccd.loop.linearisation import is_linear, linearised
from casccd.problem import loop_of
from tests.support.nonlinear import pendulum, scalar


def test_the_tangent_is_taken_at_the_centres_and_keeps_its_offset():
    plant = linearised(loop_of(scalar(lambda x, v: x**2 * v, 1, 3, disturbance_set=cc.Box(4, 6)))).plant
    np.testing.assert_allclose([plant.A.item(), plant.E.item(), plant.offset.item()], [20, 4, 20 - 40 - 20])


def test_a_control_law_becomes_its_gain():
    law = cc.NonlinearFeedback(lambda y: 0.5 - 3 * ca.tanh(y[0] + 2 * y[1]), measures=["angle", "spin"])
    controller = linearised(loop_of(pendulum(controller=law))).specification.controller
    np.testing.assert_allclose([*controller.K.ravel(), *controller.u_ref], [-3, -6, 0.5])


def test_only_a_linear_f_counts_as_linear():
    assert is_linear(loop_of(scalar(lambda x, v: 0.5 * x + 1, 0, 1)))
    assert not is_linear(loop_of(scalar(lambda x, v: x * v, 0, 1, disturbance_set=cc.Box(0, 1))))
