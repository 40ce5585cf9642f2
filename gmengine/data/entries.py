"""One node's entries: numbers and labels, checked and converted."""

from collections import Counter
from collections.abc import Callable, Hashable
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from functools import cache, partial
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmengine import memory
from gmengine.arrays import Array, Ints, consecutive
from gmengine.data.arrow import is_arrow_column, series_of
from gmengine.data.evidence import Column, Evidence
from gmengine.distributions import Distribution
from gmengine.errors import DataError, DataWarning, listing, warn
from gmengine.graph.nodes import Node
from gmengine.graph.plain import plain, plain_list
from gmengine.kernels.scan import all_small, blank_gaps
from gmengine.threads import MOVE, in_threads, spans_of_work

Locate = Callable[[int, int], str]  # (row, entry) -> the words for that place

LARGEST_VALUE = 1e150  # squares must stay finite
_MANY_TURNS = 30.0  # radians
EXACT_INTEGERS = 2**53  # from here on, floats skip some


def as_array(given: Any, what: str) -> NDArray[Any]:
    """An array that keeps labels as they are and turns masked entries into missing ones."""
    if np.ma.isMaskedArray(given):
        numeric = given.dtype.kind in "fiu" and not has_long_integers(given.data)
        missing: Any = np.nan if numeric else None
        values = given.data.astype(float) if numeric else as_objects(given.data)
        return np.where(np.ma.getmaskarray(given), missing, values)
    if isinstance(given, np.ndarray):
        return np.asarray(given)
    if is_arrow_column(given):
        given = series_of(given)
    if hasattr(given, "to_numpy"):
        array = np.asarray(given.to_numpy())
        if hasattr(given, "to_list") and not isinstance(given.dtype, np.dtype) and _may_be_rounded(array):
            return np.array(given.to_list(), dtype=object)
        return array
    require_dense(given, what)
    try:
        array = np.asarray(given)
    except ValueError:
        raise DataError(
            f"The rows of {what} differ in length. For several sequences, give a list of arrays or of dicts."
        ) from None
    return np.asarray(given, dtype=object) if array.dtype.kind in "US" or _may_be_rounded(array) else array


def as_objects(array: NDArray[Any]) -> NDArray[Any]:
    if array.dtype.kind not in "Mm":
        return array.astype(object)
    return np.fromiter(plain_list(array.ravel()), object, array.size).reshape(array.shape)


def has_long_integers(array: NDArray[Any]) -> bool:
    """Whether floats would round them, and so merge ids or labels."""
    return array.dtype.kind in "iu" and array.size > 0 and max(int(array.max()), -int(array.min())) > EXACT_INTEGERS


def _may_be_rounded(array: NDArray[Any]) -> bool:
    """Beside a gap, numpy, pandas and polars all give 64-bit integers as floats."""
    if array.dtype != np.float64 or not array.size:
        return False
    return bool(EXACT_INTEGERS <= np.fmax.reduce(np.abs(array), axis=None) <= 2.0**64)


def require_dense(given: Any, what: str) -> None:
    if hasattr(given, "toarray"):
        raise DataError(
            f"A sparse matrix cannot be {what}: what it leaves out could be zero or missing. "
            "Pass its .toarray(), with NaN for what is missing."
        )
    if hasattr(given, "collect"):
        raise DataError(
            f"A {type(given).__name__} cannot be {what}, since it holds no values yet. Pass its .collect()."
        )


def is_missing(value: Any) -> bool:
    if value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, float | np.floating | np.datetime64 | np.timedelta64) and bool(value != value)


