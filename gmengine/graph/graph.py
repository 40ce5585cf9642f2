"""The DSL."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from gmengine.arrays import Array
from gmengine.display import render
from gmengine.errors import GraphError, TooLargeError, suggestion
from gmengine.graph.links import Link, checked_links
from gmengine.graph.nodes import MAX_NODES, Kind, Node, Ref, checked_columns, checked_labels, checked_size
from gmengine.graph.params import Declared, Diagonals, Param, checked_value, declare, declare_covariance, numbers
from gmengine.graph.resolve import Declaration, Switch, require_entries, resolve
from gmengine.graph.structure import Slot, Structure, edge_key

Columns = Hashable | Iterable[Hashable] | None


class Graph:
    """One row of data. Without lagged edges the rows are independent cases; with them, time steps."""

    def __init__(self) -> None:
        self._declarations: dict[str, Declaration] = {}
        self._structure: Structure | None = None

    def gaussian(
        self,
        name: str,
        dim: int = 1,
        *,
        bias: Any = None,
        noise: Any = "full",
        initial: Any = None,
        observed: bool = False,
        columns: Columns = None,
    ) -> Node:
        """A node `bias + Σ weight @ parent + N(0, noise)`."""
        node = self._new_node(name, "gaussian", dim, columns, observed=bool(observed))
        return self._add(node, _normal_params(node, bias, noise, initial), initial, ("stationary", "diffuse"))

    def discrete(
        self,
        name: str,
        states: int | Iterable[Hashable],
        *,
        table: Any = None,
        initial: Any = None,
        observed: bool = False,
        per_sequence: bool = False,
        columns: Columns = None,
    ) -> Node:
        """A winner-take-all node: one of `states`, a count or a list of labels."""
        labels = checked_labels(name, states)
        size = states if labels is None else len(labels)
        flags = {"observed": bool(observed), "per_sequence": bool(per_sequence)}
        node = self._new_node(name, "discrete", size, columns, labels=labels, **flags)
        params = {f"{name}.table": declare(f"{name}.table", "probabilities", (node.dim,), table)}
        if not isinstance(initial, str):
            params[f"{name}.initial"] = declare(f"{name}.initial", "probabilities", (node.dim,), initial)
        return self._add(node, params, initial, ("stationary",))

    def poisson(
        self, name: str, dim: int = 1, *, rate: Any = None, initial: Any = None, columns: Columns = None
    ) -> Node:
        """Observed counts with mean `rate * exp(Σ weight @ parent)`."""
        node = self._new_node(name, "poisson", dim, columns, observed=True)
        params = {f"{name}.rate": declare(f"{name}.rate", "rate", (node.dim,), rate)}
        if not isinstance(initial, str):
            params[f"{name}.initial"] = declare(f"{name}.initial", "rate", (node.dim,), initial)
        return self._add(node, params, initial, ("stationary",))

    def input(self, name: str, dim: int = 1, *, columns: Columns = None) -> Node:
        """Values that are always given and never modelled: controls, covariates."""
        return self._add(self._new_node(name, "input", dim, columns), {}, None, ())

    def nonlinear(
        self,
        name: str,
        dim: int = 1,
        g: Any = None,
        *,
        density: Any = None,
        bias: Any = 0,
        noise: Any = 1,
        initial: Any = None,
    ) -> Node:
        """A node `g(bias + Σ weight @ parent + N(0, noise))`, entry by entry. Give `g`, or the `density` that it is to
        make of N(0, 1); either may be a list with one for each entry. `initial` is for the argument of g."""
        node = self._new_node(name, "nonlinear", dim, None)
        node = replace(node, links=checked_links(name, node.dim, g, density))
        return self._add(node, _normal_params(node, bias, noise, initial), initial, ())

    def edge(self, parent: Node | Ref | str, child: Node | str, weight: Any = None) -> None:
        """Add `weight @ parent` to the child's mean, log rate or log odds; between discrete nodes, a table axis."""
        source, declaration = self._link(parent, child)
        node, source_node, key = declaration.node, self[source.name], edge_key(source, declaration.node.name)
        if source in declaration.parents:
            raise GraphError(f"The edge {key!r} is declared twice. Remove one.")
        if key in declaration.params:
            raise GraphError(f"Two edges would share the key {key!r}. Rename the node {source.name!r}.")
        params = dict(declaration.params)
        if not (node.discrete and source_node.discrete):
            require_entries(key, node.name, (node.dim, source_node.dim))
            params[key] = declare(key, "linear", (node.dim, source_node.dim), weight)
        elif weight is not None:
            raise GraphError(
                f"The edge {key!r} joins discrete nodes, so it has no weight. Use `table` of {node.name!r}."
            )
        self._store(replace(declaration, parents=(*declaration.parents, source), params=params))

    def switch(self, selector: Node | Ref | str, child: Node | str, only: Sequence[str] | None = None) -> None:
        """Let a discrete node choose among sets of the child's parameters: all of them, or `only` those named."""
        source, declaration = self._link(selector, child)
        where = f"The switch from {str(source)!r} to {declaration.node.name!r}"
        if not self[source.name].discrete:
            raise GraphError(f"{where} needs a discrete selector. Use graph.edge for a continuous parent.")
        if any(switch.selector == source for switch in declaration.switches):
            raise GraphError(f"{where} is declared twice. Name all its parameters in one `only`.")
        parts = (
            None
            if only is None
            else tuple(only)
            if isinstance(only, Iterable) and not isinstance(only, str)
            else (only,)
        )
        if parts == ():
            raise GraphError(f"{where} has an empty `only`. Name a parameter, or leave `only` out to switch them all.")
        self._store(replace(declaration, switches=(*declaration.switches, Switch(source, parts))))

    def __getitem__(self, name: str) -> Node:
        if name not in self:
            raise GraphError(f"The graph has no node {name!r}. {suggestion(name, self._declarations)}")
        return self._declarations[name].node

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._declarations

    def __iter__(self) -> Iterator[str]:
        return iter(self._declarations)

    def __repr__(self) -> str:
        return f"<Graph of {', '.join(f'{n.kind} {n.name} ({n.dim})' for n in self.nodes.values()) or 'no nodes'}>"

    def _repr_svg_(self) -> Any:
        return render("graph", self)

    def __getstate__(self) -> dict[str, Any]:
        return {"_declarations": dict(self._declarations), "_structure": None}

    @property
    def nodes(self) -> dict[str, Node]:
        """The nodes by name, in the order declared."""
        return {name: declaration.node for name, declaration in self._declarations.items()}

    @property
    def params(self) -> dict[str, Array]:
        """Copies of the parameters that have a value, with all their leading axes. Those that vary by row are data."""
        structure = structure_of(self)
        known = structure.known_values().items()
        return _Params({key: np.array(value) for key, value in known if key not in structure.by_row}, structure)

    def with_params(self, values: Mapping[str, Any]) -> "Graph":
        """A copy with these values. What was learnt stays learnt, and now starts there."""
        if not isinstance(values, Mapping):
            raise GraphError(f"with_params takes a dict from the keys of graph.params to values, not {values!r}.")
        structure, copy = structure_of(self), self.copy()
        tied: dict[str, Slot] = {}
        for key, given in values.items():
            if key not in structure.slots:
                raise GraphError(f"The graph has no parameter {key!r}. {suggestion(key, structure.slots)}")
            slot = structure.slots[key]
            new = _revalued(slot, self._declarations[slot.node].params[key], given, structure.nodes[slot.node].dim)
            first = tied.setdefault(slot.tie, slot)
            earlier = copy._declarations[first.node].params[first.key].value
            if first is not slot and not _same(earlier, new.value):
                raise GraphError(f"{first.key!r} and {key!r} are tied, so they cannot take different values.")
            for other in structure.slots.values() if new.tie else [slot]:
                if other.tie == slot.tie:
                    declaration = copy._declarations[other.node]
                    copy._store(replace(declaration, params={**declaration.params, other.key: new}))
        structure_of(copy)
        return copy

    def copy(self) -> "Graph":
        """A graph that can be extended without changing this one."""
        return from_declarations(self._declarations)

    def _new_node(self, name: str, kind: Kind, size: Any, columns: Columns, **details: Any) -> Node:
        if not isinstance(name, str) or not name:
            raise GraphError(f"A node's name must be a string that is not empty, not {name!r}.")
        if name in self:
            raise GraphError(f"The graph already has a node {name!r}. Give the duplicate another name.")
        if len(self._declarations) >= MAX_NODES:
            raise TooLargeError(
                f"Node {name!r} is past the limit of {MAX_NODES:,} nodes. Join like nodes into one with a larger dim, "
                "and describe a time series by one row with lagged edges."
            )
        node = Node(name, kind, checked_size(name, "states" if kind == "discrete" else "dim", size), **details)
        return replace(node, columns=checked_columns(name, columns, node.width))

    def _add(self, node: Node, params: dict[str, Declared], initial: Any, words: tuple[str, ...]) -> Node:
        if isinstance(initial, str) and initial not in words:
            raise GraphError(
                f"Node {node.name!r}: `initial` of a {node.kind} node cannot be {initial!r}. "
                f"Give {' or '.join(['values', *map(repr, words)])}."
            )
        word = "omitted" if initial is None else initial if isinstance(initial, str) else "values"
        self._store(Declaration(node, params, word))
        return node

    def _store(self, declaration: Declaration) -> None:
        self._declarations[declaration.node.name] = declaration
        self._structure = None

    def _ref(self, given: Node | Ref | str) -> Ref:
        if not isinstance(given, Node | Ref | str):
            raise GraphError(f"Expected a node, node.lag(k) or a node's name, not {given!r}.")
        node = self[given if isinstance(given, str) else given.name]
        if isinstance(given, Node) and replace(given, columns=node.columns, links=node.links) != node:
            raise GraphError(f"The node {given.name!r} belongs to another graph. Use graph[{given.name!r}].")
        return node.lag(given.lag if isinstance(given, Ref) else 0)

    def _link(self, parent: Node | Ref | str, child: Node | str) -> tuple[Ref, Declaration]:
        """The checks that edges and switches share."""
        source, target = self._ref(parent), self._ref(child)
        node, source_node = self[target.name], self[source.name]
        if target.lag:
            raise GraphError(
                f"The child {str(target)!r} is lagged. Lag the parent instead: edge(parent.lag(k), child)."
            )
        if node.kind == "input":
            raise GraphError(f"The input {node.name!r} is never modelled, so it cannot have parents.")
        if source_node.per_sequence and source.lag:
            raise GraphError(f"Node {source.name!r} is the same in every row of a sequence. Use it without a lag.")
        if node.per_sequence and not source_node.per_sequence:
            raise GraphError(
                f"The per-sequence node {node.name!r} cannot depend on {source.name!r}, which varies by row."
            )
        if source.lag == 0 and (path := self._same_row_path(node.name, source.name)):
            raise GraphError(
                f"This makes a cycle within one row: {' -> '.join(map(repr, [*path, node.name]))}. "
                "Lag one of the edges, as in node.lag(1)."
            )
        return source, self._declarations[node.name]

    def _same_row_path(self, start: str, end: str) -> list[str]:
        toward_end: dict[str, str | None] = {end: None}
        pending = [end]
        while pending and start not in toward_end:
            declaration = self._declarations[pending.pop()]
            for ref in (*declaration.parents, *(switch.selector for switch in declaration.switches)):
                if ref.lag == 0 and ref.name not in toward_end:
                    toward_end[ref.name] = declaration.node.name
                    pending.append(ref.name)
        path = [start] if start in toward_end else []
        while path and (following := toward_end[path[-1]]):
            path.append(following)
        return path


