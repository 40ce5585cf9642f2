"""`read_table`: a table as people save it."""

import gc
import logging
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Any

from gmengine.errors import DataError, TooLargeError, suggestion
from gmengine.io.binary import array_table, parquet_table
from gmengine.io.bulk import regular_table
from gmengine.io.columns import typed_columns
from gmengine.io.files import PathLike, as_path, read_bytes, read_stream
from gmengine.io.json_table import is_json, json_table
from gmengine.io.layout import TableLayout, find_table
from gmengine.io.packing import unpacked, unzipped
from gmengine.io.records import split_records
from gmengine.io.text import decoded
from gmengine.io.workbook import workbook_table

if TYPE_CHECKING:
    import pandas as pd

MAX_TABLE_BYTES = 500_000_000
_STANDARD_INPUT, _OPEN_FILE = "standard input", "the open file"

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TextTable:
    """A file's table, before its cells are given types."""

    path: str  # or what else it came from
    layout: TableLayout
    notes: tuple[str, ...]  # what was skipped or assumed

    def frame(self, decimal: str | None = None, text: Collection[str] = ()) -> "pd.DataFrame":
        import pandas as pd

        layout = self.layout
        with _naming(self.path):
            for name in text:
                if name not in layout.names:
                    raise DataError(f"There is no column {name!r}. {suggestion(name, layout.names)}")
            frame = pd.DataFrame(typed_columns(layout, decimal, text))
            if layout.row_names:
                whole = all(name.isdecimal() and len(name) < 19 for name in layout.row_names)
                frame.index = pd.Index([int(name) if whole else str(name) for name in layout.row_names])
        frame.attrs["notes"] = self.notes
        return frame


def read_table(
    path: PathLike | IO[Any],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    sheet: str | int | None = None,
    text: Collection[str] = (),
) -> "pd.DataFrame":
    r"""Read a table as people save it: delimited text, an xlsx workbook, Parquet, JSON Lines or `.npy`, packed or not.

    The content names the format, so the suffix does not matter. Every command reads its data this way.

    Parameters
    ----------
    path : path or open file
        "-" is standard input, and `~` the home folder. It may be packed by gzip, bzip2 or xz, or be a zip archive of
        one file.
    encoding : str, optional
        Detected are UTF-8, UTF-16 and UTF-32 by their byte-order marks, UTF-8 and UTF-16 without one, and Windows code
        pages by a guess that is noted.
    separator : str, optional
        Detected are a tab, `;`, `|`, `,`, runs of spaces, and Excel's `sep=;` line.
    decimal : "." or ",", optional
        It is needed for `1,200`, where no other number shows the mark.
    header : bool, optional
        It is needed for a first row such as `400,410,420`, which could be names or data.
    sheet : str or int, optional
        A name, or a place from 1. By default the first visible sheet in which most rows hold a number, with a note.
    text : list of names
        Columns to keep as written.

    Returns
    -------
    pandas.DataFrame
        Its `attrs["notes"]` lists what was skipped or assumed.

    Raises
    ------
    gm.DataError
        With the file and the line: for an ambiguous decimal mark or header, a row with too many or too few fields, an
        open quote, or a byte that is not valid in the encoding. Also for xls, ods, HDF5, Arrow, HTML, a pickle or an
        archive of several files: read those with pandas, and pass the frame.
    gm.TooLargeError
        If the file, packed or unpacked, is past a limit.

    Notes
    -----
    **Layout.** Titles, `#` comments, group names and code fences above the table are skipped. So are a row of units
    under the header, totals and `Source:` lines below, and columns with neither name nor values. The header may stand
    behind a `#`. With none, the columns are `column1`, `column2`, ..., and a repeated name gains `.1`, `.2`, ... An
    unnamed first column of distinct values, as R and pandas write, becomes the index.

    **Numbers** may have decimal points or commas, thousands marks, exponents, or a minus written as `−3`, `(3)` or
    `3-`. A currency or `%` sign on every number of a column is dropped without rescaling. A column is numeric if at
    least half of its values are numbers, and TRUE and FALSE are booleans. Numbers that a format stores as numbers come
    back exactly, and a DECIMAL as the nearest float. Whole numbers that a float would round, such as 64-bit ids beside
    a gap, come back as pandas' `Int64` or `UInt64`.

    **Dates** come back as text: in ISO 8601 where they were stored as dates, and as pandas spells them (`2000Q1`) where
    they were periods.

    **Missing values.** Among numbers these are missing, in any letter case: an empty cell, `NA`, `N/A`, `n.a.`, `NaN`,
    `<NA>`, `null`, `None`, `nil`, `missing`, `\N`, `#N/A`, `?`, and one to three dots or a dash. Any other word among
    numbers stays in its cell, and using that column is an error that names its row. Among words only an empty cell is
    missing, so the labels `None` and `NA` stay labels. An empty row is skipped, with a note: to keep a time step that
    has no data, write `NA` in its cells, or give it a time. In a table of one column, an empty line between values is a
    missing value.

    **Code pages** are a guess. Accents among Latin letters are read as cp1252, and a few words are too little to tell
    the Chinese, Japanese and Korean encodings apart. Only names and labels can come out wrong, never numbers.

    **Workbooks**, Strict Open XML too, are read as their CSV export would be, wherever the table starts. Formulas give
    their saved results. Those with none are missing, with a note, and so is a column of formulas that all give 0 in a
    workbook marked as not yet computed, as XlsxWriter leaves it.

    **Parquet.** A named pandas index becomes a column. Columns of lists or records are skipped, with a note.

    **JSON Lines** have an object or a list on each line. Nested values become the columns `a.b` and `a[0]`, and an
    absent key is missing. One list of records, or one object of columns, is read too.

    **`.npy`** holds a vector, a matrix or a vector of records. Nothing is unpickled.

    Examples
    --------
    >>> from pathlib import Path
    >>> size = Path("loads.csv").write_text("Loads\n\nsite;share;load\nZürich;0,5;1.200\nMalmö;-1,25;n/a\n", "utf-16")
    >>> frame = gm.read_table("loads.csv")
    >>> frame["share"].tolist(), frame["load"].tolist(), frame.attrs["notes"]
    ([0.5, -1.25], [1200.0, nan], ('Skipped line 1 above the table.',))
    """
    table = read_text_table(path, encoding=encoding, separator=separator, header=header, sheet=sheet)
    return table.frame(decimal, [text] if isinstance(text, str) else text)


