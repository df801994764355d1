"""Choices and parts in results, reports, studies and exports. A label is the user's text, and stays text."""

import csv
import io
import json
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from scipy.io import loadmat

import casccd as cc
from casccd.io.results.fingerprint import fingerprint
from tests.support import parts
from tests.support.cli import run
from tests.support.pages import Parsed
from tests.support.parts import MOTORS, driven, problem

AWKWARD = '=1+1 <b>[red] */ ??/ "µ" \\'
TABLE = {AWKWARD: MOTORS["bargain"], "NaN": MOTORS["small"], "007": MOTORS["large"]}


@pytest.fixture(scope="module")
def solution():
    return cc.solve(problem(TABLE))


def test_a_result_keeps_labels_and_runners_up(tmp_path, solution):
    file = cc.save_result(tmp_path / "result.json", problem(TABLE), solution)
    document = json.loads(file.read_text())
    assert (document["format"], document["parts"]) == (1, {"motor": MOTORS["bargain"]})
    loaded = cc.load_result(file, problem(TABLE))
    assert loaded.design == loaded.optima[0].design == {"motor": AWKWARD, "gain": -0.5}
    assert loaded.runners_up == solution.runners_up
    assert [other.design["motor"] for other in loaded.runners_up] == ["NaN", "007"]
    assert AWKWARD in str(loaded)


def test_a_result_without_catalogues_has_no_new_keys(tmp_path):
    plain = driven(cc.Parameters(), 1.0, 1.0)
    document = json.loads(cc.save_result(tmp_path / "result.json", plain, cc.solve(plain)).read_text())
    assert not {"parts", "runners_up"} & set(document)


def test_the_fingerprint_follows_the_catalogue_but_not_its_order():
    reordered = {label: dict(reversed(row.items())) for label, row in reversed(MOTORS.items())}
    assert fingerprint(problem(reordered)) == fingerprint(problem())
    tables = [
        MOTORS,
        MOTORS | {"small": {"b": 0.7, "price": 4.5}},
        MOTORS | {"small": MOTORS["large"], "large": MOTORS["small"]},
        MOTORS | {"twin": MOTORS["small"]},
        {label.title(): row for label, row in MOTORS.items()},
    ]
    assert len({fingerprint(problem(table)) for table in tables}) == len(tables)


def test_the_fingerprint_tells_choices_from_their_range():
    def of(declare, *arguments):
        p = cc.Parameters()
        b = declare(p, "b", *arguments)
        return fingerprint(driven(p, b, b))

    choice, design = cc.Parameters.choice, cc.Parameters.design
    assert of(choice, [1, 2, 3]) == of(choice, [3, 1, 2, 1])
    assert len({of(choice, [1, 2, 3]), of(choice, [1, 2.5, 3]), of(design, 1, 3)}) == 3


def test_rounding_keeps_choices_and_tells_twins_apart():
    p = cc.Parameters()
    motor = p.part("motor", {"A": {"b": 1.23456}, "B": {"b": 1.23456}})
    model = driven(p, motor["b"], p.choice("price", [1.2345, 2]), p.design("K", -1, 0))
    rounded = cc.round_design(model, {"motor": "B", "price": 1.2345, "K": -0.51234})
    assert rounded == {"motor": "B", "price": 1.2345, "K": -0.5}


def test_a_part_is_proved_in_ball_arithmetic():
    pytest.importorskip("flint")
    certificate = cc.verify(problem(), {"motor": "small", "gain": -0.5}, rigorous=True)
    assert (certificate.verdict, certificate.rigorous) == ("safe", True)


def test_the_report_shows_parts_and_runners_up(tmp_path, solution):
    page = Parsed(cc.write_report(tmp_path / "report.html", problem(TABLE), solution).read_text(encoding="utf-8"))
    assert f"{AWKWARD} (b = 1.5, price = 3)" in page.text
    assert "Runners-up cost with 4 +33.33% motor = NaN" in page.text
    assert "b" not in [tag for tag, _ in page.tags]


