import numpy as np
import pytest
from matplotlib.figure import Figure
from rich.console import Console
from scipy.io import loadmat

import casccd as cc
from casccd.report.summary import trajectory_summary
from tests.io.export.test_export import compiled, needs_compiler, pointer
from tests.support.settling import halving, tracker

DESIGN = {"k": 0.5}


def scheduled(clip=0.7):
    def controller(r, k):
        pid = cc.PID(k / (2 + r), 0.1 * k, measures="x", setpoint=r)
        return cc.Saturated(pid, -clip, clip + r**2 / 100, anti_windup=1 + r) if clip else pid

    return tracker(controller=controller)


def dotted(ax):
    return [line.get_xydata()[1:].tolist() for line in ax.lines if line.get_linestyle() == ":"]


def test_a_band_is_drawn_from_its_start_and_is_no_limit_before():
    problem = halving(requirements=[cc.Settling("x", -0.1, 0.2, after=0.6)], safe_set={"x": (-2, 2)})
    ax = cc.plot_envelope(cc.reach(problem), "x", ax=Figure().subplots())
    np.testing.assert_allclose(dotted(ax), [[[0.6, -0.1], [0.9, -0.1]], [[0.6, 0.2], [0.9, 0.2]]])
    assert [line.get_ydata()[0] for line in ax.lines if line.get_linestyle() == "--"] == [-2, 2]
    assert not dotted(cc.plot_envelope(cc.reach(problem, steps=4), "x", ax=Figure().subplots()))


@pytest.mark.parametrize("name", ["x - r", "x - r from 2 s"])
def test_a_band_about_a_setpoint_is_drawn_on_the_error(name):
    problem = tracker()
    run = cc.simulate(problem, DESIGN, [0], parameters={"r": 2})
    ax = cc.plot_envelope(cc.reach(problem, DESIGN), name, ax=Figure().subplots(), trajectory=run)
    (line,) = [line for line in ax.lines if line.get_label() == "counterexample"]
    np.testing.assert_allclose(line.get_ydata(), -2 * 0.5 ** np.arange(7))
    np.testing.assert_allclose(dotted(ax), [[[2, -0.1], [3, -0.1]], [[2, 0.1], [3, 0.1]]])
    assert ax.get_ylabel() == f"{name} (m)"
    assert (ax.get_ylim()[0] < -2) == (name == "x - r")


def test_the_report_states_the_band_and_the_known_range(tmp_path):
    page = cc.write_report(tmp_path / "report.html", tracker(band=0.2), DESIGN).read_text(encoding="utf-8")
    for words in ("within ±0.2 m from 2 s", ">known<", "Dotted lines are settling bands", "envelope of x - r"):
        assert words in page
    assert "looser" not in page


def test_a_narrow_band_gets_a_close_up(tmp_path):
    path = cc.write_report(tmp_path / "report.html", tracker(band=0.01), {"k": 0.9})
    assert "envelope of x - r from 2 s over time" in path.read_text(encoding="utf-8")


def test_a_run_is_summarised_from_the_start_of_the_band():
    run = cc.simulate(tracker(), DESIGN, [0], parameters={"r": 1})
    console = Console(record=True, width=120)
    console.print(trajectory_summary(tracker(), DESIGN, run))
    (row,) = [line for line in console.export_text().splitlines() if "from 2 s" in line]
    assert row.split()[6:] == ["-0.0625", "m", "-0.015625", "m", "within", "±0.1", "m"]


@needs_compiler
@pytest.mark.parametrize("setpoint", [-1.0, 0.3, 2.0])
def test_compiled_c_takes_the_known_parameter(tmp_path, setpoint):
    problem = scheduled(clip=0.3)
    run = cc.simulate(problem, DESIGN, [0], np.zeros((20, 0)), parameters={"r": setpoint})
    source, header = cc.export(problem, DESIGN, tmp_path / "law.c")
    assert "/* known[0]: r, from -1.0 to 2.0 m */" in header.read_text()
    library = compiled(tmp_path, source)
    state, known, inputs = np.full(2, np.nan), np.array([setpoint]), np.zeros_like(run.inputs)
    library.law_reset(pointer(state))
    for x, u in zip(run.states[:-1].copy(), inputs, strict=True):
        library.law_step(pointer(state), pointer(x), pointer(known), pointer(u))
    np.testing.assert_allclose(inputs, run.inputs, atol=1e-13)


@pytest.mark.parametrize(("parameters", "value"), [(None, 0.5), ({"r": 2}, 2)])
def test_the_mat_file_says_at_which_value_it_has_its_matrices(tmp_path, parameters, value):
    (path,) = cc.export(tracker(), DESIGN, tmp_path / "d.mat", parameters=parameters)
    data = loadmat(path, simplify_cells=True)
    assert data["known"] == {"r": {"value": value, "lower": -1, "upper": 2}}
    assert data["controller"]["output_offset"] == value / 2


def test_python_control_needs_the_value_that_the_controller_is_told():
    pytest.importorskip("control")
    with pytest.raises(cc.ModelError, match=r"known parameter 'r'.*parameters="):
        cc.to_control(scheduled(clip=None), DESIGN)
    controller = cc.to_control(scheduled(clip=None), DESIGN, parameters={"r": 2}).controller
    assert controller.D.tolist() == [[-0.125, 0.25]]


def test_every_method_of_a_comparison_is_judged_on_the_band():
    """The nominal design sees the middle setpoint alone, which settles at a weaker gain."""
    entries = cc.compare(tracker(band=0.125), methods=["nominal", "min-max", "set-based"]).entries
    assert {name: entry.certificate.verdict for name, entry in entries.items()} == {
        "nominal": "unsafe",
        "min-max": "unsafe",
        "set-based": "safe",
    }
    assert entries["nominal"].design["k"] == pytest.approx(1 - 0.25**0.25, abs=1e-3)
