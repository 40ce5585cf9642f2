"""`--set` and `--soft`: interventions, and soft evidence."""

from typing import Annotated, Any

import numpy as np
from typer import Option

import gmengine as gm
from gmengine.cli.problem import Problem
from gmengine.errors import Error

Settings = Annotated[
    list[str] | None, Option("--set", metavar="NODE=VALUE", help="Intervene: set a node, and cut it from its parents.")
]


def intervened(graph: gm.Graph, settings: list[str] | None) -> gm.Graph:
    values: dict[str, Any] = {}
    for option in settings or ():
        node, text = _parted(graph, option, "--set")
        labels = {str(label): label for label in (node.states if node.discrete else node.labels or ())}
        values[node.name] = labels.get(text, text) if labels else _numbers(text, option, "--set")
    return gm.intervene(graph, values) if values else graph


def with_soft_evidence(graph: gm.Graph, problem: Problem, settings: list[str] | None, soft: list[str] | None) -> Any:
    """The data, less the columns of nodes that are set."""
    frame = problem.frame
    if not (settings or soft):
        return frame
    fixed = {_parted(graph, option, "--set")[0].name for option in settings or ()}
    data = {name: frame[list(problem.graph[name].entry_names())] for name in problem.headings if name not in fixed}
    for option in soft or ():
        node, text = _parted(graph, option, "--soft")
        if node.name in data:
            raise Error(f"--soft names {node.name!r}, which has a column in the data. Leave one of them out.")
        data[node.name] = gm.Likelihood(np.tile(_numbers(text, option, "--soft"), (len(frame), 1)))
    if not data:
        first = next(node for node in graph.nodes.values() if node.kind != "input")
        data[first.name] = np.full((len(frame), first.width), np.nan)
    return data | ({problem.sequence: frame[problem.sequence]} if problem.sequence else {})


def _parted(graph: gm.Graph, option: str, flag: str) -> tuple[gm.Node, str]:
    """A name or a label may itself hold an equals sign."""
    names = [name for name in graph if option.startswith(f"{name}=")]
    if "=" not in option:
        raise Error(f"{flag} takes NODE=VALUE, not {option!r}.")
    node = graph[max(names, key=len, default=option.partition("=")[0])]
    return node, option[len(node.name) + 1 :]


def _numbers(text: str, option: str, flag: str) -> np.ndarray:
    try:
        return np.array(text.split(","), dtype=float)
    except ValueError:
        raise Error(f"{flag} takes numbers for this node, parted by commas, not {option!r}.") from None
