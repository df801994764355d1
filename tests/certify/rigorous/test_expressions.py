import casadi as ca
import numpy as np
import pytest

pytest.importorskip("flint", reason="python-flint, of the extra 'rigorous', is not installed")

from casccd.certify.rigorous.balls import above, below, exactly, working_precision
from casccd.certify.rigorous.expressions import Expressions


def test_each_operation_encloses_what_casadi_computes():
    p = ca.SX.sym("p", 2)
    a, b = p[0], p[1]
    unary = "sqrt exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh atanh erf fabs"
    entries = ca.vertcat(
        *(getattr(ca, name)(a) for name in unary.split()),
        *(getattr(ca, name)(a, b) for name in ("atan2", "hypot", "fmin", "fmax", "power")),
        *(a - b, a / b, -a, 2 * a, 1 / b, b**2, b**-3, b**101, a**0.3, ca.acosh(1 + a), ca.fabs(b)),
    )
    with working_precision():
        balls = Expressions(p, np.array([0.3, -1.7])).vector(entries)
        lower, upper = below(balls), above(balls)
    expected = ca.Function("entries", [p], [entries])([0.3, -1.7]).full().ravel()
    assert lower == pytest.approx(expected, rel=1e-14)
    assert ((lower <= upper) & (upper <= np.nextafter(lower, np.inf))).all()


def test_what_no_double_can_hold_is_rounded_outwards():
    with working_precision():
        tiny, huge = exactly([1e-200, 1e200]) ** 2
        balls = np.array([tiny, huge, exactly([-1.0])[0].sqrt()])
        assert above(balls).tolist() == [5e-324, np.inf, np.inf]
        assert below(balls).tolist() == [0.0, np.finfo(float).max, -np.inf]
