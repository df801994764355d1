import itertools

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path
from scipy.spatial import ConvexHull

import casccd as cc
from casccd.report.polygons import fan, polygon
from tests.support.awkward import AWKWARD, TURN, loop

CORNERS = np.array(list(itertools.product([-1.0, 1.0], repeat=2)))


@pytest.fixture
def ax():
    return Figure().subplots()


def line(ax, label):
    return next(each.get_xydata() for each in ax.lines if each.get_label() == label)


def area(corners):
    return ConvexHull(corners).volume


def test_a_polygon_with_its_own_normals_is_exact():
    normals = np.array([[1.0, 1.0], [-1.0, 0.0], [0.0, -1.0], [1.0, 0.0]])
    corners = polygon(normals, np.array([1.0, 0.0, 0.0, np.inf]), np.full(2, -5.0), np.full(2, 5.0))
    assert sorted(map(tuple, corners.round(6) + 0.0)) == [(0, 0), (0, 1), (1, 0)]


def test_opposite_directions_are_exact_so_that_a_checker_can_share_them():
    assert np.array_equal(fan(32)[:16], -fan(32)[16:])
    assert np.array_equal(fan(4), [[1, 0], [0, 1], [-1, 0], [0, -1]])


@pytest.mark.parametrize("scale", [1.0, 1e6])
def test_the_last_set_holds_the_true_one_and_little_more_in_any_units(ax, scale):
    units = np.diag([1.0, scale])
    problem = loop(units @ TURN @ np.linalg.inv(units), cc.Box.symmetric([1.0, scale]), horizon=3)
    assert cc.plot_tube(cc.reach(problem), ax=ax) is ax
    drawn, true = line(ax, "R(3)") / [1.0, scale], CORNERS @ np.linalg.matrix_power(TURN, 3).T
    assert Path(drawn).contains_points(true * (1 - 1e-6)).all()
    assert area(drawn) < 1.11 * area(true)
    assert area(line(ax, "R(0)") / [1.0, scale]) == pytest.approx(4, rel=1e-6)


def test_an_envelope_is_the_closed_form_and_shows_its_limit(ax):
    cc.plot_envelope(cc.reach(AWKWARD["one state"]()), "x1", ax=ax)
    decay = 0.5 ** np.arange(9)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), -decay)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), decay + 0.4 * (1 - decay))
    assert (line(ax, "limit")[:, 1] == 2).all()
    assert ax.get_ylim()[1] > 2


def test_one_state_is_drawn_over_time(ax):
    cc.plot_tube(cc.reach(AWKWARD["one state"]()), ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("step", "x1")


def test_slanted_limits_are_drawn_where_they_lie(ax):
    problem = AWKWARD["slanted"]()
    cc.plot_tube(cc.reach(problem), ax=ax)
    excess = line(ax, "limit") @ problem.safe_set.H.T - problem.safe_set.f
    np.testing.assert_allclose(excess.max(axis=0), 0, atol=1e-6)


def test_a_slanted_limit_has_an_envelope_under_its_margins_name(ax):
    problem = AWKWARD["slanted"]()
    cc.plot_envelope(cc.reach(problem), cc.verify(problem).margins[0].name, ax=ax)
    assert ax.lines[1].get_ydata()[0] == 3
    assert sorted(each.get_ydata()[0] for each in ax.lines if each.get_linestyle() == "--") == [-3.5, 3.1]


def test_a_limit_outside_the_plane_is_not_drawn_in_it(ax):
    problem = loop(0.5 * np.eye(3), safe_set=cc.Polytope([[1.0, 1.0, 1.0]], [4.0]))
    cc.plot_tube(cc.reach(problem), ["x1", "x2"], ax=ax)
    assert "limit" not in [each.get_label() for each in ax.lines]


def test_an_overflow_is_named_and_leaves_the_limits_visible(ax):
    problem = AWKWARD["overflow"]()
    cc.plot_tube(cc.reach(problem), ax=ax, trajectory=cc.verify(problem).counterexample)
    assert [text.get_text() for text in ax.texts] == ["no finite bound at step 6"]
    assert 2 < ax.get_xlim()[1] < 20


@pytest.mark.filterwarnings("error", "ignore:Glyph")
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_tubes_draw_with_the_operating_region_in_view(ax, name):
    problem = AWKWARD[name]()
    cc.plot_tube(cc.reach(problem), ax=ax)
    ax.figure.draw_without_rendering()
    lower, upper = problem.operating_region.bounds()
    assert -np.inf < ax.get_ylim()[0] < lower[-1] <= upper[-1] < ax.get_ylim()[1] < np.inf


def test_all_directions_of_a_figure_take_two_requests(ax, monkeypatch):
    tube, asked = cc.reach(loop()), []
    support = tube._checker.support
    monkeypatch.setattr(tube._checker, "support", lambda *given: asked.append(len(given[1])) or support(*given))
    cc.plot_tube(tube, ax=ax)
    assert asked == [4, 28]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"signals": ["x1", "x22"]}, "Did you mean 'x2'"),
        ({"signals": "x1"}, "two different names"),
        ({"signals": ("x1", "x1")}, "two different names"),
        ({"directions": 30}, "multiple of four"),
        ({"trajectory": [1, 2]}, "must come from simulate"),
    ],
)
def test_bad_arguments_are_named(ax, arguments, message):
    with pytest.raises(cc.ModelError, match=message):
        cc.plot_tube(cc.reach(loop()), ax=ax, **arguments)


def test_a_problem_in_place_of_a_tube_is_pointed_to_reach(ax):
    with pytest.raises(cc.ModelError, match="reach"):
        cc.plot_envelope(loop(), "x1", ax=ax)
