"""The `draw` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import gmengine as gm
from gmengine.cli.model import graph_from_file, template_graph
from gmengine.cli.options import Json, Model, TableOptions, TemplateOptions, with_groups
from gmengine.cli.output import Report
from gmengine.cli.problem import pose
from gmengine.views.draw import VIEWS
from gmengine.views.picture import FORMATS

_DRAWN_COLUMNS = 4  # for a template with no data


@with_groups
def draw(
    model: Model,
    data: Annotated[
        Path | None,
        Argument(metavar="[DATA]", help="A table, which sets the sizes and shading; or the picture's file."),
    ] = None,
    *,
    view: Annotated[str, Option(metavar="NAME", help=f"One of {', '.join(VIEWS)}.")] = "graph",
    out: Annotated[
        Path | None, Option(metavar="PATH", help="A .svg, .png, .pdf or .dot file, or a folder for VIEW.svg.")
    ] = None,
    template: TemplateOptions,
    table: TableOptions,
    json: Json = False,
) -> None:
    """Draw a model: its graph, or a step on the way to its algorithm."""
    if data is not None and out is None and data.suffix.lower() in FORMATS:
        data, out = None, data
    in_folder = out is not None and (out.is_dir() or not out.suffix)
    report = Report(json, out if in_folder else None)
    if data is not None:
        problem = pose(model, data, template, table, report)
        picture = gm.draw(problem.graph, view=view, data=problem.frame, sequence=problem.sequence)
    else:
        graph = graph_from_file(model, template)
        if graph is None:
            dim = len(table.columns.split(",")) if table.columns else max(_DRAWN_COLUMNS, 2 * (template.latent or 0))
            graph = template_graph(model, dim, len(template.inputs.split(",")) if template.inputs else 0, template)[0]
        picture = gm.draw(graph, view=view)
    path = report.file(f"{view}.svg") if in_folder else out or Path(f"{view}.svg")
    picture.save(path)
    if not in_folder:
        report.say(f"Wrote {path}")
    report.facts.update(view=view, file=str(path))
    report.finish()
