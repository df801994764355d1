"""Functions with kinks, jumps, poles and domains, held against CasADi's own values point by point."""

import casadi as ca
import numpy as np
import pytest

import casccd as cc
from casccd.certify.intervals import Intervals
from casccd.certify.nonlinear.forms import Forms, size
from casccd.certify.nonlinear.program import Ledger, Recorded
from tests.certify.nonlinear.test_forms import SYMBOLS, basis_with, monomials
from tests.support.nonlinear import cube_points, scalar

X = ca.SX.sym("x", 2)
A, B = X[0], X[1]
TABLE = ca.interpolant("table", "linear", [[-1, 0, 0.3, 2]], [1, -1, 2, 2.5])
PAIR = ca.interpolant("pair", "linear", [[-1, 0, 1]], [0, 4, 5, 1, 2, 3])
SINGLE = {
    "tan": ca.tan(A / 9),
    "atan": ca.atan(A),
    "atan2": ca.atan2(A, B),
    "asin": ca.asin(A / 14),
    "acos": ca.acos(A / 14),
    "sinh": ca.sinh(A),
    "cosh": ca.cosh(A),
    "log1p": ca.log1p(A / 14),
    "expm1": ca.expm1(A),
    "fabs": ca.fabs(A),
    "fmin": ca.fmin(A, B),
    "fmax": ca.fmax(A, B),
    "clip": ca.fmin(ca.fmax(A, -0.5), 1),
    "crossed clip": ca.fmin(ca.fmax(A, 1), -0.5),
    "crossed clip, upper first": ca.fmax(ca.fmin(A, -0.5), 1),
    "sign": ca.sign(A),
    "drag": -3 * A * ca.fabs(A),
    "table": TABLE(A),
    "second column": PAIR(A)[1],
    "product": A * B,
    "square": A**2,
}
EXPRESSIONS = SINGLE | {
    "hypot": ca.hypot(A, B),
    "hypot with a number": ca.hypot(A, 2),
    "atan2 with a number": ca.atan2(A, -2),
    "asin to its edges": ca.asin(ca.sin(A)),
    "sqrt to its edge": ca.sqrt(ca.fmax(A, 0)),
    "drag with a factor": B * A * ca.fabs(A),
    "if_else": ca.if_else(A > B, ca.sin(A), B**2),
    "and": ca.if_else(ca.logic_and(A > 0, B <= 1), A, 2),
    "or": ca.if_else(ca.logic_or(A >= 1, ca.logic_not(B < 0)), 3, B),
    "a number as the condition": ca.if_else(A, B, 5),
    "equal": ca.eq(A, B) - 2 * ca.ne(A, 0),
    "strict and not": (A <= 0) - (A < 0),
    "pw_lin": ca.pw_lin(A, ca.DM([-1, 0, 2]), ca.DM([1, -1, 3])),
    "pw_const": ca.pw_const(A, ca.DM([0, 1]), ca.DM([2, -1, 3])),
}


def program_of(expression):
    return Recorded(expression, X, ca.SX(0, 1))(np.zeros(0))


def values_of(expression, points):
    """The last axis of `points` is the one of the variables."""
    return ca.Function("f", [X], [expression])(points.reshape(-1, 2).T).full().reshape(points.shape[:-1])


def boxes(count):
    """Boxes and points in them. Half have whole numbers for ends, so that points fall on kinks and jumps."""
    generator = np.random.default_rng(0)
    lower = generator.uniform(-3, 3, (count, 2))
    upper = lower + 10 ** generator.uniform(-3, 0.7, (count, 2))
    lower[::2], upper[::2] = lower[::2].round(), upper[::2].round()
    shares = generator.uniform(-0.2, 1.2, (60, count, 2)).clip(0, 1)
    return lower, upper, lower + shares * (upper - lower)


def run(expression, forms):
    ledger = Ledger(slice(1, 1), np.zeros((len(forms.data), 0)))
    with np.errstate(all="ignore"):
        return program_of(expression)(forms, ledger), ledger.trouble


