"""Data cut into their sequences before any value is checked, so that a fault in one is a fault of that one alone."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from gmengine.data.reading import expected_nodes, holds_sequences, regroup, tables_in
from gmengine.errors import DataError
from gmengine.graph.structure import Structure


def split_sequences(
    structure: Structure, data: Any, sequence: Hashable | None
) -> tuple[dict[Hashable, Any], Mapping[str, tuple[Hashable, ...]]]:
    """Each by its id or its place in a list; and the nodes' columns, where the parts no longer name them."""
    if sequence is None:
        if not holds_sequences(data):
            raise DataError("Give the sequences as a list, or name the column that tells them apart with `sequence=`.")
        return dict(enumerate(data)), {}
    (table,) = tables_in(structure, expected_nodes(structure), data, sequence)
    assert table.sequence_ids is not None
    starts, order, ids = regroup(table.sequence_ids, sequence)
    rows = dict(zip(ids, np.split(order, starts[1:-1]), strict=True))
    if hasattr(data, "iloc"):
        return {name: data.iloc[chosen] for name, chosen in rows.items()}, {}
    parts = {name: {node: entries[chosen] for node, entries in table.entries.items()} for name, chosen in rows.items()}
    return parts, table.columns
