"""The DSL."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gmengine.arrays import Array
from gmengine.display import render
from gmengine.distributions import Distribution
from gmengine.distributions.named import as_distribution
from gmengine.errors import GraphError, TooLargeError, suggestion
from gmengine.graph.declared import Declared, declare, declare_covariance, require_entries
from gmengine.graph.durations import Durations
from gmengine.graph.functions import FunctionEdge, declare_keywords
from gmengine.graph.links import Nonlinearity, checked_links
from gmengine.graph.nodes import (
    MAX_NODES,
    Kind,
    Node,
    Ref,
    checked_angles,
    checked_columns,
    checked_labels,
    checked_size,
)
from gmengine.graph.params import Params
from gmengine.graph.resolve import Declaration, Switch, resolve
from gmengine.graph.revalue import require_as_derived, revalued_declarations
from gmengine.graph.structure import LINK, Structure, Values
from gmengine.parameters.constraints import REAL, SIMPLEX
from gmengine.parameters.param import Param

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
        per_sequence: bool = False,
        angles: Iterable[int] | None = None,
        columns: Columns = None,
    ) -> Node:
        """A node `bias + Σ weight @ parent + N(0, noise)`. With `per_sequence` it is drawn once for each sequence: a
        random effect. `angles` lists the entries of an observed node that wrap around, in radians."""
        node = self._new_node(name, "gaussian", dim, columns, observed=bool(observed), per_sequence=bool(per_sequence))
        node = replace(node, angles=checked_angles(node, angles))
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
        params = {f"{name}.table": declare(f"{name}.table", SIMPLEX, (node.dim,), table)}
        if not isinstance(initial, str):
            params[f"{name}.initial"] = declare(f"{name}.initial", SIMPLEX, (node.dim,), initial)
        return self._add(node, params, initial, ("stationary",))

    def poisson(
        self, name: str, dim: int = 1, *, rate: Any = None, initial: Any = None, columns: Columns = None
    ) -> Node:
        """Observed counts with mean `rate * exp(Σ weight @ parent)`."""
        node = self._new_node(name, "poisson", dim, columns, observed=True, distribution=as_distribution("poisson"))
        first = initial if initial is None or isinstance(initial, str) else {"rate": initial}
        return self._add(node, _distribution_params(node, {"rate": rate}, first), first, ("stationary",))

    def observed(
        self,
        name: str,
        distribution: str | Distribution,
        dim: int = 1,
        *,
        columns: Columns = None,
        initial: Mapping[str, Any] | str | None = None,
        **parameters: Any,
    ) -> Node:
        """An observed node whose entries are independent draws from a distribution, given its parents.

        Each of the distribution's `parameters` is left out, or is a number, a `Param` or an input. Under lags,
        `initial` is a dict of them for the first rows.
        """
        law = as_distribution(distribution)
        labels = None if law.labels is None else checked_labels(name, law.labels)
        node = self._new_node(name, "observed", dim, columns, observed=True, labels=labels, distribution=law)
        return self._add(node, _distribution_params(node, parameters, initial), initial, ("stationary",))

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

    def edge(
        self,
        parent: Node | Ref | str | Sequence[Node | Ref | str],
        child: Node | str,
        weight: Any = None,
        *,
        to: str | None = None,
        function: Callable[..., Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        """Add `weight @ parent` to the child's mean or log odds, or to the link of its parameter `to` (by default the
        first). Between discrete nodes, add an axis to the child's table.

        With a `function`, add `function(parent, **parameters)` instead. It maps `(points, parent.dim)` to
        `(points, child.dim)`, and a list of parents gives it one argument each.
        """
        if function is not None or parameters is not None:
            if weight is not None:
                raise GraphError("An edge has a weight or a function, not both. Pass the weight in `parameters`.")
            return self._function_edge(parent, child, to, function, {} if parameters is None else parameters)
        if not isinstance(parent, Node | Ref | str) and isinstance(parent, Sequence):
            raise GraphError("Only an edge with a `function` takes a list of parents. Give each parent its own edge.")
        source, declaration = self._link(parent, child)
        node, source_node = declaration.node, self[source.name]
        key = node.edge_keys(source)[node.link_number(to)]
        if source in declaration.parents and (key in declaration.params or not node.distribution):
            raise GraphError(f"The edge {key!r} is declared twice. Remove one.")
        if key in declaration.params:
            raise GraphError(f"Two edges would share the key {key!r}. Rename the node {source.name!r}.")
        params = dict(declaration.params)
        if not (node.discrete and source_node.discrete):
            require_entries(key, node.name, (node.dim, source_node.dim))
            params[key] = declare(key, REAL, (node.dim, source_node.dim), weight)
        elif weight is not None:
            raise GraphError(
                f"The edge {key!r} joins discrete nodes, so it has no weight. Use `table` of {node.name!r}."
            )
        self._store(replace(declaration, parents=tuple(dict.fromkeys((*declaration.parents, source))), params=params))

    def switch(self, selector: Node | Ref | str, child: Node | str, only: Sequence[str] | None = None) -> None:
        """Let a discrete node choose among sets of the child's parameters: all of them, or `only` those named."""
        source, declaration = self._link(selector, child)
        where = f"The switch from {str(source)!r} to {declaration.node.name!r}"
        if not self[source.name].discrete:
            raise GraphError(f"{where} needs a discrete selector. Use graph.edge for a continuous parent.")
        if any(switch.selector == source for switch in declaration.switches):
            raise GraphError(f"{where} is declared twice. Name all its parameters in one `only`.")
        is_several = isinstance(only, Iterable) and not isinstance(only, str)
        parts: Any = None if only is None else tuple(only) if is_several else (only,)
        if parts == ():
            raise GraphError(f"{where} has an empty `only`. Name a parameter, or leave `only` out to switch them all.")
        self._store(replace(declaration, switches=(*declaration.switches, Switch(source, parts))))

    def durations(self, node: Node | str, distribution: str | Distribution, *, longest: int, **parameters: Any) -> None:
        """Make a discrete chain semi-Markov. A visit to a state lasts 1 + a draw from a distribution of counts,
        renormalised over 1 to `longest` rows. The chain's table then says where a visit leads, and has a zero diagonal.
        """
        declaration, law = self._declarations[self._ref(node).name], as_distribution(distribution)
        if declaration.durations:
            raise GraphError(f"The durations of {declaration.node.name!r} are declared twice. Remove one.")
        if unknown := [name for name in parameters if name not in law.parameters]:
            raise GraphError(f"{law.name} has no parameter {unknown[0]!r}. {suggestion(unknown[0], law.parameters)}")
        durations, params = Durations(declaration.node, law, longest), dict(declaration.params)
        for key, name, constraint in zip(durations.keys, law.parameters, law.constraints, strict=True):
            params[key] = declare(key, constraint, (1, *law.shape_of(name)), parameters.get(name))
        self._store(replace(declaration, params=params, durations=durations))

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
        """Copies of the parameters that have a value, with all their leading axes. Those that vary by row are data.

        A distribution's parameter with continuous parents is held as its link, under a key like "y.rate.link".
        """
        return Params(structure_of(self))

    def with_params(self, values: Mapping[str, Any]) -> "Graph":
        """A copy with these values, by key or by a Param's name. What was learnt now starts there."""
        if not isinstance(values, Mapping):
            raise GraphError(f"with_params takes a dict from the keys of graph.params to values, not {values!r}.")
        structure = structure_of(self)
        copy = from_declarations(revalued_declarations(structure, values))
        require_as_derived(structure_of(copy), values)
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

    def _function_edge(self, parent: Any, child: Node | str, to: str | None, function: Any, parameters: Any) -> None:
        parents = parent if isinstance(parent, list | tuple) and not isinstance(parent, Ref) and parent else [parent]
        sources = tuple(self._link(each, child)[0] for each in parents)
        declaration = self._declarations[self._ref(child).name]
        node, link = declaration.node, declaration.node.link_number(to)
        key = ",".join([*map(str, sources[:-1]), node.edge_keys(sources[-1])[link]])
        if not callable(function):
            raise GraphError(f"The `function` of the edge {key!r} must be callable, not {function!r:.80}.")
        if node.per_sequence or any(self[source.name].discrete for source in sources):
            raise GraphError(
                f"The function on the edge {key!r} needs continuous parents or inputs, and a child that is drawn in "
                "every row. A discrete node acts by a plain edge or a switch."
            )
        params = {f"{key}.{word}": declared for word, declared in declare_keywords(key, parameters).items()}
        if any(edge.key == key for edge in declaration.functions) or params.keys() & declaration.params.keys():
            raise GraphError(f"The edge {key!r} is declared twice. Add the two functions up in one.")
        edge = FunctionEdge(key, function, sources, node.name, node.dim, link, tuple(parameters))
        self._store(replace(declaration, params=declaration.params | params, functions=(*declaration.functions, edge)))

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
        if node.per_sequence and node.discrete and not source_node.discrete:
            raise GraphError(
                f"The per-sequence node {node.name!r} is discrete, so it cannot depend on the continuous "
                f"{source.name!r}. Turn the edge round, as in graph.switch({node.name!r}, {source.name!r})."
            )
        if not source.lag:
            self._read_within_a_row.add(source.name)
        if (
            not source.lag
            and node.name in self._read_within_a_row
            and (path := self._same_row_path(node.name, source.name))
        ):
            raise GraphError(
                f"This makes a cycle within one row: {' -> '.join(map(repr, [*path, node.name]))}. "
                "Lag one of the edges, as in node.lag(1)."
            )
        return source, self._declarations[node.name]

    @cached_property
    def _read_within_a_row(self) -> set[str]:
        """At least those nodes. An edge into any other cannot close a cycle, and needs no search."""
        return {ref.name for each in self._declarations.values() for ref in each.reads if not ref.lag}

    def _same_row_path(self, start: str, end: str) -> list[str]:
        toward_end: dict[str, str | None] = {end: None}
        pending = [end]
        while pending and start not in toward_end:
            declaration = self._declarations[pending.pop()]
            for ref in declaration.reads:
                if ref.lag == 0 and ref.name not in toward_end:
                    toward_end[ref.name] = declaration.node.name
                    pending.append(ref.name)
        path = [start] if start in toward_end else []
        while path and (following := toward_end[path[-1]]):
            path.append(following)
        return path


