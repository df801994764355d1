"""A catalogue reads the same however it was saved, or the message says what is wrong with it."""

import pytest

import casccd as cc
from casccd.modeling.catalogues import parts

PLAIN = "label,k,price\nA-1,1200.5,3\nFjäder 2,47,4.25\n"
EXPECTED = {"A-1": {"k": 1200.5, "price": 3.0}, "Fjäder 2": {"k": 47.0, "price": 4.25}}


@pytest.fixture
def read(tmp_path):
    def numbers(content, columns=None, units=None, decimal=None, encoding=None):
        file = tmp_path / "springs.csv"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        catalogue = parts("spring", file, columns, units, decimal, encoding)[0]
        return {label: catalogue.numbers(label) for label in catalogue.values}

    return numbers


SAVED = {
    "plain": PLAIN,
    "BOM and CRLF": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "German": "sep=;\nlabel;k;price\nA-1;1.200,5;3\nFjäder 2;47;4,25\n".encode("cp1252"),
    "spaces": 'label   k [N/m]  price\nA-1  1200.5  3\n"Fjäder 2"  47  4.25\n',
    "thousands": PLAIN.replace("1200.5", '"1,200.5"'),
    "titles": f"Springs, 2025 edition\nRevision,2\n\n{PLAIN}",
    "comments": "# name, rate, cost\nlabel,k,price\n\nA-1,1200.5,3\n# B,1,1\n,,\nFjäder 2,47,4.25\n\n",
    "commented header": f"# {PLAIN}",
    "units in the header": PLAIN.replace("k,price", "k [N/m],price (EUR)"),
    "a row of units": PLAIN.replace("price\n", "price\n,N/m,EUR\n"),
    "repeated header": PLAIN.replace("Fj", "label,k,price\nFj"),
    "remarks": "maker,k,Part No,price,note\nAcme,1200.5,A-1,3,new\nBolt,47,Fjäder 2,4.25\n",
    "labels last": "k,price,spring\n1200.5,3,A-1\n47,4.25,Fjäder 2\n",
    "pandas": PLAIN.removeprefix("label"),
    "pandas with an index": ",spring,k,price\n0,A-1,1200.5,3\n1,Fjäder 2,47,4.25\n",
    "trailing delimiters": "label,k,price\nA-1,1200.5,3,\nFjäder 2,47,4.25,\n",
}


@pytest.mark.parametrize("way", SAVED)
def test_a_catalogue_reads_however_it_was_saved(read, way):
    assert read(SAVED[way]) == EXPECTED


def test_labels_stay_as_they_are_written(read):
    labels = ["007", "1.10", "1e3", "NaN", "#10", "A–B", "=1+1"]
    assert list(read("label,k\n" + "".join(f"{label},1\n" for label in labels))) == labels


def test_without_labels_the_first_column_serves_as_both(read):
    assert read("k,price\n22,1\n47,2\n") == {"22": {"k": 22, "price": 1}, "47": {"k": 47, "price": 2}}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "springs.csv is empty"),
        ("label,k\n", "line 1: there are no rows"),
        ("A,1\nB,2\n", "line 1: there is no header"),
        (PLAIN + "A-1,5,6\n", "line 4: the label 'A-1' is on line 2 too"),
        (PLAIN + ",5,6\n", "line 4: the row has no label"),
        (PLAIN + "C,,6\n", "line 4: 'k' has no value"),
        (PLAIN + "C,5\n", "line 4: 'price' has no value"),
        (PLAIN + "C,n/a,6\n", "line 4: 'k' is 'n/a', which is not a number"),
        (PLAIN + "C,1e999,6\n", "line 4: 'k' is '1e999', which is too large"),
        (PLAIN + "C,5,5,6\n", "line 4: the row has 4 cells but the header has 3"),
        (PLAIN + "Total,1247.5,7.25\n", "line 4: 'Total' is no part"),
        (PLAIN + "Prices of May\n", "line 4: 'Prices of May' is no part"),
        ("label,k\nA,stiff\nB,2\n", "line 2: 'k' is 'stiff'"),
        ("label,k\nA,stiff\n", "line 2: 'k' is 'stiff'"),
        ("label,k [N/m],k [lb/in]\nA,1,2\n", "line 1: two columns are named 'k'"),
        ("label;k\nA;1.200\n", 'line 2: .* may mean 1.200 or 1200.*decimal="."'),
        (b"PK\x03\x04", "is a workbook"),
    ],
)
def test_a_fault_is_named_with_its_line(read, content, message):
    with pytest.raises(cc.ModelError, match=f"In the catalogue of 'spring': .*{message}"):
        read(content)


def test_options_settle_what_a_file_leaves_open(read):
    assert read("label;k\nA;1.200\n", decimal=",") == {"A": {"k": 1200}}
    assert read("label,k\nЖ,1\n".encode("cp1251"), encoding="cp1251") == {"Ж": {"k": 1}}
    assert read("label,k,mass\nA,1,2\nB,3,\n", columns=["k"]) == {"A": {"k": 1}, "B": {"k": 3}}


def test_a_column_is_converted_to_the_unit_of_the_model(read):
    table = "label,k [kN/m],price\nA,22,3\n"
    assert read(table) == {"A": {"k": 22, "price": 3}}
    assert read(table, units={"k": "N/m", "price": "EUR"}) == {"A": {"k": 22000, "price": 3}}
    with pytest.raises(cc.ModelError, match="'k' in 'kN/m', which casccd cannot convert to 'kg'"):
        read(table, units={"k": "kg"})


def test_a_model_finds_a_column_in_any_case_and_is_told_of_text(tmp_path):
    (tmp_path / "springs.csv").write_text("label,Free Length,price\nA,1,$3\n")
    spring = cc.Parameters().part("spring", tmp_path / "springs.csv")
    assert str(spring["free_length"]) == "spring.Free Length"
    with pytest.raises(cc.ModelError, match=r"'price' of 'spring' was not read: on line 2 it holds '\$3'"):
        spring["price"]
