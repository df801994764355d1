"""Sequences with a bounded rate, against the linear program that defines them."""

import numpy as np
import pytest

from casccd.sets.ramps import Ramps
from tests.support.timing import highest_by_lp

LOWER, UPPER = -0.4, 1.1
CHANGES = [(0.0, 0.0), (0.2, 0.2), (0.07, 0.5), (0.0, 0.3), (np.inf, 0.1), (5.0, 5.0)]


def weights():
    """Noise, a ringing response, and one with ties and zeros."""
    random = np.random.default_rng(0)
    steps = np.arange(14)
    return np.column_stack([random.normal(size=14), 0.9**steps * np.cos(0.6 * steps), random.integers(-1, 2, 14)])


@pytest.mark.parametrize(("fall", "rise"), CHANGES)
def test_the_support_value_of_every_length_is_the_programs(fall, rise):
    g = weights()
    ramps = Ramps((3,), LOWER, UPPER, fall=fall, rise=rise)
    values = np.cumsum(np.vstack([ramps.gains(g[:5]), ramps.gains(g[5:])]), axis=0)
    for length in (1, 2, 6, 14):
        expected = [highest_by_lp(column[:length], LOWER, UPPER, fall, rise) for column in g.T]
        assert values[length - 1] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("fall", "rise"), CHANGES)
def test_a_support_point_obeys_the_rate_and_attains_the_value(fall, rise):
    g = weights()
    v = Ramps((3,), LOWER, UPPER, fall=fall, rise=rise).support_points(g)
    assert ((v >= LOWER) & (v <= UPPER)).all()
    assert ((np.diff(v, axis=0) >= -fall - 1e-12) & (np.diff(v, axis=0) <= rise + 1e-12)).all()
    assert (g * v).sum(axis=0) == pytest.approx([highest_by_lp(column, LOWER, UPPER, fall, rise) for column in g.T])


@pytest.mark.parametrize(("fall", "rise"), CHANGES[1:4])
def test_the_dual_has_no_gap(fall, rise):
    g = weights()
    sums = np.vstack([np.zeros(3), np.cumsum(g, axis=0)])
    T = np.take_along_axis(sums, Ramps((3,), LOWER, UPPER, fall=fall, rise=rise).pivots(g), axis=0)
    on_values = np.diff(T, axis=0, prepend=0)
    on_changes = T - sums[1:]
    terms = np.maximum(on_values * LOWER, on_values * UPPER) + np.maximum(-on_changes * fall, on_changes * rise)
    assert terms.sum(axis=0) == pytest.approx([highest_by_lp(column, LOWER, UPPER, fall, rise) for column in g.T])


def test_entries_that_begin_alike_part_where_their_weights_or_bounds_do():
    g = weights()[:, [0, 0, 0, 0, 1]]
    g[5:, 1] *= -1
    g[5:, 4] = g[5:, 0]
    upper = np.array([UPPER, UPPER, UPPER, 0.2, UPPER])
    ramps = Ramps((5,), LOWER, upper, fall=0.07, rise=0.2)
    values = sum(ramps.gains(part).sum(axis=0) for part in np.split(g, [5, 9]))
    assert values == pytest.approx([highest_by_lp(g[:, i], LOWER, upper[i], 0.07, 0.2) for i in range(5)])
