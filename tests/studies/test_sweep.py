import csv
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from matplotlib.figure import Figure

import casccd as cc
from casccd.report.tradeoff import plot_tradeoff, tradeoff_png
from tests.support.small import scalar
from tests.support.sweeping import best_cost, write_model


def sweep(*arguments, **options):
    with ThreadPoolExecutor(2) as threads:
        return cc.sweep(*arguments, executor=threads, **options)


def near(limit, steps=3):
    return pytest.approx(best_cost(limit, steps), rel=1e-4)


def table(folder):
    with (folder / "sweep.csv").open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    folder = tmp_path_factory.mktemp("grid")
    over = {"steps": [2], "limit": np.array([0.1, 0.4, 0.6, 0.8]), "trouble": ["raise"]}
    return sweep(write_model(folder), over, out=folder), folder


def test_each_point_has_its_known_answer_and_one_failure_ends_nothing(grid):
    points = grid[0].points
    assert [point.status for point in points] == ["infeasible", "solved", "failed", "solved"]
    assert [point.cost for point in points] == [None, near(0.4, 2), None, near(0.8, 2)]
    assert "no <such> part" in points[2].message and "mine.py" in points[2].message
    assert "no &lt;such&gt; part" in grid[0]._repr_html_()


def test_the_table_holds_the_exact_numbers_and_points_to_each_result(grid):
    result, folder = grid
    infeasible, solved, failed, _ = table(folder)
    assert (solved["limit"], solved["status"], float(solved["cost"])) == ("0.4", "solved", result.points[1].cost)
    assert float(solved["price of push"]) == pytest.approx(1 + 2 * 0.8, rel=1e-2)
    assert cc.load_result(folder / solved["file"]).design == {"K": float(solved["K"])}
    assert (infeasible["cost"], infeasible["K"], failed["file"]) == ("", "", "")


def test_the_figure_marks_points_without_a_design_and_leaves_a_gap_there(grid):
    ax = plot_tradeoff(grid[0], "K", ax=Figure().add_subplot())
    curve, infeasible, failed = ax.lines
    assert curve.get_ydata() == pytest.approx([np.nan, -0.4, np.nan, -0.8], nan_ok=True, rel=1e-4)
    assert (list(infeasible.get_xdata()), list(failed.get_xdata())) == ([0.1], [0.6])
    assert "no design found" in [text.get_text() for text in ax.get_legend().get_texts()]
    with pytest.raises(cc.ModelError, match="Did you mean 'cost'"):
        plot_tradeoff(grid[0], "costs")


def test_a_grid_runs_its_last_knob_fastest(tmp_path):
    result = sweep(write_model(tmp_path), {"limit": [0.3, 0.9], "steps": range(1, 3)}, starts=2)
    expected = [best_cost(limit, steps) for limit in (0.3, 0.9) for steps in (1, 2)]
    assert [point.cost for point in result.points] == pytest.approx(expected, rel=1e-4)
    assert [point.solution.stats["starts"] for point in result.points] == [2] * 4
    assert len(plot_tradeoff(result, ax=Figure().add_subplot()).lines) == 2
    assert not list(tmp_path.rglob("*.json"))


def test_a_point_is_on_disk_by_the_time_it_is_reported(tmp_path):
    seen = []
    sweep(
        write_model(tmp_path),
        {"limit": [0.3, 0.4]},
        out=tmp_path,
        progress=lambda p: seen.append((p.file.is_file(), len(table(tmp_path)))),
    )
    assert seen == [(True, 1), (True, 2)]


def test_only_whole_finished_points_of_the_same_problem_are_reused(tmp_path):
    def reused(limits, growth=1.2, **options):
        points = sweep(write_model(tmp_path, growth), {"limit": limits}, out=tmp_path, **options).points
        assert [p.cost for p in points] == pytest.approx(
            [best_cost(limit, growth=growth) for limit in limits], rel=1e-4
        )
        return [point.reused for point in points]

    (stopped,) = sweep(write_model(tmp_path), {"limit": [0.5]}, out=tmp_path, time_limit=0).points
    assert stopped.status == "stopped"
    assert reused([0.5]) == [False]
    assert reused([0.4, 0.5]) == [False, True]
    stopped.file.write_bytes(stopped.file.read_bytes()[:200])
    assert reused([0.4, 0.5]) == [True, False]
    assert reused([0.5], growth=1.25) == [False]
    assert reused([0.5], growth=1.25, seed=1) == [False]


def test_a_user_s_text_stays_text(tmp_path):
    def model(cost="", status=1.0):
        return scalar()

    result = sweep(model, {"cost": ["=1+1", "../$\\oops$ <b>"]}, knobs={"status": 2.0}, out=tmp_path)
    assert [table(tmp_path)[0][column] for column in ("cost (knob)", "status")] == ["'=1+1", "solved"]
    assert {point.file.parent for point in result.points} == {tmp_path / "points"}
    assert tradeoff_png(result).startswith(b"\x89PNG")


@pytest.mark.parametrize("own_pool", [False, True])
def test_a_point_that_kills_its_process_fails_alone(tmp_path, own_pool):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        over, knobs = {"limit": [0.6, 0.5]}, {"trouble": "crash"}
        points = cc.sweep(write_model(tmp_path), over, knobs=knobs, executor=pool if own_pool else None).points
    assert [point.cost for point in points] == [None, near(0.5)]
    assert "died" in points[0].message


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"over": {"forse": [1]}}, "Did you mean 'force'"),
        ({"over": {}}, "over must be a dict"),
        ({"over": {"force": []}}, "at least one entry"),
        ({"over": {"force": 4000}}, "must be a list"),
        ({"over": {"force": range(10**5), "stroke": range(10**5)}}, "the most that casccd takes"),
        ({"knobs": {"force": 1}}, "both swept and set"),
        ({"model": scalar()}, "a Problem has no knobs"),
        ({"starts": 0}, "starts must be"),
        ({"executor": 4}, "must be a concurrent.futures.Executor"),
        ({"out": __file__}, "is a file"),
    ],
)
def test_a_bad_call_is_refused_before_any_point_runs(change, message):
    with pytest.raises(cc.CasccdError, match=message):
        cc.sweep(**{"model": "suspension", "over": {"force": [4000]}} | change)


def test_an_executor_that_is_shut_down_is_named():
    with ThreadPoolExecutor(1) as threads:
        pass
    with pytest.raises(cc.CasccdError, match="executor does not take"):
        cc.sweep("suspension", {"force": [4000]}, executor=threads)
