"""A Problem is immutable and pickles, and reads each way of stating the same thing alike."""

import copy
import dataclasses
import pickle

import casadi as ca
import numpy as np
import pytest

import casccd as cc
from tests.support.rig import SIGNALS, Features, Rig
from tests.support.small import margin_of, scalar


def thawed(problem):
    return pickle.loads(pickle.dumps(problem))


@pytest.mark.parametrize("clone", [thawed, copy.deepcopy, dataclasses.replace])
@pytest.mark.parametrize("controller", ["dynamic", "lqr"])
def test_a_copy_gets_the_same_certificate(clone, controller):
    rig = Rig(Features(controller, delay=1, sized_by_design=True), 0)
    problem, design = rig.problem(dict.fromkeys(SIGNALS, (-50, 50)), cost=cc.TubeCost(control=1))
    original, copied = cc.verify(problem, design), cc.verify(clone(problem), design)
    assert (copied.verdict, copied.cost, copied.margins) == ("safe", original.cost, original.margins)


def test_a_problem_made_from_lambdas_pickles():
    p = cc.Parameters()
    k = p.design("k", 0, 1)
    problem = scalar(
        parameters=p,
        plant=cc.NonlinearPlant(lambda x, u, v: k * ca.sin(x) + u, states=1, inputs=1, discrete=True),
        controller=cc.NonlinearFeedback(lambda y: -k * y**2),
    )
    run = cc.simulate(thawed(problem), {"k": 0.5}, [0.3])
    assert run.states[1, 0] == pytest.approx(0.5 * np.sin(0.3) - 0.5 * 0.09)


def test_nothing_that_a_problem_was_made_from_can_change_it():
    p, A, ends, measures = cc.Parameters(), np.array([[0.5]]), [-2.0, 2.0], ["x"]
    K, limits = p.design("K", -1, 1), {"x": ends}
    problem = scalar(A, parameters=p, controller=cc.OutputFeedback(K, measures), safe_set=limits)
    before = cc.verify(problem, {"K": 0.25})
    A[0, 0], ends[1], measures[0], limits["v"], K[0] = 9.0, 0.0, "nothing", (0, 0), 7.0
    p.design("later", 0, 1)
    for same in (problem, thawed(problem), dataclasses.replace(problem)):
        assert cc.verify(same, {"K": 0.25}).margins == before.margins


@pytest.mark.parametrize("problem", [scalar(safe_set={"x": (-2, 2)}), thawed(scalar(safe_set={"x": (-2, 2)}))])
def test_a_problem_cannot_be_changed_in_place(problem):
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.horizon = 5
    with pytest.raises(TypeError):
        problem.safe_set["x"] = (0, 0)
    with pytest.raises(cc.ModelError, match="cannot be changed"):
        problem.parameters.design("k", 0, 1)
    for array in (problem.plant.A, problem.plant.offset, problem.operating_region.upper):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 3


@pytest.mark.parametrize(
    "limits",
    [{"x": (-2, 3)}, {"x": cc.Box(-2, 3)}, {"x": np.array([-2, 3])}, cc.Box(-2, 3), cc.Polytope([1, -1], [3, 2])],
)
def test_each_form_of_a_limit_gives_the_same_margins(limits):
    certificate = cc.verify(scalar(safe_set=limits))
    assert [(m.name, m.side, m.bound, m.margin) for m in certificate.margins] == [
        ("x", "upper", 3, 2),
        ("x", "lower", -2, 1),
    ]


def test_an_open_side_has_no_margin():
    for limits in ({"x": (None, 3)}, cc.Box(-np.inf, 3), cc.Polytope([1, -1], [3, np.inf])):
        assert [margin.side for margin in cc.verify(scalar(safe_set=limits)).margins] == ["upper"]


def test_a_zero_stands_for_a_feedthrough_of_any_size():
    plant = cc.LinearPlant(np.eye(2), np.eye(2), C=np.eye(2), D=0)
    assert np.array_equal(plant.D, np.zeros((2, 2)))


def test_constraints_keep_their_names_and_sides():
    p = cc.Parameters()
    k, gains = p.design("k", 0, 5), p.design("gains", 0, 5, shape=2)
    constraints = {"sum": k + gains[0] <= 4, "floor": gains >= 1, "pair": [k >= 0.5, k <= gains[1]], "idle": True}
    certificate = cc.verify(scalar(parameters=p, constraints=constraints), {"k": 1, "gains": [2, 5]})
    assert [(margin.name, margin.side, margin.margin) for margin in certificate.margins] == [
        ("sum", "upper", 1),
        ("floor[0]", "lower", 1),
        ("floor[1]", "lower", 4),
        ("pair[0]", "lower", 0.5),
        ("pair[1]", "upper", 4),
    ]


@pytest.mark.parametrize("name", ["[red]K", "[a, b]", "k ₁ <$>"])
def test_any_text_names_one_variable(name):
    p = cc.Parameters()
    problem = thawed(scalar(p.design(name, 0, 1), parameters=p))
    assert cc.simulate(problem, {name: 0.25}, [1]).states[1, 0] == 0.25


def test_a_matrix_of_variables_is_read_row_by_row():
    p = cc.Parameters()
    plant = cc.LinearPlant(p.design("A", -9, 9, shape=(2, 2)), discrete=True)
    problem = scalar(parameters=p, plant=plant, operating_region=cc.Box.symmetric([1, 1]))
    for value in ([[1, 2], [3, 4]], [1, 2, 3, 4]):
        assert cc.simulate(problem, {"A": value}, [1, 0]).states[1].tolist() == [1, 3]


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (None, "no value for 'gain'"),
        ({"gian": 0.5}, "Did you mean 'gain'"),
        ({"gain": 1.5}, "'gain' is 1.5, outside its bounds"),
        ({"gain": np.nan}, "'gain' is NaN"),
        ({"gain": [0.1, 0.2]}, "2 numbers but must be one number"),
        ([0.5], "must be a dict"),
    ],
)
def test_a_bad_design_is_named(design, message):
    p = cc.Parameters()
    with pytest.raises(cc.ModelError, match=message):
        cc.verify(scalar(p.design("gain", 0, 1), parameters=p), design)


def test_a_rate_is_in_the_input_s_unit_per_second():
    plant = cc.LinearPlant(0.5, 1, discrete=True, inputs="u", units={"u": "N"})
    problem = scalar(plant=plant, dt=0.1, controller=cc.StateFeedback(-0.25), input_rate_set=cc.Box(-5, 5))
    margin = margin_of(cc.verify(problem), "u rate")
    assert (margin.unit, margin.step, margin.value) == ("N/s", 1, pytest.approx(0.25 * 0.75 / 0.1))
