"""What the plots share: their axes, colours and names."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from gmengine.arrays import Array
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
