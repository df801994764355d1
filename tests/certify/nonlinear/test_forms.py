"""Each operation on forms, checked point by point: the value lies within the errors of the polynomial."""

import itertools

import casadi as ca
import numpy as np
import pytest

from casccd.certify.nonlinear.forms import Basis, Forms, pairing, size
from casccd.certify.nonlinear.program import Ledger, Recorded
from tests.support.nonlinear import FUNCTIONS, cube_points

SYMBOLS = 4


def basis_with(tracked):
    return Basis(np.arange(SYMBOLS) < tracked, np.arange(SYMBOLS), np.full(SYMBOLS, -1))


def monomials(basis, points):
    """The value of every column but the errors."""
    first, second, _ = pairing(len(basis.columns))
    tracked = points[:, basis.tracked]
    pairs = np.where(first == second, 2 * tracked[:, first] ** 2 - 1, tracked[:, first] * tracked[:, second])
    return np.hstack([np.ones((len(points), 1)), points, pairs])


def random_forms(generator, basis, pieces=60, errors=0):
    """Two rows of many sizes, of which the first is positive."""
    data = generator.normal(size=(pieces, 2, basis.pairs.stop + errors))
    data[..., basis.pairs] *= 0.1
    data[..., 1:] *= 10 ** generator.uniform(-3, 0, (pieces, 2, 1))
    data[:, 0, 0] = size(data[:, 0, 1:]) * (1 + 10 ** generator.uniform(-2, 2, pieces))
    return Forms.of(basis, data)


def apply(name, forms):
    x = ca.SX.sym("x", 2)
    program = Recorded(FUNCTIONS[name](ca, x[0], x[1]), x, ca.SX(0, 1))(np.zeros(0))
    return program(forms, Ledger(slice(1, 1), np.zeros((len(forms.data), 0))))


@pytest.mark.parametrize("tracked", [0, 2, SYMBOLS])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_operation_is_enclosed_at_every_point(name, tracked):
    generator, basis = np.random.default_rng(1), basis_with(tracked)
    forms, columns = random_forms(generator, basis), monomials(basis, cube_points(generator, 400, SYMBOLS)).T
    with np.errstate(all="ignore"):
        result = apply(name, forms)
    true = FUNCTIONS[name](np, *(forms.data @ columns).swapaxes(0, 1))
    slack = 1e-12 * (1 + np.abs(true).max(axis=1, keepdims=True))
    distance = np.abs(true - result.data[:, 0, : basis.pairs.stop] @ columns)
    assert (distance <= size(result.data[..., basis.errors]) + slack).all()
    low, high = result.bounds()
    assert (low - slack <= true).all() and (true <= high + slack).all()


@pytest.mark.parametrize("name", ["sqrt", "quotient", "exp", "log", "sin", "tanh", "cube"])
@pytest.mark.parametrize(("tracked", "order"), [(0, 2), (SYMBOLS, 3)])
def test_the_remainder_shrinks_at_the_order_of_the_forms(name, tracked, order):
    basis = basis_with(tracked)
    data = np.zeros((2, 2, basis.pairs.stop))
    data[..., 0], data[..., 1:3] = [1.3, 0.9], np.multiply.outer([1e-2, 1e-3], [[1, 0.5], [-0.4, 1]])
    wide, narrow = size(apply(name, Forms.of(basis, data)).data[:, 0, basis.errors])
    assert np.log10(wide / narrow) == pytest.approx(order, abs=0.1)


def test_bounds_hold_on_a_grid_and_are_exact_where_slopes_keep_their_sign():
    generator, basis = np.random.default_rng(2), basis_with(SYMBOLS)
    data = generator.normal(size=(300, 1, basis.pairs.stop))
    data[:100, :, basis.symbols] += 30 * np.sign(data[:100, :, basis.symbols])
    values = data @ monomials(basis, np.array(list(itertools.product(np.linspace(-1, 1, 7), repeat=SYMBOLS)))).T
    low, high = Forms.of(basis, data).bounds()
    assert (low <= values.min(axis=-1) + 1e-12).all() and (values.max(axis=-1) <= high + 1e-12).all()
    np.testing.assert_allclose([low[:100], high[:100]], [values[:100].min(axis=-1), values[:100].max(axis=-1)])


def test_boxing_errors_only_enlarges_the_set():
    generator = np.random.default_rng(3)
    forms = random_forms(generator, basis_with(2), errors=40)
    reduced, directions = forms.reduced(10), generator.normal(size=(100, 2))
    assert reduced.width == forms.basis.pairs.stop + 7
    assert (size(directions @ reduced.data) >= size(directions @ forms.data) * (1 - 1e-12)).all()


def test_forgetting_symbols_keeps_the_latest_pairs_and_every_column():
    forms = random_forms(np.random.default_rng(4), basis_with(SYMBOLS))
    kept = forms.forgetting(tracked=1, kept=2)
    assert kept.basis.block.tolist() == [0, 2, 3] and kept.basis.tracked.tolist() == [True, False, True]
    np.testing.assert_array_equal(kept.data[..., kept.basis.pairs], forms.data[..., forms.basis.pairs][..., [0, 6, 9]])
    np.testing.assert_array_equal(np.sort(kept.data), np.sort(forms.data))
