"""Dask's arrays, frames, delayed values and futures, as parts that can be computed one at a time."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from gmengine.errors import DataError


def is_lazy(data: Any) -> bool:
    """A dict is, if any of its values is."""
    if "dask" not in sys.modules:
        return False
    if isinstance(data, Mapping):
        return any(map(is_lazy, data.values()))
    return hasattr(type(data), "__dask_graph__") or _is_future(data)


def _is_future(data: Any) -> bool:
    return "distributed" in sys.modules and isinstance(data, sys.modules["distributed"].Future)


def client_of(data: Any) -> Any:
    """Futures know theirs."""
    first = data[0] if isinstance(data, list | tuple) and data else data
    return first.client if _is_future(first) else None


def parts_of(data: Any) -> list[Any]:
    """The rows of one table, in order."""
    import dask

    if isinstance(data, Mapping):
        return [dask.delayed(dict)(list(zip(data, row, strict=True))) for row in zip(*_aligned(data), strict=True)]
    if hasattr(data, "chunks"):
        return list(data.rechunk(dict.fromkeys(range(1, data.ndim), -1)).to_delayed().ravel())
    return list(data.to_delayed()) if hasattr(type(data), "to_delayed") else [data]


def _aligned(data: Mapping[Any, Any]) -> list[list[Any]]:
    import dask.array as da

    lazy = [own for own in data.values() if is_lazy(own)]
    if not all(isinstance(own, da.Array) for own in lazy):
        raise DataError("A dict can hold Dask's arrays, but no other of its collections. Give one frame instead.")
    arrays = {name: da.asarray(own) for name, own in data.items()}
    if len({own.shape[:1] for own in arrays.values()}) > 1:
        shapes = ", ".join(f"{name!r} {own.shape}" for name, own in arrays.items())
        raise DataError(f"The arrays must have the same, known number of rows, but their shapes are: {shapes}.")
    return [parts_of(own.rechunk({0: lazy[0].chunks[0]})) for own in arrays.values()]


def futures_of(parts: Sequence[Any], client: Any) -> list[Any]:
    """Any that is a collection itself becomes one future."""
    import dask

    computed = iter(client.compute([dask.delayed(part) for part in parts if not _is_future(part)]))
    return [part if _is_future(part) else next(computed) for part in parts]


def computed_in_turn(parts: Sequence[Any]) -> Iterator[Any]:
    import dask

    return (dask.compute(part)[0] for part in parts)
