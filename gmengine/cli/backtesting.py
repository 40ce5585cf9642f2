"""The `backtest` command."""

from functools import partial
from typing import Annotated

import numpy as np
from typer import Option

import gmengine as gm
from gmengine.cli.fitting import COMPILING, fit_with_progress, outcome
from gmengine.cli.model import has_values
from gmengine.cli.options import Data, Method, Model, RunOptions, TableOptions, TemplateOptions, with_groups
from gmengine.cli.output import Report, counted, working
from gmengine.cli.problem import pose
from gmengine.host.silence import silenced
from gmengine.io.files import replacing
from gmengine.views.report import svg_of


@with_groups
def backtest(
    model: Model,
    data: Data,
    *,
    steps: Annotated[int, Option(min=1, metavar="N", help="Rows ahead from each origin.")] = 4,
    start: Annotated[
        int | None, Option(min=1, metavar="N", help="Rows before the first origin: by default, two thirds.")
    ] = None,
    every: Annotated[int, Option(min=1, metavar="N", help="Rows from one origin to the next.")] = 1,
    refit: Annotated[bool, Option("--refit", help="Fit again at each origin.")] = False,
    level: Annotated[float, Option(help="The share that an interval should hold.")] = 0.95,
    method: Method = "auto",
    template: TemplateOptions,
    table: TableOptions,
    run: RunOptions,
) -> None:
    """Score forecasts from rolling origins, beside the naive forecast of the last value.

    A model that has no values yet is fitted to the rows before the first origin. With --out, it writes scores.csv,
    forecasts.csv and backtest.svg.
    """
    report = Report(run.json, run.out)
    problem = pose(model, data, template, table, report)
    frame, graph, options = problem.frame, problem.graph, problem.engine_options(method, run)
    position = frame.groupby(problem.sequence, sort=False).cumcount() if problem.sequence else np.arange(len(frame))
    start = start or max(2 * (int(position.max()) + 1) // 3, 1)
    if not (refit or has_values(graph)):
        fit = fit_with_progress(graph, frame[position < start], report, **options)
        report.say(f"The model had no values, so it was fitted to the first {counted(start, 'row')}. {outcome(fit)}")
        graph = fit.graph
    del options["memory_limit"]
    with working(f"Forecasting ({COMPILING})"):
        labelled = frame if problem.labels is None else frame.set_axis(problem.labels.astype(str))
        with silenced(gm.DataWarning):
            result = gm.backtest(graph, labelled, steps, start=start, every=every, refit=refit, level=level, **options)
    scores = result.scores.reset_index()
    report.say(f"Method: {result.method}{'' if result.exact else ' (approximate)'}")
    report.say(scores.to_string(index=False, float_format="{:.4g}".format))
    report.facts |= {"method": result.method, "exact": result.exact, "start": start, "scores": scores.to_dict("list")}
    if run.out:
        report.table(scores, "scores.csv")
        report.table(result.to_frame(), "forecasts.csv")
    if run.out and "rmse" in scores:
        with replacing(report.file("backtest.svg")) as file:
            file.write(svg_of(partial(gm.plot.backtest, result, index=problem.labels), (9.2, 3.2)))
    report.finish()
