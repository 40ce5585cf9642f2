"""What the plots share: their axes, colours, names and rows."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmengine.arrays import Array, Ints
from gmengine.data.evidence import Evidence
from gmengine.errors import Error, suggestion
from gmengine.graph.nodes import Node, is_whole
from gmengine.views.escaping import for_matplotlib

# Okabe and Ito's, which people with colour blindness can tell apart.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#777777")
MOST_POINTS = 2000
_MOST_IN_LEGEND = 12


def colour(number: int) -> Any:
    if number < len(_COLOURS):
        return _COLOURS[number]
    import matplotlib

    return matplotlib.colormaps["tab20b"](number * 7 % 20)


def axes_for(ax: Any, size: tuple[float, float] = (8, 3)) -> Any:
    import matplotlib.axes

    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    elif not isinstance(ax, matplotlib.axes.Axes):
        raise Error(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Any, handles: Sequence[Any], labels: Sequence[object], title: object = None) -> None:
    """Beside the plot, where it covers nothing."""
    shown = [for_matplotlib(label) for label in labels[:_MOST_IN_LEGEND]]
    heading = None if title is None else for_matplotlib(title)
    place = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0), "frameon": False, "fontsize": "small"}
    ax.legend(handles[:_MOST_IN_LEGEND], shown, title=heading, **place)


def entry_names(node: Node, evidence: Evidence | None = None) -> list[Hashable]:
    return list((evidence and evidence.columns.get(node.name)) or node.entry_names())


def chosen_entries(names: Sequence[Hashable], entries: Any, most: int) -> list[int]:
    """The places of columns given by name or by number; by default, the first `most`."""
    if entries is None:
        return list(range(min(most, len(names))))
    places = []
    for entry in entries if isinstance(entries, list | tuple | range) else [entries]:
        if entry not in names and not (is_whole(entry) and 0 <= entry < len(names)):
            raise Error(f"There is no column {entry!r} to plot. {suggestion(entry, map(str, names))}")
        places.append(names.index(entry) if entry in names else int(entry))
    if not places:
        raise Error("`columns` is empty. Name at least one, or leave it out.")
    return places


@dataclass(frozen=True)
class Timeline:
    """The rows to plot, with sequences end to end, and where each goes along the x axis."""

    rows: Ints  # in the order of a posterior's results
    x: Any
    labels: Any  # a pandas index that names whole values of x, where it cannot be the axis itself
    title: str
    breaks: Any  # the x at which each later sequence starts

    @staticmethod
    def of(evidence: Evidence, index: Any = None) -> "Timeline":
        import pandas as pd

        rows = np.arange(evidence.rows) if evidence.source_rows is None else evidence.source_rows
        index = evidence.index if index is None else pd.Index(index)
        if index is not None and len(index) != evidence.rows:
            raise Error(f"`index` has {len(index)} values for {evidence.rows} rows.")
        x, labels, title = np.arange(evidence.rows), None, "row"
        if index is not None:
            index = (index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index)[rows]
            index = index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index
            title = "row" if index.name is None and index.dtype.kind in "iu" else str(index.name or "")
            if index.dtype.kind in "iufM" and index.is_monotonic_increasing and index.is_unique:
                x = index.to_numpy()
            else:
                labels = index
        return Timeline(rows, x, labels, title, x[evidence.starts[1:-1]])

    def reduced(self, values: Array, how: Any = np.add, broken: bool = True) -> tuple[Any, Array]:
        """x and the values, over bins of rows where there are too many to see: their means, or their extremes.

        If `broken`, NaN between sequences keeps a line from joining them."""
        values = values[self.rows]
        if len(values) <= MOST_POINTS:
            places = np.flatnonzero(np.isin(self.x, self.breaks) & broken)
            return np.insert(self.x, places, self.x[places]), np.insert(values, places, np.nan, axis=0)
        starts = np.linspace(0, len(values), MOST_POINTS, endpoint=False).astype(int)
        sizes = np.diff(starts, append=len(values)).reshape(-1, *[1] * (values.ndim - 1))
        return self.x[starts], how.reduceat(values, starts) / (sizes if how is np.add else 1)

    def label(self, ax: Any) -> None:
        from matplotlib import dates, ticker

        if self.labels is not None:
            ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
            ax.xaxis.set_major_formatter(ticker.FuncFormatter(self._tick))
        elif self.x.dtype.kind == "M":
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
        elif self.x.dtype.kind in "iu":
            ax.xaxis.set_major_locator(ticker.MaxNLocator(7, integer=True))
        for start in self.breaks if len(self.breaks) <= 40 else ():
            ax.axvline(start, color="#444444", linewidth=0.6, linestyle=":")
        ax.set_xlabel(for_matplotlib(self.title))
        ax.margins(x=0)

    def _tick(self, x: float, _: object) -> str:
        own = self.labels[int(x)] if x == int(x) and 0 <= x < len(self.labels) else ""
        return for_matplotlib(", ".join(map(str, own)) if isinstance(own, tuple) else own, 14)


def heat_map(ax: Any, values: Array, rows: Sequence[object], columns: Sequence[object], **colours: Any) -> None:
    """With the numbers written in, where they fit."""
    image = ax.imshow(values, aspect="auto", interpolation="nearest", **colours)
    for axis, names in ((ax.yaxis, rows), (ax.xaxis, columns)):
        places = range(0, len(names), -(-len(names) // 16))
        axis.set_ticks(places, [for_matplotlib(names[place], 20) for place in places])
    if sum(len(str(name)) + 2 for name in columns) > 36:
        for label in ax.get_xticklabels():
            label.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    if len(rows) > 16 or len(columns) > 8:
        ax.figure.colorbar(image, ax=ax)
        return
    decimals = max(1 - int(np.floor(np.log10(0.99 * np.abs(values).max() or 1))), 0)
    for (row, column), value in np.ndenumerate(values):
        dark = sum(image.cmap(image.norm(value))[:3]) < 1.45
        text = f"{value:z.{max(decimals, 2 * (decimals == 1))}f}" if decimals < 6 else f"{value:.1e}"
        ax.text(column, row, text, ha="center", va="center", fontsize="small", color="white" if dark else "#222222")