def read_text_table(
    path: PathLike | IO[Any],
    *,
    encoding: str | None,
    separator: str | None,
    header: bool | None,
    sheet: str | int | None = None,
) -> TextTable:
    name, content, known_encoding = _content(path)
    content = unpacked(content, _quoted(name), MAX_TABLE_BYTES, DataError)
    for _ in range(2):  # an archive may hold a workbook
        content = unzipped(content, _quoted(name), MAX_TABLE_BYTES, DataError)
    notes: list[str] = []
    with _naming(name), _without_collection():
        if content.startswith(b"PK\x03\x04"):
            layout = workbook_table(content, sheet, header, notes)
        elif sheet is not None:
            raise DataError("It is not a workbook, so it has no sheets. Leave `sheet` out.")
        elif content.startswith(b"PAR1\x15"):
            layout = parquet_table(content, MAX_TABLE_BYTES, notes)
        elif content.startswith(b"\x93NUMPY"):
            layout = array_table(content, notes)
        else:
            layout = _in_text(decoded(content, known_encoding or encoding, notes), separator, header, notes)
    _log.info("Read %d rows and %d columns from %s. %s", len(layout.lines), len(layout.names), name, " ".join(notes))
    return TextTable(name, layout, tuple(notes))


def _content(path: Any) -> tuple[str, bytes, str | None]:
    """A name for messages, the bytes, and their encoding if they came as text."""
    if hasattr(path, "read"):
        name, stream = str(getattr(path, "name", _OPEN_FILE)), path
    elif str(file := as_path(path)) == "-":
        name, stream = _STANDARD_INPUT, getattr(sys.stdin, "buffer", sys.stdin)
        if stream is None or stream.isatty():
            raise DataError("'-' means standard input, but nothing is piped to it. Pipe a table in, or name a file.")
    else:
        return str(file), read_bytes(file, MAX_TABLE_BYTES, DataError), None
    return name, *read_stream(stream, _quoted(name), MAX_TABLE_BYTES, DataError)


def _in_text(text: str, separator: str | None, header: bool | None, notes: list[str]) -> TableLayout:
    if separator is None and is_json(text):
        return json_table(text, header, notes)
    layout = regular_table(text, separator, header, notes)
    return layout or find_table(split_records(text, separator)[0], header, notes)


@contextmanager
def _without_collection() -> Iterator[None]:
    """The cycle collector would scan the rows again and again as they pile up, and they hold no cycles."""
    was_enabled = gc.isenabled()
    try:
        if was_enabled:  # or else another thread may be about to enable it, for good
            gc.disable()
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except (DataError, TooLargeError) as cause:
        raise type(cause)(f"Cannot read {_quoted(name)}. {cause}") from None
    except UnicodeEncodeError as cause:  # JSON can spell half of a surrogate pair, and pandas cannot hold it
        raise DataError(
            f"Cannot read {_quoted(name)}. The text {cause.object!r:.80} holds half a character. Mend it or remove it."
        ) from None


def _quoted(name: str) -> str:
    return name if name in (_STANDARD_INPUT, _OPEN_FILE) else repr(name)
