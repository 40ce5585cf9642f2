"""One table, saved in the ways that people save it, reads the same."""

import gzip
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import gmengine as gm
from gmengine.io import bulk, read_table, table

PLAIN = "site,größe,load\nZürich,0.5,1200\nMalmö,-1.25,950\nBesançon,3.125,14000\n"
EXPECTED = {"site": ["Zürich", "Malmö", "Besançon"], "größe": [0.5, -1.25, 3.125], "load": [1200, 950, 14000]}
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
SAME = {
    "plain": PLAIN,
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "decomposed accents": PLAIN.replace("ö", "o\u0308"),
    "windows lines": PLAIN.replace("\n", "\r\n"),
    "old mac lines": PLAIN.replace("\n", "\r"),
    "no last line end": PLAIN.strip(),
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", "|"),
    "aligned with spaces": "  " + PLAIN.replace(",", "    "),
    "padding": PLAIN.replace(",", " , "),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', PLAIN),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": re.sub(r"(-?\d)\.(\d+)", r'"\1,\2"', PLAIN),
    "thousands points": EUROPEAN.replace("1200", "1.200").replace("14000", "14.000"),
    "thousands spaces": EUROPEAN.replace("1200", "1\u00a0200"),
    "thousands commas": PLAIN.replace("1200", '"1,200"'),
    "currency": re.sub(r",(\d+)\n", r",$\1\n", PLAIN),
    "typographic minus": PLAIN.replace("-", "−"),
    "accountants' minus": PLAIN.replace("-1.25", "(1.25)"),
    "separator hint": "sep=;\n" + EUROPEAN,
    "title": "Loads of 2024\n" + PLAIN,
    "padded title": "Loads,,\n,,\n" + PLAIN,
    "comments": "# made on: Monday\n# by: me, and you\n" + PLAIN,
    "commented header": "# " + PLAIN,
    "group names": "Where,What,\n" + PLAIN,
    "units": PLAIN.replace("\n", "\n,m,kW\n", 1),
    "a sign as the one unit": PLAIN.replace("\n", "\n,-,$\n", 1),
    "dashes for units": PLAIN.replace("\n", "\n,-,-\n", 1),
    "empty rows": "\n" + PLAIN.replace("\n", "\n\n,,\n"),
    "empty columns": re.sub(r"(?m)^(.+?),(.+)$", r",\1,,\2,", PLAIN),
    "separator after the data": PLAIN.replace("0\n", "0,\n"),
    "total": PLAIN + "Total,2.375,16150\n",
    "source": PLAIN + "\nSource: the utility\n",
    "code fence": f"```csv\n{PLAIN}```\n",
}


@pytest.fixture
def read(tmp_path):
    def written_and_read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return written_and_read


@pytest.mark.parametrize("form", SAME)
def test_the_same_table(form, read):
    assert read(SAME[form]).to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    ("encoding", "names"),
    [("cp1251", ["температура", "давление воздуха"]), ("cp932", ["気温の平均", "降水量"])],
)
def test_other_code_pages_are_detected_and_noted(encoding, names, read):
    frame = read((",".join(names) + "\n1.5,2\n" * 200).encode(encoding))
    assert list(frame.columns) == names
    assert encoding in frame.attrs["notes"][0]


def test_numbers_are_exact(read):
    values = np.random.default_rng(0).normal(size=(50, 3)) * 1e-7
    for options in ({}, {"index": False}, {"sep": ";", "decimal": ","}, {"header": False, "index": False}):
        assert np.array_equal(read(pd.DataFrame(values).to_csv(**options)), values)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1.5,2\n3.5,4\n", {"column1": [1.5, 3.5], "column2": [2, 4]}),
        ("Readings\n1.5,2,3\n3.5,4,5\n", {"column1": [1.5, 3.5], "column2": [2, 4], "column3": [3, 5]}),
        ("1,5;2\n3,5;4\n", {"column1": [1.5, 3.5], "column2": [2, 4]}),
        ("flow rate\n1,5\n2\n", {"flow rate": [1.5, 2]}),
        ("Nile\nflow\n1120\n1160\n963\n", {"flow": [1120, 1160, 963]}),
        ("city\nNew York\nSan Jose\n", {"city": ["New York", "San Jose"]}),
        ("smoke,cough\nyes,no\n", {"smoke": ["yes"], "cough": ["no"]}),
        ("id,2001,2002\n7,0.5,0.25\n8,1.5,2\n", {"id": [7, 8], "2001": [0.5, 1.5], "2002": [0.25, 2]}),
        ("a,a\n1,2\n", {"a": [1], "a.1": [2]}),
        ('a,b\n"x, ""y""\nz",2\n', {"a": ['x, "y"\nz'], "b": [2]}),
        ("wet,n\nTRUE,1\nFALSE,2\n", {"wet": [True, False], "n": [1, 2]}),
        ("a,b\nabout 1,2\n3,4\n5,6\n", {"a": ["about 1", 3, 5], "b": [2, 4, 6]}),
        ("a\nabout 1\n3\n5\n", {"a": ["about 1", 3, 5]}),
        ("a,b\n1_1,2\n1_2,4\n", {"a": ["1_1", "1_2"], "b": [2, 4]}),
    ],
)
def test_other_layouts(content, expected, read):
    assert read(content).to_dict("list") == expected


@pytest.mark.parametrize("content", ['"","a","b"\n"1",0.5,2\n"3",1.5,4\n', '"a" "b"\n"1" 0.5 2\n"3" 1.5 4\n'])
def test_row_names_become_the_index(content, read):
    assert read(content).to_dict() == {"a": {1: 0.5, 3: 1.5}, "b": {1: 2, 3: 4}}


