"""The plan of exact inference: a strong junction tree for one row, and what it carries to the next.

Gaussian variables are eliminated before discrete ones. Each connected set of them (a Gaussian part) leaves one
potential on the hidden discrete variables that it touches, and the discrete parts take it from there.
"""

from collections.abc import Iterable, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property

import networkx as nx

from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Structure
from gmengine.planning.junction import JunctionTree, junction_tree
from gmengine.planning.visibility import Visibility


@dataclass(frozen=True, eq=False)
class Part:
    """Potentials that are connected through hidden variables of one kind."""

    families: tuple[Family, ...]
    interface: tuple[Ref, ...]  # what a row hands to the next
    incoming: tuple[Ref, ...]  # the same variables, as the next row calls them
    tree: JunctionTree | None  # None where no variable is hidden


@dataclass(frozen=True, eq=False)
class ContinuousPart(Part):
    """Gaussian families joined by hidden Gaussian variables, or one Poisson family."""

    boundary: tuple[Ref, ...]  # the hidden discrete variables that it depends on


@dataclass(frozen=True, eq=False)
class DiscretePart(Part):
    scopes: tuple[tuple[Ref, ...], ...]  # of its potentials that are new in every row


@dataclass(frozen=True, eq=False)
class Plan:
    structure: Structure
    visibility: Visibility
    nodes: frozenset[str]  # those left once barren nodes are dropped
    hidden: frozenset[str]  # those that are variables of a tree; a leaf's gaps are marginalised where they stand
    answers: frozenset[str]  # those whose marginals it gives
    continuous: tuple[ContinuousPart, ...]
    discrete: tuple[DiscretePart, ...]
    obstacle: str | None  # why exact inference does not exist, whatever the memory

    def hidden_in(self, name: str) -> frozenset[str]:
        return _hidden_in(self.structure.families[name], self.hidden, self.visibility)

    @cached_property
    def part_of(self) -> dict[str, Part]:
        return {family.name: part for part in (*self.continuous, *self.discrete) for family in part.families}


def make_plan(
    structure: Structure,
    visibility: Visibility,
    *,
    asked: Iterable[str] = (),
    marginals: bool = False,
    one_row: bool = False,
) -> Plan:
    """Plan for the likelihood, with the `asked` nodes kept even where they are barren.

    With `marginals`, each hidden discrete node also gets a potential from which its marginal can be read.
    With `one_row` it is for a single step, which can hand on a mixture: a Gaussian for each discrete interface state.
    """
    asked = set(asked)
    nodes = structure.with_ancestors(visibility.seen | asked)
    hidden = {parent for parent, child in visibility.gaps_read if child in nodes}
    for name in nodes & visibility.gappy:
        node = structure.nodes[name]
        if node.discrete and (name in asked or node.per_sequence or nodes.intersection(structure.digraph[name])):
            hidden.add(name)
    planner = _Planner(structure, [structure.families[name] for name in structure.ordered(nodes)], hidden, visibility)
    continuous = planner.continuous_parts()
    discrete = planner.discrete_parts(planner.row_scopes(continuous, marginals))
    if one_row:
        continuous = tuple(_across_interfaces(structure, part, discrete) for part in continuous)
        discrete = planner.discrete_parts(planner.row_scopes(continuous, marginals))
    unsummed = {name for name in (nodes & visibility.gappy) - hidden if structure.nodes[name].discrete}
    obstacle = planner.obstacle(() if one_row else continuous)
    answers = frozenset(nodes - unsummed)
    return Plan(structure, visibility, frozenset(nodes), frozenset(hidden), answers, continuous, discrete, obstacle)


def _hidden_in(family: Family, hidden: Set[str], visibility: Visibility) -> frozenset[str]:
    """The nodes that are variables in one family. A continuous node that reads no gap in a parent takes it as data."""
    parents = (
        ref.name for ref in family.reads if family.node.discrete or (ref.name, family.name) in visibility.gaps_read
    )
    return frozenset(name for name in (family.name, *parents) if name in hidden)


def _across_interfaces(structure: Structure, part: ContinuousPart, discrete: Sequence[DiscretePart]) -> ContinuousPart:
    """A Gaussian chain, conditional on the discrete interface both before the row and after it."""
    linked = [ref for other in discrete if part.boundary in other.scopes for ref in other.interface + other.incoming]
    return replace(part, boundary=structure.sorted_refs([*part.boundary, *linked])) if part.interface else part


