"""From declarations to a Structure: the checks that need the whole graph."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import networkx as nx

from gmengine.errors import GraphError, listing, suggestion
from gmengine.graph.declared import Declared
from gmengine.graph.durations import Durations
from gmengine.graph.functions import FunctionEdge
from gmengine.graph.nodes import Node, Ref
from gmengine.graph.slots import Slots
from gmengine.graph.structure import Family, InitialCondition, Slot, Structure


@dataclass(frozen=True)
class Switch:
    selector: Ref
    only: tuple[str, ...] | None


@dataclass(frozen=True)
class Declaration:
    """All that was said of one node."""

    node: Node
    params: dict[str, Declared] = field(default_factory=dict)  # by key
    initial: str = "omitted"  # or "values", "stationary", "diffuse"
    parents: tuple[Ref, ...] = ()
    switches: tuple[Switch, ...] = ()
    durations: Durations | None = None
    functions: tuple[FunctionEdge, ...] = ()
    # Once function edges are rewritten: what its own read, and the one whose result it is.
    indirect: tuple[Ref, ...] = ()
    computes: FunctionEdge | None = None

    @property
    def reads(self) -> tuple[Ref, ...]:
        arguments = (ref for edge in self.functions for ref in edge.parents)
        return *self.parents, *(switch.selector for switch in self.switches), *arguments


def resolve(declarations: dict[str, Declaration]) -> Structure:
    if not declarations:
        raise GraphError("The graph has no nodes. Declare one, as in graph.gaussian('y', observed=True).")
    nodes = {name: declaration.node for name, declaration in declarations.items()}
    families = {name: _family(declarations[name]) for name in _parents_first(declarations)}
    params = {key: declared for declaration in declarations.values() for key, declared in declaration.params.items()}
    semi_markov = {name: d.durations.families(families[name]) for name, d in declarations.items() if d.durations}
    for age, _ in semi_markov.values():
        if nodes.setdefault(age.name, age.node) is not age.node:
            raise GraphError(f"The name {age.name!r} is needed for durations. Rename that node.")
    gathered = Slots(nodes, params, set(_intercepts_of_regressions(declarations, families)))
    for name, declaration in declarations.items():
        axes, durations = _axes(declaration, families[name], nodes), declaration.durations
        if durations:
            gathered.add_durations(durations, declaration.params, axes[f"{name}.table"], semi_markov[name])
        for key in families[name].function_keys:
            gathered.add_keyword(key, name, declaration.params[key])
        for key in (key for key in axes if not (durations and key in (f"{name}.table", *durations.keys))):
            gathered.add(key, name, axes[key], declaration.params[key])
            if declaration.params[key].by_row:
                _check_inputs(gathered.slots[key], nodes)
    gathered.check_names()
    families = {each.name: each for name, family in families.items() for each in semi_markov.get(name, [family])}
    structure = Structure(nodes, families, gathered.slots, dict(declarations), gathered.variables, gathered.aliases)
    for family in families.values():
        if family.initial == "stationary":
            _check_stationary(structure, family)
    return structure


def _parents_first(declarations: dict[str, Declaration]) -> list[str]:
    same_row = nx.DiGraph()
    same_row.add_nodes_from(declarations)
    for name, declaration in declarations.items():
        same_row.add_edges_from((ref.name, name) for ref in declaration.reads if ref.lag == 0)
    place = {name: place for place, name in enumerate(declarations)}
    return list(nx.lexicographical_topological_sort(same_row, key=place.__getitem__))


def _family(declaration: Declaration) -> Family:
    node, switches = declaration.node, tuple(switch.selector for switch in declaration.switches)
    initial: InitialCondition = "values"
    reads = declaration.reads + declaration.indirect
    if declaration.computes or not any(ref.lag for ref in reads):
        initial = "none"
    elif declaration.initial == "stationary":
        initial = "stationary"
    elif declaration.initial == "diffuse":
        initial = "diffuse"
    elif declaration.initial == "omitted" and node.kind == "gaussian" and node.observed:
        initial = "given" if any(ref.name == node.name for ref in reads) else "values"
    keys = {ref: node.edge_keys(ref) for ref in declaration.parents}
    weights = tuple(
        {ref: keys[ref][link] for ref in keys if keys[ref][link] in declaration.params}
        for link in range(len(node.intercepts))
    )
    by_row = {key: declared.by_row for key, declared in declaration.params.items() if declared.by_row}
    functions = declaration.functions, declaration.indirect, declaration.computes
    return Family(node, declaration.parents, weights, switches, initial, by_row, None, *functions)


def _axes(declaration: Declaration, family: Family, nodes: dict[str, Node]) -> dict[str, tuple[Ref, ...]]:
    """The leading axes of each parameter that the node uses."""
    parts = {key: key.removeprefix(family.key("")) for key in declaration.params if key not in family.function_keys}
    parts.update({key: key for key in family.weight_keys})
    for_first_rows = {*family.initial_keys, family.key("initial_cov")} - {*family.intercept_keys}
    parts |= dict.fromkeys(parts.keys() & for_first_rows, "initial")
    for switch in declaration.switches:
        _check_switch(
            switch, family, list(family.weight_keys if family.node.discrete else dict.fromkeys(parts.values()))
        )
    axes = {}
    for key, part in parts.items():
        refs = [switch.selector for switch in declaration.switches if switch.only is None or part in switch.only]
        if family.node.discrete and key not in family.weight_keys:
            refs = list(family.tabled)
        if part != "initial":
            axes[key] = tuple(refs)
        elif family.initial == "values":
            axes[key] = tuple(ref for ref in refs if ref.lag == 0 and not nodes[ref.name].is_picker)
    return axes


def _check_switch(switch: Switch, family: Family, parts: list[str]) -> None:
    where = f"The switch from {str(switch.selector)!r} to {family.name!r}"
    if family.is_table:
        raise GraphError(f"{where} has no weights to switch. Use graph.edge: it gives a discrete node's table an axis.")
    for part in switch.only or ():
        if part not in parts and (part != "initial" or family.node.discrete):
            raise GraphError(f"{where} names {part!r}, which is not one of its parameters. {suggestion(part, parts)}")
    if switch.only == ("initial",) and switch.selector.lag:
        raise GraphError(f"{where} is lagged, so it cannot switch the first rows. Use a switch from the same row.")


def _intercepts_of_regressions(declarations: dict[str, Declaration], families: dict[str, Family]) -> Iterator[int]:
    """The identities of a distribution's parameters that continuous parents add to, or of the Params behind them."""
    for name, family in families.items():
        for link, (key, weights) in enumerate(zip(family.intercept_keys, family.weights, strict=True)):
            declared = declarations[name].params[key]
            parents = [*weights, *(edge.parents[0] for edge in family.functions if edge.link == link)]
            if family.node.distribution and not all(declarations[ref.name].node.discrete for ref in parents):
                yield id(declared.tie or declared)


