"""Controllers whose memory the search designs."""

import dataclasses
import pickle

import numpy as np
import pytest

import casccd as cc
from casccd.models import suspension
from casccd.optimize.monitor import Monitor
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.optimize.starts.stabilising import stabilised
from casccd.problem import loop_of


def oscillator(controller, parameters=None, **changes):
    """Only the position is measured, so it takes a memory to add damping."""
    arguments = {
        "parameters": parameters or cc.Parameters(),
        "plant": cc.LinearPlant([[0, 1], [-4, -0.5]], B=[0, 1], E=[0, 1], C=[1, 0]),
        "controller": controller,
        "dt": 0.2,
        "horizon": 12,
        "operating_region": cc.Box.symmetric([0.1, 0.1]),
        "disturbance_set": cc.Box(-0.2, 0.2),
        "safe_set": cc.Box.symmetric([3, 3]),
        "cost": cc.TubeCost(control=0.1),
        "invariance": "tail",
    }
    return cc.Problem(**arguments | changes)


@pytest.fixture(scope="module")
def by_order():
    return [cc.solve(oscillator(cc.Compensator(order))) for order in range(3)]


def test_a_higher_order_is_never_dearer_and_the_first_state_pays(by_order):
    assert [solution.status for solution in by_order] == ["solved"] * 3
    static, first, second = (solution.cost for solution in by_order)
    assert first < 0.9 * static
    assert second <= first * (1 + 1e-9)


def test_the_design_is_the_matrices_of_a_dynamic_feedback(by_order):
    solution = by_order[2]
    written = oscillator(cc.DynamicFeedback(*(solution.design[f"compensator_{name}"] for name in "ABCD")))
    assert cc.verify(written).cost == pytest.approx(solution.cost, rel=1e-9)
    assert list(by_order[0].design) == ["compensator_D"]


@pytest.mark.parametrize("pole", ["free", "given"])
def test_free_matrices_with_symmetric_bounds_do_as_well(by_order, pole):
    p = cc.Parameters()
    a = p.design("a", -5, 5) if pole == "free" else by_order[1].design["compensator_A"]
    controller = cc.DynamicFeedback(a, *(p.design(name, -50, 50) for name in "bcd"))
    assert cc.solve(oscillator(controller, p)).cost == pytest.approx(by_order[1].cost, rel=1e-3)


def test_one_state_saves_a_tenth_on_the_suspension():
    solution = cc.solve(suspension.problem(invariance="tail", order=1))
    assert solution.cost == pytest.approx(49219, rel=1e-4)


def test_a_variant_has_the_variables_of_its_own_controller(by_order):
    problem = oscillator(cc.Compensator(2))
    lower = dataclasses.replace(problem, controller=cc.Saturated(cc.Compensator(1), -9, 9))
    assert cc.verify(lower, by_order[1].design).cost == pytest.approx(by_order[1].cost, rel=1e-5)
    assert cc.verify(dataclasses.replace(problem, controller=None)).verdict == "safe"


def test_a_result_is_stored_and_the_problem_pickles(by_order, tmp_path, recwarn):
    cc.save_result(tmp_path / "result.json", oscillator(cc.Compensator(2)), by_order[2])
    problem = pickle.loads(pickle.dumps(oscillator(cc.Compensator(2))))
    loaded = cc.load_result(tmp_path / "result.json", problem)
    assert not recwarn.list
    assert cc.verify(problem, loaded.design).cost == by_order[2].cost


def test_a_controller_that_is_unstable_by_itself_is_named(by_order):
    """The plant's unstable pole lies between its unstable zero and infinity, so no stable controller will do."""
    plant = cc.LinearPlant([[2, 0], [0, 0]], B=[1, 1], C=[[1, 3]], discrete=True)
    sets = {"operating_region": cc.Box.symmetric([1e-3, 1e-3]), "disturbance_set": None}
    solution = cc.solve(oscillator(cc.DynamicFeedback(4.8, -7.58, 1, -1.578), plant=plant, **sets))
    assert solution.status == "solved"
    assert "unstable by itself, with a pole at |z| = 4.8" in solution.message
    assert "unstable" not in by_order[1].message


def test_a_stable_start_is_found_where_only_a_narrow_range_of_gains_has_one():
    """z² + (k − 6) z + (9 − 1.7 k) is stable only for k between 4.71 and 5.71."""
    p = cc.Parameters()
    plant = cc.LinearPlant([[0, 1], [-9, 6]], B=[0, 1], C=[[1.7, -1]], discrete=True)
    problem = oscillator(cc.OutputFeedback(p.design("k", -1e3, 1e3)), p, plant=plant, disturbance_set=None)
    scaled = ScaledLoop(loop_of(problem))
    (k,) = stabilised(scaled, np.zeros(1), np.random.default_rng(0), Monitor())
    assert np.abs(np.roots([1, k - 6, 9 - 1.7 * k])).max() < 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cc.Compensator(-1), "order"),
        (lambda: cc.Compensator(1.5), "order"),
        (lambda: oscillator(cc.Compensator(500)), "Compensator's entries"),
        (lambda: oscillator(cc.Compensator(1, measures="speed")), "'speed'"),
        (lambda: oscillator(cc.Compensator(1), plant=cc.LinearPlant(-np.eye(2), E=[0, 1])), "an input"),
    ],
)
def test_bad_compensators_are_refused(make, message):
    with pytest.raises(cc.ModelError, match=message):
        make()


def test_a_name_that_the_compensator_needs_is_refused():
    p = cc.Parameters()
    p.design("compensator_D", 0, 1)
    with pytest.raises(cc.ModelError, match="another name"):
        oscillator(cc.Compensator(0), p)
