"""The `draw` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import gmengine as gm
from gmengine.cli.options import Json, Model, TableOptions, TemplateOptions, with_groups
from gmengine.cli.output import Report
from gmengine.cli.problem import pose, sized_without_data
from gmengine.views.draw import VIEWS
from gmengine.views.picture import FORMATS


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
        picture = gm.draw(sized_without_data(model, template, table)[0], view=view)
    path = report.file(f"{view}.svg") if in_folder else out or Path(f"{view}.svg")
    picture.save(path)
    if not in_folder:
        report.say(f"Wrote {path}")
    report.facts.update(view=view, file=str(path))
    report.finish()
