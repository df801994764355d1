import dataclasses
import json
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pytest

import casccd as cc
from tests.support.carriage import DESIGN, carriage

FIXTURE = Path(__file__).parents[2] / "fixtures" / "result_format_1.json"


def assert_same(left, right):
    if dataclasses.is_dataclass(left):
        assert type(left) is type(right)
        for field in dataclasses.fields(left):
            assert_same(getattr(left, field.name), getattr(right, field.name))
    elif isinstance(left, Mapping):
        assert list(left) == list(right)
        assert_same(tuple(left.values()), tuple(right.values()))
    elif isinstance(left, tuple):
        for pair in zip(left, right, strict=True):
            assert_same(*pair)
    elif isinstance(left, np.ndarray | float):
        assert isinstance(right, np.ndarray) == isinstance(left, np.ndarray)
        assert np.shape(left) == np.shape(right) and np.array(left).tobytes() == np.array(right).tobytes()
    else:
        assert left == right and type(left) is type(right)


def unsafe(problem):
    design = {"k": 200.0, "K": np.array(DESIGN["K"])}
    certificate = cc.verify(problem, design)
    assert certificate.verdict == "unsafe"
    return cc.Solution(status=cc.Status.INFEASIBLE, message="µ", design=design, cost=1 / 3, certificate=certificate)


def edited(tmp_path, edit):
    document = json.loads(FIXTURE.read_text())
    edit(document)
    (tmp_path / "result.json").write_text(json.dumps(document))
    return tmp_path / "result.json"


def test_a_solution_loads_back_bit_for_bit(tmp_path):
    problem = cc.load_model("suspension")
    solution = cc.solve(problem)
    assert solution.prices and solution.optima
    assert_same(solution, cc.load_result(cc.save_result(tmp_path / "result.json", problem, solution)))


def test_a_counterexample_loads_back_and_replays(tmp_path):
    problem = carriage(safe_set={"position": (-0.021, 0.021)})
    solution = unsafe(problem)
    loaded = cc.load_result(cc.save_result(tmp_path / "result.json", problem, solution))
    assert_same(solution, loaded)
    assert cc.simulate(problem, loaded.design, loaded.certificate.counterexample).violation.name == "position"


def test_extreme_numbers_and_empty_tables_survive_as_strict_json(tmp_path):
    problem = carriage(safe_set={"position": (-0.021, 0.021)})
    solution = unsafe(problem)
    states = np.array([[np.inf, -np.inf], [np.nan, -0.0], [5e-324, 1.7976931348623157e308]])
    run = dataclasses.replace(solution.certificate.counterexample, states=states, disturbances=np.zeros((0, 2)))
    certificate = dataclasses.replace(solution.certificate, cost=np.inf, counterexample=run)
    solution = dataclasses.replace(solution, cost=np.inf, certificate=certificate)
    path = cc.save_result(tmp_path / "result.json", problem, solution, knobs={"masses": np.int64(3)})
    document = json.loads(path.read_text("ascii"), parse_constant=pytest.fail)
    assert document["cost"] == "Infinity" and document["knobs"] == {"masses": 3}
    assert_same(solution, cc.load_result(path))


def test_the_format_1_fixture_still_loads_and_still_belongs_to_its_model():
    problem = cc.load_model("suspension", force=3900.0)
    with warnings.catch_warnings(action="error"):
        solution = cc.load_result(FIXTURE, problem)
    assert solution.status is cc.Status.SOLVED and solution.certificate.verdict is cc.Verdict.SAFE
    assert solution.design["K"].shape == (1, 4)
    assert cc.verify(problem, solution.design).cost == pytest.approx(solution.cost, rel=1e-9)


def test_loading_against_another_problem_warns():
    with pytest.warns(UserWarning, match="model has changed"):
        cc.load_result(FIXTURE, cc.load_model("suspension"))


def test_optional_fields_may_be_absent_and_unknown_ones_present(tmp_path):
    def strip(document):
        for name in ("prices", "optima", "stats", "knobs", "fingerprint"):
            del document[name]
        del document["certificate"]["margins"]
        document["certificate"]["later_addition"] = [1]

    solution = cc.load_result(edited(tmp_path, strip))
    assert solution.prices == solution.certificate.margins == ()


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda d: d.update(format=2, design=None), "format 2, from a newer casccd.*Upgrade"),
        (lambda d: d.pop("format"), "not a result of casccd"),
        (lambda d: d.pop("design"), "'design' is missing"),
        (lambda d: d["certificate"].update(verdict="fine"), "'certificate.verdict' must be 'safe' or"),
        (lambda d: d["certificate"]["margins"][1].update(bound="x"), r"'certificate.margins\[1\].bound' must be a num"),
        (lambda d: d["design"].update(K=[[1], [1, 2]]), "rows of 'design.K'"),
    ],
)
def test_a_result_that_cannot_be_read_is_refused(tmp_path, edit, message):
    with pytest.raises(cc.CasccdError, match=message):
        cc.load_result(edited(tmp_path, edit))
