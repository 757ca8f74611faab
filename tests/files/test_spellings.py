"""Text files as people save them, and cells as people and programs write them."""

import csv
import io
import json
import re
import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from farflung.core.errors import InputError

CSV = 'id,lat,lon,category,name\n007,1.5,-2000,NA,Windhoek é\n8,3,1234.25,Zürich,"a, b"\n'
SEMICOLONS = "id;lat;lon;category;name\n007;1,5;-2000;NA;Windhoek é\n8;3;1234,25;Zürich;a, b\n"
SAVED = {
    "clean": CSV,
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "accents apart": CSV.replace("Zürich", unicodedata.normalize("NFD", "Zürich")),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "mixed line ends": CSV.replace("\n", "\r\n", 1).rstrip(),
    "blank rows": "\n" + CSV.replace("\n", "\n,,,,\n  \n"),
    "case and spaces": CSV.replace("id,lat,lon,category", " ID , Lat,LON ,Category").replace(",NA,", " , NA\xa0,"),
    "spaces around quotes": CSV.replace('"a, b"', ' "a, b" ').replace(",NA,", ', "NA" ,'),
    "empty last columns": CSV.replace("\n", ",,\n"),
    "semicolons": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("2000", "2.000").replace("1234", "1.234"),
    "thousands spaces": SEMICOLONS.replace("2000", "2\u202f000").replace("1234", "1\xa0234"),
    "thousands commas": CSV.replace("-2000", '"-2,000"').replace("1234.25", '"1,234.25"'),
    "thousands apostrophes": CSV.replace("2000", "2'000").replace("1234", "1'234"),
    "minus sign and exponent": CSV.replace("-2000", "\N{MINUS SIGN}2E+03"),
    "sep line": "sep=|\n" + SEMICOLONS.replace(";", "|"),
    "excel unicode text": SEMICOLONS.replace(";", "\t").encode("utf-16"),
    "title": "Sites, by country\n\n" + CSV,
    "padded title": "Sites, 2024;;;;\n;;;;\n" + SEMICOLONS,
    "export details": "Category,All\nRows,2\nBy,Ann\n\n" + CSV,
    "group names": "Key,Place,,Notes,\n" + CSV,
}


def quoted(*rows):
    csv.writer(text := io.StringIO()).writerows(rows)
    return text.getvalue()


@pytest.mark.parametrize("form", SAVED)
def test_a_csv_reads_the_same_however_it_was_saved(read, form):
    points = read("a.csv", SAVED[form])
    assert (points.ids.tolist(), points.vectors.tolist()) == (["007", "8"], [[1.5, -2000], [3, 1234.25]])
    assert points.categories.lists() == [["NA"], ["Zürich"]]
    assert list(map(json.loads, points.payloads)) == [{"name": "Windhoek é"}, {"name": "a, b"}]


# An apostrophe before a tab or a return guards a formula, and is taken off.
NOTES = st.text("ab ,;|\t\"\n\r'é", min_size=1).map(str.strip).filter(lambda note: not re.match("'+[\t\r]", note))


@settings(max_examples=60)
@given(st.lists(NOTES, min_size=1, max_size=5), st.sampled_from(",;\t|"))
def test_any_text_that_pandas_writes_comes_back(read, notes, delimiter):
    frame = pd.DataFrame({"note": notes, "vector": np.arange(len(notes)) + 0.5, "again": notes})
    points = read("a.csv", frame.to_csv(sep=delimiter, index=False, lineterminator="\r\n"))
    assert [json.loads(payload) for payload in points.payloads] == [{"note": note, "again": note} for note in notes]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", "Malmö,København,São Paulo"),
        ("cp1252", "España"),
        ("cp1252", "Genève"),
        ("cp1252", "20 °C,5 µg,3 €"),
        ("cp1250", "Děčín,Třebíč,Příbram,Kroměříž"),
        ("cp1250", "Łódź,Białystok,Częstochowa"),
        ("cp1251", "Москва,Казань,Пермь"),
        ("cp1253", "Αθήνα,Πάτρα,Λάρισα"),
        ("cp932", "東京,大阪,札幌,福岡,名古屋"),
        ("gbk", "北京市,上海市,广州市,深圳市"),
        ("big5", "臺北市,高雄市,臺中市,新竹縣"),
    ],
)
def test_the_encodings_of_windows_are_detected_and_told(read, said, encoding, names):
    content = "id;x\r\n" + "".join(f"{name};1,5\r\n" for name in names.split(","))
    assert (read("a.csv", content.encode(encoding)).ids.tolist(), "--encoding" in said[0]) == (names.split(","), True)


@pytest.mark.parametrize("names", ["Genève", "Łódź,Białystok", "Москва,Казань", "東京,大阪", "Huế,Đà Nẵng"])
@pytest.mark.parametrize("stray", ["Café".encode("cp1252"), "Café".encode()[:-1]], ids=["pasted", "cut short"])
def test_a_stray_byte_in_utf8_is_named_and_does_not_garble_the_other_rows(read, names, stray):
    lines = [b"id,x", *(f"{name},1".encode() for name in names.split(",")), stray + b",2"]
    with pytest.raises(InputError, match=f"line {len(lines)}: the file looks like UTF-8"):
        read("a.csv", b"\n".join(lines))


@pytest.mark.parametrize("title", ["2,4,red,white", "2,5", "Samples of 2024", "Run 7\nBy Ann"])
def test_a_short_line_above_a_table_of_numbers_takes_no_row_from_it(read, title):
    assert read("a.csv", f"{title}\n1.5,2,3,4,0\n5,6,7,8,1\n").vectors[:, 0].tolist() == [1.5, 5]


