"""A finished graph, resolved into families and parameter slots. Everything past the DSL reads this."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import networkx as nx
import numpy as np

from gmengine.arrays import Array, Mask
from gmengine.errors import GraphError, listing
from gmengine.graph.nodes import Node, Ref
from gmengine.graph.params import Role
from gmengine.graph.priors import Prior

Values = Mapping[str, Array]

# How a node's first rows arise: it has none, they follow its `initial` parameters, they are taken as given
# (an autoregression), they have a flat prior, or the process has been running since long before them.
Opening = Literal["none", "values", "given", "diffuse", "stationary"]


def edge_key(parent: Ref, child: str) -> str:
    return f"{parent}->{child}"


def _unrepeated(mask: Mask) -> Mask:
    """A broadcast array without its repeats."""
    return mask[tuple(slice(None if stride else 1) for stride in mask.strides)]


@dataclass(frozen=True, eq=False)
class Slot:
    """One entry of `graph.params`."""

    key: str
    node: str
    role: Role
    axes: tuple[Ref, ...]  # the discrete variables on its leading axes
    shape: tuple[int, ...]
    form: str | None
    start: Array | None  # the fixed value or the start, in full shape
    free: Mask  # the entries that are learnt
    tie: str  # the key of the first slot that it is tied to, or its own
    reads_zero: bool
    prior: Prior | None
    by_row: str | None = None  # the input that gives it in each row; `start` then only holds its place

    @cached_property
    def learnt(self) -> bool:
        return bool(_unrepeated(self.free).any())

    @cached_property
    def wholly_learnt(self) -> bool:
        return bool(_unrepeated(self.free).all())

    def where_free(self, new: Array, old: Array) -> Array:
        return np.asarray(new) if self.wholly_learnt else np.where(self.free, new, old)

    @property
    def tail(self) -> tuple[int, ...]:
        return self.shape[len(self.axes) :]


@dataclass(frozen=True, eq=False)
class Family:
    """A node with its parents."""

    node: Node
    parents: tuple[Ref, ...]  # by edge, in the order declared
    weighted: tuple[Ref, ...]  # those with a weight: all but the discrete parents of a discrete node
    switches: tuple[Ref, ...]
    opening: Opening
    by_row: Mapping[str, str] = field(default_factory=dict)  # the keys that vary by row, and their inputs

    @property
    def name(self) -> str:
        return self.node.name

    @cached_property
    def reads(self) -> tuple[Ref, ...]:
        return tuple(dict.fromkeys(self.switches + self.parents))

    @cached_property
    def longest_lag(self) -> int:
        return max((ref.lag for ref in self.reads), default=0)

    def key(self, parameter: str) -> str:
        return f"{self.node.owner}.{parameter}"

    @cached_property
    def weight_keys(self) -> tuple[str, ...]:
        return tuple(edge_key(parent, self.node.owner) for parent in self.weighted)

    @cached_property
    def tabled(self) -> tuple[Ref, ...]:
        """The parents on the axes of a discrete node's table."""
        return tuple(ref for ref in self.parents if ref not in self.weighted)

    @cached_property
    def selectors(self) -> tuple[Ref, ...]:
        """The discrete variables that pick its parameters."""
        return tuple(dict.fromkeys(self.tabled + self.switches))

    @property
    def is_table(self) -> bool:
        return self.node.kind == "discrete" and not self.weighted

    @property
    def is_loglinear(self) -> bool:
        """Whether its weights act through exp."""
        return self.node.kind == "poisson" or (self.node.discrete and bool(self.weighted))


