"""What `choice` and `part` take, and which designs they admit."""

import pickle
from functools import partial

import numpy as np
import pytest

import casccd as cc
from tests.support.parts import MOTORS, driven, problem


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([], "'k' are an empty list"),
        (3.0, "flat list of numbers"),
        ([[1, 2], [3, 4]], "flat list of numbers"),
        ([1, np.nan], "values of 'k'"),
        ([1, np.inf], "values of 'k'"),
        ([1, "two"], "values of 'k'"),
        (None, "values of 'k'"),
        ("springs.csv", r"use part\(\)"),
        (MOTORS, r"use part\(\)"),
    ],
)
def test_bad_choices_are_refused(values, message):
    with pytest.raises(cc.ModelError, match=message):
        cc.Parameters().choice("k", values)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({}, {}, "catalogue of 'motor' is empty"),
        ([1, 2], {}, "must be a dict from labels"),
        ({6204: {"b": 1}}, {}, "label 6204. A label must be text"),
        ({" ": {"b": 1}}, {}, "not blank"),
        ({"A": 1.0}, {}, "'A' must be a dict from columns"),
        ({"A": {}}, {}, "'A' must be a dict from columns"),
        ({"A": {"b": 1}, "B": {"b": 1, "price": 2}}, {}, "'A' has no value for 'price'"),
        ({"A": {"b": None}}, {}, "'A' has no value for 'b'"),
        ({"A": {"b": np.nan}}, {}, "'b' of 'A'"),
        ({"A": {"b": "strong"}}, {}, "'b' of 'A'"),
        ({"A": {"b": [1, 2]}}, {}, "'b' of 'A' must be one number"),
        (MOTORS, {"guess": "smal"}, "The guess for 'motor' is 'smal'.*Did you mean 'small'"),
        (MOTORS, {"units": {"prize": "EUR"}}, "no column of numbers 'prize'.*Did you mean 'price'"),
        (MOTORS, {"units": "N"}, "units of 'motor' must be a dict"),
        (MOTORS, {"columns": "b"}, "columns of 'motor' must be a list"),
        ("no such file.csv", {}, "catalogue of 'motor': Cannot read"),
    ],
)
def test_bad_tables_are_refused(table, options, message):
    with pytest.raises(cc.ModelError, match=message):
        cc.Parameters().part("motor", table, **options)


def test_a_part_is_a_mapping_that_names_a_wrong_column():
    motor = cc.Parameters().part("motor", {"A": {"price": 1, "b": 2, "maker": "Acme"}}, columns=["price", "b"])
    assert list(motor) == ["price", "b"]
    assert "mass" not in motor
    with pytest.raises(cc.ModelError, match=r"no column 'prize'\. Did you mean 'price'"):
        motor["prize"]
    with pytest.raises(cc.ModelError, match=r"'maker' of 'motor' was not read: columns="):
        motor["maker"]


def test_names_are_shared_with_other_variables():
    p = cc.Parameters()
    p.part("motor", MOTORS)
    with pytest.raises(cc.ModelError, match="declared twice"):
        p.choice("motor", [1])


@pytest.mark.parametrize("call", [cc.verify, cc.reach, partial(cc.simulate, x0=0), cc.round_design, cc.solve])
@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"motor": "small", "gain": -0.4}, r"'gain' is -0\.4, which is not one of its choices\. The nearest is -0\.5"),
        ({"motor": "small", "gain": -0.500000001}, "not one of its choices"),
        ({"motor": "Small", "gain": -0.5}, "not a label in its catalogue. Did you mean 'small'"),
        ({"motor": [0.7, 4.0, 1.0], "gain": -0.5}, "not a label in its catalogue"),
        ({"gain": -0.5}, "no value for 'motor'"),
    ],
)
def test_a_design_outside_the_catalogue_is_refused(call, design, message):
    with pytest.raises(cc.ModelError, match=message):
        call(problem(), design)


@pytest.mark.parametrize("label", MOTORS)
def test_a_label_stands_for_its_numbers(label):
    b, price = MOTORS[label].values()
    design = {"motor": label, "gain": -0.5}
    model = pickle.loads(pickle.dumps(problem()))
    certificate = cc.verify(model, design)
    assert certificate.cost == price
    assert certificate.verdict == ("safe" if 0.6 <= b <= 4.2 else "unsafe")
    assert cc.reach(model, design).bounds("x")[1][1] == pytest.approx(abs(1.2 - b / 2) + 0.1)


def test_quantities_are_converted():
    unit = pytest.importorskip("pint").UnitRegistry()
    p = cc.Parameters()
    b = p.choice("b", [700 * unit.mm, 1.5 * unit.m], unit="m")
    bolt = p.part("bolt", {"M6": {"mass": 20 * unit.g}}, units={"mass": "kg"})
    certificate = cc.verify(driven(p, b, b + bolt["mass"]), {"b": 70 * unit.cm, "bolt": "M6"})
    assert certificate.cost == pytest.approx(0.72)