def run_between(expression, low, high):
    data = np.zeros((1, 2, 1 + SYMBOLS))
    data[0, 0, :2] = (low + high) / 2, (high - low) / 2
    return run(expression, Forms.of(basis_with(0), data))


@pytest.mark.parametrize("name", [name for name in EXPRESSIONS if name != "asin to its edges"])
def test_intervals_hold_every_point(name):
    lower, upper, points = boxes(100)
    low, high = Intervals(EXPRESSIONS[name], X, smooth=False)(lower, upper)
    true = values_of(EXPRESSIONS[name], points)
    assert (low[:, 0, 0] - 1e-12 <= true).all() and (true <= high[:, 0, 0] + 1e-12).all()


@pytest.mark.parametrize("tracked", [0, SYMBOLS])
@pytest.mark.parametrize("name", EXPRESSIONS)
def test_forms_hold_every_point(name, tracked):
    generator, basis = np.random.default_rng(1), basis_with(tracked)
    data = generator.uniform(-1, 1, (80, 2, basis.pairs.stop))
    data[..., basis.pairs] *= 0.1
    data[..., 1:] *= 10 ** generator.uniform(-2, 0, (80, 2, 1))
    data[..., 0] *= 2
    data[:10] = data[:10].round()
    columns = monomials(basis, cube_points(generator, 100, SYMBOLS)).T
    result, _ = run(EXPRESSIONS[name], Forms.of(basis, data))
    true = values_of(EXPRESSIONS[name], (data @ columns).swapaxes(1, 2))
    distance = np.abs(true - result.data[:, 0, : basis.pairs.stop] @ columns)
    assert (distance <= size(result.data[..., basis.errors]) + 1e-11).all()
    low, high = result.bounds()
    assert (low - 1e-11 <= true).all() and (true <= high + 1e-11).all()


@pytest.mark.parametrize("name", SINGLE)
def test_a_node_stays_within_the_error_of_its_line(name):
    program = program_of(SINGLE[name])
    (node,) = program.nodes
    weights = np.array([operand.dense(3) for operand in node.operands])
    points = boxes(40)[2]
    linear, (factor,) = np.split(program.results[0], [3])
    ones = np.insert(points, 0, 1.0, axis=-1)
    true = (values_of(SINGLE[name], points) - ones @ linear) / factor
    for arguments, values in zip((ones @ weights.T).swapaxes(0, 1), true.T, strict=True):
        slopes, offset, error = node.fit(arguments.min(axis=0), arguments.max(axis=0))
        low, high = node.range(arguments.min(axis=0), arguments.max(axis=0))
        assert np.abs(values - arguments @ slopes - offset).max() <= error + 1e-10 < np.inf
        assert low - 1e-10 <= values.min() and values.max() <= high + 1e-10


def test_a_selection_stays_within_the_error_of_its_line():
    node = program_of(ca.if_else(A > 0, A, B)).nodes[-1]
    slopes, offset, error = node.fit([0, 1, -3], [1, 2, 5])
    gaps = [(a if c else b) - slopes @ [c, a, b] - offset for c in (0, 1) for a in (1, 2) for b in (-3, 5)]
    assert np.abs(gaps).max() == pytest.approx(error)


@pytest.mark.parametrize(("low", "high", "line"), [(-4, -1, (0, -1)), (-1, 2, (1, 0)), (2, 9, (0, 2)), (1, 1, (1, 0))])
def test_a_clip_is_exact_within_one_piece(low, high, line):
    (node,) = program_of(ca.fmin(ca.fmax(A, -1), 2)).nodes
    slopes, offset, error = node.fit([low], [high])
    assert (slopes[0], offset, error) == (*line, 0)
    assert node.range([low - 10], [high + 10]) == (-1, 2)