class _Params(dict[str, Array]):
    """A dict that says why a key is absent."""

    def __init__(self, values: dict[str, Array], structure: Structure) -> None:
        super().__init__(values)
        self._keys, self._by_row = list(structure.slots), structure.by_row

    def __missing__(self, key: str) -> NoReturn:
        if key in self._by_row:
            raise KeyError(f"{key!r} varies by row: its values are the data of the input {self._by_row[key]!r}.")
        if key in self._keys:
            raise KeyError(f"{key!r} has no value until the graph is fitted.")
        raise KeyError(f"The graph has no parameter {key!r}. {suggestion(key, self._keys)}")


def structure_of(graph: Graph) -> Structure:
    """The graph, checked and resolved."""
    if not isinstance(graph, Graph):
        held = getattr(graph, "graph", None)
        hint = " Pass its `.graph`." if isinstance(held, Graph) else " Pass its `.graph()`." * callable(held)
        raise GraphError(f"Expected a gm.Graph, not {type(graph).__name__}.{hint}")
    if graph._structure is None:
        graph._structure = resolve(graph._declarations)
    return graph._structure


def declarations_of(graph: Graph) -> dict[str, Declaration]:
    return dict(graph._declarations)


def from_declarations(declarations: Mapping[str, Declaration]) -> Graph:
    graph = Graph()
    graph._declarations = dict(declarations)
    return graph