@pytest.mark.parametrize(
    ("content", "options", "flag", "vectors"),
    [
        ('x\n"1,234"\n', {"decimal": "point"}, "1234 with --decimal point, or 1.234 with --decimal comma", [[1234]]),
        ('x\n"1,234"\n', {"decimal": "comma"}, "--decimal", [[1.234]]),
        ("x;y\n1.234;2\n", {"decimal": "comma"}, "--decimal", [[1234, 2]]),
        ("x;y\n1.234;2\n", {"decimal": "point"}, "--decimal", [[1.234, 2]]),
        (
            ("x,n\n" + "1,a\n" * 2**18 + "1,é").encode("cp1252"),
            {"encoding": "cp1252"},
            "--encoding",
            [[1]] * (2**18 + 1),
        ),
        ("1.5,2\n1,2,3\n", {"header_row": 0, "skip_bad_rows": True}, "--header-row", [[1, 2, 3]]),
        ("a,a\nx,y\n1,2\n", {"header_row": 2}, "--header-row", [[1, 2]]),
    ],
    ids=lambda given: str(given)[:20],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(read, content, options, flag, vectors):
    with pytest.raises(InputError, match=flag):
        read("a.csv", content)
    assert read("a.csv", content, **options).vectors.tolist() == vectors


@pytest.mark.parametrize(
    ("content", "options", "vectors", "says"),
    [
        ("1.5,2\n3,4\n", {}, [[1.5, 2], [3, 4]], "No row names the columns"),
        ("1.5e+00 2.0e+00\n3.0e+00 4.0e+00\n", {}, [[1.5, 2], [3, 4]], "No row names the columns"),
        ("the 0.5 2\nof 3 4\n", {}, [[0.5, 2], [3, 4]], "vector = 2, 3"),
        ("400,410\n3,4\n", {"header_row": 1}, [[3, 4]], "vector = 400, 410"),
        ("0,1\n3,4\n", {"header_row": 0}, [[0, 1], [3, 4]], "vector = 1, 2"),
        (pd.DataFrame([[1, 2], [3, 4]]).to_csv(), {}, [[1, 2], [3, 4]], "vector = 0, 1"),
        ("Sales\nshop,2023,2024\na,1,2\n", {}, [[1, 2]], "The header is row 2"),
        ("x~y\n1~2\n", {"delimiter": "~"}, [[1, 2]], "vector = x, y"),
        ('x\tnote\n1\t"Hi" she said\n2\t"open\n3\tb\n', {}, [[1], [2], [3]], "vector = x"),
        ("x,n\n1,é\n".encode("cp1252"), {}, [[1]], "read as Windows-1252"),
    ],
)
def test_a_choice_made_for_the_user_is_told(read, said, content, options, vectors, says):
    assert read("a.csv", content, **options).vectors.tolist() == vectors
    assert says in " ".join(said)


@pytest.mark.parametrize(
    "cell",
    [
        "[0.1, 2]",
        "[0.1 2. ]",
        "{0.1,2}",
        "[ 1e-1\n 2]",
        "(0.1, 2)",
        "0.1,2",
        "0.1 2",
        str(list(np.array([0.1, 2]))),
        repr(np.array([0.1, 2], np.float32)),
    ],
)
def test_a_vector_may_be_text_in_one_cell(read, cell):
    assert read("a.csv", quoted(["embedding"], [cell])).vectors.tolist() == [[0.1, 2]]


def test_a_vector_that_numpy_cut_short_says_so(read):
    with pytest.raises(InputError, match=r'row 2: "embedding" was cut short with "\.\.\."'):
        read("a.csv", pd.DataFrame({"embedding": list(np.ones((2, 1536)))}).to_csv())


@pytest.mark.parametrize(
    ("cells", "options", "names"),
    [
        (["['a', 'b']"], {}, ["a", "b"]),
        (["['a' 'b']"], {}, ["a", "b"]),
        (['["a, b","it\'s"]'], {}, ["a, b", "it's"]),
        (["[1 2]"], {}, ["1", "2"]),
        (['{a,"b, c",NULL}'], {}, ["a", "b, c"]),
        (["{'a', 'b'}"], {}, ["a", "b"]),
        (["a|b|a"], {}, ["a", "b"]),
        (["a; b"], {}, ["a", "b"]),
        (["a, b", "b"], {}, ["a", "b"]),
        (["a/b"], {"category_separator": "/"}, ["a", "b"]),
        (["a|b"], {"category_separator": "none"}, ["a|b"]),
        (["Congo, Republic of", "Korea, Republic of", "Congo"], {}, ["Congo, Republic of"]),
        (["[draft]"], {}, ["[draft]"]),
        (["None"], {}, ["None"]),
        ([""], {}, []),
    ],
)
def test_several_categories_may_share_a_cell(read, cells, options, names):
    content = quoted(["vector", "category"], *([1, cell] for cell in cells))
    assert read("a.csv", content, **options).categories.of(0) == names


def test_a_format_that_has_lists_is_split_only_when_asked(read, said):
    pq.write_table(pa.table({"vector": [1], "category": ["a|b"]}), "a.parquet")
    assert read("a.parquet").categories.of(0) == ["a|b"]
    assert "--category-separator '|'" in said[0]
    assert read("a.parquet", category_separator="|").categories.of(0) == ["a", "b"]
