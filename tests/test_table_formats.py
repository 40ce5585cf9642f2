"""Workbooks, Parquet, JSON, NumPy arrays and packed files, written by other libraries, hold the same table."""

import bz2
import gzip
import io
import json
import lzma
import pickle
import sys
import tracemalloc
import zipfile
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

import gmengine as gm
from gmengine.cli import main
from gmengine.datasets import us_growth
from gmengine.io import packing, stored, table

GROWTH = us_growth()[["gdp", "consumption", "prices"]][:40].reset_index()
GROWTH.loc[[3, 17], "consumption"] = np.nan
MEASURED = ["gdp", "consumption", "prices"]


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return written(book.save)


def archive(files):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as packed:
            for name, content in files.items():
                packed.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)

    return written(write)


def parts_of(content):
    with zipfile.ZipFile(io.BytesIO(content)) as packed:
        return {name: packed.read(name) for name in packed.namelist() if not name.startswith("docProps")}


def npy(array):
    return written(lambda file: np.save(file, array))


ROWS = [list(GROWTH.columns), *GROWTH.astype(object).where(GROWTH.notna(), None).to_numpy().tolist()]
RECORDS = [dict(zip(ROWS[0], row, strict=True)) for row in ROWS[1:]]
CSV = GROWTH.to_csv(index=False).encode()
FORMS = {
    "csv": CSV,
    "tsv in UTF-16": GROWTH.to_csv(index=False, sep="\t").encode("utf-16"),
    "spaces": GROWTH.to_csv(index=False, sep=" ", na_rep="NA").encode(),
    "European": GROWTH.to_csv(index=False, sep=";", decimal=",").encode("utf-8-sig"),
    "title": b"Growth \x96 United States\r\n\r\n" + CSV.replace(b"\n", b"\r\n"),
    "R": GROWTH.set_axis(range(1, 41)).to_csv(na_rep="NA", quoting=2).encode(),
    "xlsx": workbook(data=ROWS),
    "xlsx away from A1": written(lambda file: GROWTH.to_excel(file, startrow=3, startcol=2, na_rep="n/a")),
    "xlsx with a cover": workbook(cover=[["Growth"], ["Year", 2009]], data=[["US growth"], [], *ROWS]),
    "parquet": written(GROWTH.to_parquet),
    "parquet with an index": written(GROWTH.set_index("quarter").to_parquet),
    "parquet from polars": written(pl.DataFrame(RECORDS).write_parquet),
    "jsonl": "".join(json.dumps(row) + "\n" for row in RECORDS).encode(),
    "jsonl without its gaps": "\r\n\r\n".join(
        json.dumps({name: value for name, value in row.items() if value is not None}) for row in RECORDS
    ).encode("utf-16"),
    "jsonl of lists": "\n".join(map(json.dumps, ROWS)).encode(),
    "json records": json.dumps(RECORDS, indent=1).encode(),
    "json pasted with a comment": f"```json\n// growth\n{json.dumps(RECORDS)}\n```\n".encode(),
    "json columns": json.dumps(GROWTH.to_dict()).encode(),
    "json split": json.dumps(GROWTH.to_dict("split")).encode(),
    "npy records": npy(GROWTH.to_records(index=False, column_dtypes={"quarter": "U6"})),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV, preset=0),
    "zip": archive({"data/growth.csv": CSV, "__MACOSX/._growth.csv": b"x"}),
}
FORMS |= {f"{name}.gz": gzip.compress(FORMS[name], mtime=0) for name in ("csv", "xlsx", "parquet", "jsonl")}


def read(content, **options):
    return gm.read_table(io.BytesIO(content), **options)


@pytest.fixture(scope="module")
def expected():
    """From the library, on the frame that has been through no file."""
    with pytest.warns(gm.FitWarning):
        return gm.fit(gm.templates.spca(3, 1), GROWTH[MEASURED], max_iter=3, restarts=1).log_likelihood


