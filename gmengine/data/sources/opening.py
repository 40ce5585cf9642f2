"""`Blocks`, and from whatever the user gives as data to a store of it."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np

from gmengine.data.sources.cluster import Cluster, Remote, on_workers, worker_threads
from gmengine.data.sources.computed import Computed
from gmengine.data.sources.held import Held
from gmengine.data.sources.lazy import client_of, futures_of, is_lazy, is_one_table, parts_of
from gmengine.data.sources.outline import Outline
from gmengine.data.sources.parquet import Parquet
from gmengine.data.sources.partitions import Sizes
from gmengine.data.sources.paths import is_path, located, mapped_if_npy, names_a_file
from gmengine.data.sources.slabs import Reader
from gmengine.data.sources.source import RowSource
from gmengine.data.sources.store import Local, Store
from gmengine.data.sources.streamed import Streamed
from gmengine.data.weights import as_weights
from gmengine.errors import DataError, Error
from gmengine.graph.nodes import is_whole
from gmengine.graph.structure import Structure
from gmengine.io.columns import require_mark

WHOLE_ROWS = 250_000  # up to here, data go through the engine whole
_WHOLE_ENTRIES, _FEW_ROWS = 25_000_000, 20_000  # but not so many entries, unless the rows are few
_PARTITION_ROWS, _SHARE_ENTRIES, _MOST_SHARE_ENTRIES = 1 << 16, 1 << 20, 1 << 24
_PART_SCALE, _TASK_SCALE = 4, 64  # times the usual partition: for one of a long sequence, and for a task's
_TASKS = 4  # for each thread of a cluster, so that they can even out


@dataclass(frozen=True, eq=False)
class Blocks:
    """Data in blocks that are read again in each E step, and are never all in memory.

    Parameters
    ----------
    blocks : collection, path or function
        A function must return a fresh iterator, over the same rows each time. Each block is data in any form, a Parquet
        file or a Dask future.
    continued : bool
        Whether each block goes on from the one before. Otherwise each is a sequence of its own.
    columns : list, optional
        Those to read from Parquet files. By default, those that the nodes use.
    rows : int, optional
        The most that the engine takes at once. By default that depends on the graph.
    decimal : str, optional
        The decimal mark of numbers that a Parquet file stores as text, where nothing else shows it. They are read as
        `gm.read_table` reads them.

    Raises
    ------
    gm.Error
        If a setting is not valid, or the blocks can be read only once. For that, use `gm.OnlineFit`.

    Notes
    -----
    `gm.fit` and `gm.log_likelihood` also take these as they are. `sequence` may split any of them, but except in memory
    the rows of a sequence must be together and in order.

    - Arrays, frames and memory maps, which are not copied; and the path of a `.npy` file, which is mapped.
    - The path of a Parquet file or of a folder of them, as one sequence; or a list of paths, as one each.
    - A Dask array, frame or future, as its value would be taken; or a list of those, as one sequence each.

    **Folders.** The files are those that end in `.parquet`, `.parq` or `.pq`, and Parquet files with no suffix, at any
    depth. Names that begin with `.` or `_` are skipped, except for keys. They are ordered by name, with numbers by
    value: `part-2` before `part-10`, unlike in pandas, pyarrow and polars, and polars' `00000009` before `0000000a`. A
    folder called `unit=3` gives a column, percent-decoded and ordered by value, with missing ones last. Its values are
    integers, floats, booleans, dates or times if all of them are, but stay text if that would merge two, such as `7`
    and `007`. A Delta table is refused if its log removes a file or has been trimmed, since the folder may then hold
    old rows.

    **Dask collections with no client.** Parts are computed one at a time, in each pass. If they share work, as after a
    sort or a mean, they are computed once and kept in the temporary folder (`TMPDIR`), which needs room for them. Where
    Dask's default scheduler is a cluster, they are kept there.

    **Sizes.** Data of up to 250,000 rows are taken whole. So are up to 2,000,000 rows in memory, if the graph has its
    starts and that needs under 250 MB. Otherwise each thread holds one block, with up to about 64 MB of working memory,
    or 256 MB for a part of a long sequence, and no more at once than `memory_limit` has room for.

    **Long sequences** are swept exactly, with checkpoints. Where the chain forgets within 1,000 rows, as most do, all
    blocks are taken at once. Otherwise they go in turn, and each is filtered twice. A source that can only be read
    forwards is first copied to the temporary folder.

    Examples
    --------
    >>> def read_blocks():
    ...     yield from [np.array([1.0, 2.0]), np.array([6.0])]
    >>> gm.fit(gm.templates.mog(1, 1), gm.Blocks(read_blocks)).graph.params["y.bias"].round(2)
    array([[3.]])
    """

    blocks: Any
    _: KW_ONLY
    continued: bool = False
    columns: Sequence[str] | None = None
    rows: int | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.blocks, Iterator):
            raise DataError(
                f"A {type(self.blocks).__name__} gives its blocks only once, and they are needed many times. Give the "
                "function that makes it, as in gm.Blocks(lambda: read_blocks()), or use gm.OnlineFit for one pass."
            )
        if not (
            isinstance(self.blocks, Iterable) or callable(self.blocks) or is_path(self.blocks) or is_lazy(self.blocks)
        ):
            raise DataError(f"gm.Blocks takes a collection of blocks, or a function that makes one: {self.blocks!r}.")
        if isinstance(self.blocks, set | frozenset):
            raise DataError("A set has no order, and blocks need one. Give a list, as in gm.Blocks(sorted(paths)).")
        if self.columns is not None and (isinstance(self.columns, str) or not isinstance(self.columns, Collection)):
            raise DataError(f"columns must be a list of names, not {self.columns!r}.")
        if self.rows is not None and not (is_whole(self.rows) and self.rows >= 1):
            raise Error(f"rows must be a whole number of at least 1, not {self.rows!r}.")
        require_mark(self.decimal)


@dataclass(frozen=True)
class Opened:
    store: Store | None  # None where the data are small enough to be taken whole
    whole: Any  # the data in a form that is read at once; None where they are not in memory
    block_rows: int | None = None  # if the user chose
    is_small: bool = False  # and in memory


def opened(reader: Reader, data: Any, weights: Any, client: Any, needs_whole: Mapping[str, Any]) -> Opened:
    """`weights` are numbers; the name of a column is the reader's. `needs_whole` has the options, by name, that blocks
    cannot serve."""
    needs = [name for name, value in needs_whole.items() if value is not None]
    if reader.structure.by_row:
        needs.append("a parameter that an input gives for each row")
    data = mapped_if_npy(data)
    blocks = data if isinstance(data, Blocks) else _as_blocks(data)
    if blocks is None:
        is_small = _is_small(*_size(data))
        if client is None and (is_small or needs):
            return Opened(None, data)
        _refuse(needs)
        slabs = reader.slabs(data)
        held = Held(reader, slabs, [Outline.of(slabs, reader.structure.temporal)])
        return Opened(_store(held, weights, client, None), data, is_small=is_small)
    client = client_of(blocks.blocks) if client is None else client
    source = _source(reader, blocks, client)
    is_local_file = isinstance(source, Parquet) and client is None and blocks.rows is None
    if isinstance(source, Parquet) and is_local_file and _is_small(source.rows, source.rows * len(source.names)):
        return Opened(None, source.whole())
    _refuse(needs)
    return Opened(_store(source, weights, client, blocks.rows), None, blocks.rows)


def _refuse(needs: list[str]) -> None:
    if needs:
        raise Error(
            f"With {needs[0]}, all the rows are needed at once, so they cannot be in blocks, in a large file or on a "
            "cluster. Give them as arrays or a frame, with no client."
        )


def width_of(structure: Structure) -> int:
    """About how many numbers a row has."""
    nodes = structure.nodes.values()
    return sum(node.width for node in nodes if node.observed or node.kind == "input") or len(nodes)


def _as_blocks(data: Any) -> Blocks | None:
    listed = isinstance(data, list | tuple) and len(data) > 0
    if is_path(data) or is_lazy(data) or (listed and (names_a_file(data[0]) or is_lazy(data[0]))):
        return Blocks(data)
    if listed and hasattr(data[0], "shape") and client_of(data) is not None:  # futures among arrays
        return Blocks(data)
    in_memory = isinstance(data, Sequence | Mapping | set | frozenset | type) or any(
        hasattr(data, name) for name in ("__array__", "to_numpy", "toarray", "collect", "shape", "nodes")
    )
    return Blocks(data) if not in_memory and (isinstance(data, Iterable) or callable(data)) else None


def _source(reader: Reader, blocks: Blocks, client: Any) -> RowSource:
    given, continued = blocks.blocks, blocks.continued
    if client is not None:
        worker_threads(client)
    if is_lazy(given):
        given, continued = parts_of(given), is_one_table(given)
    elif is_path(given) or isinstance(given, Mapping) or hasattr(given, "shape"):
        given = [given]
    given = [mapped_if_npy(block) for block in given] if isinstance(given, list | tuple) else given
    if isinstance(given, list) and given and all(map(is_path, given)):
        paths, mapper = list(map(located, given)), client and partial(on_workers, client)
        return Parquet(reader, paths, continued, blocks.columns, mapper or map, blocks.decimal)
    if blocks.columns is not None:
        raise DataError("`columns` chooses among those of Parquet files. Give other blocks with only those to model.")
    if blocks.decimal is not None:
        raise DataError("`decimal` is for the text in Parquet files. Give other blocks as numbers.")
    if not isinstance(given, list) or any(map(is_path, given)) or not given:
        return Streamed(reader, given, continued)
    if any(map(is_lazy, given)):
        if client is None:
            return Streamed(reader, Computed(given), continued)
        return Remote(reader, client, futures_of(given, client), continued)
    parts = []
    for number, block in enumerate(given):
        parts.append(reader.slabs(block, f"Block {number}"))
        reader = reader.after(parts[-1])
    outlines = [Outline.of(slabs, reader.structure.temporal) for slabs in parts]
    return Held(reader, [slab for slabs in parts for slab in slabs], outlines, continued)


def _store(source: RowSource, weights: Any, client: Any, chosen: int | None) -> Store:
    if weights is not None and not (isinstance(weights, np.ndarray) and weights.dtype.kind in "fiub"):
        weights = as_weights(weights)
    width = width_of(source.reader.structure)
    rows = max(min(_PARTITION_ROWS, _SHARE_ENTRIES // width), min(16 * width, _MOST_SHARE_ENTRIES // width), 1)
    most = max(rows, _MOST_SHARE_ENTRIES // width)
    if client is None:
        sizes = Sizes(rows * source.share_scale, max(min(_PART_SCALE * rows, most), source.part_rows))
        return Local(source, Sizes(4 * chosen, 4 * chosen) if chosen else sizes, weights)
    part = 4 * chosen if chosen else min(_TASK_SCALE * rows, most)
    even = math.ceil(source.starts[-1] / (_TASKS * sum(worker_threads(client).values())))
    return Cluster(source, Sizes(min(even, part), part), weights, client)


def _size(data: Any) -> tuple[int, int]:
    """The rows and entries in arrays and frames. Plain lists take less memory once they are read, and do not count."""
    if shape := getattr(data, "shape", None):
        return math.prod(shape[: max(len(shape) - 1, 1)]), math.prod(shape)
    if isinstance(data, Mapping):
        sizes = [_size(value) for value in data.values() if hasattr(value, "shape")]
        return max((rows for rows, _ in sizes), default=0), sum(entries for _, entries in sizes)
    if isinstance(data, list | tuple) and data and (isinstance(data[0], Mapping) or getattr(data[0], "shape", None)):
        sizes = list(map(_size, data))
        return sum(rows for rows, _ in sizes), sum(entries for _, entries in sizes)
    return 0, 0


def _is_small(rows: int, entries: int) -> bool:
    return rows <= _FEW_ROWS or (rows <= WHOLE_ROWS and entries <= _WHOLE_ENTRIES)