def _check_inputs(slot: Slot, nodes: dict[str, Node]) -> None:
    node = nodes[slot.node]
    for name in slot.inputs:
        where, source = f"{slot.key!r} takes its value in each row from {name!r}", nodes.get(name)
        if (
            source is None
            or source.kind != "input"
            or (slot.derived and slot.derived.formula.inputs[name] != source.dim)
        ):
            raise GraphError(f"{where}, which is not an input of this graph. Declare it with graph.input.")
        if node.per_sequence:
            raise GraphError(f"{where}, but {node.name!r} is drawn once for a sequence. Give it one value.")
        if not slot.derived:
            _check_layout(slot, node, source, where)


def _check_layout(slot: Slot, node: Node, source: Node, where: str) -> None:
    sizes = {math.prod(slot.tail if slot.form else slot.shape)}
    if not slot.constraint.sums_to_one:
        sizes |= {math.prod(slot.tail), *([1] if len(set(slot.tail)) < 2 else [])}
    if source.dim not in sizes:
        sizes |= {1, node.dim} if slot.form else set()
        raise GraphError(
            f"{where}, which has dim {source.dim}. For the shape {slot.shape}, laid out row by row, that must be "
            f"{' or '.join(map(str, sorted(sizes)))}."
        )


def _check_stationary(structure: Structure, family: Family) -> None:
    """What it reads before the first row must have a long-run distribution, either discrete or Gaussian."""
    if any(ref.lag for edge in family.functions for ref in edge.parents):
        raise GraphError(f"Node {family.name!r} cannot be 'stationary': a function reads its past. Give `initial`.")
    for early in (structure.nodes[ref.name] for ref in family.reads if ref.lag):
        for name in structure.ordered(structure.with_ancestors([early.name])):
            other = structure.families[name]
            if other.node.kind not in ("gaussian", "discrete"):
                cause = f"it depends on the past of the {other.node.kind} node {name!r}"
            elif other.functions or other.node.angles:
                cause = f"it depends on the past of {name!r}, which is not linear in its parents"
            elif other.node.is_carried:
                cause = f"it depends on the per-sequence node {name!r}, which is better added to what reads the chain"
            elif other.table_key:
                cause = f"{name!r} has durations"
            elif other.by_row:
                cause = f"{listing(other.by_row)} varies by row"
            elif other.is_generalised:
                cause = f"it depends on the past of {name!r}, which has continuous parents"
            elif other.initial not in ("none", "stationary"):
                cause = f"it depends on {name!r}, which does not start from its own long-run distribution"
            elif not early.discrete and other.node.discrete and not other.node.per_sequence:
                cause = f"it depends on the discrete node {name!r}, so in the long run it is not Gaussian"
            else:
                continue
            remedy = "Change an `initial`: give it values, or leave it out to have it learnt."
            raise GraphError(f"Node {family.name!r} cannot be 'stationary': {cause}. {remedy}")
