"""Rows in Parquet files, read a few thousand at a time and only in the columns that are used."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from gmengine.arrays import Ints
from gmengine.blocks.outline import Outline, sequence_starts
from gmengine.blocks.slabs import Reader, Slab
from gmengine.blocks.source import Cursor, Source, Span
from gmengine.errors import DataError, Error, suggestion

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]  # as `map`, where the files are

SUFFIXES = (".parquet", ".parq", ".pq")
_BATCH_ENTRIES, _BATCH_ROWS = 1 << 20, 1 << 16
_USUAL_GROUP = 1 << 20  # rows: pyarrow's default, and so that of pandas
_PART_ENTRIES = 1 << 24
_MISSING_KEY = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class File:
    path: str
    groups: tuple[int, ...]  # the rows in each row group
    names: tuple[str, ...]  # of its columns
    index: tuple[str, ...]  # those that pandas made of an index
    keys: dict[str, str | None]  # columns with one value, from folders named key=value

    @property
    def rows(self) -> int:
        return sum(self.groups)

    def require(self, names: Sequence[str]) -> None:
        present = {*self.names, *self.keys}
        if absent := [name for name in names if name not in present]:
            raise DataError(f"{self.path!r} has no column {absent[0]!r}. {suggestion(absent[0], self.names)}")

    def frames(self, names: Sequence[str], group: int = 0) -> Iterator[Any]:
        """From that row group on."""
        from pyarrow import parquet

        self.require(names)
        stored, keys = [name for name in names if name in self.names], self.keys.keys() & set(names) - {*self.names}
        size = int(np.clip(_BATCH_ENTRIES // max(len(names), 1), 1, _BATCH_ROWS))
        with _reading(self.path), parquet.ParquetFile(self.path, buffer_size=1 << 16, pre_buffer=False) as file:
            for number in range(group, len(self.groups)):
                for batch in file.iter_batches(size, [number], stored, use_threads=False):
                    frame = batch.to_pandas(ignore_metadata=True, use_threads=False)
                    yield frame.assign(**{key: self.keys[key] for key in keys})[list(names)] if keys else frame


def files_in(path: str) -> list[File]:
    """A folder's are in the order of their names, with numbers by value. Those that begin with _ or . are not data."""
    root = Path(path)
    if not root.is_dir():
        return [_file(root, {})]
    found = (own.relative_to(root) for own in root.rglob("*") if own.is_file() and own.suffix != ".crc")
    names = [own for own in found if not any(part.startswith(("_", ".")) for part in own.parts)]
    names = [own for own in names if own.suffix.lower() in SUFFIXES] or names
    if not names:
        raise DataError(f"The folder {path!r} holds no Parquet files.")
    names.sort(key=lambda own: [int(t) if n % 2 else t for n, t in enumerate(re.split("([0-9]+)", own.as_posix()))])
    return [_file(root / own, _keys(own.parent)) for own in names]


def _keys(folder: Path) -> dict[str, str | None]:
    pairs = (part.split("=", 1) for part in folder.parts if "=" in part)
    return {key: None if value == _MISSING_KEY else unquote(value) for key, value in pairs}