def to_column(node: Node, entries: NDArray[Any], locate: Locate, copy: bool = False) -> Column:
    """`entries` is `(rows, node.width)`. With `copy`, the column shares no memory with them."""
    if node.discrete:
        states = _states(node, entries[:, 0], locate)
        return Column.of(np.maximum(states, 0), states < 0)
    if node.labels is None:
        numbers = _numbers(node, entries, locate)
    else:
        levels = [_states(node, entries[:, n], partial(_in_entry, locate, n)) for n in range(node.dim)]
        numbers = np.where(np.column_stack(levels) < 0, np.nan, np.column_stack(levels))
    column = _finite(node, numbers, locate, copy and np.may_share_memory(numbers, entries))
    if node.kind == "input" and column.gaps is not None:
        row, entry = np.argwhere(column.gaps)[0]
        hint = " If it is the time since the row before, it may be 0 in the first row of a sequence." if not row else ""
        raise DataError(
            f"The input {node.name!r} is missing in {locate(row, entry)}. Fill it in, or declare it as a Gaussian "
            f"node.{hint}"
        )
    if node.distribution:
        _require_support(node, node.distribution, column, locate)
    return column


def _in_entry(locate: Locate, entry: int, row: int, _: int) -> str:
    return locate(row, entry)


def _require_support(node: Node, law: Distribution, column: Column, locate: Locate) -> None:
    if (bad := ~(law.domain.contains(column.values) | column.mask())).any():
        row, entry = np.argwhere(bad)[0]
        value = column.values[row, entry]
        cure = law.domain.cure(value, column.values[~column.mask()].min())
        raise DataError(
            f"The {law.name} node {node.name!r} has {value:g} in {locate(row, entry)}. {law.domain.rule}.{cure}"
        )
    for note in notes_on_angles(node, column):
        warn(note, DataWarning)


def notes_on_angles(node: Node, column: Column) -> list[str]:
    if not node.is_circular or np.abs(column.values).max(initial=0.0) <= _MANY_TURNS:
        return []
    return [
        f"The angles of {node.name!r} are taken as radians, though some are many turns. "
        "If they are degrees, use np.deg2rad."
    ]


def to_labels(node: Node, states: Ints) -> NDArray[Any]:
    """States by number, as the user names them."""
    if node.labels is None:
        return states
    states = states.astype(np.int64, copy=False)
    kinds = {type(label) for label in node.labels}
    if len(kinds) == 1 and kinds <= {int, float, bool}:
        return np.array(node.labels)[states]
    return np.fromiter(node.labels, object)[states]


def as_data(evidence: Evidence) -> list[dict[str, Any]]:
    """In a form that `fit` takes."""
    nodes = evidence.structure.nodes
    arrays = {
        name: np.ma.masked_array(
            to_labels(nodes[name], column.values) if nodes[name].takes_labels else column.values, column.mask()
        )
        for name, column in evidence.seen.items()
    }
    spans = consecutive(evidence.lengths.tolist()) if evidence.structure.temporal else [slice(None)]
    return [{name: array[span] for name, array in arrays.items()} for span in spans]


def _numbers(node: Node, entries: NDArray[Any], locate: Locate) -> Array:
    if entries.dtype.kind in "fiub":
        return np.ascontiguousarray(entries, dtype=np.float64)
    numbers = np.empty(entries.shape)
    for (row, entry), value in np.ndenumerate(entries):
        try:
            if isinstance(value, np.datetime64 | np.timedelta64 | np.complexfloating):
                raise TypeError
            numbers[row, entry] = np.nan if is_missing(value) else float(value)
        except (TypeError, ValueError, OverflowError):
            remedy = (
                "Convert times to numbers in one unit, as with `.dt.total_seconds()`."
                if isinstance(value, np.timedelta64 | timedelta)
                else "Correct it, write NaN for a missing value, or leave that column out."
            )
            raise DataError(
                f"Node {node.name!r} takes real numbers, but has {str(value)!r} in {locate(row, entry)}. {remedy}"
            ) from None
    return numbers


