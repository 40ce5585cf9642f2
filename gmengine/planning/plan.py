"""The plan of exact inference: a strong junction tree for one row, and what it carries to the next.

Gaussian variables are eliminated before discrete ones. Each connected set of them (a Gaussian part) leaves one
potential on the hidden discrete variables that it touches, and the discrete parts take it from there.
"""

from collections.abc import Iterable, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property

import networkx as nx

from gmengine.errors import TooLargeError
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Structure
from gmengine.planning.junction import JunctionTree, junction_tree
from gmengine.planning.visibility import Visibility

Scopes = Sequence[tuple[Ref, ...]]

MAX_HIDDEN_LAG = 400  # each row in between is a variable of one clique, so planning takes the cube of this


@dataclass(frozen=True, eq=False)
class Part:
    """Potentials that are connected through hidden variables of one kind."""

    families: tuple[Family, ...]
    interface: tuple[Ref, ...]  # what a row hands to the next
    incoming: tuple[Ref, ...]  # the same variables, as the next row calls them
    tree: JunctionTree | None  # None where no variable is hidden


@dataclass(frozen=True, eq=False)
class ContinuousPart(Part):
    """Gaussian families joined by hidden Gaussian variables, or one generalised linear family."""

    boundary: tuple[Ref, ...]  # the hidden discrete variables that it depends on
    switching: bool = False  # it has an interface, and a boundary that changes from row to row

    @property
    def is_chain(self) -> bool:
        """Whether it is swept along time on its own. A switching part is swept with its switches."""
        return bool(self.interface) and not self.switching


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
    collapsed: bool = False  # each switching part hands on one Gaussian for each state of the discrete interface

    def scope(self, name: str) -> tuple[Ref, ...]:
        """The hidden variables in a family."""
        return _variables_in(self.structure.families[name], self.hidden, self.visibility)

    @cached_property
    def families(self) -> list[Family]:
        families = (self.structure.families[name] for name in self.structure.ordered(self.nodes))
        return [family for family in families if family.node.kind != "input" and not self.visibility.computes(family)]

    @cached_property
    def computed(self) -> list[Family]:
        """The functions of known values, which are worked out and then read as data."""
        families = (self.structure.families[name] for name in self.structure.ordered(self.nodes))
        return list(filter(self.visibility.computes, families)) if self.structure.source else []

    @cached_property
    def nonlinear(self) -> list[Family]:
        """The functions of hidden Gaussians, and the angles that read any."""
        return [f for f in self.families if f.node.is_function or (f.node.angles and self.gaussian_parents(f))]

    def gaussian_parents(self, family: Family) -> list[Ref]:
        """Those that are hidden."""
        scope = (ref for ref in self.scope(family.name) if ref != Ref(family.name))
        return [ref for ref in scope if self.structure.nodes[ref.name].kind == "gaussian"]

    @cached_property
    def part_of(self) -> dict[str, Part]:
        return {family.name: part for part in (*self.continuous, *self.discrete) for family in part.families}

    @property
    def unsummable_gaps(self) -> str | None:
        """Only particles apply then."""
        for family in self.families:
            if ((law := family.node.distribution) or family.node.angles) and family.name in self.hidden:
                what = "counts" if law and law.domain.is_discrete else "values"
                return f"other nodes depend on missing {what} of {family.name!r}, which have no finite sum"
        return None

    @property
    def no_closed_form(self) -> str | None:
        for family in (family for family in self.families if family.is_generalised):
            for ref in self.gaussian_parents(family):
                kind = family.node.distribution.name if family.node.distribution else "discrete"
                return (
                    f"the {kind} node {family.name!r} depends on unobserved values of the Gaussian node "
                    f"{ref.name!r}, so the posterior has no closed form"
                )
        return None

    @property
    def growing_mixture(self) -> str | None:
        for part in (part for part in self.continuous if part.switching):
            changing = next(ref.name for ref in part.boundary if not self.structure.nodes[ref.name].per_sequence)
            return (
                f"unobserved values of the Gaussian node {part.interface[0].name!r} carry over from row to row "
                f"and depend on unobserved states of {changing!r}, so the posterior is a mixture whose size "
                "grows exponentially with the number of rows"
            )
        return None

    @cached_property
    def obstacle(self) -> str | None:
        """Why the engine cannot run it, whatever the memory."""
        return self.unsummable_gaps or self.no_closed_form or (None if self.collapsed else self.growing_mixture)


