import casadi as ca
import numpy as np
import pytest

from casccd.certify.intervals import Intervals
from casccd.loop.instance import Undecidable
from tests.support.nonlinear import FUNCTIONS

X = ca.SX.sym("x", 2)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_point_of_every_box_is_enclosed(name):
    generator = np.random.default_rng(0)
    lower = np.column_stack([generator.uniform(0.05, 4, 200), generator.uniform(-8, 5, 200)])
    upper = lower + 10 ** generator.uniform(-3, 0.8, (200, 2))
    low, high = Intervals(FUNCTIONS[name](ca, X[0], X[1]), X)(lower, upper)
    points = lower + generator.uniform(size=(300, 200, 2)) * (upper - lower)
    values = FUNCTIONS[name](np, points[..., 0], points[..., 1])
    assert (low[:, 0, 0] <= values).all() and (values <= high[:, 0, 0]).all()


def test_single_operations_give_their_exact_range_in_the_matrix_shape():
    gain = ca.SX.sym("gain")
    matrix = ca.blockcat([[ca.sin(X[0]), ca.cos(X[0]), 0], [X[1] ** 2, ca.fabs(gain) * X[1], 7]])
    low, high = Intervals(matrix, X, gain)([1, -1], [4, 2], [-3])
    np.testing.assert_allclose(low, [[np.sin(4), -1, 0], [0, -3, 7]])
    np.testing.assert_allclose(high, [[1, np.cos(1), 0], [4, 6, 7]])


@pytest.mark.parametrize(
    ("expression", "reason"),
    [
        (1 / X[0], "pole"),
        (ca.sqrt(X[0]), "domain of sqrt"),
        (ca.log(X[1]), "domain of log"),
        (ca.exp(999 * X[0]), "overflow"),
    ],
)
def test_a_box_without_a_bound_gives_the_reason(expression, reason):
    with pytest.raises(Undecidable, match=reason):
        Intervals(expression, X)([-1, 0], [1, 1])
