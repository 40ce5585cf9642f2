"""Results as pandas frames, with the index of the data that they came from."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gmengine.errors import DataError
from gmengine.graph.graph import Graph
from gmengine.host.silence import silenced

if TYPE_CHECKING:
    import pandas as pd

Arrays = Mapping[str, Any]


def to_frame(graph: Graph, values: Arrays | Sequence[Arrays], *, like: Any = None) -> "pd.DataFrame":
    """What `gm.sample` or `gm.decode` gave, as a table.

    Parameters
    ----------
    graph : Graph
        It names the columns.
    values : dict or list of dicts
        Arrays by node. A list of sequences gains a first column, "sequence".
    like : frame or index, optional
        The rows take its index.

    Returns
    -------
    pandas.DataFrame
        With a column for each entry.

    Raises
    ------
    gm.Error
        If the values do not suit the graph, or `like` has another length.

    Examples
    --------
    >>> mixture = gm.templates.mog(1, 2).with_params({"s.table": [0.5, 0.5], "y.bias": [0, 4], "y.noise": 1})
    >>> gm.to_frame(mixture, gm.sample(mixture, 5)).columns.tolist()
    ['s', 'y']
    """
    import pandas as pd

    if isinstance(values, Mapping):
        frame = pd.DataFrame(_columns(graph, values))
    elif isinstance(values, Sequence) and values and all(isinstance(part, Mapping) for part in values):
        if "sequence" in _columns(graph, values[0]):
            raise DataError("The graph already has a column 'sequence'. Make a frame of each sequence on its own.")
        parts = [pd.DataFrame({"sequence": number, **_columns(graph, part)}) for number, part in enumerate(values)]
        frame = pd.concat(parts, ignore_index=True)
    else:
        raise DataError("to_frame takes what gm.sample or gm.decode gave. A Posterior has its own .to_frame().")
    if like is not None:
        if len(like) != len(frame):
            raise DataError(f"`like` has {len(like)} rows, but the values have {len(frame)}. Pass the same data.")
        if isinstance(like, pd.Index | pd.Series | pd.DataFrame):
            frame.index = like if isinstance(like, pd.Index) else like.index
    return frame


def _columns(graph: Graph, values: Arrays) -> dict[Hashable, np.ndarray]:
    columns: dict[Hashable, np.ndarray] = {}
    rows = np.shape(next(iter(values.values()), ()))[:1]
    for name, given in values.items():
        node, array = graph[name], np.asarray(given)
        if array.shape != (*rows, node.width) and (array.shape != rows or node.width > 1):
            raise DataError(f"The values of {name!r} have shape {array.shape}, not {(*rows, node.width)}.")
        for entry, column in zip(node.entry_names(), array.reshape(-1, node.width).T, strict=True):
            columns[f"{name}.{entry}" if entry in columns else entry] = column
    return columns


def continued_index(index: Any, steps: int) -> "pd.Index | None":
    """The next `steps` labels of an index of dates, periods or numbers that rises evenly; otherwise None."""
    import pandas as pd

    if not isinstance(index, pd.Index) or not len(index) or not index.is_monotonic_increasing:
        return None
    try:
        if isinstance(index, pd.DatetimeIndex) and (frequency := index.freq or _frequency(index)):
            return pd.date_range(index[-1], periods=steps + 1, freq=frequency, name=index.name)[1:]
        if isinstance(index, pd.PeriodIndex) or index.dtype.kind in "iu":
            gaps = np.unique(np.diff(index.asi8 if isinstance(index, pd.PeriodIndex) else index.to_numpy()))
            if len(gaps) == 1 and gaps[0] > 0:
                return index[-1:].repeat(steps) + int(gaps[0]) * np.arange(1, steps + 1)
        if index.dtype.kind == "f" and len(index) > 1:
            step = (index[-1] - index[0]) / (len(index) - 1)
            if step > 0 and np.allclose(np.diff(index), step, rtol=1e-6, atol=0):
                return pd.Index(index[-1] + step * np.arange(1, steps + 1), name=index.name)
    except (ValueError, OverflowError):  # past the last date that pandas can hold
        pass
    return None


def _frequency(index: "pd.DatetimeIndex") -> Any:
    with silenced():  # of a change in the type returned; either type will do
        return index.inferred_freq