@pytest.mark.parametrize("form", [*FORMS, "npy", "standard input"])
@pytest.mark.sweep
def test_every_form_gives_the_same_fit(form, expected, tmp_path, monkeypatch, capsys):
    path = tmp_path / "table"  # no suffix: the content names the format
    path.write_bytes(FORMS.get(form) or npy(np.asfortranarray(GROWTH[MEASURED].to_numpy(">f8"))))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FORMS["parquet.gz"])))
    source = "-" if form == "standard input" else str(path)
    assert main(["fit", "spca", source, "--latent", "1", "--max-iter", "3", "--restarts", "1", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["columns"] == (["column1", "column2", "column3"] if form == "npy" else MEASURED)
    assert (facts["rows"], facts["log_likelihood"]) == (40, pytest.approx(expected, rel=1e-12))


def test_stored_numbers_owe_nothing_to_the_decimal_mark_of_text():
    for content in (workbook(a=[["a", "b"], [1.234, "0,5"]]), b'{"a": 1.234, "b": "0,5"}'):
        for decimal in (None, ","):
            assert read(content, decimal=decimal).to_dict("list") == {"a": [1.234], "b": [0.5]}
    assert list(read(workbook(a=[["a"], [1.234], [0.25], ["0,5"]]))["a"]) == [1.234, 0.25, 0.5]


def test_dates_booleans_and_labels_keep_their_meaning():
    rows = [[datetime(2024, 1, 31), True, "None", 1], [datetime(2024, 2, 1, 6, 30), False, "mild", 2]]
    frame = pd.DataFrame(rows, columns=["day", "wet", "pain", "n"])
    expected = {**frame.to_dict("list"), "day": ["2024-01-31", "2024-02-01 06:30:00"]}
    assert read(workbook(a=[list(frame.columns), *rows])).to_dict("list") == expected
    assert read(written(frame.astype({"pain": "category"}).to_parquet)).to_dict("list") == expected
    assert read(npy(frame.to_records(index=False, column_dtypes={"pain": "S4"}))).to_dict("list") == expected
    odd = pd.DataFrame({"price": [Decimal("1.250"), None], "on": [date(2024, 1, 31)] * 2}, index=["p", "q"])
    assert read(written(odd.to_parquet)).loc["p"].tolist() == [1.25, "2024-01-31"]


def test_nested_json_is_flattened():
    assert read(b'{"y": [1, 2.5], "at": {"x": 3}}\n' * 2).iloc[1].to_dict() == {"y[0]": 1, "y[1]": 2.5, "at.x": 3}
    assert read(b"[1.5, 2]\n[3, 4]\n").to_numpy().tolist() == [[1.5, 2], [3, 4]]
    assert read(b"[1.5, 2, 3]").to_numpy().tolist() == [[1.5], [2], [3]]


def test_sheets():
    content = workbook(old=[["a"], [1], [2]], new=[["a"], [3], [4]])
    assert "'old', of 'old', 'new'" in read(content).attrs["notes"][0]
    assert [read(content, sheet=sheet)["a"][0] for sheet in (None, "new", 2, "1")] == [1, 3, 3, 1]
    with pytest.raises(gm.DataError, match="Did you mean 'new'"):
        read(content, sheet="neww")


def test_a_formula_with_no_result_is_noted():
    assert "no saved result, as in B3" in read(workbook(a=[["a", "b"], [1, 2], [3, "=A3*2"]])).attrs["notes"][0]


def test_open_text_files():
    assert gm.read_table(io.StringIO("größe\n1\n"), encoding="cp1252").to_dict("list") == {"größe": [1]}


def vast_npy(shape):
    facts = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return written(lambda file: np.lib.format.write_array_header_1_0(file, facts))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (npy(np.array([{}, 1], dtype=object)), "could run code"),
        (pickle.dumps(ROWS, 4), "could run code"),
        (npy(np.zeros((2, 2, 2))), r"shape \(2, 2, 2\)"),
        (npy(np.zeros((0, 2))), "no rows"),
        (vast_npy((10**7, 9)), "too short"),
        (vast_npy((10**9, 9)), "past the limit"),
        (archive({"a.csv": CSV, "b.csv": CSV}), "2 files"),
        (archive({"mimetype": b"", "content.xml": b""}), "Save it as xlsx"),
        (FORMS["parquet"][:-20], "damaged Parquet"),
        (b'{"a": 1}\n3\n', "Line 2 is not a JSON object"),
        (b'{"a": 1, "a": 2}', "same field twice"),
        (b'{"a": ' * 40 + b"1" + b"}" * 40 + b'\n{"a": 1}', "32 levels"),
        (b"[" * 100_000, "32 levels"),
    ],
    ids=range(13),
)
def test_refusals(content, message):
    with pytest.raises(gm.Error, match=message):
        read(content)


@pytest.mark.parametrize("pack", ["gzip", "zip", "xlsx", "parquet"])
def test_a_small_file_that_unpacks_past_the_limit_is_refused_before_memory_is_spent(pack, monkeypatch):
    zeros = b"0" * 20_000_000
    content = {
        "gzip": lambda: gzip.compress(zeros, 1),
        "zip": lambda: archive({"a.csv": zeros}),
        "xlsx": lambda: archive(parts_of(FORMS["xlsx"]) | {"xl/worksheets/sheet1.xml": zeros}),
        "parquet": lambda: written(lambda file: pd.DataFrame({"a": [zeros]}).to_parquet(file, compression="zstd")),
    }[pack]()
    monkeypatch.setattr(table, "MAX_TABLE_BYTES", 15_000_000)
    monkeypatch.setattr(packing, "_HELD", 1_000_000)
    tracemalloc.start()
    try:
        with pytest.raises(gm.TooLargeError, match="unpacks to more than the limit of 15,000,000"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 6_000_000
    finally:
        tracemalloc.stop()


def test_a_long_packed_file_is_read_once_it_is_measured(monkeypatch):
    monkeypatch.setattr(packing, "_HELD", 10)
    for form in ("csv.gz", "zip"):
        assert np.array_equal(read(FORMS[form])["gdp"], GROWTH["gdp"])


@pytest.mark.parametrize("form", ["xlsx", "parquet", "jsonl", "jsonl of lists", "npy records"])
def test_the_limit_on_cells(form, monkeypatch):
    monkeypatch.setattr(stored, "MAX_CELLS", 159)
    with pytest.raises(gm.TooLargeError, match="limit of 159 cells"):
        read(FORMS[form])


def damaged(content, rng):
    content = bytearray(content)
    for place in rng.integers(len(content), size=rng.integers(1, 4)):
        content[place : place + rng.choice([1, 1, 1, 9])] = bytes([rng.choice(list(b'\0\1\xff9-"<[]{},'))])
    return bytes(content[: rng.integers(len(content))] if rng.random() < 0.1 else content)


@pytest.mark.parametrize(
    "form",
    ["xlsx", "inside xlsx", "parquet", "jsonl", "jsonl of lists", "json split", "npy records", "csv.gz", "xz", "zip"],
)
def test_random_damage_gives_a_table_or_an_error(form):
    rng, refused, parts = np.random.default_rng(0), 0, parts_of(workbook(data=ROWS[:4]))
    for _ in range(50):
        name = rng.choice(["xl/worksheets/sheet1.xml", "xl/workbook.xml", "[Content_Types].xml"])
        inside = form == "inside xlsx"
        try:
            assert len(
                read(archive(parts | {name: damaged(parts[name], rng)}) if inside else damaged(FORMS[form], rng))
            )
        except gm.Error:
            refused += 1
    assert refused