def test_missing_spellings_are_gaps_among_numbers_and_labels_among_words(read):
    frame = read("x,pain\nNA,None\n1.5,mild\n,NA\nn/a,\n#N/A,mild\nnull,mild\n?,mild\n-,mild\n2,mild\n")
    assert frame["x"].dtype == float
    assert frame["x"].dropna().to_dict() == {1: 1.5, 8: 2}
    assert list(frame["pain"][:3]) == ["None", "mild", "NA"]
    assert list(frame["pain"].isna()) == [row == 3 for row in range(9)]


def test_rows_of_missing_values_keep_their_place(read):
    assert read("a,b\nNA,NA\n1,2\nNA,NA\n").isna().all(axis=1).tolist() == [True, False, True]
    assert read("a,b\n-,-\n1,2\n-,3\n").isna().all(axis=1).tolist() == [True, False, False]
    assert read("a\n1\n\n3\n\n")["a"].isna().tolist() == [False, True, False]


def test_options_settle_what_is_ambiguous(read):
    assert read("a;b\n1,200;3\n", decimal=",")["a"][0] == 1.2
    assert read("a;b\n1,200;3\n", decimal=".")["a"][0] == 1200
    assert list(read("400,410,420\n.1,.2,.3\n", header=True).columns) == ["400", "410", "420"]
    assert len(read("400,410,420\n.1,.2,.3\n", header=False)) == 2
    assert list(read("a:b\n1:2\n", separator=":").columns) == ["a", "b"]
    assert list(read("měření\n1\n".encode("cp1250"), encoding="cp1250").columns) == ["měření"]
    assert list(read("code\n01\nNone\n2\n", text="code")["code"]) == ["01", "None", "2"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows of data"),
        ("a;b\n1,200;3\n", "Line 2, column 'a': '1,200' could be 1200 or 1.2"),
        ("400,410,420\n.1,.2,.3\n", "could be a header or a row of data"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "Line 3 has 3 field"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "Line 4 has 2 field"),
        ('a,b\n1,2\n3,"x\n5,y\n', "line 3 is never closed"),
        (PLAIN.encode() + b"K\xf6ln,1,2\n", "Line 5 holds the byte 0xf6"),
        (b"PK\x03\x04rest", "workbook"),
        (gzip.compress(b"a\n1\n", mtime=0)[:-6], "damaged gzip"),
        ('{"a": 1}\n{"a": }\n', "Line 2 is not valid JSON"),
        (bytes(range(256)), "binary|encoding"),
    ],
    ids=range(12),
)
def test_refusals_name_the_file_and_the_cause(content, message, read):
    with pytest.raises(gm.DataError, match=f"table.csv.*({message})"):
        read(content)


LONG = "a,site,b\n" + "".join(f"{i / 7!r},{['NA', 'x y', ''][i % 3]},{i if i % 50 else 'NA'}\n" for i in range(1, 1500))
LATE = repr(1301 / 7)  # past the lines that show the layout


@pytest.mark.parametrize(
    ("content", "regular"),
    [
        (LONG, True),
        ("Title\n\n" + LONG.replace(",", " ; ").replace(".", ","), True),
        (pd.DataFrame({"a": np.arange(1500) / 3}).to_csv(), True),
        (LONG.replace(LATE, "oops"), True),
        (LONG.replace(LATE, "?"), True),
        (LONG.replace(f"{LATE},,1301", "NA,,NA"), True),
        (LONG.replace(f"{LATE},,1301", ",,"), False),
        (LONG.replace(f"{LATE},", f'{LATE},"two\nlines"'), False),
        (LONG + "Total,,5\n", False),
    ],
    ids=range(9),
)
def test_long_files_read_the_same_by_the_fast_way(content, regular, read, monkeypatch):
    assert (bulk.regular_table(content, None, None, []) is not None) == regular
    fast = read(content)
    monkeypatch.setattr(bulk, "HEAD_LINES", 10**6)
    pd.testing.assert_frame_equal(fast, read(content), check_exact=True)
    assert fast.attrs == read(content).attrs


def test_a_short_row_late_in_a_long_file(read):
    with pytest.raises(gm.DataError, match="Line 1302 has 2 field"):
        read(LONG.replace(f"{LATE},,", f"{LATE},"))


def test_absent_and_oversized_files(read, tmp_path, monkeypatch):
    with pytest.raises(gm.DataError, match="no file"):
        read_table(tmp_path / "absent.csv")
    monkeypatch.setattr(table, "MAX_TABLE_BYTES", 10)
    with pytest.raises(gm.TooLargeError, match="limit of 10 bytes"):
        read(PLAIN)


def test_random_damage_gives_a_table_or_an_error(read):
    rng, refused = np.random.default_rng(0), 0
    sources = [form if isinstance(form, bytes) else form.encode() for form in SAME.values()]
    for _ in range(600):
        content = bytearray(sources[rng.integers(len(sources))])
        for place in rng.integers(len(content), size=3):
            content[place : place + rng.integers(12)] = bytes([rng.choice(list(b',;"\n\t #0.-\0\xff'))])
        try:
            assert len(read(bytes(content))) > 0
        except gm.DataError:
            refused += 1
    assert 0 < refused < 600


def test_importing_loads_no_library_that_can_wait():
    code = "import sys, gmengine.io; print({'pandas', 'sklearn', 'openpyxl', 'pyarrow'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
