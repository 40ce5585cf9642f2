"""A graph as networkx holds it."""

import networkx as nx

from gmengine.errors import Error, TooLargeError
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.nodes import Ref, is_whole
from gmengine.graph.structure import Family

MAX_UNROLLED = 2_000_000  # nodes and edges together


def to_networkx(graph: Graph, rows: int | None = None) -> nx.MultiDiGraph:
    """A graph as a networkx one, with an arrow for each edge and each switch.

    Parameters
    ----------
    graph : Graph
        The model. Its parameters need no values.
    rows : int, optional
        Unroll it over this many, so that it has no cycles. Nodes are then `(name, row)`, or `(name, None)` if they are
        per-sequence. A node's first rows have only the arrows that its `initial` keeps, and the shared past of
        "stationary" nodes is not shown.

    Returns
    -------
    networkx.MultiDiGraph
        A node has `kind`, `dim`, `observed`, `per_sequence`, `labels` and `columns`. An arrow has `kind` ("edge",
        "function" or "switch"), `lag`, and `parameter`: the key of its weight, or None.

    Raises
    ------
    gm.Error
        If `rows` is not valid, or the view would be too large.

    Examples
    --------
    >>> import networkx as nx
    >>> nx.is_d_separator(gm.to_networkx(gm.templates.hmm(1, 2), rows=3), {("y", 0)}, {("y", 2)}, {("s", 1)})
    True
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
