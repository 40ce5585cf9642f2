"""`report`: a fit as one HTML page that needs no other file, no script and no network."""

import html
import io
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gmengine.checking.residuals import residuals
from gmengine.data.evidence import Evidence
from gmengine.errors import ConvergenceWarning, Error
from gmengine.fitting.result import Fit
from gmengine.graph.graph import structure_of
from gmengine.host.silence import silenced
from gmengine.io.files import PathLike, as_path, replacing
from gmengine.queries.forecast import forecast
from gmengine.queries.infer import infer
from gmengine.rewrites.row_parameters import without_pickers
from gmengine.views import plot
from gmengine.views.axes import MOST_POINTS
from gmengine.views.draw import picture_of
from gmengine.views.escaping import for_html, visible
from gmengine.views.excerpt import excerpt
from gmengine.views.explain import explanation_of
from gmengine.views.tables import errors_to_show, facts, fit_facts, parameter_tables, table

Plot = tuple[str, tuple[float, float], Callable[..., Any]]  # its caption, its size in inches, and what draws it

_WIDE, _HALF = (9.2, 2.7), (4.5, 3.3)
_MOST_NODES = 3  # that get plots
_MOST_IN_TREE = 40
_MOST_COUNTED = 400  # parameter entries; counting the identified ones among more is slow
_MOST_CELLS = 200_000  # rows times nodes, for the posterior that is plotted
_STEPS = 12
_MOST_TESTED, _MOST_APPROXIMATE = 60, 200  # columns; and rows of a series under an approximation
_drawing = threading.Lock()  # matplotlib has one set of settings for all threads
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_STYLE = """
body{font:15px/1.5 system-ui,sans-serif;color:#222;background:#fff;max-width:920px;margin:2em auto;padding:0 1em}
h1{font-size:1.7em;margin:0;overflow-wrap:anywhere}h2{margin-top:1.8em;border-bottom:1px solid #ddd}
h3{margin-bottom:.3em}
nav a{display:inline-block;margin-right:1.2em;color:#0072b2}p{overflow-wrap:anywhere}
.row{display:flex;flex-wrap:wrap;gap:1.2em 1.2em;align-items:flex-start}.row>*{max-width:100%;overflow-x:auto}
.top{align-items:center;gap:1em 2em}figure{margin:0}figure svg{max-width:100%;height:auto}
.large{overflow:auto;max-height:600px;border:1px solid #ddd}.large svg{max-width:none;zoom:.5}
figcaption,caption{font-weight:600;text-align:left}caption{white-space:nowrap}
table{border-collapse:collapse;font-variant-numeric:tabular-nums;font-size:14px;margin-right:1.2em}
th,td{padding:.15em .6em;text-align:right;border-bottom:1px solid #eee;white-space:nowrap}
th{font-weight:400;color:#555}th:first-child{text-align:left;padding-left:0}
details{margin-top:1em}summary{cursor:pointer;color:#0072b2}
.warning{background:#fff4e0;border-left:4px solid #e69f00;padding:.5em 1em}
"""


def report(fit: Fit, path: PathLike = "report.html", *, title: str | None = None, index: Any = None) -> Path:
    """Write one HTML page about a fit: warnings, estimates with errors, the graph, plots, diagnostics and the
    derivation.

    It has no script, and no link to any other file. It plots up to 2,000 rows: the first of a time series, and
    otherwise evenly spaced ones. **Those rows are in the page**, so share it as you would the data.

    Parameters
    ----------
    fit : Fit
        What `gm.fit` returned.
    path : path
        Where.
    title : str, optional
        The page's heading.
    index : sequence, optional
        Labels for the rows, in place of the data's own index.

    Returns
    -------
    pathlib.Path
        The page.

    Raises
    ------
    gm.Error
        If it cannot be written.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.gaussian("y", observed=True)
    >>> graph.edge(y.lag(1), y)
    >>> fit = gm.fit(graph, gm.datasets.us_growth()["gdp"])
    >>> gm.report(fit, "growth.html", title="Growth").name
    'growth.html'
    """
    if not isinstance(fit, Fit):
        raise Error(f"A report is of what gm.fit returns, not of {type(fit).__name__}.")
    target, structure = as_path(path), structure_of(fit.graph)
    evidence = replace(without_pickers(fit._evidence), structure=structure, index=_index(fit._evidence, index))
    explanation = explanation_of(fit.graph, evidence, fit._request, 3 * (evidence.weights is None), learning=True)
    known = fit_facts(fit)
    if sum(parameter.free.size for parameter in structure.parameters.values()) <= _MOST_COUNTED:
        known |= {"Parameters": fit.n_parameters, "BIC": None if fit.bic is None else f"{fit.bic:,.1f}"}
    notes = [*fit.warnings, *([f"This fit is approximate. {fit.reason}"] if not fit.exact else [])]
    views = ["graph", *(["unrolled"] if structure.temporal and len(structure.nodes) <= 4 else [])]
    frame = (
        ' class="large"' if len(structure.nodes) > _MOST_IN_TREE else ""
    )  # it scrolls, where shrinking would leave specks
    pictures = [f"<figure{frame}>{picture_of(structure, evidence, view).svg}</figure>" for view in views]
    tree = picture_of(structure, evidence, "junction_tree").svg if 0 < len(explanation.cliques) <= _MOST_IN_TREE else ""
    sections = {
        "Warnings": "".join(f'<p class="warning">{for_html(note)}</p>' for note in notes),
        "Model": _row([facts(known), *pictures], "row top"),
        "Parameters": _parameters(fit),
        "Plots": _plots(fit, evidence),
        "Diagnostics": _diagnostics(fit, evidence),
        "Derivation": (f"<figure>{tree}</figure>" if tree else "") + explanation.html,
    }
    heading = f"Fitted {explanation.model or 'graph'}" if title is None else title
    with replacing(target) as file:
        file.write(_page(heading, {name: body for name, body in sections.items() if body}))
    return target