@dataclass(frozen=True, eq=False)
class Structure:
    nodes: dict[str, Node]  # in the order declared
    families: dict[str, Family]  # same-row parents come before their children
    slots: dict[str, Slot]
    declarations: Mapping[str, Any]
    source: "Structure | None" = None  # the one with nonlinear nodes that this stands in for
    too_many_components: bool = False  # in their mixtures, to sum over all at once
    before_pickers: "Structure | None" = None  # the one with parameters that vary by row that this stands in for
    row_keys: tuple[str, ...] = ()  # those parameters, which here hold the values of one data set

    @property
    def as_declared(self) -> "Structure":
        """Before any rewriting."""
        return self.before_pickers or self.source or self

    @cached_property
    def by_row(self) -> dict[str, str]:
        """The keys that still wait for data, and the inputs that will give them."""
        return {key: source for family in self.families.values() for key, source in family.by_row.items()}

    def with_row_values(self, values: Values) -> Values:
        """Values that came from other rows, with these rows' own where they vary."""
        if not self.row_keys:
            return values
        own = self.known_values()
        return {**values, **{key: own[key] for key in self.row_keys}}

    @cached_property
    def visible(self) -> dict[str, Node]:
        """The nodes that the user declared."""
        return {name: node for name, node in self.nodes.items() if not node.internal}

    @cached_property
    def nonlinear(self) -> tuple[str, ...]:
        return tuple(name for name, node in self.nodes.items() if node.kind == "nonlinear")

    @cached_property
    def digraph(self) -> nx.DiGraph:
        """Who reads whom, at any lag."""
        digraph = nx.DiGraph()
        digraph.add_nodes_from(self.families)
        digraph.add_edges_from((ref.name, name) for name, family in self.families.items() for ref in family.reads)
        return digraph

    @cached_property
    def longest_lag(self) -> int:
        return max(family.longest_lag for family in self.families.values())

    @cached_property
    def remembered(self) -> tuple[str, ...]:
        """The nodes whose values matter to later rows."""
        lagged = {ref.name for family in self.families.values() for ref in family.reads if ref.lag}
        return self.ordered(lagged | {name for name, node in self.nodes.items() if node.per_sequence})

    @property
    def memory(self) -> int:
        """How many rows of them."""
        return max(self.longest_lag, 1)

    @cached_property
    def temporal(self) -> bool:
        """Whether rows depend on one another."""
        return self.longest_lag > 0 or any(node.per_sequence for node in self.nodes.values())

    @cached_property
    def ties(self) -> dict[str, list[Slot]]:
        """The learnt slots, grouped under the key of the first of those that are tied."""
        ties: dict[str, list[Slot]] = {}
        for slot in self.slots.values():
            if slot.learnt:
                ties.setdefault(slot.tie, []).append(slot)
        return ties

    @cached_property
    def stationary_groups(self) -> list[tuple[str, ...]]:
        """Sets of nodes whose long-run distribution is needed jointly: those that stationary nodes read before the
        first row, and their ancestors."""
        stationary = [family for family in self.families.values() if family.opening == "stationary"]
        read_early = [ref.name for family in stationary for ref in family.reads if ref.lag]
        involved = self.digraph.subgraph(self.with_ancestors(read_early))
        return sorted(self.ordered(group) for group in nx.weakly_connected_components(involved))

    def with_ancestors(self, names: Iterable[str]) -> set[str]:
        found = set(names)
        pending = list(found)
        while pending:
            fresh = {ref.name for ref in self.families[pending.pop()].reads} - found
            found |= fresh
            pending.extend(fresh)
        return found

    @cached_property
    def rank(self) -> dict[str, int]:
        return {name: rank for rank, name in enumerate(self.families)}

    def ordered(self, names: Iterable[str]) -> tuple[str, ...]:
        return tuple(sorted(set(names), key=self.rank.__getitem__))

    def sorted_refs(self, refs: Iterable[Ref]) -> tuple[Ref, ...]:
        return tuple(sorted(set(refs), key=lambda ref: (self.rank[ref.name], ref.lag)))

    def sizes(self, refs: Iterable[Ref]) -> tuple[int, ...]:
        return tuple(self.nodes[ref.name].dim for ref in refs)

    def configurations(self, refs: Iterable[Ref]) -> int:
        return math.prod(self.sizes(refs))

    @cached_property
    def continuous_size(self) -> int:
        return sum(node.dim for node in self.nodes.values() if not node.discrete)

    def discrete_reads(self, family: Family) -> tuple[Ref, ...]:
        return tuple(ref for ref in family.reads if self.nodes[ref.name].discrete)

    def has_continuous_parent(self, family: Family) -> bool:
        return len(self.discrete_reads(family)) < len(family.reads)

    def spread(self, table: Array, axes: Sequence[Ref], onto: Sequence[Ref]) -> Array:
        """A view of `table`, whose leading axes are `axes`, with the leading axes `onto` instead."""
        tail = table.shape[len(axes) :]
        if tuple(axes) == tuple(onto):
            return table
        order = sorted(range(len(axes)), key=lambda axis: onto.index(axes[axis]))
        lead = [size if ref in axes else 1 for ref, size in zip(onto, self.sizes(onto), strict=True)]
        moved = table.transpose(*order, *range(len(axes), table.ndim)).reshape((*lead, *tail))
        return np.broadcast_to(moved, (*self.sizes(onto), *tail))

    def stacked(self, values: Values, key: str, onto: Sequence[Ref]) -> Array:
        """A parameter with one leading axis: the configurations of `onto`."""
        slot = self.slots[key]
        if slot.by_row:
            raise GraphError(
                f"{key!r} varies by row, which this function does not support. Give it one value, or use gm.fit, "
                "gm.infer, gm.forecast, gm.sample or gm.Filter."
            )
        return self.spread(values[key], slot.axes, onto).reshape(-1, *slot.tail)

    def is_unconstrained(self, key: str) -> bool:
        """Whether a parameter is learnt in every entry, with no tie and no prior."""
        slot = self.slots[key]
        return slot.wholly_learnt and len(self.ties[slot.tie]) == 1 and not slot.prior

    def with_ties(self, values: Values, new: Values) -> dict[str, Array]:
        """`values`, with each new one set wherever it is tied."""
        return {**values, **{slot.key: value for tie, value in new.items() for slot in self.ties[tie]}}

    def log_prior(self, values: Values) -> float:
        firsts = (slots[0] for slots in self.ties.values())
        return sum(slot.prior.log_density(values[slot.key], slot.free) for slot in firsts if slot.prior)

    def known_values(self) -> dict[str, Array]:
        return {
            key: np.zeros(slot.shape) if slot.start is None else slot.start
            for key, slot in self.slots.items()
            if slot.start is not None or slot.reads_zero
        }

    def values(self) -> dict[str, Array]:
        """Every parameter's value, or an error that names those that have none."""
        values = self.known_values()
        unset = [key for key in self.slots if key not in values]
        if unset:
            raise GraphError(
                f"No value yet for {listing(unset)}. Fit the graph first (gm.fit(graph, data).graph), "
                "or give values in its declaration or with graph.with_params."
            )
        return values