def _finite(node: Node, numbers: Array, locate: Locate, copy: bool) -> Column:
    given, spans = numbers.reshape(-1), spans_of_work(numbers.size, MOVE)
    values = memory.empty(len(given) * copy)
    if all(in_threads(lambda part: all_small(given[part], LARGEST_VALUE, values[part]), spans)):
        return Column(values.reshape(numbers.shape) if copy else numbers, None)
    values, gaps = values if copy else memory.empty(len(given)), np.empty(len(given), bool)
    if not all(in_threads(lambda part: blank_gaps(given[part], LARGEST_VALUE, values[part], gaps[part]), spans)):
        row, entry = np.argwhere(np.abs(numbers) > LARGEST_VALUE)[0]
        raise DataError(
            f"Node {node.name!r} has {numbers[row, entry]:g} in {locate(row, entry)}. Values must be finite and "
            f"below {LARGEST_VALUE:g} in size; write NaN for a missing one."
        )
    return Column.of(values.reshape(numbers.shape), gaps.reshape(numbers.shape))


def _by_spelling(labels: list[Hashable]) -> dict[tuple[bool, Any], int]:
    """States by `_meaning`, for labels such as "TRUE", "1" and "2024-01-31" that a table's reader converts."""
    values: dict[int, tuple[bool, Any]] = {}
    for state, label in enumerate(labels):
        if isinstance(label, str) and label.lower() in ("true", "false"):
            values[state] = True, label.lower() == "true"
        elif isinstance(label, str) and "_" not in label:  # Python reads 1_5 as 15
            with suppress(ValueError):
                values[state] = False, datetime.fromisoformat(label)
            with suppress(ValueError):
                values[state] = False, int(label) if label.isdecimal() else float(label)
        elif isinstance(label, date):
            values[state] = _meaning(label)
    uses = Counter(values.values())
    return {value: state for state, value in values.items() if uses[value] == 1}


def _meaning(value: Any) -> tuple[bool, Any]:
    """Whether it is a boolean, and its value. A date is its midnight."""
    return isinstance(value, bool), datetime.combine(value, time()) if type(value) is date else value


def _states(node: Node, entries: NDArray[Any], locate: Locate) -> Ints:
    """The number of each entry's state, or -1 where it is missing."""
    number = {label: state for state, label in enumerate(node.states)}
    labels = node.states
    spelt = cache(lambda: _by_spelling(labels))

    def state_of(value: Any, row: int) -> int:
        if is_missing(value):
            return -1
        if isinstance(value, np.datetime64 | np.timedelta64) and plain(value) not in number and value.item() in number:
            return number[value.item()]  # earlier releases saved such a label as its count of nanoseconds
        value = plain(value)
        try:
            state = number[value]
        except (KeyError, TypeError):
            if isinstance(value, int | float | date) and (key := _meaning(value)) in spelt():
                return spelt()[key]
            takes = f"the labels {listing(labels)}" if node.labels else f"the numbers from 0 to {node.dim - 1}"
            raise DataError(
                f"Node {node.name!r} has {value!r} in {locate(row, 0)}, but takes only {takes}. "
                "Correct the data, or declare the node with a list of the labels that they use."
            ) from None
        if isinstance(value, bool) != isinstance(labels[state], bool) and state != value:
            raise DataError(
                f"Node {node.name!r} has {value!r} in {locate(row, 0)}, which is ambiguous: it could be the label "
                f"{labels[state]!r} or the state numbered {int(value)}. Write them as declared: {listing(labels)}."
            )
        return state

    if entries.dtype.kind == "O":
        words = {label: state for label, state in number.items() if type(label) is str}
        states = np.full(len(entries), -1)
        with suppress(TypeError):  # an entry with no hash is no label, and is refused below
            states = np.fromiter(map(words.get, entries.tolist(), repeat(-1)), np.int64, len(entries))
        by_identity: dict[int, int] = {}  # a table repeats the same few objects, such as its NaN
        others = np.flatnonzero(states < 0)
        for row, value in zip(others.tolist(), entries[others].tolist(), strict=True):
            if id(value) not in by_identity:
                by_identity[id(value)] = state_of(value, row)
            states[row] = by_identity[id(value)]
        return states
    distinct, first, which = np.unique(entries, return_index=True, return_inverse=True)
    states = np.empty(len(distinct), np.int64)
    for i in np.argsort(first):  # so that an error names the first bad row
        states[i] = state_of(distinct[i], first[i])
    return states[which]
