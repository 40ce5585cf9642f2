"""The `fit` command."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from typer import Option

import gmengine as gm
from gmengine.cli.fitting import (
    fit_with_progress,
    outcome,
    parameter_facts,
    show_method,
    show_parameters,
    warn_if_unsettled,
)
from gmengine.cli.options import (
    Data,
    LimitOptions,
    Method,
    Model,
    RunOptions,
    TableOptions,
    TemplateOptions,
    with_groups,
)
from gmengine.cli.output import Report, beside, working
from gmengine.cli.problem import Problem, pose
from gmengine.cli.scheduler import connected
from gmengine.cli.stored import Stored
from gmengine.planning.request import METHODS


@with_groups
def fit(
    model: Model,
    data: Data,
    *,
    template: TemplateOptions,
    table: TableOptions,
    limits: LimitOptions,
    method: Method = "auto",
    run: RunOptions,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask scheduler, whose workers hold the rows and do the E steps.")
    ] = None,
    page: Annotated[bool, Option("--report/--no-report", help="With --out, whether to write report.html.")] = True,
) -> None:
    """Learn a model's parameters from a table.

    With --out, it writes model.json, posterior.csv and report.html. DATA may also be a folder of Parquet files. That,
    or a large Parquet file, is read in blocks, and gives no posterior.csv.
    """
    report = Report(run.json, run.out)
    if stored := Stored.at(data, table, on_cluster=scheduler is not None):
        head = pose(model, stored.head(table), template, table, report, learn=True, rows=stored.rows)
        problem, rows = stored.in_place_of_head(head, table)
    else:
        problem = pose(model, data, template, table, report, learn=True)
        rows = problem.frame
    options = problem.engine_options(method, run)
    with nullcontext() if scheduler is None else connected(scheduler, report) as client:
        result = fit_with_progress(problem.graph, rows, report, client=client, **limits.given(), **options)
        _describe(result, problem, run, report)
        if run.out:
            gm.save(result.graph, report.file("model.json"))
        if run.out and stored:
            report.say("The rows were read in blocks, so there is no posterior.csv.")
        elif run.out:
            with working("Inferring the hidden nodes"):
                posterior = gm.infer(result.graph, problem.frame, **options)
                report.table(beside(problem.keys, posterior.to_frame()), "posterior.csv")
            warn_if_unsettled(posterior, report)
        if run.out and page:
            with working("Writing the report"):
                name = Path(model).name if problem.model == model else problem.model
                title = name if str(data) == "-" else f"{name} on {data.name}"
                result.report(report.file("report.html"), title=title, index=problem.labels)
    report.finish()


def _describe(result: gm.Fit, problem: Problem, run: RunOptions, report: Report) -> None:
    same = result.method if result.method in METHODS else "auto"  # the stand-ins for nonlinear nodes are not chosen
    algorithm = gm.explain(
        result.graph, problem.frame, method=same, sequence=problem.sequence, memory_limit=run.memory_limit
    ).algorithm
    if not run.json:
        show_parameters(result, report)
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
    report.facts |= parameter_facts(result) if run.json else {}
