"""Any accepted form of data, as Evidence."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmengine.arrays import Ints
from gmengine.data.dates import notes_on_dates
from gmengine.data.entries import Locate, is_missing, require_dense, to_column
from gmengine.data.evidence import Column, Evidence, describe_row
from gmengine.data.named_columns import column_names
from gmengine.data.tables import Table, join, match_table
from gmengine.errors import DataError, DataWarning, listing, warn
from gmengine.graph.nodes import Node
from gmengine.graph.plain import plain_list
from gmengine.graph.structure import Structure


def read_evidence(
    structure: Structure,
    data: Any,
    sequence: Hashable | None = None,
    *,
    copy: bool = False,
    required: Sequence[Node] | None = None,
) -> Evidence:
    """`copy` detaches the result from the user's arrays. `required` replaces the observed nodes and the inputs."""
    expected = expected_nodes(structure) if required is None else list(required)
    tables = tables_in(structure, expected, data, sequence)
    starts, source_rows, ids = np.cumsum([0] + [table.rows for table in tables]), None, None
    if tables[0].sequence_ids is not None:
        starts, source_rows, ids = regroup(tables[0].sequence_ids, sequence)
    describe = partial(describe_row, starts=starts, source_rows=source_rows)
    seen = columns_in(structure, expected, tables, starts, describe, source_rows, copy)
    for note in notes_on_dates(structure, data, sequence):
        warn(note, DataWarning)
    index, columns = _joined_index(tables), tables[0].columns
    return Evidence(
        structure,
        starts,
        seen,
        source_rows=source_rows,
        ids=ids,
        index=index,
        columns=columns,
        sequence_column=sequence,
    )


def expected_nodes(structure: Structure) -> list[Node]:
    return [node for node in structure.nodes.values() if node.kind == "input" or node.observed]


def tables_in(structure: Structure, expected: list[Node], data: Any, sequence: Hashable | None) -> list[Table]:
    """One for each sequence of a list, or else one in all."""
    _check_sequence(sequence)
    several = holds_sequences(data)
    if several and sequence is not None:
        raise DataError("Give several sequences either as a list or as one frame with `sequence=`, not both.")
    return _match_all(structure, expected, list(data) if several else [data], sequence)


def columns_in(
    structure: Structure,
    expected: list[Node],
    tables: list[Table],
    starts: Ints,
    describe: Callable[[int], str],
    order: Ints | None = None,
    copy: bool = False,
) -> dict[str, Column]:
    """The checked values of each node that has any: the tables end to end, with their rows then put in `order`."""
    columns, seen = tables[0].columns, {}

    def locate(node: Node, row: int, entry: int) -> str:
        if node.name in columns:
            return f"{describe(row)}, column {columns[node.name][entry]!r}"
        return f"{describe(row)}, column {entry}" if node.width > 1 else describe(row)

    for name, node in structure.nodes.items():
        if node.kind == "input" and node in expected and not all(name in table.entries for table in tables):
            raise DataError(f"The input {name!r} has no values. Give them for every row, under that name.")
        if any(name in table.entries for table in tables):
            entries = join([_entries(table, node) for table in tables])
            column = to_column(node, entries if order is None else entries[order], partial(locate, node), copy)
            if node.per_sequence:
                column = _carry_forward(node, column, starts, partial(locate, node))
            if column.gaps is None or not column.gaps.all():
                seen[name] = column
    return seen