def with_columns(graph: Graph, columns: Mapping[str, tuple[Hashable, ...]]) -> Graph:
    """A copy whose nodes remember these columns."""
    copy = graph.copy()
    for name, names in columns.items():
        copy._store(replace(copy._declarations[name], node=replace(copy[name], columns=names)))
    return copy


def with_links(graph: Graph, links: Mapping[str, tuple[Link, ...]]) -> Graph:
    """A copy whose nonlinear nodes have these functions."""
    copy = graph.copy()
    for name, own in links.items():
        copy._store(replace(copy._declarations[name], node=replace(copy[name], links=own)))
    return copy


def _normal_params(node: Node, bias: Any, noise: Any, initial: Any) -> dict[str, Declared]:
    name = node.name
    for part, given in (
        ("noise", noise),
        ("initial_cov", initial[-1] if isinstance(initial, tuple) and initial else 0),
    ):
        if isinstance(given, Param) and given.form == "full":  # a number as its start would be spread at once
            require_entries(f"{name}.{part}", name, (node.dim, node.dim))
    params = {
        f"{name}.bias": replace(declare(f"{name}.bias", "linear", (node.dim,), bias), reads_zero=bias is None),
        f"{name}.noise": declare_covariance(f"{name}.noise", node.dim, noise),
    }
    if isinstance(initial, str):
        return params
    ambiguous = isinstance(initial, list) and node.dim == 2 and all(np.isscalar(part) for part in initial)
    if ambiguous or (initial is not None and not (isinstance(initial, tuple | list) and len(initial) == 2)):
        raise GraphError(f"Node {name!r}: `initial` must be a tuple (mean, cov), 'stationary' or 'diffuse'.")
    mean, cov = (None, 1.0) if initial is None else initial
    params[f"{name}.initial_mean"] = declare(f"{name}.initial_mean", "linear", (node.dim,), mean)
    params[f"{name}.initial_cov"] = declare_covariance(f"{name}.initial_cov", node.dim, cov)
    return params


def _revalued(slot: Slot, old: Declared, given: Any, dim: int) -> Declared:
    if given is None or isinstance(given, Param):
        raise GraphError(f"with_params takes values, not {given!r}, for {slot.key!r}.")
    if slot.by_row or isinstance(given, Node):
        raise GraphError(f"with_params cannot set or unset how {slot.key!r} varies by row. Declare the graph again.")
    if slot.role == "covariance":
        value = numbers(slot.key, given.values if isinstance(given, Diagonals) else given)
        if value.ndim == len(slot.shape) and (old.form == "diag" or not isinstance(given, Diagonals)):
            given = value
        elif old.learnt:  # written as in a declaration
            given = declare_covariance(slot.key, dim, Param(given, form=old.form)).value
        else:
            return declare_covariance(slot.key, dim, given)
    return replace(old, value=checked_value(slot.key, old.role, old.tail, given), reads_zero=False)


def _same(first: Any, second: Any) -> bool:
    try:
        return bool(np.all(first == second))
    except ValueError:
        return False