def make_plan(
    structure: Structure,
    visibility: Visibility,
    *,
    asked: Iterable[str] = (),
    marginals: bool = False,
    joint: Sequence[Ref] = (),
    collapsed: bool = False,
    sum_leaves: bool = False,
) -> Plan:
    """Plan for the likelihood, with the `asked` nodes kept even where they are barren.

    With `marginals`, each hidden discrete node also gets a potential from which its marginal can be read, and the
    hidden variables among `joint` get one together. With `sum_leaves`, asking for a leaf does not make it a variable.
    """
    asked = {*asked, *(ref.name for ref in joint)}
    nodes = structure.with_ancestors(visibility.seen | asked)
    hidden = {parent.name for parent, child in visibility.gaps_read if child in nodes}
    for name in nodes & visibility.gappy:
        node, wanted = structure.nodes[name], name in asked and not sum_leaves
        if node.per_sequence or (node.discrete and (wanted or nodes.intersection(structure.digraph[name]))):
            hidden.add(name)
    planner = _Planner(structure, [structure.families[name] for name in structure.ordered(nodes)], hidden, visibility)
    extra = [scope for scope in [structure.sorted_refs(ref for ref in joint if ref.name in hidden)] if scope]
    continuous = planner.continuous_parts()
    discrete = planner.discrete_parts(planner.row_scopes(continuous, marginals, extra))
    if collapsed:
        continuous = planner.across_interfaces(continuous, discrete)
        discrete = planner.discrete_parts(planner.row_scopes(continuous, marginals, extra))
    unsummed = {name for name in (nodes & visibility.gappy) - hidden if structure.nodes[name].discrete}
    answers = frozenset(nodes if sum_leaves else nodes - unsummed)
    return Plan(structure, visibility, frozenset(nodes), frozenset(hidden), answers, continuous, discrete, collapsed)


def discrete_part(structure: Structure, families: Sequence[Family], fixed: Scopes, per_row: Scopes) -> DiscretePart:
    """For connected potentials: the families' tables on the `fixed` scopes, and others that are new in each row."""
    scopes = [*per_row, *fixed]
    interface, incoming = _interface(structure, scopes)
    tree = _tree(structure, [*scopes, incoming], interface, True)
    return DiscretePart(tuple(families), interface, incoming, tree, tuple(per_row))


def gaussian_part(structure: Structure, families: Sequence[Family], scopes: Scopes) -> ContinuousPart:
    carried = structure.sorted_refs(ref for scope in scopes for ref in scope if structure.nodes[ref.name].is_carried)
    scopes = [*scopes, *((ref.earlier(), ref) for ref in carried)]
    interface = tuple(sorted(_interface(structure, scopes)[0], key=lambda ref: ref.lag))  # this row's come first
    incoming = tuple(ref.earlier() for ref in interface)
    # The root holds both rows' interfaces: the sweep takes its conditional from one to the other.
    both = tuple(ref for ref in interface if ref.lag == 0) + incoming
    return ContinuousPart(tuple(families), interface, incoming, _tree(structure, scopes, both, False), ())


def row_by_row(plan: Plan, part: DiscretePart, kept: tuple[Ref, ...]) -> DiscretePart:
    """The same potentials with each row on its own, and `kept` as both the message in and the message out."""
    scopes = [*part.scopes, *(plan.scope(family.name) for family in part.families)]
    return replace(part, interface=kept, incoming=kept, tree=_tree(plan.structure, scopes, kept, True))


def _variables_in(family: Family, hidden: Set[str], visibility: Visibility) -> tuple[Ref, ...]:
    """Unless the family is a table, a parent is data at each lag at which no gap of it is read."""
    parents = (ref for ref in family.reads if family.is_table or (ref, family.name) in visibility.gaps_read)
    return tuple(ref for ref in (*parents, Ref(family.name)) if ref.name in hidden)


