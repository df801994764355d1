import codecs
import warnings
from pathlib import Path

import numpy as np
import pytest

import casccd as cc
from casccd.io.recordings.disturbances import read_recording
from tests.support.carriage import carriage

CLEAN = "time,load,floor\n0,1.5,0.001\n0.01,-0.25,0\n0.02,2,-0.0075\n"
VALUES = [[1.5, 0.001], [-0.25, 0], [2, -0.0075]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
BODY = CLEAN.split("\n", 1)[1]
ROAD = Path(__file__).resolve().parents[4] / "shared" / "data" / "road_iri_737b.csv"
PROBLEM = carriage()
WIDE = carriage(disturbance_set=cc.Box.symmetric([1e7, 1e7]))
ONE = cc.load_model("suspension")


@pytest.fixture
def read(tmp_path):
    def read(content, problem=PROBLEM, **options):
        (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return cc.read_disturbance(tmp_path / "log.csv", problem, **options)

    return read


FORMS = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "western code page": ("Prüfstand Nº 3 – 20 °C\n" + GERMAN).encode("cp1252"),
    "cyrillic title": ("Стенд\n" + GERMAN).encode("cp1251"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "padded with zeros": CLEAN + "\0" * 40,
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "quoted decimal commas": "".join('"' + line.replace(";", '","') + '"\n' for line in GERMAN.split()),
    "aligned by spaces": "time [s]   load [N]  floor\n" + BODY.replace(",", "    "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "excel's hint": "sep=;\n" + GERMAN,
    "title": 'Rig 7, 3" pipe, load and floor\n\n' + CLEAN,
    "settings above": "channels,load,floor\ngain,10,20\n" + CLEAN,
    "empty rows": "\n,,\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "numpy's header": "# " + CLEAN,
    "comments": CLEAN.replace("0.02", "# paused here\n0.02"),
    "order and case": "FLOOR,Time,Load\n0.001,0,1.5\n0,0.01,-0.25\n-0.0075,0.02,2\n",
    "units": "Time [s],load (N),floor[m/s]\n" + BODY,
    "shouted units": "TIME [S],LOAD [N],FLOOR [M/S]\n" + BODY,
    "other units": "time [ms],load [kN],floor [mm s^-1]\n0,0.0015,1\n10,-0.00025,0\n20,0.002,-7.5\n",
    "row of units": "time,load,floor\nms,N,mm/s\n0,1.5,1\n10,-0.25,0\n20,2,-7.5\n",
    "row of units with gaps": "time,load,floor\n[s],-,\n" + BODY,
    "no time": "load,floor\n1.5,0.001\n-0.25,0\n2,-0.0075",
    "more columns": ',time,load,floor,note\n0,0,1.5,0.001,"a, b\nc"\n1,0.01,-0.25,0\n2,0.02,2,-0.0075,,\n',
    "typography": CLEAN.replace("-", "−").replace("1.5", "+15E-1"),
    "epoch": "timestamp,load,floor\n1700000000.10,1.5,0.001\n1700000000.11,-0.25,0\n1700000000.12,2,-0.0075\n",
    "clock": "time;load;floor\n09:59:59,99;1,5;0,001\n10:00:00,00;-0,25;0\n10:00:00,01;2;-0,0075\n",
    "dates": CLEAN.replace("\n0,", "\n0.00,").replace("\n0.", "\n2025-03-01T12:00:00."),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file(read, form):
    np.testing.assert_allclose(read(FORMS[form]), VALUES, rtol=1e-15)


@pytest.mark.parametrize("content", ["road_rate\n0,125\n-0,1\n", "0.125\n-0.1\n", "road_rate\nRoad Rate\n.125\n\n-.1"])
def test_a_single_column(read, content):
    assert read(content, ONE).tolist() == [[0.125], [-0.1]]


def test_names_that_differ_in_case_or_hold_brackets_stay_apart(read):
    for first, second in (("f", "F"), ("d[0]", "d[1]"), ("T", "t")):
        problem = carriage(plant={"disturbances": [first, second], "units": {}})
        assert read(f"{second},{first}\n0.01,1\n", problem).tolist() == [[1, 0.01]]


def test_a_code_page_can_be_given(read):
    problem = carriage(plant={"disturbances": ["сила", "пол"], "units": {}})
    content = "сила;пол\n1,5;0\n".encode("cp1251")
    assert read(content, problem, encoding="cp1251").tolist() == [[1.5, 0]]
    with pytest.raises(cc.CasccdError, match="--encoding"):
        read(content, problem)


def test_thousands_are_read_where_the_file_settles_them(read):
    assert read("load;floor\n1.234,5;2.000\n", WIDE).tolist() == [[1234.5, 2000]]
    assert read('load,floor\n"1,234",0.5\n', WIDE).tolist() == [[1234, 0.5]]
    assert read("load,floor\n1.234,2\n", WIDE).tolist() == [[1.234, 2]]


@pytest.mark.parametrize(
    ("content", "point", "comma"), [("load\tfloor\n1,234\t2", 1234, 1.234), ("load;floor\n1.234;2", 1.234, 1234)]
)
def test_an_open_decimal_mark_is_asked_for(read, content, point, comma):
    with pytest.raises(cc.CasccdError, match=r"line 2: 'load' is .* may mean 1\.234 or 1234.*--decimal"):
        read(content, WIDE)
    assert read(content, WIDE, decimal=".")[0, 0] == point
    assert read(content, WIDE, decimal=",")[0, 0] == comma


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "line 1: there is no header"),
        (BODY, "line 1: there is no header"),
        ("time,load,floor\n", "line 1: there are no rows"),
        ("Rig\n" + CLEAN.replace("floor", "flor"), "line 2: no column is named 'floor'.*Rename 'flor'"),
        ("Rig\na,b\n1,2\n", "line 2: no column is named 'load'. Other columns: 'a', 'b'"),
        ("load,floor,LOAD\n1,0,2\n", "line 1: two columns are named"),
        (CLEAN.replace("-0.25", ""), "line 3: 'load' has no value"),
        (CLEAN.replace("-0.25", "NaN"), "line 3: 'load' is 'NaN', which is not a number"),
        (CLEAN.replace("1.5", "n/a"), "line 2: 'load' is 'n/a'"),
        (CLEAN.replace("-0.25", "1e999"), "line 3: .* too large"),
        ("load,floor\n1,0\n#N/A,0\n", "line 3: 'load' is '#N/A'"),
        (CLEAN + "0.03,1", "line 5: the row has 2 cells but the header has 3"),
        ("load,floor,spare\n1,0,5\n0,5\n", "line 3: the row has 2 cells"),
        (GERMAN.replace(";", ","), "line 2: the row has 5 cells.*decimal commas"),
        (GERMAN.replace("-0,0075", "-0.0075"), "line 4: 'floor' is '-0.0075', but .* decimal comma"),
        (CLEAN.replace("0.02", "0.01"), "line 4: the time goes from 0.01 to 0.01"),
        (CLEAN + CLEAN, "line 5: .* not a number"),
        (CLEAN.replace("load", "load [lbf]"), "line 1: 'load' is in 'lbf', which casccd cannot convert"),
        (CLEAN.replace("floor", "floor [m/s²]"), "cannot convert to the model's 'm/s'"),
        ('load,floor,note\n1,0,"open\n2,0,\n3,0,\n', "line 2: a quote is not closed"),
        (CLEAN.replace("0.02", "\0"), "line 4: there is a zero byte"),
        (CLEAN.encode("utf-16")[:-1], "line 4: this is not utf-16"),
        (b"PK\x03\x04\0\0", "is a workbook"),
        (CLEAN.replace("0.02", "1e9"), "number of steps in the recording"),
        (CLEAN.replace("time", "time [us]"), "less than half a step"),
    ],
)
def test_a_broken_file_is_refused_with_its_line_and_cause(read, content, message):
    with pytest.raises(cc.CasccdError, match=message):
        read(content)


def table(time, load):
    return "time,load,floor\n" + "".join(f"{float(t)!r},{float(v)!r},0\n" for t, v in zip(time, load, strict=True))


def test_a_faster_recording_gives_each_steps_mean(read):
    load = np.random.default_rng(0).uniform(-2, 2, 40)
    np.testing.assert_allclose(read(table(5 + np.arange(40) / 400, load))[:, 0], load.reshape(10, 4).mean(axis=1))


def test_a_slower_recording_is_held_exactly(read):
    assert read(table([0, 0.03], [0.1, 2]))[:, 0].tolist() == [0.1] * 3 + [2] * 3


def test_rows_count_by_the_time_that_they_hold(read):
    # The last row holds for the median interval, 0.009 s: a step is kept if half of it is covered.
    expected = [0.6 * 1 + 0.4 * 2, 0.5 * 2 + 0.5 * -1, -1, 0.5]
    np.testing.assert_allclose(read(table([0, 0.006, 0.015, 0.03], [1, 2, -1, 0.5]))[:, 0], expected)


def test_a_dropout_is_reported(read):
    with pytest.warns(UserWarning, match="gap of 0.97 s after line 5"):
        assert len(read(table([0, 0.01, 0.02, 0.03, 1], [0] * 5))) == 101


def test_a_time_column_under_another_name_is_not_passed_over_in_silence(tmp_path):
    (tmp_path / "log.csv").write_text(CLEAN.replace("time", "Zeit"))
    (note,) = read_recording(tmp_path / "log.csv", PROBLEM, None, None, None).notes
    assert "each row is one step" in note and "'Zeit'" in note


def test_only_a_recording_that_leaves_the_set_warns(read):
    with warnings.catch_warnings(action="error"):
        read(CLEAN)
    with pytest.warns(UserWarning, match=r"in 1 of 3 rows, first at line 3\. 'load' reaches -2\.5 N"):
        read(CLEAN.replace("-0.25", "-2.5"))


def test_a_spike_warns_although_the_mean_hides_it(read):
    with pytest.warns(UserWarning, match="leaves the disturbance set"):
        assert read(table([0, 0.005], [3, -1])).tolist() == [[1, 0]]


def test_the_set_itself_counts_and_not_its_bounding_box(read):
    disc = carriage(disturbance_set=cc.Ellipsoid([0, 0], np.eye(2)))
    with pytest.warns(UserWarning, match="first at line 3"):
        read("load,floor\n0.6,0.6\n0.8,0.8\n", disc)


@pytest.mark.skipif(not ROAD.exists(), reason="the measured road profile is not beside the checkout")
def test_a_measured_road_at_ten_metres_a_second_leaves_the_suspensions_set(read):
    distance, height = np.loadtxt(ROAD, delimiter=",", skiprows=1).T
    rows = zip((distance / 10).tolist(), (10 * np.diff(height) / np.diff(distance)).tolist(), strict=False)
    with pytest.warns(UserWarning, match="'road_rate' reaches"):
        rates = read("time,road_rate\n" + "".join(f"{t},{v}\n" for t, v in rows), ONE)
    np.testing.assert_allclose(height[0] + 0.01 * np.cumsum(rates)[:999], height[10::10][:999], atol=1e-12)
