"""A graph as networkx holds it."""

import networkx as nx

from gmengine.errors import Error, TooLargeError
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.nodes import Ref, is_whole
from gmengine.graph.structure import Family

MAX_UNROLLED = 2_000_000  # nodes and edges together


def to_networkx(graph: Graph, rows: int | None = None) -> nx.MultiDiGraph:
    """The nodes by name, with an arrow for each edge and each switch; changing it leaves `graph` as it is.

    A node has `kind`, `dim`, `observed`, `per_sequence`, `labels` and `columns`. An arrow has `kind` ("edge",
    "function" or "switch"), `lag` and `parameter`, the key of its weight in `graph.params` or None.
    With `rows`, the graph is unrolled: nodes are `(name, row)`, a per-sequence one is `(name, None)`, and there are
    no cycles.
    """
    families = structure_of(graph).without_ages.families
    if rows is not None and not (is_whole(rows) and rows >= 1):
        raise Error(f"rows must be a whole number of at least 1, not {rows!r}.")
    if rows and rows * sum(1 + len(family.reads) for family in families.values()) > MAX_UNROLLED:
        raise TooLargeError(f"{rows:,} rows would pass the limit of {MAX_UNROLLED:,} nodes and edges. Unroll fewer.")

    def at(name: str, row: int) -> object:
        return name if rows is None else (name, None if graph[name].per_sequence else row)

    view = nx.MultiDiGraph()
    for name, node in graph.nodes.items():
        facts = {key: getattr(node, key) for key in ("kind", "dim", "observed", "per_sequence", "labels", "columns")}
        view.add_nodes_from((at(name, row) for row in range(rows or 1)), **facts)
    for name, node in graph.nodes.items():
        family = families[name]
        for row in range(1 if rows is None or node.per_sequence else rows):
            for kind, ref in _arrows(family, is_first=rows is not None and row < family.longest_lag):
                key = (
                    family.weight_keys[family.weighted.index(ref)]
                    if kind == "edge" and ref in family.weighted
                    else None
                )
                view.add_edge(at(ref.name, row - ref.lag), at(name, row), kind=kind, lag=ref.lag, parameter=key)
    return view


def _arrows(family: Family, is_first: bool) -> list[tuple[str, Ref]]:
    """A node's first rows follow its `initial`, which keeps only the same-row selectors."""
    arrows = [("function", ref) for edge in family.functions for ref in edge.parents]
    arrows += [("edge", ref) for ref in family.parents] + [("switch", ref) for ref in family.switches]
    if not is_first:
        return arrows
    if family.initial == "stationary":
        return [(kind, ref) for kind, ref in arrows if not ref.lag]
    if family.initial != "values":
        return []
    kind, selectors = ("edge", family.tabled) if family.node.discrete else ("switch", family.switches)
    return [(kind, ref) for ref in selectors if not ref.lag]
