import math
from fractions import Fraction

import casadi as ca
import numpy as np
import pytest
import scipy.sparse

from casccd import ModelError
from casccd.arrays import as_count, as_matrix, as_names, as_number, as_vector, distinct_rows

k = ca.SX.sym("k")


@pytest.mark.parametrize(
    "form", [list, tuple, np.array, scipy.sparse.csr_array, scipy.sparse.coo_matrix, ca.DM, lambda m: ca.SX(ca.DM(m))]
)
def test_every_form_of_a_matrix_gives_the_same_frozen_numbers(form):
    matrix = as_matrix(form([[1, 0, 2.5], [0, -4, 0]]), "A")
    assert matrix.tolist() == [[1, 0, 2.5], [0, -4, 0]]
    assert not matrix.flags.writeable


@pytest.mark.parametrize(
    "given",
    [
        [[0.5, k], [2 * k, 0]],
        [[Fraction(1, 2), k], np.array([2 * k, 0], dtype=object)],
        [ca.vertcat(0.5, k), ca.horzcat(2 * k, 0)],
        ca.blockcat([[0.5, k], [2 * k, 0]]),
    ],
)
def test_numbers_and_symbols_mix(given):
    assert ca.Function("A", [k], [as_matrix(given, "A")])(3).full().tolist() == [[0.5, 3], [6, 0]]


def test_a_flat_list_is_a_row_or_a_column_as_asked():
    assert as_matrix([1, k], "C").shape == (1, 2)
    assert as_matrix([1, k], "B", flat="column").shape == (2, 1)
    assert as_vector([[1], [2]], "x").tolist() == as_vector([[1, 2]], "x").tolist() == [1, 2]


def test_the_caller_s_array_is_neither_shared_nor_frozen():
    given = np.eye(2)
    matrix = as_matrix(given, "A")
    given[0, 0] = 5
    assert matrix[0, 0] == 1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([[1, 2], [3]], "rows of A do not all have the same length"),
        ([[1, "two"]], "holds 'two'"),
        ([[1, 2j]], "holds 2j"),
        ([[1, None]], "holds None"),
        ([[1, 10**400]], "too large"),
        ([[1, np.inf]], r"A\[0, 1\] must be finite"),
        ([[k, 1], [math.sin(k), 1]], r"A\[1, 0\] is NaN.*casadi.sin"),
        ([[1, k * math.sin(k)]], r"A\[0, 1\] is NaN"),
        ([[1, ca.MX.sym("m")]], "casadi.MX"),
        (np.zeros((2, 2, 2)), "3 axes"),
        (np.ma.masked_array([1, 2], [False, True]), "masked"),
    ],
)
def test_a_bad_matrix_is_refused_by_name(given, message):
    with pytest.raises(ModelError, match=message):
        as_matrix(given, "A")


@pytest.mark.parametrize("given", [2.5, True, "3", -1, np.inf, np.nan, None])
def test_a_count_is_a_whole_number(given):
    assert as_count(3.0, "n") == as_count(np.int8(3), "n") == 3
    with pytest.raises(ModelError, match="n must be a whole number"):
        as_count(given, "n")


@pytest.mark.parametrize("given", [True, [1, 2], k, "1"])
def test_a_number_is_one_number(given):
    with pytest.raises(ModelError, match="dt must"):
        as_number(given, "dt")


def test_names_keep_their_order_so_a_set_is_refused():
    assert as_names(np.array(["b", "a"]), "states") == ("b", "a")
    assert as_names("speed", "states") == ("speed",)
    with pytest.raises(ModelError, match="no order"):
        as_names({"a", "b"}, "states")


def test_distinct_rows_rebuild_every_row_exactly():
    rows = np.array([[0.1, -0.3], [-0.1, 0.3], [0, 7], [-0.0, -1e-5], [0, 0], [0.2, -0.6]])
    basis, index, factor = distinct_rows(rows)
    assert len(basis) == 4
    assert np.array_equal(factor[:, None] * basis[index], rows)