def _page(title: str, sections: dict[str, str]) -> str:
    heading = html.escape(visible(title))
    links = "".join(f'<a href="#{name.lower()}">{name}</a>' for name in sections)
    body = "\n".join(
        f'<section id="{name.lower()}"><h2>{name}</h2>\n{content}</section>' for name, content in sections.items()
    )
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{heading}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{heading}</h1><nav>{links}</nav>\n{body}\n</body></html>\n"
    )


def _row(blocks: list[str], style: str = "row") -> str:
    return f'<div class="{style}">{"".join(f"<div>{block}</div>" for block in blocks)}</div>'


def _parameters(fit: Fit) -> str:
    structure, (errors, note) = structure_of(fit.graph), errors_to_show(fit)
    learnt, fixed = (parameter_tables(structure, errors, learnt) for learnt in (True, False))
    if not learnt:
        return _row(fixed)
    return f"<p>{for_html(note)}</p>{_row(learnt)}" + (
        f"<details><summary>Fixed values</summary>{_row(fixed)}</details>" if fixed else ""
    )


def _diagnostics(fit: Fit, evidence: Evidence) -> str:
    """Of as many rows as are quick, from the first."""
    entries = sum(evidence.structure.nodes[name].width for name in evidence.seen.keys() - set(evidence.inputs))
    if evidence.weights is not None or entries > _MOST_TESTED or fit.given:
        return f"<p>Residuals are shown for up to {_MOST_TESTED} columns, of a fit with no weights or given nodes.</p>"
    is_swept = fit.exact or not evidence.structure.temporal
    rows = np.arange(min(evidence.rows, MOST_POINTS if is_swept else _MOST_APPROXIMATE))
    given = rows if evidence.source_rows is None else evidence.source_rows[rows]
    index = given if evidence.index is None else evidence.index[given]
    try:
        with silenced(ConvergenceWarning):
            found = residuals(fit.graph, excerpt(evidence, rows))
        tests = found.summary()
    except Error as error:
        return f"<p>{for_html(f'There are no residuals. {error}')}</p>"
    frame, notes = tests.table, [note.strip() for note in tests.notes]
    cells = [
        [label, int(row.iloc[0]), *("" if np.isnan(v) else f"{v:.3f}" for v in row.iloc[1:])]
        for label, row in frame.iterrows()
    ]
    worst = int(np.argmin(frame.iloc[:, 3:].fillna(2).to_numpy().min(1)))
    which = f" They are those of the first {len(rows):,} rows." if len(rows) < evidence.rows else ""
    draw = partial(plot.diagnostics, found, worst, index=index)
    return (
        f"<p>If the model is right, its one-step residuals are independent N(0, 1).{which}</p>"
        + _row([table(["", *frame.columns], cells)])
        + f"<p>{for_html(notes[0])} {for_html('; '.join(notes[1:]))}</p>"
        + f"<figure><figcaption>Residuals of {for_html(visible(frame.index[worst], 36))}</figcaption>"
        + f"{svg_of(draw, (_WIDE[0], 5), -1, grid=(2, 2))}</figure>"
    )


def _index(evidence: Evidence, given: Any) -> Any:
    import pandas as pd

    if given is not None and (not hasattr(given, "__len__") or len(given) != evidence.rows):
        raise Error(f"`index` must have one value for each of the {evidence.rows} rows.")
    return evidence.index if given is None else pd.Index(given)