@dataclass(frozen=True)
class _Planner:
    structure: Structure
    families: list[Family]
    hidden: set[str]
    visibility: Visibility

    def scope(self, family: Family, discrete: bool) -> tuple[Ref, ...]:
        """The hidden variables of one kind in a family."""
        refs = _variables_in(family, self.hidden, self.visibility)
        return tuple(ref for ref in refs if self.structure.nodes[ref.name].discrete == discrete)

    def continuous_parts(self) -> tuple[ContinuousPart, ...]:
        families = [family for family in self.families if family.node.kind != "input" and not family.is_table]
        families = [family for family in families if not self.visibility.computes(family)]
        return tuple(self._continuous(joined) for joined, _ in self._connected(families, [], discrete=False))

    def _continuous(self, families: Sequence[Family]) -> ContinuousPart:
        part = gaussian_part(self.structure, families, [self.scope(family, discrete=False) for family in families])
        boundary = self.structure.sorted_refs(ref for family in families for ref in self.scope(family, discrete=True))
        changes = not all(self.structure.nodes[ref.name].per_sequence for ref in boundary)
        return replace(part, boundary=boundary, switching=changes and bool(part.interface))

    def across_interfaces(
        self, continuous: Sequence[ContinuousPart], discrete: Sequence[DiscretePart]
    ) -> tuple[ContinuousPart, ...]:
        """The switching parts under each discrete part as one, conditional on the discrete interface both before the
        row and after it. That interface gains the switches that have no lag."""
        structure, parts = self.structure, [part for part in continuous if not part.switching]
        for other in discrete:
            names = [f.name for p in continuous if p.switching and p.boundary in other.scopes for f in p.families]
            if names:
                part = self._continuous([structure.families[name] for name in structure.ordered(names)])
                fresh = [ref for ref in part.boundary if ref.lag == 0 and ref not in other.incoming]
                linked = [*part.boundary, *other.interface, *other.incoming, *(ref.earlier() for ref in fresh)]
                parts.append(replace(part, boundary=structure.sorted_refs(linked)))
        return tuple(parts)

    def row_scopes(self, parts: Sequence[ContinuousPart], marginals: bool, extra: Scopes) -> list[tuple[Ref, ...]]:
        """The discrete potentials that are new in each row: continuous parts' likelihoods, and partial labels."""
        discrete = [Ref(f.name) for f in self.families if f.node.discrete and f.name in self.hidden]
        scopes = [part.boundary for part in parts if part.boundary]
        scopes += [*((ref,) for ref in discrete if ref.name in self.visibility.seen), *extra]
        covered = {ref for scope in scopes for ref in scope}
        return list(dict.fromkeys(scopes + [(ref,) for ref in discrete if marginals and ref not in covered]))

    def discrete_parts(self, row_scopes: Scopes) -> tuple[DiscretePart, ...]:
        tables = [family for family in self.families if family.is_table]
        return tuple(
            discrete_part(self.structure, families, [self.scope(family, True) for family in families], scopes_in)
            for families, scopes_in in self._connected(tables, row_scopes, discrete=True)
        )

    def _connected(self, families: list[Family], scopes: Scopes, discrete: bool) -> list[tuple[list[Family], Scopes]]:
        """Families and further scopes, grouped where they share a hidden node at any lag."""
        names = {family.name for family in families}
        links = nx.utils.UnionFind(names)
        for family in families:
            links.union(family.name, *(ref.name for ref in self.scope(family, discrete)))
        for scope in scopes:
            links.union(*(ref.name for ref in scope))
        for group in self.structure.stationary_groups:  # their past is shared, and unobserved
            links.union(*names.intersection(group))
        members: dict[str, tuple[list[Family], list[tuple[Ref, ...]]]] = {}
        for family in families:
            members.setdefault(links[family.name], ([], []))[0].append(family)
        for scope in scopes:
            members.setdefault(links[scope[0].name], ([], []))[1].append(scope)
        return list(members.values())


def _interface(structure: Structure, scopes: Scopes) -> tuple[tuple[Ref, ...], tuple[Ref, ...]]:
    refs = {ref for scope in scopes for ref in scope}
    if far := [ref for ref in refs if ref.lag > MAX_HIDDEN_LAG]:
        raise TooLargeError(
            f"{str(max(far))!r} is not always observed, and its lag is past the limit of {MAX_HIDDEN_LAG} for such a "
            "node. Use a shorter lag or fewer rows in a season, or give the earlier values as an input."
        )
    lasting = {ref for ref in refs if (node := structure.nodes[ref.name]).per_sequence and node.discrete}
    interface = structure.sorted_refs(lasting | {Ref(ref.name, lag) for ref in refs for lag in range(ref.lag)})
    return interface, tuple(ref if ref in lasting else ref.earlier() for ref in interface)


def _tree(structure: Structure, scopes: Scopes, kept: Sequence[Ref], tables: bool) -> JunctionTree | None:
    variables = structure.sorted_refs([*kept, *(ref for scope in scopes for ref in scope)])
    if not variables:
        return None
    # Among equals, Gaussian children go before their parents: a noiseless node is then solved by its own equation.
    priority = {ref: place if tables else -place for place, ref in enumerate(variables)}
    size = dict(zip(variables, structure.sizes(variables), strict=True))
    return junction_tree(scopes, priority, size, kept=kept, tables=tables)
