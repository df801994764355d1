import casadi as ca
import pytest

import casccd as cc
from casccd.loop.tape import record
from tests.support.nonlinear import pendulum, scalar

X, LIMIT = ca.SX.sym("x"), ca.SX.sym("limit")
TABLE = ca.interpolant("table", "linear", [[0, 1, 3]], [0, 4, 5])
SPLINE = ca.interpolant("spline", "bspline", [[0, 1, 2, 3, 4]], [0, 1, 4, 9, 16])
SURFACE = ca.interpolant("surface", "linear", [[0, 1], [0, 1]], [0, 1, 2, 4])
ROUGH = {
    "'fabs'": ca.fabs,
    "'sign'": ca.sign,
    "'fmax'": lambda m: ca.fmax(m, 0),
    "'<'": lambda m: ca.if_else(m > 0, 1, 2),
    "'atan2'": lambda m: ca.atan2(m, -1),
    "the casadi.Function 'table'": TABLE,
}


@pytest.mark.parametrize(
    ("f", "name"),
    [
        (ca.floor, "'floor'"),
        (ca.erf, "'erf'"),
        (SPLINE, "the casadi.Function 'spline'.*'linear'"),
        (lambda x: SURFACE(ca.vertcat(x, x)), "the casadi.Function 'surface'.*one argument"),
    ],
)
def test_an_operation_without_an_enclosure_is_refused_by_name(f, name):
    with pytest.raises(cc.ModelError, match=rf"f\(x, u, v\) uses {name}"):
        scalar(lambda x, v: f(x), 0, 1)


def test_a_control_law_is_held_to_the_same_operations():
    with pytest.raises(cc.ModelError, match=r"law\(y\) uses 'floor'"):
        pendulum(controller=cc.NonlinearFeedback(lambda y: ca.floor(y), measures="angle"))


@pytest.mark.parametrize("name", ROUGH)
def test_a_linear_plant_must_be_smooth_in_its_uncertain_parameters(name):
    p = cc.Parameters()
    plant = cc.LinearPlant(ROUGH[name](p.uncertain("m", -1, 1)), discrete=True)
    with pytest.raises(cc.ModelError, match=f"A uses {name}.*NonlinearPlant"):
        cc.Problem(parameters=p, plant=plant, operating_region=cc.Box(0, 1), horizon=1)


@pytest.mark.parametrize(
    ("expression", "name"),
    [
        (ca.fmin(ca.fmax(2 * X, -LIMIT), LIMIT), "clip"),
        (ca.fmax(-1, ca.fmin(LIMIT, X)), "clip"),
        (-LIMIT * X * ca.fabs(X) / 3, "signed_square"),
        (LIMIT * ca.fabs(X - 1) * (X - 1), "signed_square"),
        (TABLE(X), "table"),
    ],
)
def test_an_idiom_is_one_operation(expression, name):
    tape = record(expression, X)
    assert [operation.name for operation in tape.operations if not tape.is_linear(operation)] == [name]


def test_any_operation_may_act_on_the_design_alone():
    p = cc.Parameters()
    angle = p.design("angle", 0, 1)
    table = ca.interpolant("table", "linear", [[0, 1]], [0, 4])
    problem = scalar(lambda x, v: (ca.tan(angle) + table(angle)) * x**2, 0, 1, parameters=p)
    assert cc.reach(problem, {"angle": 0.5}).bounds("x")[1][1] == pytest.approx(0.5463024898 + 2)


def test_a_repeated_operation_is_recorded_once():
    x = ca.SX.sym("x")
    assert record(ca.sin(2 * x + 1) - 3 * ca.sin(2 * x + 1), x).curved == 1
