"""From MODEL and DATA to a graph and a frame that fit each other."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gmengine.cli import selection
from gmengine.cli.distributions import for_template, takes_text, words_by_column
from gmengine.cli.model import graph_from_file, template_graph
from gmengine.cli.options import RunOptions, TableOptions, TemplateOptions
from gmengine.cli.ordering import time_order, times_in
from gmengine.cli.output import Report, counted, with_flags, working
from gmengine.cli.values import cell_error, cells_of, labels_in, numbers_in
from gmengine.errors import DataError, listing
from gmengine.graph.graph import Graph, with_columns
from gmengine.graph.plain import plain
from gmengine.io.table import TextTable, read_text_table

_MOST_LISTED = 20
_USUAL_COLUMNS = 4  # for a template with no data


@dataclass(frozen=True)
class Problem:
    graph: Graph  # knows the columns of each node that has data
    frame: pd.DataFrame  # the columns used, and the sequence column
    sequence: str | None
    keys: pd.DataFrame  # the columns that identify each row in a result
    model: str  # its name, or the call that made it
    times: pd.Index | None  # of each row, under --time
    headings: dict[str, list[str]]  # each node's columns, as the table spells them
    dates: pd.Index | None = None

    @property
    def labels(self) -> pd.Index | None:
        """Of the rows, for plots: their times, or else a column of dates that was left out of the model."""
        return self.dates if self.times is None else self.times

    def engine_options(self, method: str, run: RunOptions) -> dict[str, Any]:
        return {"method": method, "sequence": self.sequence, "seed": run.seed, "memory_limit": run.memory_limit}


def read_data(path: Path, options: TableOptions) -> TextTable:
    with working("Reading the table"):
        return read_text_table(
            path, encoding=options.encoding, separator=options.separator, header=options.header, sheet=options.sheet
        )


def pose(
    model: str,
    data: Path | TextTable,
    template: TemplateOptions,
    options: TableOptions,
    report: Report,
    *,
    learn: bool = False,
    announce: bool = True,
    rows: int | None = None,
) -> Problem:
    """`rows` counts them all, where `data` holds only the first."""
    graph = graph_from_file(model, template, learn=learn)
    table = data if isinstance(data, TextTable) else read_data(data, options)
    names = table.layout.names
    labelled = [selection.match(node, names) for node in graph.nodes.values() if node.takes_labels] if graph else []
    words = words_by_column(template.distribution, names)
    with working("Reading the table"):
        typed = table.frame(options.decimal, text=[column for columns in labelled for column in columns or ()])
    for note in table.notes:
        report.say(with_flags(note))
    sequence = options.sequence and selection.require(options.sequence, names, "--sequence")
    time = options.time and selection.require(options.time, names, "--time")
    chosen = selection.named(options.columns, names, "--columns")
    inputs = selection.named(template.inputs, names, "--inputs")
    if twice := [name for name in chosen if name in (sequence, *inputs)]:
        raise DataError(f"--columns names {twice[0]!r}, which is also the --sequence or an input. Give it one role.")

    reasons = selection.reasons_to_leave_out(typed.drop(columns=[name for name in {sequence, *inputs} if name]))
    reasons |= {name: role for name, role in ((time, "the time"), (sequence, "the sequence")) if name}
    if takes_text(words.get(None, "")):
        reasons = {name: reason for name, reason in reasons.items() if reason != selection.TEXT}
    measured = chosen or [name for name in names if (name not in reasons or name in words) and name not in inputs]
    if stray := [name for name in words if name is not None and (name not in measured or name in (sequence, time))]:
        raise DataError(f"--distribution names {stray[0]!r}, which is not among the columns to model.")
    if graph is None:
        if not measured:
            raise DataError(f"No column holds numbers to model: {_explained(reasons)}. Name some with --columns.")
        distribution = for_template(words, measured, partial(_levels, typed)) if words else None
        graph, model = template_graph(model, len(measured), len(inputs), template, distribution)
        columns = {"y": measured, "u": inputs} if inputs else {"y": measured}
        if isinstance(distribution, dict):
            columns = {node.name: [str(node.entry_names()[0])] for node in graph.nodes.values() if node.observed}
    else:
        columns = _columns_for(graph, [name for name in names if name != sequence], measured, chosen)
    graph, frame = _bound(graph, columns, table, typed)

    used = [name for group in columns.values() for name in group]
    otherwise = "not in --columns" if chosen else "not in the model"
    left_out = {name: reasons.get(name, otherwise) for name in names if name not in used}
    if announce:
        report.say(f"Model: {model}")
    rows = rows or len(frame)
    report.say(f"Data: {counted(rows, 'row')} of {table.path}")
    report.say(f"Columns used: {listing(used, _MOST_LISTED)}")
    if left_out:
        report.say(f"Left out: {_explained(left_out)}")
    report.facts |= {"model": model, "rows": rows, "columns": used, "left_out": left_out, "notes": table.notes}

    keys, sequences = _keys(table, typed, left_out), np.zeros(len(frame), int)
    if sequence:
        frame[sequence] = cells = list(cells_of(table, sequence))
        if "" in cells:
            raise cell_error(table, sequence, cells.index(""), "names no sequence. Every row needs one.")
        sequences = pd.factorize(frame[sequence])[0]
    times = times_in(table, typed[time]) if time else None
    order = np.arange(len(frame)) if times is None else time_order(table, times, sequences, report)
    frame, keys = (each.iloc[order].reset_index(drop=True) for each in (frame, keys))
    return Problem(
        graph,
        frame,
        sequence,
        keys,
        model,
        None if times is None else times[order],
        columns,
        _dates(table, typed, left_out),
    )


def sized_without_data(model: str, template: TemplateOptions, options: TableOptions) -> tuple[Graph, str]:
    """The graph, and its name or the call that made it."""
    if (graph := graph_from_file(model, template)) is not None:
        return graph, model
    dim = len(options.columns.split(",")) if options.columns else max(_USUAL_COLUMNS, 2 * (template.latent or 0))
    words, distribution = words_by_column(template.distribution, None), None
    if words:
        columns = options.columns.split(",") if options.columns else [name for name in words if name]
        columns = columns or [f"y{number}" for number in range(dim)]
        distribution, dim = for_template(words, columns, lambda _: [0, 1, 2]), len(columns)
    return template_graph(model, dim, len(template.inputs.split(",")) if template.inputs else 0, template, distribution)


def _levels(typed: pd.DataFrame, columns: Sequence[str]) -> list[Any]:
    values = {plain(value) for column in columns for value in typed[column].dropna()}
    if not all(isinstance(value, int | float) for value in values):
        return sorted({str(value) for value in values})
    return sorted(int(value) if isinstance(value, float) and value.is_integer() else value for value in values)


def given_inputs(graph: Graph, path: Path | None, options: TableOptions) -> dict[str, np.ndarray] | None:
    """The inputs for new rows, by node."""
    nodes = [node for node in graph.nodes.values() if node.kind == "input"]
    if path is None and nodes:
        wanted = listing(entry for node in nodes for entry in node.entry_names())
        raise DataError(f"The model needs its inputs ({wanted}) for each new row. Put them in a table: --given FILE.")
    if path is None:
        return None
    if not nodes:
        raise DataError("--given holds a model's inputs, but this model has none. Leave it out.")
    table = read_text_table(path, encoding=options.encoding, separator=options.separator, header=None)
    typed, inputs = table.frame(options.decimal), {}
    for node in nodes:
        names = [selection.require(entry, table.layout.names, "--given") for entry in node.entry_names()]
        inputs[node.name] = np.column_stack([numbers_in(table, typed[name]) for name in names])
    return inputs


def _columns_for(graph: Graph, names: list[str], measured: list[str], chosen: list[str]) -> dict[str, list[str]]:
    node = selection.sole_observed(graph)
    if node is None or selection.match(node, chosen or names) or (node.columns and not chosen):
        return selection.matched_columns(graph, chosen or names)
    if node.takes_labels and not chosen and len(names) == 1:
        measured = names
    if len(measured) != node.width:
        raise DataError(
            f"Node {node.name!r} takes {counted(node.width, 'column')}, but there are {len(measured)} to model "
            f"({listing(measured) or 'none holds numbers'}). Choose {node.width} with --columns."
        )
    return {node.name: measured}


def _bound(
    graph: Graph, columns: dict[str, list[str]], table: TextTable, typed: pd.DataFrame
) -> tuple[Graph, pd.DataFrame]:
    """The graph with its columns named, and a frame of their checked values under those names."""
    remembered: dict[str, tuple[Hashable, ...]] = {}
    values: dict[Hashable, np.ndarray] = {}
    for name, found in columns.items():
        node = graph[name]
        remembered[name] = tuple(node.entry_names() if selection.match(node, found) == found else found)
        for entry, column in zip(remembered[name], found, strict=True):
            values[entry] = labels_in(table, column, node) if node.takes_labels else numbers_in(table, typed[column])
    return with_columns(graph, remembered), pd.DataFrame(values)


def _dates(table: TextTable, typed: pd.DataFrame, left_out: dict[str, str]) -> pd.Index | None:
    names = [name for name, why in left_out.items() if why == selection.TIME]
    if len(names) != 1:  # or they are parts of one date
        cells = list(zip(*(cells_of(table, name) for name in names), strict=True))
        return pd.Index([" ".join(parts) for parts in cells], name=", ".join(names)) if names else None
    try:
        return times_in(table, typed[names[0]])
    except DataError:
        return pd.Index(cells_of(table, names[0]), name=names[0])


def _keys(table: TextTable, typed: pd.DataFrame, left_out: dict[str, str]) -> pd.DataFrame:
    identifying = ("the sequence", "the time", selection.TIME, selection.IDENTIFIER, selection.COUNTER)
    keys: dict[str, object] = {
        name: list(cells_of(table, name)) for name, why in left_out.items() if why in identifying
    }
    if table.layout.row_names or not keys:
        keys = {"row": typed.index.to_numpy(), **keys}
    return pd.DataFrame(keys)


def _explained(reasons: dict[str, str]) -> str:
    shown = [f"{name!r} ({reason})" for name, reason in list(reasons.items())[:_MOST_LISTED]]
    return ", ".join(shown) + (f" and {len(reasons) - len(shown)} more" if len(reasons) > len(shown) else "")
