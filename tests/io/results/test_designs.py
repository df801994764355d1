import pytest

import casccd as cc
from casccd.io.results.designs import read_design
from tests.support.carriage import carriage

CLEAN = '{"k": 200, "K": [[-100, -0.5]]}'
PROBLEM = carriage()


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "mine.json").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_design(tmp_path / "mine.json").design(PROBLEM)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        '{"K": [-100, -0.5], "k": 2e2}',
        '{"k": "200", "K ": ["-100", -0.5]}',
        '// from the rig\n{\n  "k": 200, # N/m, it\'s "soft"\n  /* the\n gain */ "K": [-100, -.5,],\n}\n',
        "{'k': +200., K: [-100, -0.5]}",
        "{“k”: 200, “K”: [−100, −0.5]}",
        f'{{"verdict": "safe", "design": {CLEAN}}}',
    ],
)
def test_a_design_typed_by_hand(read, content):
    design = read(content)
    assert design["k"] == 200 and design["K"].tolist() == [[-100, -0.5]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"k": 200}', "no value for 'K'"),
        ('{"k": 200, "KK": [1, 2]}', "has 'KK', which is not one of its variables. Did you mean"),
        ('{"k": 2, "K": [1, 2]}', r"'k' is 2.0, outside its bounds \[10, 1000\]"),
        ('{"k": 200, "K": [1, 1e9]}', r"'K\[0, 1\]' is 1000000000.0, outside"),
        ('{"k": 200, "K": [1, 2, 3]}', "'K' is 3 numbers but must be 1 × 2"),
        ('{"k": 200, "K": [1, 2], "k": 300}', "'k' is given twice"),
        ('{"k": 200, "K": [1, 2], "k": 300,}', "'k' is given twice"),
        ('{"k": NaN, "K": [1, 2]}', "'k' holds NaN"),
        ('{"k": 200, "K": [true, 2]}', "'K' holds true"),
        ('{"k": null, "K": [1, 2]}', "'k' holds null"),
        ('{"k": "200,5", "K": [1, 2]}', "decimal point"),
        ('{\n"K": [1, 2],\n"k": 200,5\n}', "line 3 .* Write decimals with a point"),
        ('{"k": 200,\n"K": [1 2]}', "line 2 is not valid JSON"),
        ('{"k": 200,\n"K": [1 -2]}', "line 2 is not valid JSON"),
        ('{"k": 200, "K": [1, 2]', "line 1 is not valid JSON"),
        ('{"k": print("ran"), "K": [1, 2]}', "not valid JSON"),
        ("[200, 1, 2]", "must hold a JSON object"),
        (" \n", "is empty"),
        pytest.param("[" * 100_000, "nests too deeply", id="deep"),
        ('{"format": 2}', "format 2, from a newer casccd"),
    ],
)
def test_a_fault_is_named(read, content, message):
    with pytest.raises(cc.CasccdError, match=f"mine.json.*{message}"):
        read(content)


def test_a_variable_may_be_called_format(tmp_path):
    (tmp_path / "mine.json").write_text('{"format": 2, "k": 1}')
    assert read_design(tmp_path / "mine.json").values == {"format": 2, "k": 1}


def test_a_file_past_the_size_limit_is_not_read(tmp_path):
    with (tmp_path / "huge.json").open("wb") as stream:
        stream.truncate(10**9)
    with pytest.raises(cc.CasccdError, match="1,000,000,000, and the most"):
        read_design(tmp_path / "huge.json")
