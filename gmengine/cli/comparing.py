"""The `compare` command: from its models and ranges of sizes to a table."""

import inspect
import re
from dataclasses import asdict, dataclass
from itertools import product
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from typer import Argument, Option

import gmengine as gm
from gmengine.cli.fitting import COMPILING
from gmengine.cli.model import template_graph
from gmengine.cli.options import Data, LimitOptions, Method, RunOptions, TableOptions, TemplateOptions, with_groups
from gmengine.cli.output import Report, with_flags, working
from gmengine.cli.problem import Problem, pose, read_data
from gmengine.errors import Error
from gmengine.graph.graph import with_columns
from gmengine.selection.comparison import CRITERIA
from gmengine.templates import BY_SIZES

_SIZES = ("latent", "states", "chains")
_LARGEST_RANGE = 100


def _range(what: str) -> Any:
    return Option(metavar="RANGE", help=f"The {what} to try, as 3, 1-4 or 2,4,8.")


@dataclass(frozen=True)
class RangeOptions:
    latent: Annotated[str | None, _range("hidden dimensions")] = None
    states: Annotated[str | None, _range("numbers of states")] = None
    chains: Annotated[str | None, _range("numbers of chains")] = None
    noise: Annotated[str | None, Option(metavar="FORMS", help="Any of full,diag,spherical.")] = None
    tied: Annotated[bool | None, Option("--tied", help="One noise for all states, for mog and hmm.")] = None
    inputs: Annotated[str | None, Option(metavar="A,B", help="The columns that are inputs, for lds.")] = None


class _Quiet(Report):
    def say(self, text: str = "", style: str = "") -> None:
        pass

    def warn(self, text: str) -> None:
        pass


@with_groups
def compare(
    models: Annotated[list[str], Argument(metavar="MODEL...", help="Templates or model files, as for fit.")],
    data: Data,
    *,
    ranges: RangeOptions,
    by: Annotated[str, Option(metavar="bic|aic|held_out", help="What picks the best model.")] = "bic",
    folds: Annotated[int, Option(min=0, metavar="N", help="The parts that are held out in turn; 0 for none.")] = 5,
    table: TableOptions,
    limits: LimitOptions,
    method: Method = "auto",
    run: RunOptions,
) -> None:
    """Rank models and sizes by BIC and by held-out likelihood.

    With --out, it writes comparison.csv, and the best fit as model.json.
    """
    report = Report(run.json, run.out)
    engine = {"method": method, "seed": run.seed, "memory_limit": run.memory_limit}
    _compare(models, data, ranges, table, report, by=by, folds=folds, **limits.given(), **engine)
    report.finish()


def _compare(
    models: list[str], data: Path, ranges: RangeOptions, table: TableOptions, report: Report, **options: Any
) -> None:
    graphs, problems = dict[str, gm.Graph](), list[Problem]()
    asked, rows_read = _asked(models, ranges), read_data(data, table)  # once, since a pipe cannot be read again
    for model in dict.fromkeys(models):
        accepted = {key: values for key, values in asked.items() if key in _keywords(model)}
        grid = [dict(zip(accepted, values, strict=True)) for values in product(*accepted.values())]
        said = _Quiet(False) if problems else report
        problem = pose(model, rows_read, TemplateOptions(**grid[0]), table, said, learn=True, announce=False)
        problems.append(problem)
        for setting in grid:
            name = " ".join([model, *(f"{key}={value}" for key, value in setting.items() if len(accepted[key]) > 1)])
            try:
                graphs[name] = _sized(model, problem.graph, TemplateOptions(**setting))
            except gm.GraphError as error:
                report.warn(f"{name} is left out: {error}")
    frame = pd.concat([problem.frame for problem in problems], axis=1)
    with working(f"Comparing {len(graphs)} models ({COMPILING})"):
        result = gm.compare(graphs, frame.loc[:, ~frame.columns.duplicated()], sequence=problems[0].sequence, **options)
    best = next(iter(result.ranking(result.by)), None)
    report.say(f"\n{with_flags(str(result))}")
    report.say(f"Best by {CRITERIA[result.by][0]}: {best or 'none, as no model has one'}", "bold")
    rows = result.to_frame().reset_index()
    report.facts |= {
        "model": " ".join(models), "by": result.by, "best": best, "scored_rows": result.n_rows,
        "held_out_rows": result.held_out_rows, "scheme": result.scheme, "models": rows.to_dict("records"),
    }  # fmt: skip
    if report.out:
        report.table(rows, "comparison.csv")
        if best:
            gm.save(result.best.graph, report.file("model.json"))


def _keywords(model: str) -> set[str]:
    return set(inspect.signature(BY_SIZES[model]).parameters) if model in BY_SIZES else set()


def _asked(models: list[str], ranges: RangeOptions) -> dict[str, list[Any]]:
    """The values of each option that was given. It applies to the models that take it."""
    asked: dict[str, list[Any]] = {}
    for key, given in asdict(ranges).items():
        if given is None:
            continue
        if not any(key in _keywords(model) for model in models):
            raise Error(f"--{key} applies to none of the models ({', '.join(models)}). Leave it out.")
        asked[key] = _sizes(key, given) if key in _SIZES else given.split(",") if key == "noise" else [given]
    return asked


def _sizes(key: str, text: str) -> list[int]:
    sizes: list[int] = []
    for part in text.split(","):
        found = re.fullmatch(r"\s*([0-9]{1,9})\s*(?:-\s*([0-9]{1,9})\s*)?", part)
        first, last = (int(found[1]), int(found[2] or found[1])) if found else (0, 0)
        if not 1 <= first <= last < first + _LARGEST_RANGE:
            raise Error(f"--{key} takes up to {_LARGEST_RANGE} sizes from 1, as in 3, 1-4 or 2,4,8, not {text!r}.")
        sizes += range(first, last + 1)
    return list(dict.fromkeys(sizes))


def _sized(model: str, graph: gm.Graph, options: TemplateOptions) -> gm.Graph:
    """The template at another size, with the same columns."""
    if model not in BY_SIZES:
        return graph
    inputs = sum(node.dim for node in graph.nodes.values() if node.kind == "input")
    columns = {name: node.columns for name, node in graph.nodes.items() if node.columns}
    return with_columns(template_graph(model, graph["y"].dim, inputs, options)[0], columns)
