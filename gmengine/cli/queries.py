"""The `infer`, `forecast` and `sample` commands, each of which gives a table."""

from typing import Annotated, Any

import numpy as np
import pandas as pd
from typer import Option

import gmengine as gm
from gmengine.cli.fitting import (
    COMPILING,
    fit_with_progress,
    likelihood,
    outcome,
    show_method,
)
from gmengine.cli.model import graph_from_file, has_values
from gmengine.cli.options import (
    Data,
    Given,
    Method,
    Model,
    RunOptions,
    TableOptions,
    TemplateOptions,
    with_groups,
)
from gmengine.cli.ordering import times_ahead
from gmengine.cli.output import Report, beside, counted, working
from gmengine.cli.problem import Problem, given_inputs, pose
from gmengine.cli.settings import Settings, intervened, with_soft_evidence
from gmengine.errors import Error

MAX_NEW_ROWS = 100_000_000


@with_groups
def infer(
    model: Model,
    data: Data,
    *,
    mode: Annotated[
        str, Option(metavar="smooth|filter|predict", help="Use all rows, the rows so far, or those before each.")
    ] = "smooth",
    settings: Settings = None,
    soft: Annotated[
        list[str] | None, Option(metavar="NODE=0.8,0.2", help="Soft evidence in every row: each state's likelihood.")
    ] = None,
    method: Method = "auto",
    template: TemplateOptions,
    table: TableOptions,
    run: RunOptions,
) -> None:
    """Find each row's hidden states, and fill in missing entries.

    A model that has no values yet is fitted to DATA first. With --out, it writes posterior.csv.
    """
    if mode not in ("smooth", "filter", "predict"):
        raise Error(f"--mode must be 'smooth', 'filter' or 'predict', not {mode!r}.")
    report = Report(run.json, run.out, gives_table=True)
    problem = pose(model, data, template, table, report)
    options = problem.engine_options(method, run)
    graph = with_values(problem, options, report)
    with working(f"Inferring ({COMPILING})"):
        graph = intervened(graph, settings)
        posterior = gm.infer(graph, with_soft_evidence(graph, problem, settings, soft), mode=mode, **options)
        frame = beside(problem.keys, posterior.to_frame())
    show_method(posterior, report)
    report.say(likelihood(posterior), "bold")
    report.facts |= {"log_likelihood": posterior.log_likelihood, "cost": posterior.cost, "mode": mode}
    report.table(frame, "posterior.csv")
    report.finish()


@with_groups
def forecast(
    model: Model,
    data: Data,
    *,
    steps: Annotated[
        int | None, Option(min=1, max=MAX_NEW_ROWS, metavar="N", help="Rows ahead: 10, or as many as --given has.")
    ] = None,
    given: Given = None,
    method: Method = "auto",
    template: TemplateOptions,
    table: TableOptions,
    run: RunOptions,
) -> None:
    """Predict the rows after the last of each sequence.

    A model that has no values yet is fitted to DATA first. With --out, it writes forecast.csv.
    """
    report = Report(run.json, run.out, gives_table=True)
    problem = pose(model, data, template, table, report)
    inputs = given_inputs(problem.graph, given, table)
    steps = _new_rows(steps, inputs, 10, "--steps")
    options = problem.engine_options(method, run)
    graph = with_values(problem, options, report)
    keys = pd.DataFrame({"step": np.arange(1, steps + 1)})
    if problem.sequence:
        names = problem.frame[problem.sequence].unique()
        keys = beside(pd.DataFrame({problem.sequence: np.repeat(names, steps)}), pd.concat([keys] * len(names)))
    if problem.times is not None:
        sequences = problem.frame[problem.sequence].to_numpy() if problem.sequence else np.zeros(len(problem.frame))
        if (ahead := times_ahead(problem.times, sequences, steps)) is not None:
            keys = beside(keys, ahead.to_frame(problem.times.name))
    with working(f"Forecasting ({COMPILING})"):
        posterior = gm.forecast(graph, problem.frame, steps, inputs=inputs, **options)
        observed_first = sorted(posterior, key=lambda name: not graph[name].observed)
        frame = beside(keys, posterior.to_frame([name for name in observed_first if graph[name].kind != "input"]))
    show_method(posterior, report)
    report.facts["steps"] = steps
    report.table(frame, "forecast.csv")
    report.finish()


@with_groups
def sample(
    model: Model,
    *,
    rows: Annotated[
        int | None, Option(min=1, max=MAX_NEW_ROWS, metavar="N", help="Rows to draw: 100, or as many as --given has.")
    ] = None,
    settings: Settings = None,
    hidden: Annotated[bool, Option("--hidden", help="Include the hidden nodes.")] = False,
    given: Given = None,
    initial: Annotated[
        list[str] | None, Option(metavar="NODE=1,2", help="First values of an autoregression or a diffuse node.")
    ] = None,
    run: RunOptions,
) -> None:
    """Draw new rows from a model that has values.

    With --out, it writes sample.csv.
    """
    report = Report(run.json, run.out, gives_table=True)
    graph = graph_from_file(model, TemplateOptions())
    if graph is None or not has_values(graph):
        raise Error(
            f"{model!r} has parameters with no value yet. Fit it first (gmengine fit {model} DATA --out FOLDER), "
            "then sample from FOLDER/model.json."
        )
    graph = intervened(graph, settings)
    inputs = given_inputs(graph, given, TableOptions())
    rows = _new_rows(rows, inputs, 100, "--rows")
    if 8 * rows * sum(node.width for node in graph.nodes.values()) > run.memory_limit:
        raise Error(f"{rows:,} rows would take more memory than --memory-limit allows. Draw fewer, or raise it.")
    hidden = hidden or not any(node.observed for node in graph.nodes.values())
    first = dict(_first_values(graph, each) for each in initial or ())
    with working(f"Sampling ({COMPILING})"):
        drawn = gm.sample(graph, rows, seed=run.seed, inputs=inputs, initial=first or None, hidden=hidden)
    parts = [pd.DataFrame(values, columns=graph[name].entry_names()) for name, values in drawn.items()]
    frame = beside(*parts)
    report.facts |= {"model": model, "rows": rows, "columns": list(frame.columns)}
    report.table(frame, "sample.csv")
    report.finish()


def with_values(problem: Problem, options: dict[str, Any], report: Report) -> gm.Graph:
    report.facts["fitted"] = not has_values(problem.graph)
    if not report.facts["fitted"]:
        return problem.graph
    result = fit_with_progress(problem.graph, problem.frame, report, **options)
    report.say(f"The model had no values, so it was fitted to these rows first. {outcome(result)}")
    return result.graph


def _new_rows(asked: int | None, inputs: dict[str, np.ndarray] | None, default: int, flag: str) -> int:
    if not inputs:
        return asked or default
    given = len(next(iter(inputs.values())))
    if asked not in (None, given):
        raise Error(f"{flag} is {asked}, but --given has {counted(given, 'row')}. They must agree.")
    return given


def _first_values(graph: gm.Graph, option: str) -> tuple[str, np.ndarray]:
    name, _, text = option.rpartition("=")
    node = graph[name] if name else None
    try:
        values = np.array(text.split(","), dtype=float)
    except ValueError:
        node = None
    if node is None or len(values) % node.width:
        raise Error(f"--initial takes a node and whole rows of its numbers, as in y=0.5,0.7, not {option!r}.")
    return name, values.reshape(-1, node.width)
