"""Plots of posteriors, fits and checks. Each draws on `ax`, or on a new figure, and returns the axes.

Labels come from the data's columns and index, and several sequences go end to end. Bands are true quantiles, wherever
the method gives them.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from gmengine.arrays import Array
from gmengine.data.evidence import Evidence
from gmengine.data.reading import read_evidence
from gmengine.errors import Error, checked_level, listing, suggestion
from gmengine.fitting.result import Fit
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.nodes import Node, Ref
from gmengine.graph.structure import Slot, Structure
from gmengine.queries.infer import infer
from gmengine.queries.posterior import Posterior
from gmengine.rewrites.row_parameters import without_pickers
from gmengine.views.axes import MOST_POINTS, axes_for, chosen_entries, colour, entry_names, heat_map, legend
from gmengine.views.check_plots import backtest, diagnostics
from gmengine.views.escaping import for_matplotlib
from gmengine.views.excerpt import excerpt
from gmengine.views.timeline import MOST_STATES, Timeline, continued, draw_band, draw_series, draw_stack, name_lines

__all__ = [
    "backtest",
    "clusters",
    "diagnostics",
    "forecast",
    "learning_curve",
    "loadings",
    "regimes",
    "sources",
    "states",
    "transitions",
]

_INK = "#222222"


def states(
    posterior: Posterior,
    node: str | None = None,
    *,
    columns: Any = None,
    level: float = 0.95,
    index: Any = None,
    ax: Any = None,
) -> Any:
    """A node over the rows: its means within bands, or its states' probabilities, stacked.

    Parameters
    ----------
    posterior : Posterior
        From `gm.infer` or `gm.forecast`.
    node : name, optional
        By default, the first hidden one.
    columns : list, optional
        Its entries, by name or number.
    level : float
        The probability that an interval holds.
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
        If no node or column suits the plot.

    Examples
    --------
    >>> walk = gm.parts.level(noise=0.5).graph(noise=1)
    >>> gm.plot.states(gm.infer(walk, [10.0, np.nan, 12.0])).get_ylabel()
    'level'
    """
    evidence = _evidence(posterior)
    shown = _node(evidence.structure, node, "hidden node", lambda candidate: candidate.name not in evidence.seen)
    timeline, level = Timeline.of(evidence, index), checked_level(level)
    if shown.discrete:
        ax = axes_for(ax)
        legend(ax, draw_stack(ax, timeline, posterior[shown.name].probs, 0.85), shown.states)
        ax.set(ylim=(0, 1), ylabel=f"P({for_matplotlib(shown.name)})")
    else:
        names = entry_names(shown, evidence)
        places, ax = chosen_entries(names, columns, 4), axes_for(ax)
        lines = [draw_band(ax, timeline, posterior, shown, place, level, colour(n)) for n, place in enumerate(places)]
        name_lines(ax, lines, [names[place] for place in places], shown)
    timeline.label(ax)
    return ax


def regimes(
    posterior: Posterior,
    node: str | None = None,
    *,
    over: str | None = None,
    column: Any = None,
    index: Any = None,
    ax: Any = None,
) -> Any:
    """One column of the data, shaded by the probabilities of a discrete node's states.

    Parameters
    ----------
    posterior : Posterior
        From `gm.infer`.
    node : name, optional
        By default, the first discrete one.
    over : name, optional
        The node that has the column. By default, the first continuous one with data.
    column : name or int, optional
        By default, its first.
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
        If no node or column suits the plot.

    Examples
    --------
    >>> mixture = gm.templates.mog(1, 2).with_params({"s.table": [0.5, 0.5], "y.bias": [0, 4], "y.noise": 1})
    >>> gm.plot.regimes(gm.infer(mixture, [0.1, 0.3, 4.2])).get_ylabel()
    'y'
    """
    evidence = _evidence(posterior)
    chooser = _node(evidence.structure, node, "discrete node", lambda candidate: candidate.discrete, strict=True)
    shown = _output(evidence.structure, over, evidence)
    names, timeline = entry_names(shown, evidence), Timeline.of(evidence, index)
    place, ax = chosen_entries(names, column, 1)[0], axes_for(ax)
    legend(ax, draw_stack(ax, timeline, posterior[chooser.name].probs, 0.35), chooser.states, chooser.name)
    draw_series(ax, timeline, _data(evidence, shown)[:, place], _INK)
    ax.set_ylabel(for_matplotlib(names[place]))
    timeline.label(ax)
    return ax


def sources(
    posterior: Posterior, node: str | None = None, *, columns: Any = None, index: Any = None, ax: Any = None
) -> Any:
    """A hidden node's entries, one above another, each scaled to its own lane.

    Parameters
    ----------
    posterior : Posterior
        From `gm.infer`.
    node : name, optional
        By default, the first hidden continuous one.
    columns : list, optional
        Its entries, by name or number.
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
        If no node or column suits the plot.

    Examples
    --------
    >>> growth = gm.datasets.us_growth()[["gdp", "consumption", "prices", "income"]]
    >>> fit = gm.fit(gm.templates.fa(4, 1), growth)
    >>> len(gm.plot.sources(gm.infer(fit.graph, growth)).get_yticks())
    1
    """
    evidence = _evidence(posterior)
    shown = _node(
        evidence.structure,
        node,
        "hidden continuous node",
        lambda candidate: not candidate.discrete and candidate.name not in evidence.seen,
    )
    names, timeline = entry_names(shown, evidence), Timeline.of(evidence, index)
    places = chosen_entries(names, columns, 8)
    means, ax = posterior[shown.name].mean, axes_for(ax, (8, 1.2 + 0.7 * len(places)))
    for lane, place in enumerate(places):
        centred = means[:, place] - means[:, place].mean()
        draw_series(ax, timeline, centred / (2.1 * np.abs(centred).max() or 1) - lane, colour(lane))
    ax.set_yticks(-np.arange(len(places)), [for_matplotlib(names[place]) for place in places])
    timeline.label(ax)
    return ax


def forecast(
    ahead: Posterior,
    data: Any = None,
    node: str | None = None,
    *,
    columns: Any = None,
    level: float = 0.95,
    history: int | None = None,
    index: Any = None,
    ax: Any = None,
) -> Any:
    """One sequence's forecast, with its bands, after the last of its data.

    Parameters
    ----------
    ahead : Posterior
        From `gm.forecast`.
    data : array, frame or dict, optional
        The rows that it goes on from.
    node : name, optional
        By default, the first continuous observed one.
    columns : list, optional
        Its entries, by name or number.
    level : float
        The probability that an interval holds.
    history : int, optional
        How many rows of the data to show.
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
        If no node or column suits the plot, or there are several sequences.

    Examples
    --------
    >>> walk, data = gm.parts.level(noise=0.5).graph(noise=1), [10.0, 11.0, 13.0]
    >>> gm.plot.forecast(gm.forecast(walk, data, 4), data).get_ylabel()
    'y'
    """
    future = _evidence(ahead)
    shown, level = _output(future.structure, node, None), checked_level(level)
    past = None if data is None or future.sequences > 1 else read_evidence(future.structure, data, None)
    if future.sequences > 1 or (past and past.sequences > 1):
        raise Error("A plot shows the forecast of one sequence. Forecast that sequence alone.")
    if history is not None and not (isinstance(history, int) and history > 0):
        raise Error(f"history must be a number of rows from 1, not {history!r}.")
    names = entry_names(shown, future)
    places, ax = chosen_entries(names, columns, 1), axes_for(ax)
    whole = Timeline.of(future) if past is None and future.index is not None else continued(past, future.rows, index)
    known = past.rows if past else 0
    first = max(known - (history or max(40, 4 * future.rows)), 0)
    before = replace(whole, rows=np.arange(first, known), x=whole.x[first:known])
    after, lines = replace(whole, rows=np.arange(future.rows), x=whole.x[known:]), []
    for number, place in enumerate(places):
        if past:
            draw_series(ax, before, _data(past, shown)[:, place], colour(number) if len(places) > 1 else _INK)
        lines.append(draw_band(ax, after, ahead, shown, place, level, colour(number)))
        lines[-1].set(linestyle="--", marker="." if future.rows <= 30 else "")
    name_lines(ax, lines, [names[place] for place in places], shown)
    whole.label(ax)
    ax.margins(x=0.01)
    return ax


def loadings(model: Graph | Fit, key: str | None = None, *, ax: Any = None) -> Any:
    """An edge's weights, as a heat map. Switched ones stand side by side.

    Parameters
    ----------
    model : Graph or Fit
        With values.
    key : str, optional
        The weight's. By default, that of the first edge into an observed node.
    ax : matplotlib Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib Axes
        Those drawn on.

    Raises
    ------
    gm.Error
        If the graph has no such weight, or it has no value.

    Examples
    --------
    >>> gm.plot.loadings(gm.templates.fa(3, 1).with_params({"x->y": [1, 0.5, -1]})).get_xlabel()
    'x'
    """
    structure = structure_of(_graph(model))
    families = sorted(structure.families.values(), key=lambda family: not family.node.observed)
    edges = {
        weight_key: ref
        for family in families
        for weight_key, ref in zip(family.weight_keys, family.weighted, strict=True)
    }
    key = next(iter(edges), None) if key is None else key
    if key not in edges:
        raise Error(
            f"The graph has no weight {key!r}. {suggestion(key, edges)}"
            if edges
            else "No edge of the graph has a weight to plot."
        )
    slot, parent = structure.slots[key], structure.nodes[edges[key].name]
    child, values = structure.nodes[slot.node], np.hstack(list(_value(slot).reshape(-1, *slot.tail)))
    settings = _settings(structure, slot.axes)
    columns = [f"{name}, {setting}" if setting else name for setting in settings for name in _axis_names(parent)]
    ax, reach = axes_for(ax, (4.8, 3.6)), float(np.abs(values).max()) or 1.0
    heat_map(ax, values, _axis_names(child), columns, cmap="RdBu_r", vmin=-reach, vmax=reach)
    ax.set(xlabel=for_matplotlib(edges[key]), ylabel=for_matplotlib(child.name))
    return ax


def transitions(model: Graph | Fit, node: str | None = None, *, ax: Any = None) -> Any:
    """A discrete node's table, with a row for each setting of its parents.

    Parameters
    ----------
    model : Graph or Fit
        With values.
    node : name, optional
        By default, the first chain.
    ax : matplotlib Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib Axes
        Those drawn on.

    Raises
    ------
    gm.Error
        If the graph has no such table, or it has no value.

    Examples
    --------
    >>> gm.plot.transitions(gm.templates.hmm(1, 2).with_params({"s.table": [[0.9, 0.1], [0.2, 0.8]]})).get_ylabel()
    's[t-1]'
    """
    structure = structure_of(_graph(model))
    chains = [
        name
        for name, family in structure.families.items()
        if family.node.discrete and family.longest_lag and name in structure.visible
    ]
    shown = _node(
        structure, node or next(iter(chains), None), "discrete node", lambda candidate: candidate.discrete, strict=True
    )
    slot = structure.slots[f"{shown.name}.table"]
    values, ax = _value(slot).reshape(-1, shown.dim), axes_for(ax, (4.8, 3.6))
    heat_map(ax, values, _settings(structure, slot.axes, named=False), shown.states, cmap="Blues", vmin=0, vmax=1)
    ax.set(xlabel=for_matplotlib(shown.name), ylabel=for_matplotlib(", ".join(map(str, slot.axes))))
    return ax


def clusters(
    model: Graph | Fit,
    data: Any,
    node: str | None = None,
    *,
    over: str | None = None,
    columns: Any = None,
    level: float = 0.95,
    sequence: Hashable | None = None,
    ax: Any = None,
) -> Any:
    """Two columns of the data, coloured by a discrete node's likeliest state.

    Each ellipse is that of a Gaussian with the mean and covariance of the rows, weighed by that state's probability.

    Parameters
    ----------
    model : Graph or Fit
        With values.
    data : array, frame, dict or list
        The rows, in any of the forms that `gm.infer` takes. NaN is missing.
    node : name, optional
        By default, the first discrete one.
    over : name, optional
        The node that has the columns.
    columns : list, optional
        Two, by name or number.
    level : float
        The probability that an ellipse holds.
    sequence : column name, optional
        The column whose values tell sequences apart.
    ax : matplotlib Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib Axes
        Those drawn on.

    Raises
    ------
    gm.Error
        If no node or column suits the plot.

    Examples
    --------
    >>> growth = gm.datasets.us_growth()[["gdp", "consumption", "investment"]]
    >>> gm.plot.clusters(gm.fit(gm.templates.mog(3, 2), growth, restarts=1), growth).get_xlabel()
    'gdp'
    """
    from matplotlib.patches import Ellipse

    graph = _graph(model)
    structure = structure_of(graph)
    chooser = _node(structure, node, "discrete node", lambda candidate: candidate.discrete, strict=True)
    checked_level(level)
    evidence = read_evidence(structure, data, sequence)
    shown = _output(structure, over, evidence)
    names = entry_names(shown, evidence)
    places = chosen_entries(names, columns, 2)
    if len(places) != 2:
        raise Error(f"Clusters need two columns of {shown.name!r}, not {len(places)}. For one, use gm.plot.regimes.")
    posterior = infer(graph, excerpt(evidence, np.arange(evidence.rows)))
    points, probs, ax = posterior[shown.name].mean[:, places], posterior[chooser.name].probs, axes_for(ax, (5.2, 3.8))
    some = np.linspace(0, len(points) - 1, min(len(points), MOST_POINTS)).astype(int)
    dots, winners = [], probs[some].argmax(1)
    for state in range(min(chooser.dim, MOST_STATES)):
        dots.append(ax.scatter(*points[some[winners == state]].T, s=12, alpha=0.7, color=colour(state), linewidths=0))
        if probs[:, state].sum() > 1e-6:
            mean = np.average(points, axis=0, weights=probs[:, state])
            variances, directions = np.linalg.eigh(np.cov(points.T, aweights=probs[:, state], bias=True))
            width, height = 2 * np.sqrt(-2 * np.log1p(-level) * np.maximum(variances, 0))
            angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0]))
            ax.add_patch(
                Ellipse(tuple(mean), width, height, angle=angle, fill=False, color=colour(state), linewidth=1.4)
            )
    legend(ax, dots, chooser.states, chooser.name)
    ax.set(xlabel=for_matplotlib(names[places[0]]), ylabel=for_matplotlib(names[places[1]]))
    return ax


def learning_curve(fit: Fit, *, ax: Any = None) -> Any:
    """The objective after each iteration of the winning run.

    Parameters
    ----------
    fit : Fit
        What `gm.fit` returned.
    ax : matplotlib Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib Axes
        Those drawn on.

    Raises
    ------
    gm.Error
        If `fit` is not a fit.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.gaussian("y", observed=True)
    >>> graph.edge(y.lag(1), y)
    >>> fit = gm.fit(graph, gm.datasets.us_growth()["gdp"])
    >>> gm.plot.learning_curve(fit).get_ylabel()
    'log-likelihood'
    """
    from matplotlib.ticker import MaxNLocator

    if not isinstance(fit, Fit):
        raise Error(f"Expected what gm.fit returns, not {type(fit).__name__}.")
    ax = axes_for(ax, (4.8, 3.2))
    priors = structure_of(fit.graph).has_priors
    figure = "log-likelihood" if fit.exact else f"objective ({fit.method})"
    ax.plot(fit.history, color=colour(0), marker="." if len(fit.history) <= 60 else "")
    ax.xaxis.set_major_locator(MaxNLocator(7, integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False, scilimits=(-4, 9))
    ax.set(xlabel="iteration", ylabel="cost" if fit.cost is not None else figure + (" + log prior" if priors else ""))
    return ax


def _graph(model: Graph | Fit) -> Graph:
    return model.graph if isinstance(model, Fit) else model


def _evidence(posterior: Posterior) -> Evidence:
    if not isinstance(posterior, Posterior):
        raise Error(f"Expected a posterior, from gm.infer or gm.forecast, not {type(posterior).__name__}.")
    return without_pickers(posterior._evidence)


def _node(structure: Structure, given: str | Node | None, what: str, suits: Any, strict: bool = False) -> Node:
    """The node that is named, else the first that suits. A named one may be seen or hidden, but must be of the kind."""
    nodes = structure.nodes
    name = given.name if isinstance(given, Node) else given
    if name is None:
        name = next((name for name, node in nodes.items() if suits(node)), None)
        if name is None:
            raise Error(f"The graph has no {what} to plot.")
    if not isinstance(name, str) or name not in nodes:
        raise Error(f"The graph has no node {name!r}. {suggestion(name, nodes)}")
    if (strict and not suits(nodes[name])) or ("continuous" in what and nodes[name].discrete):
        raise Error(f"This plot needs a {what}, and {name!r} is {nodes[name].kind}.")
    return nodes[name]


def _output(structure: Structure, given: str | None, evidence: Evidence | None) -> Node:
    def suits(node: Node) -> bool:
        return node.kind not in ("discrete", "input") and (node.name in evidence.seen if evidence else node.observed)

    return _node(structure, given, "continuous node with data", suits)


def _data(evidence: Evidence, node: Node) -> Array:
    column = evidence.column(Ref(node.name))
    values: Array = evidence.in_given_order(np.where(column.mask(), np.nan, column.values))
    return values


def _value(slot: Slot) -> Array:
    if slot.by_row:
        raise Error(
            f"{slot.key!r} varies by row, so it has no one value to plot. Plot the input {listing(slot.inputs)}."
        )
    if slot.start is None:
        raise Error(f"{slot.key!r} has no value to plot yet. Fit the graph first.")
    return slot.start


def _axis_names(node: Node) -> list[Hashable]:
    return node.states if node.discrete else node.entry_names()


def _settings(structure: Structure, refs: tuple[Ref, ...], named: bool = True) -> list[str]:
    states = [[(f"{ref}=" if named else "") + str(state) for state in structure.nodes[ref.name].states] for ref in refs]
    return [
        ", ".join(labels[place] for labels, place in zip(states, index, strict=True))
        for index in np.ndindex(*structure.sizes(refs))
    ]
