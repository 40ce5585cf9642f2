"""Soft (virtual) evidence as a plainer graph: a child of the discrete node, whose density is the given likelihood."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
from scipy.special import xlogy

from gmengine.arrays import Array
from gmengine.distributions import Distribution
from gmengine.errors import DataError, suggestion
from gmengine.graph.graph import Graph, declarations_of, from_declarations, structure_of
from gmengine.graph.nodes import Node

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Soft evidence, as the data of a discrete node: how likely what was seen is under each state.

    Only the ratios matter to a posterior. A fit to soft evidence takes no checkpoint, and has no bootstrap.

    Parameters
    ----------
    values : array or dict
        `(states,)`, `(rows, states)`, or a dict by label. A row of NaN says nothing.

    Raises
    ------
    gm.DataError
        When it is used, if the values are negative, all zero, or of the wrong shape.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> rain = graph.discrete("rain", ["no", "yes"], table=[0.8, 0.2])
    >>> graph.edge(rain, graph.discrete("road", ["clear", "jammed"], table=[[0.9, 0.1], [0.4, 0.6]]))
    >>> gm.infer(graph, {"road": gm.Likelihood([0.2, 0.8])})["rain"].probs.round(3)
    array([[0.65, 0.35]])
    """

    values: Any


class _Weighing(Distribution):
    """Each entry is a state's likelihood, and counts if that state is `chosen`."""

    parameters = {"chosen": "real"}
    support = "non_negative"

    def log_density(self, y: Array, chosen: Array) -> Array:
        return np.asarray(xlogy(chosen, y))

    def sample(self, random: np.random.Generator, chosen: Array) -> Array:
        return np.ones(np.shape(chosen))

    def moments(self, chosen: Array) -> tuple[Array, Array]:
        return np.ones(np.shape(chosen)), np.zeros(np.shape(chosen))

    def start(self, y: Array, shares: Array) -> dict[str, Array]:
        return {"chosen": np.zeros(y.shape[1])}


def takes_soft_evidence(query: Function) -> Function:
    """For a function of a graph and its data."""

    @wraps(query)
    def with_soft_evidence(graph: Graph, data: Any = None, *others: Any, **options: Any) -> Any:
        return query(*hardened(graph, data), *others, **options)

    return cast(Function, with_soft_evidence)


def hardened(graph: Graph, data: Any) -> tuple[Graph, Any]:
    """A graph and data that hold no `Likelihood`, and mean the same."""
    is_list = isinstance(data, list | tuple) and len(data) > 0 and isinstance(data[0], Mapping | Likelihood)
    if not (is_list or isinstance(data, Mapping | Likelihood)):
        return graph, data
    parts = [_by_node(graph, part) for part in (data if is_list else [data])]
    soft = [name for part in parts if isinstance(part, Mapping) for name in part if isinstance(part[name], Likelihood)]
    if not soft:
        return graph, data
    graph = with_children(graph, list(dict.fromkeys(soft)))
    parts = [
        dict(_as_data(graph, *item) for item in part.items()) if isinstance(part, Mapping) else part for part in parts
    ]
    return graph, parts if is_list else parts[0]


def with_children(graph: Graph, names: list[Any]) -> Graph:
    nodes, graph = structure_of(graph).visible, graph.copy()
    for name in names:
        if name not in nodes or not nodes[name].discrete:
            discrete = [other for other, node in nodes.items() if node.discrete]
            raise DataError(f"A Likelihood is for a discrete node, and {name!r} is none. {suggestion(name, discrete)}")
    for name in (name for name in names if _child_of(name) not in graph):
        states = nodes[name].dim
        graph.switch(name, graph.observed(_child_of(name), _Weighing(), states, chosen=np.eye(states)))
    declarations = declarations_of(graph)
    for child in map(_child_of, names):
        declarations[child] = replace(declarations[child], node=replace(graph[child], internal=True))
    return from_declarations(declarations)


def without_children(graph: Graph) -> Graph:
    kept = {name: each for name, each in declarations_of(graph).items() if not is_soft_evidence(each.node)}
    return graph if len(kept) == len(graph.nodes) else from_declarations(kept)


def is_soft_evidence(node: Node) -> bool:
    return isinstance(node.distribution, _Weighing)


def _child_of(name: str) -> str:
    return f"{name} (likelihood)"


def _by_node(graph: Graph, data: Any) -> Any:
    if not isinstance(data, Likelihood):
        return data
    observed = [name for name, node in structure_of(graph).visible.items() if node.observed and node.kind != "input"]
    if len(observed) != 1:
        raise DataError("Say which node the Likelihood is for, as in {'xray': gm.Likelihood([0.8, 0.2])}.")
    return {observed[0]: data}


def _as_data(graph: Graph, name: Any, given: Any) -> tuple[Any, Any]:
    if not isinstance(given, Likelihood):
        return name, given
    states, values, what = graph[name].states, given.values, f"The Likelihood of {name!r}"
    if isinstance(values, Mapping):
        if set(values) != set(states):
            raise DataError(f"{what} must name each of its states once: {states!r:.200}.")
        values = np.transpose([values[state] for state in states])
    try:
        rows = np.atleast_2d(np.array(values, float))
    except (TypeError, ValueError):
        raise DataError(f"{what} must hold numbers, not {values!r:.60}.") from None
    if rows.ndim > 2 or rows.shape[1] != len(states):
        raise DataError(
            f"{what} must have one number for each of its {len(states)} states, not the shape {rows.shape}."
        )
    is_sound = np.isnan(rows).all(1) | (((rows >= 0) & (rows < np.inf)).all(1) & rows.any(1))
    if not is_sound.all():
        row = int(is_sound.argmin())
        raise DataError(f"{what} is {rows[row]} in row {row}. It must be finite, not negative, and not all zero.")
    return _child_of(name), rows
