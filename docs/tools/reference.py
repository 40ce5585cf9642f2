"""The reference, as Markdown pages made from the numpydoc docstrings and the commands' help."""

import inspect
import io
import re
from collections.abc import Iterator
from contextlib import redirect_stdout
from functools import reduce
from types import ModuleType
from typing import Any

from numpydoc.docscrape import NumpyDocString, Parameter
from typer.main import get_command

import gmengine as gm
from docs.tools import GENERATED
from gmengine.cli import main
from gmengine.cli.commands import app

# A module stands for all its public names.
TOPICS = {
    "graphs": ("Graphs and parameters", "Graph Node Param diag array intervene grid_table continuous_time priors"),
    "distributions": ("Distributions", "Distribution check_distribution distributions"),
    "templates": ("Templates and parts", "templates parts"),
    "queries": (
        "Queries",
        "infer log_likelihood decode forecast sample sample_posterior Filter Posterior NodePosterior Likelihood Tuning",
    ),
    "fitting": (
        "Fitting",
        "fit Fit Progress Bootstrap fit_each Fits OnlineFit Moments Blocks set_threads get_threads",
    ),
    "checking": (
        "Checking and choosing",
        "residuals Residuals backtest Backtest compare Comparison anomaly_scores Anomalies rotate",
    ),
    "estimators": ("Other estimators", "Classifier CRF sklearn autoencoder Autoencoder spectral wta"),
    "views": (
        "Lessons, pictures and plots",
        "explain Explanation draw Picture difference Difference family FamilyMap report plot to_networkx",
    ),
    "files": ("Tables and files", "read_table to_frame save load datasets"),
    "errors": (
        "Errors and warnings",
        "Error GraphError DataError TooLargeError FitWarning ConvergenceWarning DataWarning",
    ),
}
_LISTS = ("Parameters", "Attributes", "Returns", "Raises", "Warns")
_NOTICE = GENERATED.format(source="the docstrings", target="docs")


def find(name: str) -> Any:
    return reduce(getattr, name.split("."), gm)


def entries(topic: str) -> Iterator[str]:
    """Dotted names: each module before its members, and each class before its methods."""
    for name in TOPICS[topic][1].split():
        yield from _with_members(name)


def _with_members(name: str) -> Iterator[str]:
    yield name
    found = find(name)
    if isinstance(found, ModuleType):
        members = [member for member in found.__all__ if getattr(found, member) is not gm.Distribution]
    elif inspect.isclass(found):  # a method with no example is for the engine's own use
        methods = [member for member in vars(found) if inspect.isroutine(getattr(found, member))]
        members = [member for member in methods if ">>>" in (getattr(found, member).__doc__ or "")]
    else:
        members = []
    for member in members:
        yield from _with_members(f"{name}.{member}")


def parameters(name: str) -> list[inspect.Parameter]:
    """What a user passes. A class that only results make takes nothing."""
    found = find(name)
    if inspect.isclass(found) and not NumpyDocString(inspect.getdoc(found))["Parameters"]:
        return []
    listed = inspect.signature(found).parameters.values()
    return [each.replace(annotation=each.empty) for each in listed if each.name != "self"]


def pages() -> dict[str, str]:
    """By file name."""
    made = {f"reference-{topic}.md": _page(topic) for topic in TOPICS}
    return {"reference.md": _contents(), **made, "reference-commands.md": _commands()}


def _contents() -> str:
    blocks = [_NOTICE, "# Reference", "`help()` shows the same text. The examples follow these two lines."]
    blocks.append("```py\nimport numpy as np\nimport gmengine as gm\n```")
    for topic, (title, _) in TOPICS.items():
        rows = [
            f"| [`gm.{name}`](reference-{topic}.md#{_anchor(name)}) | {_summary(name)} |"
            for name in entries(topic)
            if not _is_method(name) and not isinstance(find(name), ModuleType)
        ]
        blocks += [f"## {title}", "\n".join(["| name | what it is |", "|---|---|", *rows])]
    return "\n\n".join([*blocks, "## Commands", "[Each command's options](reference-commands.md)."]) + "\n"


def _page(topic: str) -> str:
    return "\n\n".join([_NOTICE, f"# {TOPICS[topic][0]}", *map(_entry, entries(topic))]) + "\n"


def _entry(name: str) -> str:
    found, heading = find(name), f"{'#' * (2 + name.count('.'))} {_title(name)}"
    if isinstance(found, ModuleType):
        return f"{heading}\n\n{inspect.getdoc(found)}"
    text = NumpyDocString(inspect.getdoc(found))
    blocks = [heading, _signature(name), "\n".join(text["Summary"]), "\n".join(text["Extended Summary"])]
    for section in _LISTS:
        blocks += [f"**{section}**", "\n".join(map(_item, text[section]))] if text[section] else []
    blocks += ["**Notes**", "\n".join(text["Notes"])] if text["Notes"] else []
    blocks += ["**Example**", "\n".join(["```pycon", *text["Examples"], "```"])]
    return "\n\n".join(block for block in blocks if block)


def _item(item: Parameter) -> str:
    head = ", ".join(f"`{name}`" for name in (item.name or item.type).split(", "))
    kind = f" ({item.type})" if item.name and item.type else ""
    return f"- {head}{kind}: {' '.join(item.desc)}"


def _signature(name: str) -> str:
    listed = parameters(name)
    if inspect.isclass(find(name)) and not listed:
        return ""
    call = name if _is_method(name) else f"gm.{name}"
    written = str(inspect.Signature(listed)).replace("4000000000.0", "4e9").replace("'", '"')
    if len(call + written) > 80:
        written = "(\n    " + re.sub(r"(.{1,76})(?:, |$)", r"\1,\n    ", written[1:-1]).rstrip() + "\n)"
    return f"```py\n{call}{written}\n```"


def _is_method(name: str) -> bool:
    return "." in name and inspect.isclass(find(name.rpartition(".")[0]))


def _title(name: str) -> str:
    return f"class {name}" if inspect.isclass(find(name)) else name


def _anchor(name: str) -> str:
    return _title(name).lower().replace(".", "").replace(" ", "-")


def _summary(name: str) -> str:
    return " ".join(NumpyDocString(inspect.getdoc(find(name)))["Summary"]).replace("|", r"\|")


def _commands() -> str:
    blocks = [GENERATED.format(source="the commands' help", target="docs"), "# Commands"]
    for command in get_command(app).commands:
        with redirect_stdout(io.StringIO()) as shown:
            main([command, "--help"])
        blocks += [f"## gmengine {command}", f"```text\n{shown.getvalue().strip()}\n```"]
    return "\n\n".join(blocks) + "\n"