def test_matlab_gets_the_label_and_the_numbers(tmp_path, solution):
    (file,) = cc.export(problem(TABLE), solution.design, tmp_path / "design.mat")
    content = loadmat(file, simplify_cells=True)
    assert content["design"] == solution.design
    assert content["parts"] == {"motor": MOTORS["bargain"]}
    assert content["plant"]["B"].tolist() == [1.5, 1]


def test_c_names_the_parts_in_a_comment(tmp_path, solution):
    source, header = cc.export(problem(TABLE), solution.design, tmp_path / "law.c")
    comments = [line for line in header.read_text().splitlines() if line.startswith("/* For ")]
    assert json.loads("{" + ",".join(line[7:-3] for line in comments) + "}") == solution.design
    assert all(line.count("*/") == 1 for line in comments)
    if compiler := shutil.which("cc"):
        subprocess.run(
            [compiler, "-std=c99", "-Wcomment", "-Wtrigraphs", "-Werror", "-fsyntax-only", source], check=True
        )


def test_a_sweep_lists_labels_as_text_and_resumes(tmp_path):
    def sweep(table):
        with ThreadPoolExecutor(1) as executor:
            return cc.sweep(problem, {"limit": [1.05]}, knobs={"table": table}, out=tmp_path, executor=executor)

    result = sweep(TABLE)
    (row,) = csv.DictReader(io.StringIO(result.to_csv()))
    assert (row["motor"], row["gain"]) == (f"'{AWKWARD}", "-0.5")
    assert AWKWARD in str(result)
    (again,) = sweep(TABLE).points
    assert (again.reused, again.solution.design["motor"]) == (True, AWKWARD)
    with pytest.raises(cc.ModelError, match="'motor' is a part"):
        cc.plot_tradeoff(result, "motor")


def test_every_method_of_a_comparison_takes_a_part_from_the_catalogue():
    p = cc.Parameters()
    motor = p.part("motor", MOTORS)
    model = driven(p, motor["b"], motor["price"], p.design("K", -2, 0), horizon=3, input_set=cc.Box(-0.5, 0.5))
    comparison = cc.compare(model, weights={"x": 1, "u": 1})
    assert len(comparison.entries) == 5
    for entry in comparison.entries.values():
        assert entry.certificate.cost == MOTORS[entry.design["motor"]]["price"]
        assert entry.design["motor"] in str(comparison)
    assert comparison.entries["set-based"].design["motor"] == "huge"


def test_a_conventional_design_takes_the_next_size_if_the_nearest_is_too_small():
    """From x = 1 with u ≥ −0.5, x stays under 1.05 only if b ≥ 0.3."""
    p = cc.Parameters()
    b = p.choice("b", [0.1, 0.28, 1.0])
    model = driven(p, b, 100 * b)
    assert cc.nominal_design(model, [cc.Scenario([1.0], [[0.0]])], {"x": 1}).design == {"b": 1.0}


def test_the_command_line_follows_a_catalogue_file(tmp_path, capfd):
    table, model, design = (tmp_path / name for name in ("motors.csv", "model.py", "design.json"))
    table.write_text("label,b,price\n007,1.5,3\nB,0.7,4\n")
    model.write_text(f"import {parts.__name__} as parts\ndef problem(table: str):\n    return parts.problem(table)\n")
    solved = run(capfd, "solve", model, "--set", f"table={table}", "--json")
    assert solved.json["design"] == solved.json["rounded_design"] == {"motor": "007", "gain": -0.5}
    design.write_text(solved.out)
    assert run(capfd, "verify", model, "--design", design, "--json").json["model_changed"] is False

    table.write_text("label,b,price\n007,0.1,3\nB,0.7,4\n")
    checked = run(capfd, "verify", model, "--design", design, "--json").json
    assert (checked["model_changed"], checked["verdict"]) == (True, "unsafe")

    table.write_text("label,b,price\nB,0.7,4\n")
    refused = run(capfd, "verify", model, "--design", design)
    assert refused.code == 2
    assert "'007', which is not a label" in " ".join(refused.err.split())
