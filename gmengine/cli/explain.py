"""The `explain` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import gmengine as gm
from gmengine.cli.options import (
    Json,
    MemoryLimit,
    Method,
    Model,
    TableOptions,
    TemplateOptions,
    with_groups,
)
from gmengine.cli.output import Report
from gmengine.cli.problem import pose, sized_without_data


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
        graph, model = sized_without_data(model, template, table)
        report.say(f"Model: {model}")
        explanation = gm.explain(graph, method=method, memory_limit=memory_limit)
    text = explanation.written(form)
    if not json:
        print(f"\n{text}" if form == "text" else text)
        return
    report.facts = {"model": model, **report.facts, "text": text}
    report.facts |= {key: getattr(explanation, key) for key in ("algorithm", "method", "exact", "reason")}
    report.finish()