def test_the_limit_of_a_clip_may_be_infinite_at_a_design():
    limits = ca.SX.sym("limits", 2)
    (node,) = Recorded(ca.fmin(ca.fmax(A, limits[0]), limits[1]), X, limits)(np.array([-np.inf, 2])).nodes
    assert node.range([-7], [5]) == (-7, 2)


@pytest.mark.parametrize(("low", "high"), [(0, 0), (0, 1), (-1, 0)])
def test_a_jump_holds_both_sides(low, high):
    assert program_of(ca.sign(A)).nodes[0].range([low], [high]) == (-1, 1)


@pytest.mark.parametrize(
    ("expression", "low", "high", "reason"),
    [
        (ca.tan(A), 1.5, 1.6, "pole of tan"),
        (ca.tan(A), 0, 6.3, "pole of tan"),
        (ca.acos(A), 0, 1.001, "domain of asin or acos"),
        (ca.log1p(A), -1, 0, "domain of log1p"),
        (ca.sign(ca.sqrt(A)), -1, 1, "domain of sqrt"),
        (ca.if_else(A < 3, ca.sqrt(A), 1), -2, -1, "domain of sqrt"),
        (ca.if_else(ca.log(A) > 1, A, 1), -2, -1, "domain of log"),
    ],
)
def test_a_pole_or_an_edge_loses_the_piece_and_says_why(expression, low, high, reason):
    result, trouble = run_between(expression, low, high)
    assert np.isnan(result.data).all() and reason in trouble


def test_a_node_has_no_line_across_a_pole():
    (node,) = program_of(ca.tan(A)).nodes
    assert node.fit([1], [2])[2] == np.inf and "pole of tan" in node.trouble([1], [2])


def test_a_branch_that_is_not_taken_may_be_undefined():
    result, trouble = run_between(ca.if_else(A > 0, ca.exp(ca.sqrt(A)), 2 * A), -2, -1)
    assert np.ravel(result.bounds()).tolist() == [-4, -2] and not trouble


def test_a_jump_is_not_taken_for_a_linear_plant():
    problem = scalar(lambda x, v: 0.5 * x + (x > 0.9), 0, 1, safe_set={"x": (-1, 1.2)})
    assert cc.verify(problem).verdict != "safe"


def test_a_kink_in_a_parameter_is_not_taken_for_a_linear_plant():
    p = cc.Parameters()
    m = p.uncertain("m", -1, 1)
    assert cc.reach(scalar(lambda x, v: ca.fabs(m) * x, 1, 1, parameters=p)).bounds("x")[1][1] >= 1


def test_a_tube_holds_a_solution_that_slides():
    """ẋ = 0.3 − sign x comes down at 0.7, and then stays at zero."""
    problem = scalar(lambda x, v: 0.3 - ca.sign(x), 0.2, 0.3, discrete=False, dt=0.1, horizon=8)
    low, high = cc.reach(problem).bounds("x")
    exact = np.maximum(np.array([[0.2], [0.3]]) - 0.07 * np.arange(9), 0)
    assert (low <= exact + 1e-12).all() and (exact <= high + 1e-12).all() and high.max() < 1


def test_a_tube_holds_solutions_that_are_not_unique():
    """From zero, ẋ = 2 √|x| may rest or follow t²."""
    problem = scalar(lambda x, v: 2 * ca.sqrt(ca.fabs(x)), 0, 0.01, discrete=False, dt=0.1, horizon=3)
    low, high = cc.reach(problem).bounds("x")
    assert (low <= 1e-12).all() and (high >= (0.1 + 0.1 * np.arange(4)) ** 2 - 1e-12).all()


def test_a_table_is_simulated_and_proved():
    problem = scalar(lambda x, v: TABLE(x), -2, 0.15, safe_set={"x": (-2.1, 3.1)})
    assert cc.simulate(problem, {}, [-2]).states[1, 0] == pytest.approx(3)
    assert cc.verify(problem).verdict == "safe"
