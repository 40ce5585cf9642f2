"""A finished graph, resolved into families and parameter slots. Everything past the DSL reads this."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal

import networkx as nx
import numpy as np

from gmengine.arrays import Array, Mask
from gmengine.errors import GraphError, listing
from gmengine.graph.derived import Derived
from gmengine.graph.functions import FunctionEdge
from gmengine.graph.nodes import Node, Ref
from gmengine.parameters.constraints import Constraint
from gmengine.parameters.parameter import Parameter

Values = Mapping[str, Array]  # by a slot's key
LINK = ".link"

# How a node's first rows arise: it has none, they follow its `initial` parameters, they are taken as given
# (an autoregression), they have a flat prior, or the process has been running since long before them.
InitialCondition = Literal["none", "values", "given", "diffuse", "stationary"]


@dataclass(frozen=True, eq=False)
class Slot:
    """A value that the engine reads: one entry of `graph.params`. Slots that are tied have the same parameter."""

    key: str
    node: str
    axes: tuple[Ref, ...]  # the discrete variables on its leading axes
    parameter: Parameter
    reads_zero: bool = False  # an omitted bias
    by_row: str | None = None  # the input that gives it in each row; `start` then only holds its place
    derived: Derived | None = None  # the formula that gives it; it is then not learnt itself
    internal: bool = False  # read by the engine, and not shown to users

    @property
    def moves(self) -> bool:
        """Whether a fit may change it."""
        return self.learnt or bool(self.derived and self.derived.names)

    @property
    def inputs(self) -> tuple[str, ...]:
        """Those that it still waits for."""
        return () if not self.by_row else tuple(self.derived.formula.inputs) if self.derived else (self.by_row,)

    @property
    def tie(self) -> str:
        return self.parameter.key

    @property
    def constraint(self) -> Constraint:
        return self.parameter.constraint

    @property
    def form(self) -> str | None:
        return self.parameter.constraint.form

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parameter.shape

    @property
    def tail(self) -> tuple[int, ...]:
        return self.shape[len(self.axes) :]

    @property
    def start(self) -> Array | None:
        return self.parameter.start

    @property
    def free(self) -> Mask:
        return self.parameter.free

    @property
    def learnt(self) -> bool:
        return self.parameter.learnt

    @property
    def wholly_learnt(self) -> bool:
        return self.parameter.wholly_learnt


@dataclass(frozen=True, eq=False)
class Family:
    """A node with its parents."""

    node: Node
    parents: tuple[Ref, ...]  # by edge, in the order declared
    weights: tuple[
        Mapping[Ref, str], ...
    ]  # for each intercept, the parents that add to it and the keys of their weights
    switches: tuple[Ref, ...]
    initial: InitialCondition
    by_row: Mapping[str, str] = field(default_factory=dict)  # the keys that vary by row, and their inputs
    table_key: str | None = None  # of the table that the engine reads, where that is not the user's
    functions: tuple[FunctionEdge, ...] = ()
    indirect: tuple[Ref, ...] = ()  # what those read, once they are rewritten as nodes
    computes: FunctionEdge | None = None  # for such a node

    @property
    def name(self) -> str:
        return self.node.name

    @cached_property
    def reads(self) -> tuple[Ref, ...]:
        arguments = (ref for edge in self.functions for ref in edge.parents)
        return tuple(dict.fromkeys((*self.switches, *self.parents, *arguments)))

    @cached_property
    def function_keys(self) -> tuple[str, ...]:
        edges = (self.computes,) if self.computes else self.functions
        return tuple(key for edge in edges for key in edge.keys.values())

    @cached_property
    def longest_lag(self) -> int:
        return max((ref.lag for ref in self.reads + self.indirect), default=0)

    def key(self, parameter: str) -> str:
        return (parameter == "table" and self.table_key) or f"{self.node.owner}.{parameter}"

    @cached_property
    def weighted(self) -> tuple[Ref, ...]:
        """The parent behind each of `weight_keys`. The discrete parents of a discrete node have none."""
        return tuple(parent for weights in self.weights for parent in weights)

    @cached_property
    def weight_keys(self) -> tuple[str, ...]:
        return tuple(key for weights in self.weights for key in weights.values())

    @cached_property
    def intercept_keys(self) -> tuple[str, ...]:
        return tuple(map(self.key, self.node.intercepts))

    @cached_property
    def initial_keys(self) -> tuple[str, ...]:
        """What replaces each intercept in the first rows, where `initial` is "values"."""
        return tuple(map(self.key, self.node.intercepts.values()))

    def link_of(self, key: str) -> int:
        """The number of the intercept that a key is, or adds to, or replaces in the first rows."""
        keys = zip(self.weights, self.intercept_keys, self.initial_keys, strict=True)
        return next(link for link, (weights, *others) in enumerate(keys) if key in (*weights.values(), *others))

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
        return self.node.kind == "discrete" and not (self.weighted or self.functions)

    @property
    def is_generalised(self) -> bool:
        """Whether it is a generalised linear model of its parents: a softmax, or a node with a distribution."""
        return self.node.distribution is not None or (self.node.discrete and bool(self.weighted or self.functions))

    @property
    def is_log_linear(self) -> bool:
        """Whether its weights act only through exp, so that uncertain parents leave its expectations in closed form."""
        return self.node.distribution.log_linear if self.node.distribution else self.is_generalised


@dataclass(frozen=True, eq=False)
class Structure:
    nodes: dict[str, Node]  # in the order declared
    families: dict[str, Family]  # same-row parents come before their children
    slots: dict[str, Slot]
    declarations: Mapping[str, Any]
    variables: Mapping[str, Parameter] = field(default_factory=dict)  # the parameters of formulas, by name
    aliases: Mapping[str, str] = field(default_factory=dict)  # for a Param that is in no formula, a key that it gives
    source: "Structure | None" = None  # the one with nonlinear nodes or function edges that this stands in for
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
        known = self.known_values()
        return {**values, **{key: known[key] for key in self.row_keys}}

    @cached_property
    def visible(self) -> dict[str, Node]:
        """The nodes that the user declared."""
        return {name: node for name, node in self.nodes.items() if not node.internal}

    @cached_property
    def without_ages(self) -> "Structure":
        """For pictures: each chain that has durations as it was declared."""
        ages = {family.parents[-1].name for family in self.families.values() if family.table_key}
        families = {
            name: replace(family, parents=family.parents[:-1], table_key=None) if family.table_key else family
            for name, family in self.families.items()
            if name not in ages
        }
        return replace(
            self, nodes={name: self.nodes[name] for name in self.nodes if name not in ages}, families=families
        )

    @cached_property
    def nonlinear(self) -> tuple[str, ...]:
        return tuple(name for name, node in self.nodes.items() if node.kind == "nonlinear")

    @cached_property
    def functions(self) -> tuple[FunctionEdge, ...]:
        return tuple(edge for family in self.families.values() for edge in family.functions)

    @cached_property
    def function_keys(self) -> tuple[str, ...]:
        """Of the parameters of function edges that are made of something to be learnt."""
        return tuple(key for family in self.families.values() for key in family.function_keys if key in self.derived)

    @cached_property
    def anchored(self) -> frozenset[str]:
        """The nodes at either end of a function edge, which fixes their coordinates."""
        edges = (*self.functions, *(family.computes for family in self.families.values() if family.computes))
        return frozenset(name for edge in edges for name in (edge.child, *(ref.name for ref in edge.parents)))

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
        """The learnt slots, grouped under the key of their parameter."""
        ties: dict[str, list[Slot]] = {}
        for slot in self.slots.values():
            if slot.learnt:
                ties.setdefault(slot.tie, []).append(slot)
        return ties

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """Those that are learnt: the plain ones, and then those of formulas."""
        return {tie: slots[0].parameter for tie, slots in self.ties.items()} | self.learnt_variables

    @cached_property
    def learnt_variables(self) -> dict[str, Parameter]:
        return {name: variable for name, variable in self.variables.items() if variable.learnt}

    @cached_property
    def derived(self) -> dict[str, Derived]:
        """The formulas that have parameters, and wait for no data."""
        return {key: s.derived for key, s in self.slots.items() if s.derived and s.derived.names and not s.by_row}

    def uses(self, tie: str) -> list[Slot]:
        """The values that are made of a parameter."""
        return self.ties.get(tie) or [s for s in self.slots.values() if s.derived and tie in s.derived.names]

    @cached_property
    def stationary_groups(self) -> list[tuple[str, ...]]:
        """Sets of nodes whose long-run distribution is needed jointly: those that stationary nodes read before the
        first row, and their ancestors."""
        stationary = [family for family in self.families.values() if family.initial == "stationary"]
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
        return slot.wholly_learnt and len(self.ties[slot.tie]) == 1 and not slot.parameter.prior

    def keeps_cases(self, family: Family) -> bool:
        """Whether its M step needs every row, because no sums of them will do."""
        has_sums = bool(family.node.distribution and family.node.distribution.has_sufficient_statistics)
        return family.is_generalised and (self.has_continuous_parent(family) or not has_sums)

    # The next two are the only ways between parameters and values.

    def with_parameters(self, values: Values, new: Values) -> dict[str, Array]:
        """`values`, with the `new` parameters and all that is made of them."""
        values = {**values, **new, **{slot.key: value for tie, value in new.items() for slot in self.ties.get(tie, ())}}
        return values | {key: d.value(values) for key, d in self.derived.items() if not new.keys().isdisjoint(d.names)}

    def by_parameter(self, by_slot: Values, at: Values | None = None) -> dict[str, Array]:
        """A gradient by the values' links, or any sum over their uses, as one by the learnt parameters' links.

        It goes back through the formulas only if it is given the values that it was taken `at`.
        """
        sums = {
            tie: sum((by_slot[slot.key] for slot in self.ties.get(tie, ()) if slot.key in by_slot), np.zeros(p.shape))
            for tie, p in self.parameters.items()
        }
        for key in (key for key in self.derived if key in by_slot):
            for name, term in self.derived[key].pulled_back(at, by_slot[key]).items() if at else ():
                if at and name in sums:
                    variable = self.variables[name]
                    sums[name] += variable.constraint.by_link(np.where(variable.free, term, 0.0), at[name])
        return sums

    def with_variables(self, starts: Values) -> "Structure":
        """With other starts for the parameters of its formulas."""
        values = self.with_parameters(self.variable_starts(), starts)
        moved = self.redefined({key: {"start": values[key]} for key in self.derived if key in values})
        return replace(moved, variables={name: replace(v, start=values[name]) for name, v in self.variables.items()})

    def variable_starts(self) -> dict[str, Array]:
        return {name: np.asarray(variable.start) for name, variable in self.variables.items()}

    def redefined(self, changes: Mapping[str, Mapping[str, Any]]) -> "Structure":
        """With other starts, masks or forms. `changes` has the fields of `Parameter` to replace, by a slot's key."""
        new = {self.slots[key].tie: replace(self.slots[key].parameter, **fields) for key, fields in changes.items()}
        slots = {key: replace(slot, parameter=new[slot.tie]) for key, slot in self.slots.items() if slot.tie in new}
        return replace(self, slots=self.slots | slots)

    @cached_property
    def free_count(self) -> int:
        """Of the entries of its parameters, roughly: a full covariance counts half."""
        halves = (2 if parameter.constraint.form == "full" else 1 for parameter in self.parameters.values())
        return sum(math.ceil(p.free.sum() / half) for p, half in zip(self.parameters.values(), halves, strict=True))

    @cached_property
    def has_priors(self) -> bool:
        return any(parameter.prior for parameter in self.parameters.values())

    @cached_property
    def has_all_starts(self) -> bool:
        return all(parameter.start is not None and not parameter.is_guess for parameter in self.parameters.values())

    def log_prior(self, values: Values) -> float:
        return sum(parameter.log_prior(values[tie]) for tie, parameter in self.parameters.items() if parameter.prior)

    def tail_labels(self, slot: Slot) -> list[Sequence[Any]]:
        """The names along each of a value's last axes: states, columns or numbers."""
        family = self.families[slot.node]
        if slot.key in family.function_keys or (family.table_key and slot.axes == (Ref(slot.node),)):  # or of durations
            return [range(size) for size in slot.tail]
        nodes = [family.node] * len(slot.tail)
        if slot.key in family.weight_keys:
            nodes[-1] = self.nodes[family.weighted[family.weight_keys.index(slot.key)].name]
        names: list[Sequence[Any]] = [
            (node.labels if node.discrete else node.columns) or range(node.dim) for node in nodes
        ]
        if slot.key not in family.weight_keys and family.node.distribution and len(names) > 1:
            names[1] = [f"{low}|{high}" for low, high in pairwise(family.node.labels or range(slot.tail[1] + 1))]
        return names

    def link_key(self, key: str) -> str | None:
        """The further key under which `graph.params` lists a value that is held as its link."""
        slot = self.slots[key]
        if slot.constraint is slot.constraint.unlinked or slot.by_row:
            return None
        given = self.declarations[slot.node].params[key].constraint
        return None if self.nodes[slot.node].has_short_keys and given is given.unlinked else key + LINK

    def known_values(self) -> dict[str, Array]:
        known = {
            key: np.zeros(slot.shape) if slot.start is None else slot.start
            for key, slot in self.slots.items()
            if (slot.start is not None and not slot.parameter.is_guess) or slot.reads_zero
        }
        return known | {
            name: start for name, start in self.variable_starts().items() if not self.variables[name].is_guess
        }

    @property
    def unset(self) -> list[str]:
        """The parameters that have no value yet."""
        known = self.known_values()
        return [
            key for key in (*(k for k, s in self.slots.items() if not s.derived), *self.variables) if key not in known
        ]

    def values(self) -> dict[str, Array]:
        """Every parameter's value, or an error that names those that have none."""
        values, unset = self.known_values(), self.unset
        if unset:
            raise GraphError(
                f"No value yet for {listing(unset)}. Fit the graph first (gm.fit(graph, data).graph), "
                "or give values in its declaration or with graph.with_params."
            )
        return values