def structure_of(graph: Graph) -> Structure:
    """The graph, checked and resolved."""
    if not isinstance(graph, Graph):
        held = getattr(graph, "graph", None)
        hint = " Pass its `.graph`." if isinstance(held, Graph) else (" Pass its `.graph()`." if callable(held) else "")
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


def with_values(graph: Graph, values: Values) -> Graph:
    """A copy whose learnt parameters have these values, which are on the scales that the engine reads."""
    parameters = structure_of(graph).parameters.items()
    keys = {tie: tie if p.constraint is p.constraint.unlinked else tie + LINK for tie, p in parameters}
    return graph.with_params({key: values[tie] for tie, key in keys.items()})


def with_columns(graph: Graph, columns: Mapping[str, tuple[Hashable, ...]]) -> Graph:
    """A copy whose nodes remember these columns."""
    copy = graph.copy()
    for name, names in columns.items():
        copy._store(replace(copy._declarations[name], node=replace(copy[name], columns=names)))
    return copy


def with_links(graph: Graph, links: Mapping[str, tuple[Nonlinearity, ...]]) -> Graph:
    """A copy whose nonlinear nodes have these functions."""
    copy = graph.copy()
    for name, functions in links.items():
        copy._store(replace(copy._declarations[name], node=replace(copy[name], links=functions)))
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
        f"{name}.bias": replace(declare(f"{name}.bias", REAL, (node.dim,), bias), reads_zero=bias is None),
        f"{name}.noise": declare_covariance(f"{name}.noise", node.dim, noise),
    }
    if isinstance(initial, str):
        return params
    ambiguous = isinstance(initial, list) and node.dim == 2 and all(np.isscalar(part) for part in initial)
    if ambiguous or (initial is not None and not (isinstance(initial, tuple | list) and len(initial) == 2)):
        raise GraphError(f"Node {name!r}: `initial` must be a tuple (mean, cov), 'stationary' or 'diffuse'.")
    mean, cov = (None, 1.0) if initial is None else initial
    params[f"{name}.initial_mean"] = declare(f"{name}.initial_mean", REAL, (node.dim,), mean)
    params[f"{name}.initial_cov"] = declare_covariance(f"{name}.initial_cov", node.dim, cov)
    return params


def _distribution_params(node: Node, given: Mapping[str, Any], initial: Any) -> dict[str, Declared]:
    assert node.distribution is not None
    if not (initial is None or isinstance(initial, str | Mapping)):
        raise GraphError(f"Node {node.name!r}: `initial` must be a dict of its parameters, or 'stationary'.")
    params: dict[str, Declared] = {}
    names = list(node.intercepts)
    for values, parts in [(given, names), (initial or {}, list(node.intercepts.values()))]:
        if isinstance(values, str):
            continue
        if unknown := [name for name in values if name not in names]:
            raise GraphError(
                f"{node.distribution.name} has no parameter {unknown[0]!r}. {suggestion(unknown[0], names)}"
            )
        for name, part, constraint in zip(names, parts, node.distribution.constraints, strict=True):
            key, tail = f"{node.name}.{part}", (node.dim, *node.distribution.shape_of(name))
            if key in params and name in values:
                raise GraphError(f"{key!r} holds in the first rows too. Leave it out of `initial`.")
            params[key] = params.get(key) or declare(key, constraint, tail, values.get(name))
    return params
