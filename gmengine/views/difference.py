"""`difference`: what turns one graph into another, whatever their nodes are called."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import networkx as nx
import numpy as np
from scipy.optimize import linear_sum_assignment

from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.nodes import Node, Ref, edge_key
from gmengine.graph.structure import Family, Slot, Structure
from gmengine.views.escaping import visible
from gmengine.views.notation import is_noiseless

Pairs = dict[str, str]  # from a node of the first graph to the one that plays its part in the second
Edge = tuple[str, int, str]  # parent, lag, child

_NOISES = ("full", "diag", "spherical", "zero")
_KINDS = {"gaussian": "Gaussian", "input": "an input"}
_MOST_REFINED = 16  # nodes


@dataclass(frozen=True)
class Change:
    kind: str  # in general words, such as "add time"
    text: str  # with the nodes' names
    onward: bool = False  # it leads away from the plain linear Gaussian model


@dataclass(frozen=True)
class Difference:
    """What `gm.difference` returns. It is false where the graphs differ only in their names and learnt values.

    Attributes
    ----------
    changes : tuple
        Those of structure, each with a `text` and a `kind`.
    details : tuple of str
        Smaller ones, such as a value that goes from fixed to learnt.
    pairs : dict
        Which node became which.

    Examples
    --------
    >>> found = gm.difference(gm.templates.fa(5, 2), gm.templates.lds(5, 2))
    >>> [change.kind for change in found.changes], found.details
    (['add time'], ('x.noise goes from fixed to learnt',))
    """

    changes: tuple[Change, ...]  # of structure
    details: tuple[str, ...]  # sizes, first rows, what is learnt, tied or switched, and fixed values
    pairs: Pairs

    def __bool__(self) -> bool:
        return bool(self.changes or self.details)

    def __str__(self) -> str:
        lines = [change.text for change in self.changes] + [f"({detail})" for detail in self.details]
        return "\n".join(map(visible, lines)) or "no difference"

    __repr__ = __str__


def difference(first: Graph, second: Graph) -> Difference:
    """The changes that turn one graph into another.

    Nodes are paired by the part that they play, and then by name. Between graphs that are far apart, the list is
    correct but may not be the shortest.

    Parameters
    ----------
    first, second : Graph
        Their parameters need no values.

    Returns
    -------
    Difference
        It prints as a list.

    Raises
    ------
    gm.GraphError
        If a graph is not valid.

    Examples
    --------
    >>> print(gm.difference(gm.templates.mog(1, 2), gm.templates.hmm(1, 2)))
    add time: s[t-1]->s
    """
    old, new = structure_of(first), structure_of(second)
    pairs = _paired(old, new)
    details = [detail for name, other in pairs.items() for detail in _details(old, new, pairs, name, other)]
    return Difference(tuple(_changes(old, new, pairs)), tuple(details), pairs)


def _links(structure: Structure) -> list[Edge]:
    return [(ref.name, ref.lag, name) for name, family in structure.families.items() for ref in family.reads]


def _signatures(structure: Structure) -> np.ndarray:
    def signature(family: Family) -> list[float]:
        node, children = family.node, set(structure.digraph[family.name]) - {family.name}
        kinds = [node.kind == "gaussian", node.discrete, bool(node.links), bool(node.distribution)]
        parents = {ref.name for ref in family.reads} - {family.name}
        degrees = [len(parents) / 2, len(children) / 2, bool(family.longest_lag) / 2, np.log(node.dim) / 50]
        return [8 * node.observed, 8 * (node.kind == "input"), node.per_sequence, *kinds, *degrees]

    return np.array([signature(family) for family in structure.families.values()], float)


def _paired(old: Structure, new: Structure) -> Pairs:
    names, others = list(old.families), list(new.families)
    same_name = np.array(names, object)[:, None] == np.array(others, object)
    trust = 0.1 if len(names) <= _MOST_REFINED else 100.0
    cost = np.abs(_signatures(old)[:, None] - _signatures(new)).sum(2) - trust * same_name
    pairs = {names[i]: others[j] for i, j in zip(*linear_sum_assignment(cost), strict=True)}
    if any(_changes(old, new, pairs)):
        twins = nx.isomorphism.vf2pp_isomorphism(_labelled(old), _labelled(new), node_label="role")
        if twins and not any(_changes(old, new, twins)):
            return {name: twins[name] for name in names}
    improved = max(len(names), len(others)) <= _MOST_REFINED
    while improved:  # nodes that look alike may still be wired differently
        improved = False
        for one, other in combinations(pairs, 2):
            swapped = pairs | {one: pairs[other], other: pairs[one]}
            if len(list(_changes(old, new, swapped))) < len(list(_changes(old, new, pairs))):
                pairs, improved = swapped, True
    return pairs


def _labelled(structure: Structure) -> nx.DiGraph:
    digraph = nx.DiGraph(structure.digraph)
    for name, family in structure.families.items():
        digraph.nodes[name]["role"] = (family.node.kind, family.node.dim, family.node.observed, family.longest_lag)
    return digraph


def _changes(old: Structure, new: Structure, pairs: Pairs) -> Iterator[Change]:
    back = {other: name for name, other in pairs.items()}
    for name, other in pairs.items():
        yield from _node_changes(old, new, name, other)
    for verb, structure, opposite, partner in (("remove", old, new, pairs), ("add", new, old, back)):
        adds, known, links = verb == "add", set(_links(opposite)), _links(structure)
        for name in (name for name in structure.nodes if name not in partner):
            role = _role(structure, name)
            wiring = ", ".join(
                edge_key(Ref(parent, lag), child) for parent, lag, child in links if name in (parent, child)
            )
            yield Change(f"{verb} {role}", f"{verb} {role} {name}" + (f", with {wiring}" if wiring else ""), adds)
        for parent, lag, child in links:
            if parent in partner and child in partner and (partner[parent], lag, partner[child]) not in known:
                kind = "an edge" if not lag else "a lag" if opposite.longest_lag else "time"
                yield Change(f"{verb} {kind}", f"{verb} {kind}: {edge_key(Ref(parent, lag), child)}", adds)


def _role(structure: Structure, name: str) -> str:
    node, family = structure.nodes[name], structure.families[name]
    if any(ref.name == name for other in structure.families.values() for ref in other.switches):
        return "a switch"
    shape = "chain" if any(ref.name == name for ref in family.reads) else "node"
    return "an input" if node.kind == "input" else f"a {_kind(node)} {shape}"


def _kind(node: Node) -> str:
    return node.distribution.name if node.distribution else _KINDS.get(node.kind, node.kind)


def _noise(structure: Structure, name: str) -> str | None:
    slot = structure.slots.get(structure.families[name].key("noise"))
    return None if slot is None else "zero" if is_noiseless(structure, name) else slot.form


def _node_changes(old: Structure, new: Structure, name: str, other: str) -> Iterator[Change]:
    before, after = old.nodes[name], new.nodes[other]
    if _kind(before) != _kind(after):
        onward, kind = before.kind == "gaussian", _kind(after)
        general = (
            "add a nonlinearity"
            if onward and after.links
            else f"make the {'output' if before.observed else 'state'} {kind}"
        )
        yield Change(general, f"make {name} {kind}", onward)
    if before.observed != after.observed:
        verb = "observe" if after.observed else "hide"
        yield Change(f"{verb} a node", f"{verb} {name}", not after.observed)
    if before.per_sequence != after.per_sequence:
        often = "once for each sequence" if after.per_sequence else "in every row"
        yield Change(f"draw it {often}", f"draw {name} {often}", after.per_sequence)
    was, now = _noise(old, name), _noise(new, other)
    if was and now and was != now and ("zero" in (was, now) or (before.observed and after.dim > 1)):
        form = "diagonal" if now == "diag" else now
        pattern = "send the noise{} to zero" if now == "zero" else "make the noise{} " + form
        yield Change(pattern.format(""), pattern.format(f" of {name}"), _NOISES.index(now) > _NOISES.index(was))


def _details(old: Structure, new: Structure, pairs: Pairs, name: str, other: str) -> Iterator[str]:
    before, after = old.families[name], new.families[other]
    if before.node.dim != after.node.dim:
        yield f"the size of {name} goes from {before.node.dim} to {after.node.dim}"
    if before.node.links and after.node.links and set(before.node.links) != set(after.node.links):
        yield f"the function of {name} becomes {', '.join(dict.fromkeys(link.name for link in after.node.links))}"
    functions = [[edge.name for edge in family.functions] for family in (before, after)]
    if functions[0] != functions[1]:
        yield f"the edges into {name} go through {', '.join(functions[1]) or 'no function'}"
    if before.node.angles != after.node.angles:
        yield f"the angles of {name} become {list(after.node.angles)}"
    if "none" not in (before.initial, after.initial) and before.initial != after.initial:
        yield f"the first rows of {name} go from {before.initial!r} to {after.initial!r}"
    parts = (*before.node.intercepts, "noise", *before.node.intercepts.values(), "initial_cov")
    keys = [(before.key(part), after.key(part)) for part in parts]
    keys += [
        pair
        for ref in dict.fromkeys(before.weighted)
        if ref.name in pairs
        for pair in zip(before.node.edge_keys(ref), after.node.edge_keys(Ref(pairs[ref.name], ref.lag)), strict=False)
    ]
    for key, new_key in keys:
        if key in old.slots and new_key in new.slots:
            was, now = old.slots[key], new.slots[new_key]
            if _status(old, was) != _status(new, now):
                yield f"{key} goes from {_status(old, was)} to {_status(new, now)}"
            elif was.shape == now.shape and not _same_fixed_entries(was, now):
                yield f"{key} has other fixed values"
            elif was.form != now.form and not before.node.observed:
                yield f"{key} goes from {was.form} to {now.form}"
            axes = {Ref(pairs[ref.name], ref.lag) if ref.name in pairs else None for ref in was.axes}
            if axes != set(now.axes) and not was.constraint.sums_to_one:
                yield f"{key} is switched by {', '.join(map(str, now.axes))}" if now.axes else f"{key} is not switched"


def _status(structure: Structure, slot: Slot) -> str:
    if slot.derived:
        return f"the formula {slot.derived.formula}"
    if slot.by_row:
        return "given by row"
    words = "learnt" if slot.wholly_learnt else "partly learnt" if slot.learnt else "fixed"
    return (
        words
        + (" and tied" if len(structure.ties.get(slot.tie, ())) > 1 else "")
        + (" with a prior" if slot.parameter.prior else "")
    )


def _same_fixed_entries(one: Slot, other: Slot) -> bool:
    if one.wholly_learnt or one.start is None or other.start is None:
        return True
    return np.array_equal(one.free, other.free) and np.array_equal(one.start[~one.free], other.start[~other.free])