def read_inputs(
    structure: Structure,
    inputs: Any,
    lengths: Sequence[int],
    sequence: Hashable | None,
    ids: tuple[Any, ...] | None = None,
) -> Evidence:
    """What is known of sequences that are yet to come: given for each, or once for all. `ids` sets their order."""
    required = [node for node in structure.nodes.values() if node.kind == "input"]
    starts = np.cumsum([0, *lengths])
    if inputs is None:
        if required:
            raise DataError(f"The input {required[0].name!r} needs a value in every new row. Pass them as `inputs=`.")
        return Evidence(structure, starts, {})
    _check_sequence(sequence)
    require_dense(inputs, "`inputs`")
    has_ids = sequence is not None and sequence in column_names(inputs)
    if has_ids and isinstance(inputs, Mapping):
        inputs = _spread(structure, inputs, np.size(inputs[sequence]))
    elif not has_ids:
        inputs = _spread_over(structure, inputs, lengths)
    given = read_evidence(structure, inputs, sequence if has_ids else None, copy=True, required=required)
    which = np.arange(given.sequences)
    if ids is not None and given.ids is not None:
        number = {value: number for number, value in enumerate(given.ids)}
        absent = [value for value in ids if value not in number]
        if absent:
            raise DataError(f"`inputs` has no rows for the sequence {absent[0]!r}.")
        which = np.array([number[value] for value in ids])
    elif given.sequences == 1:
        which = np.zeros(len(lengths), np.int64)
    constant = given.rows == given.sequences and all(structure.nodes[name].per_sequence for name in given.seen)
    if len(which) != len(lengths) or not (constant or (given.lengths[which] == lengths).all()):
        raise DataError(
            f"`inputs` must have one row for each new row: {listing(lengths)} in {len(lengths)} sequence(s). "
            f"It has {listing(given.lengths[which].tolist())}."
        )
    new = Evidence(structure, starts, {})
    rows = given.starts[which][new.sequence_of] + (0 if constant else new.position)
    index = None if given.index is None else given.index[rows if given.source_rows is None else given.source_rows[rows]]
    return replace(new, seen={name: column.take(rows) for name, column in given.seen.items()}, index=index)


def _spread_over(structure: Structure, inputs: Any, lengths: Sequence[int]) -> Any:
    """Scalars hold in every new row of their sequence, or of all sequences."""
    if holds_sequences(inputs):
        paired = len(inputs) == len(lengths)
        return list(map(partial(_spread, structure), inputs, lengths)) if paired else inputs
    if len(set(lengths)) == 1:
        return _spread(structure, inputs, lengths[0])
    if any(map(_is_scalar, inputs.values() if isinstance(inputs, Mapping) else [inputs])):
        return [_spread(structure, inputs, rows) for rows in lengths]
    return inputs


def _spread(structure: Structure, given: Any, rows: int) -> Any:
    def repeated(name: Hashable, value: Any) -> Any:
        width = structure.nodes[name].width if isinstance(name, str) and name in structure.nodes else 1
        return np.full((rows, width), value) if _is_scalar(value) else value

    inputs = [name for name, node in structure.nodes.items() if node.kind == "input"]
    if isinstance(given, Real) and len(inputs) == 1:
        given = {inputs[0]: given}
    return {name: repeated(name, value) for name, value in given.items()} if isinstance(given, Mapping) else given


def _is_scalar(value: Any) -> bool:
    return value is None or np.isscalar(value) or getattr(value, "shape", None) == ()


def _check_sequence(sequence: Any) -> None:
    if not isinstance(sequence, Hashable):
        raise DataError(
            f"`sequence` takes the name of a column, not its values ({type(sequence).__name__}). Add them to the data, "
            "as in frame.assign(id=values) or {'y': array, 'id': values}, and pass sequence='id'."
        )


def holds_sequences(data: Any) -> bool:
    if isinstance(data, np.ndarray):
        return data.ndim == 3
    if not isinstance(data, list | tuple) or not data:
        return False
    first = data[0]
    nested = isinstance(first, list | tuple) and len(first) > 0 and isinstance(first[0], list | tuple | np.ndarray)
    return nested or isinstance(first, Mapping) or len(getattr(first, "shape", ())) > 0


