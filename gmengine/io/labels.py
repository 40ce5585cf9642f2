"""State labels and column names in JSON, with their types."""

from collections.abc import Hashable
from datetime import date, datetime
from typing import Any

import numpy as np

from gmengine.errors import GraphError

_MAX_DEPTH = 16  # of tuples within tuples
_FROM_TEXT: dict[str, Any] = {
    "float": float,
    "bytes": bytes.fromhex,
    "date": date.fromisoformat,
    "datetime": datetime.fromisoformat,
}


def label_record(label: Hashable, node: str, depth: int = 0) -> Any:
    """Strings, integers and booleans stand for themselves; other types are tagged."""
    if isinstance(label, np.generic):
        label = label.item()
    if label is None or isinstance(label, str | int):
        return label
    if isinstance(label, float):
        return {"type": "float", "value": repr(label)}
    if isinstance(label, bytes):
        return {"type": "bytes", "value": label.hex()}
    if isinstance(label, date) and not getattr(label, "nanosecond", 0):
        return {"type": "datetime" if isinstance(label, datetime) else "date", "value": label.isoformat()}
    if isinstance(label, tuple) and depth < _MAX_DEPTH:
        return {"type": "tuple", "value": [label_record(part, node, depth + 1) for part in label]}
    raise GraphError(
        f"Node {node!r}: the label or column {label!r} ({type(label).__name__}) cannot be saved. "
        "Use strings, numbers, booleans, dates or tuples of them."
    )


def label_from(record: Any, node: str, depth: int = 0) -> Hashable:
    match record:
        case None | str() | int() | float():
            return record
        case {"type": "tuple", "value": list(parts)} if depth < _MAX_DEPTH:
            return tuple(label_from(part, node, depth + 1) for part in parts)
        case {"type": str(kind), "value": str(text)} if kind in _FROM_TEXT:
            try:
                return _FROM_TEXT[kind](text)
            except ValueError:
                raise GraphError(f"Node {node!r}: {text!r:.60} is not a valid {kind}.") from None
    raise GraphError(f"Node {node!r} has a label or column of no known type.")
