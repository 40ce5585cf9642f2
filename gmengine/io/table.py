"""`read_table`: delimited text as people save it. docs/files.md lists what it copes with."""

import gc
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from gmengine.errors import DataError, suggestion
from gmengine.io.bulk import regular_table
from gmengine.io.columns import typed_columns
from gmengine.io.files import PathLike, as_path, read_bytes
from gmengine.io.layout import Layout, find_table
from gmengine.io.records import split_records
from gmengine.io.text import decoded

if TYPE_CHECKING:
    import pandas as pd

MAX_TABLE_BYTES = 500_000_000


@dataclass(frozen=True)
class TextTable:
    """A file's table, before its cells are given types."""

    path: Path
    layout: Layout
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
            frame.index = pd.Index([int(name) if whole else name for name in layout.row_names])
        frame.attrs["notes"] = self.notes
        return frame


def read_table(
    path: PathLike,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    text: Collection[str] = (),
) -> "pd.DataFrame":
    """The table in a CSV, TSV or space-separated file.

    The encoding, separator, decimal mark and header are detected unless given. The columns named in `text` are kept
    as written. `frame.attrs["notes"]` says what was skipped or assumed.
    """
    table = read_text_table(path, encoding=encoding, separator=separator, header=header)
    return table.frame(decimal, [text] if isinstance(text, str) else text)


def read_text_table(path: PathLike, *, encoding: str | None, separator: str | None, header: bool | None) -> TextTable:
    file_path = as_path(path)
    content = read_bytes(file_path, MAX_TABLE_BYTES, DataError)
    notes: list[str] = []
    with _naming(file_path), _without_collection():
        text = decoded(content, encoding, notes)
        layout = regular_table(text, separator, header, notes)
        layout = layout or find_table(split_records(text, separator)[0], header, notes)
    return TextTable(file_path, layout, tuple(notes))


@contextmanager
def _without_collection() -> Iterator[None]:
    """The cycle collector would scan the rows again and again as they pile up, and they hold no cycles."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except DataError as cause:
        raise DataError(f"Cannot read {str(path)!r}. {cause}") from None