def _match_all(structure: Structure, expected: list[Node], parts: list[Any], sequence: Hashable | None) -> list[Table]:
    tables: list[Table] = []
    for number, part in enumerate(parts):
        if tables and _is_like(part, parts[0]):
            tables.append(Table(len(part), {expected[0].name: part}))
            continue
        prefix = f"Sequence {number}: " if len(parts) > 1 else ""
        try:
            table = match_table(structure.nodes, expected, part, sequence)
        except DataError as error:
            raise DataError(f"{prefix}{error}") from None
        if table.rows == 0:
            raise DataError(f"{prefix}The data have no rows. Give at least one.")
        if prefix and structure.temporal and getattr(part, "ndim", 0) == 1 and table.rows < len(part):
            raise DataError(
                f"{prefix}A list of vectors could be the rows of one sequence or many sequences of one row. "
                "Stack the rows in one array, or give each sequence as a (rows, dim) array."
            )
        if prefix and structure.temporal and table.columns and _is_record(part):
            raise DataError(
                f"{prefix}A list of records could be the rows of one sequence or many sequences of one row. "
                "Make one frame of them, with pandas.DataFrame(records)."
            )
        tables.append(in_order_of(tables[0], table) if tables else table)
    if not tables:
        raise DataError("The data have no sequences. Give at least one.")
    return tables


def _is_like(part: Any, first: Any) -> bool:
    """Whether it is a bare matrix that needs no check beyond those that `first` passed."""
    return (
        type(part) is type(first) is np.ndarray
        and part.ndim == first.ndim == 2
        and (part.shape[1], part.dtype) == (first.shape[1], first.dtype)
        and first.dtype.kind in "fiu"
        and len(part) > 0
    )


def _is_record(data: Any) -> bool:
    return isinstance(data, Mapping) and not any(np.ndim(value) for value in data.values())


def in_order_of(first: Table, table: Table) -> Table:
    """A later sequence may have a node's columns in another order."""
    if not table.columns:
        return table
    entries = dict(table.entries)
    for name, names in table.columns.items():
        if (wanted := first.columns.get(name, names)) != names and set(wanted) == set(names):
            place = {column: number for number, column in enumerate(names)}
            entries[name] = entries[name][:, [place[column] for column in wanted]]
    return replace(table, entries=entries)


def _entries(table: Table, node: Node) -> NDArray[Any]:
    return table.entries[node.name] if node.name in table.entries else np.full((table.rows, node.width), np.nan)


def regroup(ids: NDArray[Any], sequence: Hashable) -> tuple[Ints, Ints, tuple[Any, ...]]:
    """Sequences in order of first appearance, each with its rows in the order given."""
    numbers: dict[Any, int] = {}
    which = np.array([numbers.setdefault(value, len(numbers)) for value in plain_list(ids)])
    for value, number in numbers.items():
        if is_missing(value):
            row = int(np.argmax(which == number))
            raise DataError(f"The sequence column {sequence!r} is missing in row {row}. Every row needs a sequence.")
    return np.concatenate([[0], np.cumsum(np.bincount(which))]), np.argsort(which, kind="stable"), tuple(numbers)


def _carry_forward(node: Node, column: Column, starts: Ints, locate: Locate) -> Column:
    """A per-sequence node's value holds from the row that gives it to the end of its sequence."""
    values, gaps = column.values.reshape(starts[-1], -1), column.mask().reshape(starts[-1], -1)
    rows, first = np.arange(starts[-1])[:, None], np.repeat(starts[:-1], np.diff(starts))[:, None]
    latest = np.maximum.accumulate(np.where(gaps, -1, rows))
    known = latest >= first
    held = np.where(known, np.take_along_axis(values, latest, 0), 0)
    changes = np.argwhere((held[1:] != held[:-1]) & known[:-1] & (rows[1:] > first[1:]))
    if len(changes):
        raise DataError(
            f"The per-sequence node {node.name!r} changes its value in {locate(changes[0, 0] + 1, changes[0, 1])}. "
            "Give it one value for each sequence, and separate the sequences (a list, or `sequence=`)."
        )
    return Column.of(held.reshape(column.values.shape), ~known.reshape(column.values.shape))


def _joined_index(tables: list[Table]) -> Any:
    if any(table.index is None for table in tables):
        return None
    return tables[0].index.append([table.index for table in tables[1:]]) if len(tables) > 1 else tables[0].index