@dataclass(frozen=True)
class _Planner:
    structure: Structure
    families: list[Family]
    hidden: set[str]
    visibility: Visibility

    def scope(self, family: Family, discrete: bool) -> tuple[Ref, ...]:
        """The hidden variables of one kind in a family."""
        nodes, hidden = self.structure.nodes, _hidden_in(family, self.hidden, self.visibility)
        refs = (*family.reads, Ref(family.name))
        return tuple(ref for ref in refs if ref.name in hidden and nodes[ref.name].discrete == discrete)

    def continuous_parts(self) -> tuple[ContinuousPart, ...]:
        parts = []
        for families, _ in self._connected([f for f in self.families if f.node.kind in ("gaussian", "poisson")], []):
            scopes = [self.scope(family, discrete=False) for family in families]
            interface = tuple(sorted(self._interface(scopes)[0], key=lambda ref: ref.lag))  # this row's come first
            incoming = tuple(ref.earlier() for ref in interface)
            boundary = self.structure.sorted_refs(ref for f in families for ref in self.scope(f, discrete=True))
            # The root holds both rows' interfaces: the sweep takes its conditional from one to the other.
            both = tuple(ref for ref in interface if ref.lag == 0) + incoming
            parts.append(ContinuousPart(families, interface, incoming, self._tree(scopes, both, False), boundary))
        return tuple(parts)

    def row_scopes(self, parts: Sequence[ContinuousPart], marginals: bool) -> list[tuple[Ref, ...]]:
        """The discrete potentials that are new in each row: continuous parts' likelihoods, and partial labels."""
        discrete = [Ref(f.name) for f in self.families if f.node.discrete and f.name in self.hidden]
        scopes = [part.boundary for part in parts if part.boundary] + [
            (ref,) for ref in discrete if ref.name in self.visibility.seen
        ]
        covered = {ref for scope in scopes for ref in scope}
        return list(dict.fromkeys(scopes + [(ref,) for ref in discrete if marginals and ref not in covered]))

    def discrete_parts(self, row_scopes: list[tuple[Ref, ...]]) -> tuple[DiscretePart, ...]:
        parts = []
        for families, own in self._connected([f for f in self.families if f.node.discrete], row_scopes):
            scopes = [*own, *(self.scope(family, discrete=True) for family in families)]
            interface, incoming = self._interface(scopes)
            parts.append(
                DiscretePart(families, interface, incoming, self._tree([*scopes, incoming], interface, True), own)
            )
        return tuple(parts)

    def obstacle(self, parts: Sequence[ContinuousPart]) -> str | None:
        nodes = self.structure.nodes
        for name in self.structure.ordered(self.hidden):
            if nodes[name].kind == "poisson":
                return f"other nodes depend on missing counts of the Poisson node {name!r}, which have no finite sum"
        for part in parts:
            changing = [ref.name for ref in part.boundary if not nodes[ref.name].per_sequence]
            if part.interface and changing:
                return (
                    f"unobserved values of the Gaussian node {part.interface[0].name!r} carry over from row to row "
                    f"and depend on unobserved states of {changing[0]!r}, so the posterior is a mixture whose size "
                    "grows exponentially with the number of rows"
                )
        return None

    def _connected(
        self, families: list[Family], scopes: list[tuple[Ref, ...]]
    ) -> list[tuple[tuple[Family, ...], tuple[tuple[Ref, ...], ...]]]:
        """Families and further scopes, grouped where they share a hidden node at any lag."""
        names = {family.name for family in families}
        links = nx.utils.UnionFind(names)
        for family in families:
            links.union(family.name, *(ref.name for ref in self.scope(family, family.node.discrete)))
        for scope in scopes:
            links.union(*(ref.name for ref in scope))
        for group in self.structure.stationary_groups:  # their past is shared, and unobserved
            links.union(*names.intersection(group))
        members: dict[str, list[Family]] = {}
        for family in families:
            members.setdefault(links[family.name], []).append(family)
        own: dict[str, list[tuple[Ref, ...]]] = {root: [] for root in members}
        for scope in scopes:
            own[links[scope[0].name]].append(scope)
        return [(tuple(members[root]), tuple(own[root])) for root in members]

    def _interface(self, scopes: Sequence[Sequence[Ref]]) -> tuple[tuple[Ref, ...], tuple[Ref, ...]]:
        refs = {ref for scope in scopes for ref in scope}
        lasting = {ref for ref in refs if self.structure.nodes[ref.name].per_sequence}
        carried = lasting | {Ref(ref.name, lag) for ref in refs for lag in range(ref.lag)}
        interface = self.structure.sorted_refs(carried)
        return interface, tuple(ref if ref in lasting else ref.earlier() for ref in interface)

    def _tree(self, scopes: Sequence[Sequence[Ref]], kept: Sequence[Ref], tables: bool) -> JunctionTree | None:
        variables = self.structure.sorted_refs([*kept, *(ref for scope in scopes for ref in scope)])
        if not variables:
            return None
        # Among equals, Gaussian children go before their parents: a noiseless node is then solved by its own equation.
        priority = {ref: place if tables else -place for place, ref in enumerate(variables)}
        size = dict(zip(variables, self.structure.sizes(variables), strict=True))
        return junction_tree(scopes, priority, size, kept=kept, tables=tables)
