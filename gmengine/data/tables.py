"""One table (a dict, an array or a frame), matched to nodes."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmengine.data.entries import as_array
from gmengine.errors import DataError, listing, suggestion
from gmengine.graph.nodes import Node


@dataclass(frozen=True)
class Table:
    rows: int
    entries: dict[str, NDArray[Any]]  # each (rows, node.width)
    columns: dict[str, tuple[Hashable, ...]] = field(default_factory=dict)  # a frame's columns, by node
    sequence_ids: NDArray[Any] | None = None
    index: Any = None


def is_frame(data: Any) -> bool:
    return hasattr(data, "columns") and hasattr(data, "to_numpy")


def match_table(nodes: Mapping[str, Node], expected: list[Node], data: Any, sequence: Hashable | None) -> Table:
    """`expected` are the nodes that a frame must hold. A bare array goes to them, if they are one."""
    if is_frame(data):
        return _from_frame(nodes, expected, data, sequence)
    if isinstance(data, Mapping):
        return _from_mapping(nodes, data, sequence)
    if sequence is not None:
        raise DataError(f"sequence={sequence!r} names a column, so the data must be a frame or a dict.")
    if data is None or isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
        raise DataError(f"The data must be a dict, an array or a frame, not {data!r}. gm.read_table reads a file.")
    if len(expected) != 1:
        why = f"{listing(node.name for node in expected)} all take data" if expected else "no node is observed"
        raise DataError(f"A bare array does not say which node it is for: {why}. Give a dict from names to arrays.")
    entries = _shaped(expected[0], data)
    return Table(len(entries), {expected[0].name: entries}, index=_index(data))


def _index(data: Any) -> Any:
    return data.index if hasattr(data, "iloc") else None


def _shaped(node: Node, given: Any) -> NDArray[Any]:
    array = as_array(given, f"the data for {node.name!r}")
    if array.ndim < 2 and (node.width == 1 or array.size == node.width):
        return array.reshape(-1, node.width)
    if array.ndim == 2 and array.shape[1] == node.width:
        return array
    if array.ndim == 0 and (array.item() is None or array.item() != array.item()):
        return np.full((1, node.width), np.nan)
    wanted = "(rows,)" if node.width == 1 else f"(rows, {node.width})"
    hint = " They look transposed." if array.ndim == 2 and len(array) == node.width else ""
    raise DataError(f"The data for {node.name!r} have shape {array.shape}, but must have shape {wanted}.{hint}")


def _from_mapping(nodes: Mapping[str, Node], data: Mapping[Any, Any], sequence: Hashable | None) -> Table:
    if sequence is not None and sequence not in data:
        raise DataError(f"The data have no sequence column {sequence!r}. {suggestion(sequence, map(str, data))}")
    entries = {}
    for name, given in data.items():
        if name in nodes:
            entries[name] = _shaped(nodes[name], given)
        elif name != sequence:
            raise DataError(f"The data name {name!r}, which is not a node of the graph. {suggestion(name, nodes)}")
    ids = None if sequence is None else as_array(data[sequence], f"the column {sequence!r}").reshape(-1)
    rows = max((len(array) for array in entries.values()), default=1) if ids is None else len(ids)
    for name, array in entries.items():
        if len(array) == 1 and nodes[name].per_sequence:
            entries[name] = np.repeat(array, rows, axis=0)
        elif len(array) != rows:
            longest = next((other for other in entries if len(entries[other]) == rows), sequence)
            raise DataError(
                f"The data for {name!r} have {len(array)} rows, but those for {longest!r} have {rows}. "
                "Give every node the same rows, with NaN where a value is missing."
            )
    index = next(
        (index for given in data.values() if (index := _index(given)) is not None and len(index) == rows), None
    )
    return Table(rows, entries, sequence_ids=ids, index=index)


def _from_frame(nodes: Mapping[str, Node], expected: list[Node], frame: Any, sequence: Hashable | None) -> Table:
    available = list(frame.columns)
    if len(set(available)) < len(available):
        repeated = next(name for name in available if available.count(name) > 1)
        raise DataError(f"The frame has more than one column {repeated!r}. Give each column its own name.")
    if sequence is not None and sequence not in available:
        raise DataError(f"The frame has no sequence column {sequence!r}. {suggestion(sequence, map(str, available))}")
    columns = _match_columns(nodes, expected, available, sequence)
    entries = {name: _stack(frame, names) for name, names in columns.items()}
    ids = None if sequence is None else as_array(frame[sequence], f"the column {sequence!r}")
    return Table(len(frame), entries, columns, ids, _index(frame))


def _match_columns(
    nodes: Mapping[str, Node], expected: list[Node], available: list[Hashable], sequence: Hashable | None
) -> dict[str, tuple[Hashable, ...]]:
    present = set(available)
    matched = {name: tuple(names) for name, node in nodes.items() if present.issuperset(names := node.entry_names())}
    claimed = {column for name in matched for column in nodes[name].columns or ()}
    named_alike = {
        name for name, node in nodes.items() if not node.columns and claimed.intersection(node.entry_names())
    }
    nodes = {name: node for name, node in nodes.items() if name not in named_alike or node in expected}
    matched = {name: names for name, names in matched.items() if name in nodes}
    others = tuple(name for name in available if name != sequence)
    if len(expected) == 1 and not expected[0].columns:
        node = expected[0]
        if len(others) == node.width and set(others) != set(matched.get(node.name, ())):
            return {node.name: others}
        if node.name not in matched:
            raise DataError(
                f"Node {node.name!r} takes {node.width} column(s), but the frame has {len(others)}: {listing(others)}. "
                "Select its columns from the frame, or name them with `columns=`."
            )
    for node in nodes.values():
        names = node.entry_names()
        if node.name not in matched and (node in expected or present.intersection(names)):
            absent = next(name for name in names if name not in present)
            raise DataError(
                f"The frame has no column {absent!r} for node {node.name!r}. {suggestion(absent, map(str, available))} "
                "A node takes the columns named in its `columns=`, or those that it was fitted to."
            )
    if not matched and others:
        raise DataError(f"No column of the frame ({listing(others)}) is named after a node ({listing(nodes)}).")
    return matched


def _stack(frame: Any, names: tuple[Hashable, ...]) -> NDArray[Any]:
    part = frame[list(names)]
    if all(getattr(dtype, "kind", "O") in "fiu" and isinstance(dtype, np.dtype) for dtype in part.dtypes):
        return np.asarray(part.to_numpy())
    return join([as_array(frame[name], f"the column {name!r}")[:, None] for name in names], axis=1)


def join(arrays: list[NDArray[Any]], axis: int = 0) -> NDArray[Any]:
    """Concatenate without turning numbers into text, or dates and booleans into numbers."""
    if len(arrays) == 1:
        return arrays[0]
    kinds = {array.dtype.kind for array in arrays}
    if len(kinds) > 1 and not kinds <= set("fiu"):
        arrays = [(array.astype(str) if array.dtype.kind in "Mm" else array).astype(object) for array in arrays]
    return np.concatenate(arrays, axis=axis)
