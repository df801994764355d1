import dataclasses
import io
import re

import numpy as np
import pytest
from rich.console import Console

import casccd as cc
from casccd.models import suspension
from casccd.report.summary import certificate_summary, solution_summary, trajectory_summary
from casccd.results.solution import Optimum, Price
from tests.support.awkward import HOSTILE, hostile, loop
from tests.support.pages import Parsed

# The paper's two designs. Its table gives them peak forces of 4,000 and 2,318 N.
SET_BASED = {"ks": 72064.0, "cs": 3888.0, "K": [-7922.6, 0.0, -50481.0, -3386.5]}
SIMULTANEOUS = {"ks": 23600.0, "cs": 1030.0, "K": [3121.2, 918.32, -5928.3, -1870.1]}


def shown(renderable, width=120):
    page = io.StringIO()
    Console(file=page, width=width, color_system=None).print(renderable)
    return " ".join(page.getvalue().split())


@pytest.fixture(scope="module")
def solved():
    problem = suspension.problem(stroke=0.06)
    certificate = cc.verify(problem, SET_BASED)
    return problem, cc.Solution(
        status=cc.Status.SOLVED,
        message="Met.",
        design=SET_BASED,
        cost=certificate.cost,
        certificate=certificate,
        prices=(Price("force", "both", "limit", 0.5, "N"), Price("stroke", "upper", "return", 2e5, "m")),
        optima=(Optimum(10.0, SET_BASED, 3), Optimum(12.5, SIMULTANEOUS, 1)),
    )


def test_a_solution_shows_units_terms_prices_optima_and_the_verdict(solved):
    text = shown(solution_summary(*solved, rounded=SET_BASED | {"cs": 3888.123456789}))
    assert "ks 72064 N/m" in text
    assert "design 1,109.44" in text and "total 55,941.89" in text
    assert "return of stroke upper 200,000 per m 50 force both sides 0.5 per N 20" in text
    assert "12.5 1 ks = 23600" in text
    assert "cs 3888.123456789 N s/m" in text
    assert text.endswith("Safe. " + solved[1].certificate.reason)


def test_print_ipython_and_jupyter_show_the_same_facts_and_repr_is_one_line(solved):
    for result in (solved[1], solved[1].certificate):
        for text in (" ".join(str(result).split()), Parsed(result._repr_html_()).text):
            assert "total 55,941.89" in text and "for all time" in text
        assert "\n" not in repr(result) and "55941.888" in repr(result)


def test_an_unsafe_design_shows_its_excess_and_its_counterexample():
    problem = suspension.problem()
    text = shown(certificate_summary(problem, SIMULTANEOUS, cc.verify(problem, SIMULTANEOUS)))
    assert "stroke within ±0.05 m ±0.0845312 m -0.0345 m 7" in text
    assert "±2,317.55" in text and "stroke = 0.025 m" in text and "Unsafe." in text


def test_an_excess_below_the_digits_shown_is_still_given():
    assert re.search(r"±0.0500003\d* m +-3\.\d+e-07 m", str(cc.verify(suspension.problem(), SET_BASED)))


def test_sides_that_differ_keep_their_own_rows():
    text = " ".join(str(cc.verify(loop([[0.5]], cc.Box(-1.0, 0.5), safe_set={"x1": (-2, 2)}))).split())
    assert "x1 ≥ -2 -1 1 0 x1 ≤ 2 0.5 1.5 0" in text


def test_the_gap_between_proved_and_reached_is_given(solved):
    certificate = solved[1].certificate
    margins = tuple(dataclasses.replace(room, reached=0.5 * room.value) for room in certificate.margins)
    text = str(dataclasses.replace(certificate, reached_cost=certificate.cost / 1.25, margins=margins))
    assert re.search("gap +25.0%", text) and "proved" in text and "±1,999.98" in text


def test_many_limits_are_cut_to_the_tightest():
    limits = cc.Box.symmetric(np.linspace(5, 2, 30))
    text = str(cc.verify(loop(0.5 * np.eye(30), safe_set=limits)))
    assert "x30" in text and "x1 " not in text and "and 18 with more room" in text


def test_names_are_neither_markup_nor_control_codes():
    problem = hostile()
    certificate = cc.verify(problem)
    text = shown(certificate_summary(problem, None, certificate), width=300)
    assert "[bold]b[/bold]" in text and "\x1b" not in text
    page = Parsed(certificate._repr_html_())
    assert HOSTILE[0] in page.text and "script" not in {tag for tag, _ in page.tags}


def test_a_run_shows_each_range_with_input_rates_and_claims_no_proof():
    problem = loop(
        [[1.0]], plant={"B": [1.0]}, controller=cc.StateFeedback(-0.5), horizon=3, input_rate_set=cc.Box(-1, 2)
    )
    text = shown(trajectory_summary(problem, None, cc.simulate(problem, None, [1.0])))
    assert "x1 0.125 1 u1 -0.5 -0.125 u1 rate 0.125 0.25 -1 to 2" in text
    assert "not a proof" in text
