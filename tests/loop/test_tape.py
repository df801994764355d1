import casadi as ca
import pytest

import casccd as cc
from casccd.loop.tape import record
from tests.support.nonlinear import pendulum, scalar


@pytest.mark.parametrize(
    ("f", "name"),
    [(ca.tan, "'tan'"), (ca.fabs, "'fabs'"), (ca.floor, "'floor'"), (lambda x: ca.fmax(x, 0), "'fmax'"),
     (lambda x: ca.if_else(x > 0, x, 2), "'<'"), (lambda x: ca.atan2(x, 2), "'atan2'")],
)  # fmt: skip
def test_an_operation_without_an_enclosure_is_refused_by_name(f, name):
    with pytest.raises(cc.ModelError, match=rf"f\(x, u, v\) uses {name}"):
        scalar(lambda x, v: f(x), 0, 1)


def test_a_control_law_is_held_to_the_same_operations():
    with pytest.raises(cc.ModelError, match=r"law\(y\) uses 'sign'"):
        pendulum(controller=cc.NonlinearFeedback(lambda y: ca.sign(y), measures="angle"))


def test_any_operation_may_act_on_the_design_alone():
    p = cc.Parameters()
    angle = p.design("angle", 0, 1)
    table = ca.interpolant("table", "linear", [[0, 1]], [0, 4])
    problem = scalar(lambda x, v: (ca.tan(angle) + table(angle)) * x**2, 0, 1, parameters=p)
    assert cc.reach(problem, {"angle": 0.5}).bounds("x")[1][1] == pytest.approx(0.5463024898 + 2)


def test_a_repeated_operation_is_recorded_once():
    x = ca.SX.sym("x")
    assert record(ca.sin(2 * x + 1) - 3 * ca.sin(2 * x + 1), x).curved == 1
