"""Whatever a reader is given, it returns a result or raises a CasccdError."""

import contextlib
import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import casccd as cc
from casccd.io.models.knobs import Knobs
from casccd.io.results.designs import read_design
from tests.support.carriage import carriage

PROBLEM = carriage(disturbance_set=cc.Box.symmetric([1e12, 1e12]))
RESULT = (Path(__file__).parents[1] / "fixtures" / "result_format_1.json").read_text()
PIECES = [
    *(bytes([byte]) for byte in b",;\t\n\r\"'#.-+e:[](){}/* 019\0\xff\\"),
    *(
        word.encode()
        for word in ("time", "load", "floor", "[ms]", "1e308", "-1e308", "1e-320", "nan", "²", "٣", "null")
    ),
    *(b"\xff\xfe", b"\xef\xbb\xbf", b"9" * 400, b"12:00:01", b"2025-03-01T12:00:00Z", b'"format":1,', b'"design":'),
]
seeded = settings(max_examples=300, derandomize=True, deadline=None, database=None)
values = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.just(10**400) | st.sampled_from(["", "NaN", "safe"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["k", "name", "time"]), inner),
    max_leaves=5,
)


@st.composite
def damaged(draw, *samples):
    data = draw(st.sampled_from(samples)).encode()
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(data)))
        data = data[:at] + draw(st.sampled_from([b"", *PIECES])) + data[at + draw(st.integers(0, 4)) :]
    return data


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "input"


@contextlib.contextmanager
def result_or_refusal():
    with warnings.catch_warnings(action="error"), contextlib.suppress(cc.CasccdError):
        warnings.simplefilter("ignore", UserWarning)
        yield


@seeded
@given(
    st.binary(max_size=40)
    | damaged(
        "Rig\ntime [s],load (N),floor\n0,1.5,0.001\n0.01,-2,0\n0.02,1,0\n",
        "time;load;floor\ns;kN;m/s\n0;1.234,5;0\n0,004;2;1\n0,03;1;1",
        "t\tload\tfloor\n12:00:00\t1\t2\n12:00:01\t3\t4\n",
    )
)
def test_signal_files(file, data):
    file.write_bytes(data)
    with result_or_refusal():
        table = cc.read_disturbance(file, PROBLEM)
        assert table.shape[1] == 2 and len(table) and np.isfinite(table).all()


@settings(seeded, max_examples=100)
@given(
    st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 2), min_size=1, max_size=5),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.permutations([0, 1, 2]),
    st.sampled_from(["\n", "\r\n", "\r\n\r\n"]),
)
def test_any_numbers_in_any_dialect_read_back_exactly(file, rows, marks, encoding, order, end):
    cells = [["Load [N]", "FLOOR", "time (s)"]]
    cells += [[repr(x).replace(".", marks[1]) for x in (*row, k / 100)] for k, row in enumerate(rows)]
    file.write_bytes(end.join(["Prüfung", *(marks[0].join(row[i] for i in order) for row in cells)]).encode(encoding))
    assert cc.read_disturbance(file, PROBLEM).tolist() == [list(row) for row in rows]


@seeded
@given(
    st.binary(max_size=40)
    | damaged('{"k": 200, "K": [[-100, -0.5]]}', "{k: 2e2, // soft\n 'K': [1, .5,],}")
    | st.fixed_dictionaries({"k": values, "K": values}).map(lambda design: json.dumps(design).encode())
)
def test_design_files(file, data):
    file.write_bytes(data)
    with result_or_refusal():
        design = read_design(file).design(PROBLEM)
        assert 10 <= design["k"] <= 1000 and design["K"].shape == (1, 2)


@seeded
@given(st.lists(st.integers(0, 60), min_size=1, max_size=4), values)
def test_results_with_one_value_replaced(file, route, value):
    document = part = json.loads(RESULT)
    for turn in route:
        if isinstance(part, dict | list) and part:
            holder, key = part, list(part)[turn % len(part)] if isinstance(part, dict) else turn % len(part)
            part = holder[key]
    holder[key] = value
    file.write_text(json.dumps(document))
    with result_or_refusal():
        assert isinstance(cc.load_result(file).certificate.verdict, cc.Verdict)


@seeded
@given(st.sampled_from(["a=", "b=", "c=", "d=", "e=", ""]), st.text(max_size=8) | damaged("[1, 2.5]", "1e3", "true"))
def test_knobs(name, text):
    def problem(a: float = 1.0, b: int = 1, c=False, d=(1, 2), e=None): ...

    with result_or_refusal():
        parsed = Knobs(problem, "demo").parse(
            [name + (text if isinstance(text, str) else text.decode(errors="surrogateescape"))]
        )
        assert json.dumps(parsed, allow_nan=False)
