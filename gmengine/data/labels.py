"""The labels that a classifier or a conditional random field learns from and gives back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmengine.errors import DataError


def as_labels(labels: list[Any]) -> NDArray[Any]:
    """An array that changes none of their types."""
    plain = {type(label) for label in labels} in ({int}, {float}, {bool})
    return np.array(labels) if plain else np.fromiter(labels, object)


def split_labels(data: Any, labels: Any) -> tuple[Any, Any]:
    if not isinstance(labels, str):
        return data, labels
    if labels not in (data if isinstance(data, Mapping) else getattr(data, "columns", ())):
        raise DataError(f"The data have no column {labels!r} to take the labels from.")
    if isinstance(data, Mapping):
        return {key: value for key, value in data.items() if key != labels}, data[labels]
    return data[[column for column in data.columns if column != labels]], data[labels]


def in_order(labels: set[Any]) -> list[Any]:
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=repr)