def _file(path: Path, keys: dict[str, str | None]) -> File:
    from pyarrow import parquet

    with _reading(str(path)):
        facts = parquet.read_metadata(path)
        schema = facts.schema.to_arrow_schema()
        index = [name for name in (schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(name, str)]
    groups = tuple(facts.row_group(number).num_rows for number in range(facts.num_row_groups))
    return File(str(path), groups, tuple(schema.names), tuple(index), keys)


@contextmanager
def _reading(path: str) -> Iterator[None]:
    import pyarrow as pa

    try:
        yield
    except FileNotFoundError:
        raise DataError(f"There is no file {path!r}. Check its name and folder; gm.read_table reads a file.") from None
    except (pa.ArrowException, OSError) as cause:
        raise DataError(f"Cannot read {path!r} as Parquet ({cause}). gm.read_table reads other formats.") from None


class Parquet(Source):
    """Each path is a file or a folder. Without a sequence column, each is a sequence unless they are `continued`."""

    share_scale = 2

    def __init__(
        self,
        reader: Reader,
        paths: Sequence[str],
        continued: bool,
        chosen: Sequence[str] | None = None,
        mapper: Mapper = map,
    ) -> None:
        self.reader, self._continued, self._mapper = reader, continued, mapper
        self._tables = list(mapper(files_in, paths))
        self.files = [file for table in self._tables for file in table if file.rows]
        if not self.files:
            raise DataError("The data have no rows. Give at least one.")
        self.is_listed, self.names = reader.sequence is None, _used_columns(reader, self.files[0], chosen)
        self._edges = np.cumsum([0, *(file.rows for file in self.files)])
        self.rows, self.part_rows = int(self._edges[-1]), min(_USUAL_GROUP, _PART_ENTRIES // len(self.names))

    @property
    def seeks(self) -> bool:
        return max(max(file.groups) for file in self.files) <= 4 * self.part_rows

    @cached_property
    def starts(self) -> Ints:
        column = self.reader.sequence
        if column is not None and self.reader.structure.temporal:
            by_file = self._mapper(partial(_outlines, str(column)), self.files)
            return sequence_starts((outline for own in by_file for outline in own), False, column)
        outlines = (Outline(sum(file.rows for file in table), np.zeros(1, np.int64)) for table in self._tables)
        return sequence_starts(outlines, self._continued, column)

    def slabs(self, spans: Iterable[Span]) -> Iterator[Slab]:
        return _slabs(self.reader, self.names, self.files, 0, spans)

    def recipe(self, first: int, stop: int) -> Callable[[], Slab]:
        """What reads these rows, and knows of no other files."""
        low, high = np.searchsorted(self._edges, [first + 1, stop])
        return partial(_slab, self.reader, self.names, self.files[low - 1 : high], self._edges[low - 1], (first, stop))

    def whole(self) -> Any:
        """As one frame, or one for each sequence."""
        import pandas as pd

        tables = [self.files] if self._continued or self.reader.sequence is not None else self._tables
        frames = [[frame for file in table for frame in file.frames(self.names)] for table in tables]
        joined = [pd.concat(own, ignore_index=True) for own in frames if own]
        return joined[0] if len(joined) == 1 else joined


def _used_columns(reader: Reader, file: File, chosen: Sequence[str] | None) -> list[str]:
    """Those that the nodes would take of the file as a frame."""
    import pandas as pd

    roles = [name for name in (reader.sequence, reader.weights) if isinstance(name, str)]
    named = {entry for node in reader.structure.nodes.values() for entry in node.entry_names()}
    names = [name for name in file.names if name not in file.index or name in roles or name in named]
    names += [key for key in file.keys if key not in names and (key in roles or key in named)]
    if chosen is not None:
        file.require(chosen)
        names = [*chosen, *(name for name in names if name in roles and name not in list(chosen))]
    (slab,) = reader.slabs(pd.DataFrame(np.zeros((1, len(names))), columns=names), repr(file.path))
    used = {*roles, *(column for columns in slab.columns.values() for column in columns)}
    return [name for name in names if name in used]


def _outlines(column: str, file: File) -> list[Outline]:
    outlines = []
    for frame in file.frames([column]):
        outlines.append(Outline.of_ids(frame[column].to_numpy()))
        try:
            sequence_starts(outlines[-1:], False, column)
        except Error:
            break  # this much shows the fault
    return outlines


def _slab(reader: Reader, names: list[str], files: list[File], origin: int, span: Span) -> Slab:
    return next(_slabs(reader, names, files, origin, [span]))


def _slabs(reader: Reader, names: list[str], files: list[File], origin: int, spans: Iterable[Span]) -> Iterator[Slab]:
    """`origin` is the number of the files' first row. Reading goes on from the last span where that is nearer."""
    groups = [(number, group) for number, file in enumerate(files) for group in range(len(file.groups))]
    edges = origin + np.cumsum([0, *(rows for file in files for rows in file.groups)])

    def onwards(number: int, group: int) -> Iterator[Slab]:
        for place, file in enumerate(files[number:]):
            for frame in file.frames(names, 0 if place else group):
                yield from reader.slabs(frame, repr(file.path))

    cursor = None
    for first, stop in spans:
        place = int(np.searchsorted(edges, first, "right")) - 1
        if cursor is None or cursor.position < edges[place]:
            cursor = Cursor(onwards(*groups[place]), int(edges[place]))
        slab = cursor.read(first, stop)
        if slab is None or cursor.position < stop:
            raise DataError(f"{files[groups[place][0]].path!r} has changed since it was first read. Fit it again.")
        yield slab