def _plots(fit: Fit, evidence: Evidence) -> str:
    plots, notes = list(_parameter_plots(fit)), []
    shown = min(evidence.rows, MOST_POINTS, max(_MOST_CELLS // len(evidence.structure.nodes), 50))
    if evidence.weights is not None:
        notes.append("The rows have weights, or were given as moments, so they are not plotted.")
    else:
        temporal = evidence.structure.temporal
        rows = np.arange(shown) if temporal else np.linspace(0, evidence.rows - 1, shown).astype(int)
        which = f"the first {shown:,}" if temporal else f"{shown:,}, evenly spaced,"
        try:
            row_plots = list(_row_plots(fit, evidence, rows))
            plots = row_plots + plots
            if row_plots and shown < evidence.rows:
                notes.append(f"Plots of rows use {which} of the {evidence.rows:,} rows.")
        except Error as error:
            notes.append(f"The rows cannot be plotted. {error}")
    figures = []
    for number, (caption, size, draw) in enumerate(sorted(plots, key=lambda item: -item[1][0])):
        try:
            figures.append(f"<figure><figcaption>{for_html(caption)}</figcaption>{svg_of(draw, size, number)}</figure>")
        except Error as error:
            notes.append(f"{caption}: not plotted. {error}")
    return "".join(f"<p>{for_html(note)}</p>" for note in notes) + _row(figures)


def _parameter_plots(fit: Fit) -> Iterator[Plot]:
    structure = structure_of(fit.graph)
    families = sorted(structure.families.values(), key=lambda family: not family.node.observed)
    keys = [
        key
        for family in families
        for key in family.weight_keys
        if structure.slots[key].moves and key not in structure.by_row
    ]
    for key in [key for key in keys if 1 < structure.slots[key].free.size <= 100_000][:_MOST_NODES]:
        yield f"Weights of {visible(key, 36)}", _HALF, partial(plot.loadings, fit, key)
    chains = [family for family in families if family.node.discrete and family.longest_lag]
    for name in [
        family.name for family in chains if family.key("table") not in family.by_row and not family.node.internal
    ][:_MOST_NODES]:
        yield f"Transitions of {visible(name, 36)}", _HALF, partial(plot.transitions, fit, name)
    if len(fit.history) > 1:
        yield "Learning curve", _HALF, partial(plot.learning_curve, fit)


def _row_plots(fit: Fit, evidence: Evidence, rows: Any) -> Iterator[Plot]:
    structure, request = evidence.structure, fit._request
    partly_seen = [name for name, column in evidence.seen.items() if column.gaps is not None]
    hidden = [
        other
        for other in structure.nodes.values()
        if other.name not in evidence.seen or (other.name in partly_seen and not other.observed)
    ]
    seen = [structure.nodes[name] for name in evidence.seen]
    output = next((other for other in seen if other.kind not in ("discrete", "input")), None)
    data = excerpt(evidence, rows)
    options = {"method": request.method, "memory_limit": request.memory_limit, "groups": request.groups}
    given = rows if evidence.source_rows is None else evidence.source_rows[rows]
    index = given if evidence.index is None else evidence.index[given]
    posterior: Any = infer(fit.graph, data, **options) if hidden else None
    for node in hidden[:_MOST_NODES]:
        name = visible(node.name, 36)
        if node.discrete and output and output.dim > 1:
            yield f"Rows by the state of {name}", _HALF, partial(plot.clusters, fit, data, node.name, over=output.name)
        if node.discrete and output and structure.temporal:
            yield f"Probable states of {name}", _WIDE, partial(plot.regimes, posterior, node.name, index=index)
        elif structure.temporal or (node.discrete and not (output and output.dim > 1)):
            yield f"Posterior of {name}", _WIDE, partial(plot.states, posterior, node.name, index=index)
        elif not node.discrete:
            size = (_WIDE[0], 1.2 + 0.6 * min(node.dim, 8))
            yield f"Posterior means of {name}", size, partial(plot.sources, posterior, node.name, index=index)
    whole = len(data) == 1 and len(rows) == evidence.rows
    if whole and structure.longest_lag and output and output.observed and all(other.kind != "input" for other in seen):
        yield "Forecast, with a 95% band", _WIDE, partial(_forecast, fit, data, output.name, index, options)


def _forecast(fit: Fit, data: Any, node: str, index: Any, options: dict[str, Any], ax: Any) -> None:
    plot.forecast(forecast(fit.graph, data, _STEPS, **options), data, node, index=index, ax=ax)


def svg_of(draw: Callable[..., Any], size: tuple[float, float], number: int = 0, grid: tuple[int, int] = (1, 1)) -> str:
    """Text stays text, for the browser to set in a font that has its script."""
    import matplotlib
    from matplotlib.figure import Figure

    settings: Any = {
        "svg.fonttype": "none",
        "svg.hashsalt": f"plot{number}",
        "font.size": 9,
        "text.usetex": False,
        "svg.image_inline": True,
    }
    harmless = "Glyph .* missing|Matplotlib currently does not support"
    with _drawing, matplotlib.rc_context(settings), silenced(UserWarning, harmless):
        figure, file = Figure(size, layout="constrained"), io.StringIO()
        draw(ax=figure.subplots(*grid))
        figure.savefig(file, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return file.getvalue()[file.getvalue().index("<svg") :]
