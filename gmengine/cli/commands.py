"""The commands, with their help."""

from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from typer import Argument, Exit, Option, Typer

import gmengine as gm
from gmengine.cli.comparing import RangeOptions, run_compare
from gmengine.cli.demo import run_demo
from gmengine.cli.draw import draw
from gmengine.cli.fitting import (
    COMPILING,
    fit_with_progress,
    likelihood,
    outcome,
    show_method,
    show_parameters,
    warn_if_unsettled,
)
from gmengine.cli.model import graph_from_file, has_values, template_graph
from gmengine.cli.options import (
    Data,
    Given,
    Json,
    MemoryLimit,
    Method,
    Model,
    RunOptions,
    Seed,
    TableOptions,
    TemplateOptions,
    with_groups,
)
from gmengine.cli.ordering import times_ahead
from gmengine.cli.output import Report, counted, working
from gmengine.cli.problem import Problem, given_inputs, pose
from gmengine.errors import Error
from gmengine.planning.request import METHODS

MAX_NEW_ROWS = 100_000_000
_EXPLAINED_COLUMNS = 4  # for a template with no data


def _examples(*lines: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  gmengine {line}" for line in lines)  # \b keeps the lines apart


app = Typer(
    help="Declare a graphical model; one engine derives its inference and learning.",
    epilog=_examples(
        "demo",
        "fit hmm data.csv --states 3 --out results",
        "forecast results/model.json data.csv --steps 8",
        "compare mog hmm data.csv --states 1-4",
        "infer alarm.bif cases.csv",
        "explain my_model.py",
    ),
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"gmengine {version('gmengine')}")
        raise Exit


@app.callback()
def _program(
    _: Annotated[bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")] = False,
) -> None:
    pass


@app.command(
    epilog=_examples(
        "fit fa scores.csv --latent 3 --columns x1,x2,x3,x4,x5,x6",
        "fit hmm visits.csv --states 3 --sequence patient --time date --out results",
        "fit factorial_hmm data.csv --chains 8 --method structured",
        "fit lds sales.xlsx --sheet 2024 --time month",
        "fit my_model.py - --json < data.csv.gz",
    )
)
@with_groups
def fit(
    model: Model,
    data: Data,
    *,
    template: TemplateOptions,
    table: TableOptions,
    max_iter: Annotated[int | None, Option(min=0, metavar="N", help="The most iterations from each start.")] = None,
    tol: Annotated[float | None, Option(min=0, metavar="X", help="Stop at this gain per row.")] = None,
    restarts: Annotated[int | None, Option(min=1, metavar="N", help="How many starts to try.")] = None,
    method: Method = "auto",
    run: RunOptions,
    page: Annotated[bool, Option("--report/--no-report", help="With --out, whether to write report.html.")] = True,
) -> None:
    """Learn a model's parameters from a table.

    With --out, it writes model.json, posterior.csv and report.html.
    """
    report = Report(run.json, run.out)
    problem = pose(model, data, template, table, report, learn=True)
    given = {"max_iter": max_iter, "tol": tol, "restarts": restarts}
    limits = {key: value for key, value in given.items() if value is not None}
    options = _engine_options(problem, method, run)
    result = fit_with_progress(problem.graph, problem.frame, report, **limits, **options)
    same = result.method if result.method in METHODS else "auto"  # the stand-ins for nonlinear nodes are not chosen
    algorithm = gm.explain(
        result.graph, problem.frame, method=same, sequence=problem.sequence, memory_limit=run.memory_limit
    ).algorithm
    report.say(f"Algorithm: {algorithm}")
    show_method(result, report)
    report.say(outcome(result), "bold")
    report.facts |= {
        "log_likelihood": result.log_likelihood,
        "cost": result.cost,
        "iterations": len(result.history) - 1,
        "algorithm": algorithm,
        "warnings": list(result.warnings),
    }
    if not run.json:
        show_parameters(result, report)
    if run.out:
        gm.save(result.graph, report.file("model.json"))
        with working("Inferring the hidden nodes"):
            posterior = gm.infer(result.graph, problem.frame, **options)
            report.table(_beside(problem.keys, posterior.to_frame()), "posterior.csv")
        warn_if_unsettled(posterior, report)
    if run.out and page:
        with working("Writing the report"):
            title = problem.model if str(data) == "-" else f"{problem.model} on {data.name}"
            result.report(report.file("report.html"), title=title, index=problem.times)
    report.finish()


@app.command(
    epilog=_examples(
        "infer results/model.json new.csv --out results",
        "infer results/model.json new.csv --mode filter > filtered.csv",
        "infer alarm.bif cases.csv --method loopy",
    )
)
@with_groups
def infer(
    model: Model,
    data: Data,
    *,
    mode: Annotated[str, Option(metavar="smooth|filter", help="Use all rows, or only the rows so far.")] = "smooth",
    method: Method = "auto",
    template: TemplateOptions,
    table: TableOptions,
    run: RunOptions,
) -> None:
    """Find each row's hidden states, and fill in missing entries.

    A model that has no values yet is fitted to DATA first. With --out, it writes posterior.csv.
    """
    if mode not in ("smooth", "filter"):
        raise Error(f"--mode must be 'smooth' or 'filter', not {mode!r}.")
    report = Report(run.json, run.out, gives_table=True)
    problem = pose(model, data, template, table, report)
    options = _engine_options(problem, method, run)
    graph = _with_values(problem, options, report)
    with working(f"Inferring ({COMPILING})"):
        posterior = gm.infer(graph, problem.frame, mode=mode, **options)
        frame = _beside(problem.keys, posterior.to_frame())
    show_method(posterior, report)
    report.say(likelihood(posterior), "bold")
    report.facts |= {"log_likelihood": posterior.log_likelihood, "cost": posterior.cost, "mode": mode}
    report.table(frame, "posterior.csv")
    report.finish()


@app.command(
    epilog=_examples(
        "forecast results/model.json data.csv --steps 8",
        "forecast lds sales.csv --inputs price --given planned.csv --out results",
    )
)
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
    options = _engine_options(problem, method, run)
    graph = _with_values(problem, options, report)
    keys = pd.DataFrame({"step": np.arange(1, steps + 1)})
    if problem.sequence:
        names = problem.frame[problem.sequence].unique()
        keys = _beside(pd.DataFrame({problem.sequence: np.repeat(names, steps)}), pd.concat([keys] * len(names)))
    if problem.times is not None:
        sequences = problem.frame[problem.sequence].to_numpy() if problem.sequence else np.zeros(len(problem.frame))
        if (ahead := times_ahead(problem.times, sequences, steps)) is not None:
            keys = _beside(keys, ahead.to_frame(problem.times.name))
    with working(f"Forecasting ({COMPILING})"):
        posterior = gm.forecast(graph, problem.frame, steps, inputs=inputs, **options)
        observed_first = sorted(posterior, key=lambda name: not graph[name].observed)
        frame = _beside(keys, posterior.to_frame([name for name in observed_first if graph[name].kind != "input"]))
    show_method(posterior, report)
    report.facts["steps"] = steps
    report.table(frame, "forecast.csv")
    report.finish()


@app.command(
    epilog=_examples(
        "sample results/model.json --rows 500 --seed 1 > simulated.csv",
        "sample ar2.py --initial y=0.5,0.7 --hidden --out results",
    )
)
@with_groups
def sample(
    model: Model,
    *,
    rows: Annotated[
        int | None, Option(min=1, max=MAX_NEW_ROWS, metavar="N", help="Rows to draw: 100, or as many as --given has.")
    ] = None,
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
    inputs = given_inputs(graph, given, TableOptions())
    rows = _new_rows(rows, inputs, 100, "--rows")
    if 8 * rows * sum(node.width for node in graph.nodes.values()) > run.memory_limit:
        raise Error(f"{rows:,} rows would take more memory than --memory-limit allows. Draw fewer, or raise it.")
    hidden = hidden or not any(node.observed for node in graph.nodes.values())
    first = dict(_first_values(graph, each) for each in initial or ())
    with working(f"Sampling ({COMPILING})"):
        drawn = gm.sample(graph, rows, seed=run.seed, inputs=inputs, initial=first or None, hidden=hidden)
    parts = [pd.DataFrame(values, columns=graph[name].entry_names()) for name, values in drawn.items()]
    frame = _beside(*parts)
    report.facts |= {"model": model, "rows": rows, "columns": list(frame.columns)}
    report.table(frame, "sample.csv")
    report.finish()


@app.command(
    epilog=_examples(
        "compare mog data.csv --states 1-4 --noise full,diag",
        "compare fa mog hmm lds data.csv --latent 1-2 --states 2,3 --by held_out --out results",
        "compare ar1.py ar2.py data.csv --folds 0 --json",
    )
)
@with_groups
def compare(
    models: Annotated[list[str], Argument(metavar="MODEL...", help="Templates or model files, as for fit.")],
    data: Data,
    *,
    ranges: RangeOptions,
    by: Annotated[str, Option(metavar="bic|aic|held_out", help="What picks the best model.")] = "bic",
    folds: Annotated[int, Option(min=0, metavar="N", help="The parts that are held out in turn; 0 for none.")] = 5,
    table: TableOptions,
    max_iter: Annotated[int | None, Option(min=0, metavar="N", help="The most iterations from each start.")] = None,
    tol: Annotated[float | None, Option(min=0, metavar="X", help="Stop at this gain per row.")] = None,
    restarts: Annotated[int | None, Option(min=1, metavar="N", help="How many starts to try.")] = None,
    method: Method = "auto",
    run: RunOptions,
) -> None:
    """Rank models and sizes by BIC and by held-out likelihood.

    With --out, it writes comparison.csv, and the best fit as model.json.
    """
    report = Report(run.json, run.out)
    given = {"max_iter": max_iter, "tol": tol, "restarts": restarts}
    options = {key: value for key, value in given.items() if value is not None}
    engine = {"method": method, "seed": run.seed, "memory_limit": run.memory_limit}
    run_compare(models, data, ranges, table, report, by=by, folds=folds, **options, **engine)
    report.finish()


@app.command(epilog=_examples("explain factorial_hmm --states 3 --chains 4", "explain my_model.py data.csv"))
@with_groups
def explain(
    model: Model,
    data: Annotated[Path | None, Argument(metavar="[DATA]", help="A table; its gaps can change the plan.")] = None,
    *,
    method: Method = "auto",
    template: TemplateOptions,
    table: TableOptions,
    memory_limit: MemoryLimit = 4e9,
    form: Annotated[str, Option("--format", metavar="NAME", help="text, markdown or latex.")] = "text",
    json: Json = False,
) -> None:
    """Show the algorithm that the engine derives for a model."""
    report = Report(json or form != "text")  # a document has standard output to itself
    if data is not None:
        problem = pose(model, data, template, table, report)
        explanation = gm.explain(
            problem.graph, problem.frame, method=method, sequence=problem.sequence, memory_limit=memory_limit
        )
    else:
        graph = graph_from_file(model, template)
        if graph is None:
            dim = (
                len(table.columns.split(",")) if table.columns else max(_EXPLAINED_COLUMNS, 2 * (template.latent or 0))
            )
            inputs = len(template.inputs.split(",")) if template.inputs else 0
            graph, model = template_graph(model, dim, inputs, template)
        report.say(f"Model: {model}")
        explanation = gm.explain(graph, method=method, memory_limit=memory_limit)
    text = explanation.written(form)
    if not json:
        print(f"\n{text}" if form == "text" else text)
        return
    report.facts = {"model": model, **report.facts, "text": text}
    report.facts |= {key: getattr(explanation, key) for key in ("algorithm", "method", "exact", "reason")}
    report.finish()


app.command(epilog=_examples("draw hmm --view unrolled --out hmm.png", "draw alarm.bif --view junction_tree"))(draw)


@app.command(epilog=_examples("demo", "demo --json"))
def demo(seed: Seed = 0, json: Json = False) -> None:
    """Fit five models to real data with the one engine."""
    report = Report(json)
    run_demo(seed, report)
    report.finish()


def _engine_options(problem: Problem, method: str, run: RunOptions) -> dict[str, Any]:
    return {"method": method, "sequence": problem.sequence, "seed": run.seed, "memory_limit": run.memory_limit}


def _with_values(problem: Problem, options: dict[str, Any], report: Report) -> gm.Graph:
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


def _beside(*frames: pd.DataFrame) -> pd.DataFrame:
    """Frames side by side, with a number after any column name that is already taken."""
    columns: dict[str, np.ndarray] = {}
    for frame in frames:
        for name, values in frame.items():
            unique, copy = str(name), 0
            while unique in columns:
                copy += 1
                unique = f"{name}.{copy}"
            columns[unique] = values.to_numpy()
    return pd.DataFrame(columns)
