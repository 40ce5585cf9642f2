"""Rows along the x axis of a plot, and the lines, bands and stacks that are drawn over them."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from gmengine.arrays import Array, Ints
from gmengine.data.evidence import Evidence
from gmengine.errors import Error
from gmengine.graph.nodes import Node
from gmengine.queries.posterior import Posterior
from gmengine.views.axes import MOST_POINTS, colour, legend
from gmengine.views.escaping import for_matplotlib

MOST_STATES = 40
_MOST_STACKED_POINTS = 10_000  # beyond it a stack is drawn as an image, to keep an SVG small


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
                labels = _short_dates(index) if index.dtype.kind == "M" else index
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
        label = self.labels[int(x)] if x == int(x) and 0 <= x < len(self.labels) else ""
        return for_matplotlib(", ".join(map(str, label)) if isinstance(label, tuple) else label, 14)


def _short_dates(index: Any) -> Any:
    """As text that fits under a tick, with no time of day where there is none."""
    return index.strftime("%Y-%m-%d" if (index == index.normalize()).all() else "%y-%m-%d %H:%M")


def continued(past: Evidence | None, steps: int, index: Any) -> Timeline:
    """The data's rows and `steps` more, on the data's own clock where it is regular."""
    import pandas as pd

    if past is None:
        return Timeline(np.arange(steps), np.arange(1, steps + 1), None, "steps ahead", ())
    timeline = Timeline.of(past, index)
    if timeline.labels is None and past.rows > 2:
        if timeline.x.dtype.kind == "M" and (frequency := pd.DatetimeIndex(timeline.x, freq="infer").freq):
            later = pd.date_range(timeline.x[-1], periods=steps + 1, freq=frequency)[1:].to_numpy()
        else:
            later = timeline.x[-1] + np.sort(np.diff(timeline.x))[(past.rows - 1) // 2] * np.arange(1, steps + 1)
        return replace(timeline, x=np.concatenate([timeline.x, later]))
    labels = pd.Index(
        [*(timeline.x if timeline.labels is None else timeline.labels), *(f"+{step}" for step in range(1, steps + 1))]
    )
    return replace(timeline, x=np.arange(past.rows + steps), labels=labels)


def draw_series(ax: Any, timeline: Timeline, values: Array, shade: Any) -> None:
    """A line; or, where rows are binned, the range of each bin, which loses no spike."""
    if len(timeline.rows) <= MOST_POINTS:
        ax.plot(*timeline.reduced(values), color=shade, linewidth=0.9, marker="." if len(timeline.rows) < 30 else "")
    else:
        (x, low), (_, high) = timeline.reduced(values, np.fmin), timeline.reduced(values, np.fmax)
        ax.fill_between(x, low, high, color=shade, alpha=0.45, linewidth=0.5)


def draw_band(
    ax: Any, timeline: Timeline, posterior: Posterior, node: Node, place: int, level: float, shade: Any
) -> Any:
    mean, std = posterior[node.name].mean[:, place], posterior[node.name].std[:, place]
    mean = np.where(np.isfinite(std), mean, np.nan)  # the data leave it undetermined
    low, high = np.where(np.isnan(mean), np.nan, _band(posterior, node, level)[:, :, place])
    (x, low), (_, high) = timeline.reduced(low, np.fmin), timeline.reduced(high, np.fmax)
    if len(x) == 1:
        ax.vlines(x, low, high, color=shade, alpha=0.3, linewidth=6)
    ax.fill_between(x, low, high, color=shade, alpha=0.2, linewidth=0)
    return ax.plot(*timeline.reduced(mean), color=shade, linewidth=1.2, marker="." if len(x) == 1 else "")[0]


def _band(posterior: Posterior, node: Node, level: float) -> Array:
    """True quantiles; or under a method that gives only moments, a Gaussian's."""
    belief, levels = posterior[node.name], np.array([(1 - level) / 2, (1 + level) / 2])
    if belief._mixtures is not None:
        return belief.quantile(levels)
    least = node.distribution.domain.least if node.distribution else -np.inf
    return np.asarray(np.maximum(belief.mean + ndtri(levels)[:, None, None] * belief.std, least))


def draw_stack(ax: Any, timeline: Timeline, probs: Array, alpha: float) -> list[Any]:
    """Over the axes' whole height, whatever else they show."""
    x, shares = timeline.reduced(probs[:, :MOST_STATES], broken=False)
    if len(x) == 1 and x.dtype.kind != "M":
        x, shares = x + np.array([-0.5, 0.5]), np.repeat(shares, 2, axis=0)
    tops = np.cumsum(shares, axis=1)
    style = {"step": "mid", "alpha": alpha, "linewidth": 0, "transform": ax.get_xaxis_transform()}
    style["rasterized"] = shares.size > _MOST_STACKED_POINTS
    return [
        ax.fill_between(x, top - share, top, color=colour(state), **style)
        for state, (top, share) in enumerate(zip(tops.T, shares.T, strict=True))
    ]


def name_lines(ax: Any, lines: list[Any], names: list[Hashable], node: Node) -> None:
    ax.set_ylabel(for_matplotlib(names[0] if len(names) == 1 else node.name))
    if len(names) > 1:
        legend(ax, lines, names)
