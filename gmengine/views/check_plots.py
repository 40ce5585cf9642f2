"""Plots of residuals and of back-tests."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from gmengine.arrays import Array, Ints
from gmengine.checking.backtest import Backtest
from gmengine.checking.residual_tests import FEWEST, autocorrelations
from gmengine.checking.residuals import Residuals
from gmengine.errors import Error
from gmengine.graph.nodes import is_whole
from gmengine.views.axes import MOST_POINTS, axes_for, chosen_entries, colour, legend
from gmengine.views.escaping import for_matplotlib
from gmengine.views.timeline import Timeline, draw_series

_INK, _GUIDE = "#222222", {"color": "#888888", "linewidth": 0.8, "linestyle": "--"}
_BOUND, _MOST_LAGS = 1.96, 24


def diagnostics(residuals: Residuals, column: Any = None, *, index: Any = None, ax: Any = None) -> Any:
    """One column's residuals over the rows, their normal quantile plot, and the autocorrelations of them and their
    squares.

    Parameters
    ----------
    residuals : Residuals
        From `gm.residuals`.
    column : name or int, optional
        By default, the first.
    index : sequence, optional
        Labels for the rows, in place of the data's own index.
    ax : four matplotlib Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    four matplotlib Axes
        Those drawn on.

    Raises
    ------
    gm.Error
        If no node or column suits the plot.

    Examples
    --------
    >>> walk = gm.parts.level(noise=0.5).graph(noise=1)
    >>> np.size(gm.plot.diagnostics(gm.residuals(walk, gm.datasets.us_growth()["gdp"])))
    4
    """
    if not isinstance(residuals, Residuals):
        raise Error(f"Expected what gm.residuals returns, not {type(residuals).__name__}.")
    evidence, columns = residuals._evidence, residuals._by_column()
    label, scores = columns[chosen_entries([label for label, _ in columns], column, 1)[0]]
    if np.isfinite(scores).sum() < FEWEST:
        raise Error(f"The plots need {FEWEST} residuals, and {label!r} has {np.isfinite(scores).sum()}.")
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(2, 2, figsize=(9, 5.5), layout="constrained")[1]
    if np.size(ax) != 4:
        raise Error("ax must be four matplotlib Axes, as from pyplot.subplots(2, 2).")
    series, quantiles, *lagged = map(axes_for, np.ravel(ax))
    timeline = Timeline.of(evidence, index)
    draw_series(series, timeline, evidence.in_given_order(scores), colour(0))
    for bound in (-_BOUND, _BOUND):
        series.axhline(bound, **_GUIDE)
    series.set_ylabel(f"residual of {for_matplotlib(label)}")
    timeline.label(series)
    _quantile_plot(quantiles, np.sort(scores[np.isfinite(scores)]))
    for axes, terms, what in zip(lagged, (scores, scores**2), ("", " of squares"), strict=True):
        _correlogram(axes, terms, evidence.sequence_of)
        axes.set(xlabel="lag", ylabel=f"autocorrelation{what}")
    return ax


def _quantile_plot(ax: Any, ordered: Array) -> None:
    normal = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    shown = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], MOST_POINTS // 8)))
    ax.axline((0, 0), slope=1, **_GUIDE)
    ax.plot(normal[shown], ordered[shown], ".", color=colour(0), markersize=4)
    ax.set(xlabel="normal quantile", ylabel="residual's quantile")


def _correlogram(ax: Any, terms: Array, sequence_of: Ints) -> None:
    from matplotlib.ticker import MaxNLocator

    count = np.isfinite(terms).sum()
    correlations, pairs = autocorrelations(terms, sequence_of, int(np.clip(count // 4, 1, _MOST_LAGS)))
    lags = np.flatnonzero(pairs) + 1
    ax.bar(lags, correlations[lags - 1], 0.5, color=colour(0))
    ax.axhline(0, color=_INK, linewidth=0.6)
    for sign in (-1, 1):
        ax.plot(lags, sign * _BOUND * np.sqrt(pairs[lags - 1]) / count, **_GUIDE)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def backtest(result: Backtest, step: int = 1, *, column: Any = None, index: Any = None, ax: Any = None) -> Any:
    """One column of the data, with the forecasts that were made some rows before each value, and their bands.

    Parameters
    ----------
    result : Backtest
        From `gm.backtest`.
    step : int
        How many rows before.
    column : name or int, optional
        By default, the first.
    index : sequence, optional
        Labels for the rows, in place of the data's own index.
    ax : matplotlib Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib Axes
        Those drawn on.

    Raises
    ------
    gm.Error
        If the back-test has no such step or column.

    Examples
    --------
    >>> walk = gm.parts.level(noise=0.5).graph(noise=1)
    >>> gm.plot.backtest(gm.backtest(walk, gm.datasets.us_growth()["gdp"], 1, start=150)).get_ylabel()
    'y'
    """
    if not isinstance(result, Backtest) or not result._columns:
        raise Error("Expected what gm.backtest returns, for data with some column that is not discrete.")
    steps, evidence = result._rows - result._origins + 1, result._evidence
    if not is_whole(step) or step not in steps:
        raise Error(f"step must be a whole number from 1 to {steps.max()}, not {step!r}.")
    place, timeline, ax = chosen_entries(result._columns, column, 1)[0], Timeline.of(evidence, index), axes_for(ax)
    draw_series(ax, timeline, evidence.in_given_order(result._data[:, place]), _INK)
    rows, figures = result._rows[steps == step], np.full((3, evidence.rows), np.nan)
    figures[:, rows] = [result._figures[name][steps == step, place] for name in ("lower", "mean", "upper")]
    low, mean, high = map(evidence.in_given_order, np.where(np.isfinite(figures).all(0), figures, np.nan))
    made = replace(
        timeline,
        rows=timeline.rows[rows],
        x=timeline.x[rows],
        breaks=timeline.x[rows[1:][np.diff(evidence.sequence_of[rows]) > 0]],
    )
    (x, low), (_, high) = made.reduced(low, np.fmin), made.reduced(high, np.fmax)
    band = ax.fill_between(x, low, high, color=colour(0), alpha=0.2, linewidth=0)
    (line,) = ax.plot(*made.reduced(mean), color=colour(0), linewidth=1.2, marker="." if len(rows) < 30 else "")
    legend(
        ax,
        [ax.lines[0] if len(ax.lines) > 1 else ax.collections[0], line, band],
        ["data", f"{step} ahead", f"{result.level:.0%} band"],
    )
    ax.set_ylabel(for_matplotlib(result._columns[place]))
    timeline.label(ax)
    return ax
